"""A fit's log-likelihood as a JAX function of its parameters, weights and offsets."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurv.components.named import taken
from jaxsurv.core.design import Design
from jaxsurv.core.errors import DataError, check_choice, listing
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.runtime import compiled, double_precision, require_double_precision
from jaxsurv.core.skeleton import Skeleton, split
from jaxsurv.data.revised import Places, adjusted, is_traced, row_numbers, row_places
from jaxsurv.estimation.likelihood import Likelihood, LikelihoodEstimator, Point
from jaxsurv.inference.record import Record
from jaxsurv.inference.refit import as_result

Params = dict[str, Float[Array, " _"]]

_OF_RANDOM_EFFECTS = ("variance", "covariance", "correlation", "frailty")


class _Model(NamedTuple):
    """A fitted model and its rows, with the way from `params` to the estimator's own point.

    Attributes:
        coefficients: Their places among the reported values.
        blocks: For each key of `params`, its places in the point.
        basis: Takes a move of the coefficients to one of their block of the point.
    """

    estimator: LikelihoodEstimator
    design: Design
    estimate: Estimate
    restricted: bool
    places: Places
    coefficients: Int[np.ndarray, " coefficients"]
    blocks: dict[str, Int[np.ndarray, " _"]] | None = None
    basis: Any = None

    def likelihood(self, design: Design) -> Likelihood:
        return self.estimator.definition(design, self.estimate, restricted=self.restricted)

    def point(self, likelihood: Likelihood, params: Params) -> Point:
        assert self.blocks is not None
        if likelihood.inverse is not None:
            values = self.estimate.values.at[self.coefficients].set(params["coef"])
            return likelihood.inverse(values)
        move = self.basis @ (params["coef"] - self.estimate.values[self.coefficients])
        point = likelihood.point.at[self.blocks["coef"]].add(move)
        for key in params.keys() - {"coef"}:
            point = point.at[self.blocks[key]].set(params[key])
        return point


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class LogLikelihood:
    """What `Fit.likelihood` gives. It is a pytree, and works under jit, grad, hessian and vmap.

    Attributes:
        params: The estimates, as arrays that may take any real values. "coef" is `fit.coef`;
            "random" has the square roots of the variances, or a Cholesky factor; and "baseline"
            has the rest, at the covariates' means. Use `report` to read the last two.
    """

    params: Params
    _arrays: list
    _skeleton: Skeleton = field(metadata={"static": True})
    _rows: int = field(metadata={"static": True})
    _refuses_offset: str | None = field(metadata={"static": True})

    def __call__(self, params: Params, weights: Any = None, offset: Any = None) -> Float[Array, ""]:
        """The log-likelihood, without any penalty.

        Args:
            weights: One for each row of the fitted table. They multiply the fit's own.
            offset: Likewise, added to the linear predictor.
        """
        if offset is not None and self._refuses_offset:
            raise DataError(f"This likelihood takes no offset: {self._refuses_offset}.")
        return as_result(self._evaluate(self._checked(params, weights, offset), weights, offset))

    def report(self, params: Params) -> Any:
        """The parameters on the user's scale, as the function in `fit.delta` takes them."""
        model, names = self._skeleton.filled(self._arrays)
        return jax.tree.map(as_result, _report(model, names, self._checked(params)))

    def __repr__(self) -> str:
        sizes = ", ".join(f"{key}: {np.size(block)}" for key, block in self.params.items())
        return f"<log-likelihood of {self._rows:,} rows; params has {sizes}>"

    @double_precision
    def _evaluate(self, params: Params, weights: Any, offset: Any) -> Array:
        model = self._skeleton.filled(self._arrays)[0]
        weights = row_numbers("weights", weights, model.places, self._rows, least=0)
        return _loglik(
            model, params, weights, row_numbers("offset", offset, model.places, self._rows)
        )

    def _checked(self, params: Any, *others: Any) -> Params:
        if is_traced((self, params, others)):
            require_double_precision("A likelihood")
        if not isinstance(params, Mapping) or params.keys() != self.params.keys():
            raise DataError(
                f"params must be a dict like likelihood.params, with {listing(self.params)}."
            )
        arrays = {k: (jnp if is_traced(a) else np).asarray(a, float) for k, a in params.items()}
        for key, array in arrays.items():
            if array.shape != (wanted := self.params[key].shape):
                raise DataError(f"params[{key!r}] must have shape {wanted}, not {array.shape}.")
        return arrays


@double_precision
def log_likelihood(fit: Record, kind: str | None) -> LogLikelihood:
    """See `Fit.likelihood`."""
    estimator = fit.estimator
    check_choice("kind", kind, (None, "restricted"))
    if not isinstance(estimator, LikelihoodEstimator) or fit.lacks("likelihood"):
        reason = fit.lacks("likelihood") or "it solves estimating equations"
        raise DataError(f"This fit has no likelihood: {reason}. See fit.refit().")
    if kind and not fit.has_restricted_likelihood:
        raise DataError(
            "Only cox_frailty, and frailty with reml=True, have a restricted likelihood."
        )
    data, chosen = fit.rows("the likelihood"), fit.coefficients
    model = _Model(estimator, data.design, fit.estimate, bool(kind), row_places(data), chosen)
    point, free, slopes = _survey(model)
    moved = np.isfinite(slopes) & (slopes != 0)
    is_random = [a.role == "variance" or a.part in _OF_RANDOM_EFFECTS for a in fit.labels]
    of_coef = free & moved[chosen].any(axis=0)
    of_random = free & ~of_coef & moved[np.array(is_random, bool)].any(axis=0)
    flags = {"coef": of_coef, "random": of_random, "baseline": free & ~of_coef & ~of_random}
    blocks = {key: np.flatnonzero(a) for key, a in flags.items() if a.any() or key == "coef"}
    params = {key: point[at] for key, at in blocks.items()} | {"coef": fit.estimate.values[chosen]}
    model = model._replace(blocks=blocks, basis=_inverse(slopes[np.ix_(chosen, blocks["coef"])]))
    names = fit.structured(np.arange(len(fit.labels), dtype=float))
    params = jax.tree.map(jnp.asarray, params)
    return LogLikelihood(params, *split((model, names)), data.total, fit.lacks("offset"))


def _inverse(slopes: np.ndarray) -> np.ndarray:
    """Rows are scaled first, since covariates may be in any units."""
    size = np.abs(slopes).max(axis=1, initial=1e-300)
    return np.linalg.pinv(slopes / size[:, None]) / size


@compiled
def _survey(model: _Model) -> tuple[Array, Array, Array]:
    """The point, its free coordinates, and the values' slopes beside it, where no root is zero."""
    likelihood = model.likelihood(model.design)
    slopes = jax.jacfwd(likelihood.report)(likelihood.point + np.pi / 10)
    return likelihood.point, likelihood.free, slopes


@compiled
def _loglik(model: _Model, params: Params, weights: Array | None, offset: Array | None) -> Array:
    design, usable = adjusted(model.design, model.places, weights, offset)
    likelihood = model.likelihood(design)
    return likelihood.loglik(model.point(likelihood, params)) * jnp.where(usable, 1.0, jnp.nan)


@compiled
def _report(model: _Model, names: Any, params: Params) -> Any:
    likelihood = model.likelihood(model.design)
    return taken(names, likelihood.report(model.point(likelihood, params)))
