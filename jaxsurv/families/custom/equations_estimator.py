"""Solve a user's estimating equations, with the sandwich covariance (Stefanski and Boos 2002).

    U(theta; w) = 0,   V = J^-1 (sum_c u_c u_c') J^-T,   J = dU/dtheta,   u_c = sum_i w_i dU/dw_i

The last sum is over the rows of cluster c. If U is a sum of terms that each read one row, then
w_i dU/dw_i is row i's term. Over risk sets it also has the row's share in the others' terms.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.components.named import to_vector, with_vector
from jaxsurv.core.design import Design
from jaxsurv.core.errors import DataError
from jaxsurv.core.estimate import Estimate, status_code
from jaxsurv.estimation.equations import Equations, RootEstimator
from jaxsurv.estimation.jackknife import corrected
from jaxsurv.estimation.partial import UNDETERMINED_VARIANCE
from jaxsurv.families.custom.bare_estimator import PytreeEstimator
from jaxsurv.numerics.covariance import delta_method
from jaxsurv.numerics.derivatives import along
from jaxsurv.numerics.root import find_root
from jaxsurv.numerics.sandwich import meat

Values = Float[Array, " parameters"]

NEGLIGIBLE_WEIGHT = 1e-30


class EquationsEstimator(PytreeEstimator, RootEstimator):
    """See `jaxsurv.solve` for the options.

    Attributes:
        takes_weights: Whether `equations` applies the rows' weights itself.
    """

    equations: Callable
    takes_weights: bool

    @corrected
    def __call__(self, design: Design) -> Estimate:
        design, free = self._without_empty_sums(design), jnp.array(self.free)
        moving = np.flatnonzero(self.free)
        start = self.constraints.inverse(to_vector(self.start))[moving]
        root = find_root(partial(self._score, design), start, self.max_iterations, design.mask.size)
        influence = self.influence(design, self._values(root.point))
        covariance = meat(influence @ root.inverse.matrix.T, design.cluster)
        covariance += jnp.diag(UNDETERMINED_VARIANCE * root.inverse.undetermined)
        status = status_code(
            converged=root.is_exact(jnp.linalg.norm(influence, axis=0)),
            diverging=root.diverging,
            singular=root.inverse.undetermined,
            failed=~jnp.isfinite(root.value.sum() + root.slope.sum() + influence.sum()),
        )
        values, covariance = delta_method(self._values, root.point, covariance)
        none = jnp.zeros(free.size, bool)
        flags = none, none.at[moving].set(root.diverging), free, root.point
        return Estimate(values, covariance, jnp.array(jnp.nan), status, root.iterations, *flags)

    def estimating_equations(self, design: Design, estimate: Estimate) -> Equations:
        design = self._without_empty_sums(design)
        return Equations(estimate.details, partial(self._score, design), self._values)

    def terms(self, design: Design, values: Values) -> Float[Array, "rows equations"]:
        """Weighted. Equations that take weights give one row, their totals."""
        params, data = with_vector(self.start, values), design.extra["data"]
        if self.takes_weights:
            totals = self.equations(params, data, design.row_weight)
            return as_totals(totals, design.mask.size)[None]
        terms = as_rows(self.equations(params, data))
        if design.weight is None:
            return terms
        weight = design.weight[:, None]
        return weight * jnp.where((weight > 0) | jnp.isfinite(terms), terms, 0.0)

    def total(self, design: Design, values: Values) -> Float[Array, " equations"]:
        """U, which is zero at the estimate."""
        return self.terms(design, values).sum(axis=0)

    def influence(self, design: Design, values: Values) -> Float[Array, "rows equations"]:
        """Each row's part in U."""
        if not self.takes_weights:
            return self.terms(design, values)
        weight = design.row_weight
        total, pullback = jax.vjp(lambda w: self.total(replace(design, weight=w), values), weight)
        slopes = along(lambda way: pullback(way)[0], jnp.eye(total.size), weight.size)
        return jnp.where(weight > 0, weight * slopes, 0.0).T

    def _values(self, point: Float[Array, " free"]) -> Values:
        return self.report(jnp.zeros(len(self.free)).at[np.flatnonzero(self.free)].set(point))

    def _score(self, design: Design, point: Float[Array, " free"]) -> Float[Array, " equations"]:
        return self.total(design, self._values(point))

    def _without_empty_sums(self, design: Design) -> Design:
        """Where zero weights empty a risk set, a plain formula has 0 / 0. Its limit is meant."""
        if not self.takes_weights or design.weight is None:
            return design
        is_finite = jnp.isfinite(self.total(design, to_vector(self.start))).all()
        return replace(design, weight=design.weight + jnp.where(is_finite, 0.0, NEGLIGIBLE_WEIGHT))


def as_rows(result: Any) -> Float[Array, "rows equations"]:
    """Side by side, a pytree of arrays that each have an axis of rows first."""
    leaves = _leaves(result)
    if len({leaf.shape[:1] for leaf in leaves}) > 1 or leaves[0].shape[:1] < (2,):
        raise DataError(
            "each array that it returns must have an entry for every row, but the shapes are "
            f"{[leaf.shape for leaf in leaves]}. Leave out the sum, or take a third argument, "
            "weights, and return the weighted totals"
        )
    return jnp.hstack([leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves])


def as_totals(result: Any, rows: int) -> Float[Array, " equations"]:
    """End to end, a pytree of totals. An array that still has its rows is summed."""
    leaves = (leaf.sum(axis=0) if leaf.shape[:1] == (rows,) else leaf for leaf in _leaves(result))
    return jnp.concatenate([leaf.ravel() for leaf in leaves])


def _leaves(result: Any) -> list[Array]:
    if not (leaves := jax.tree.leaves(result)):
        raise DataError(f"it must return arrays of real numbers, not {result!r}")
    return [jnp.asarray(leaf, float) for leaf in leaves]
