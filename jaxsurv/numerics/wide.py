"""Score and information of independent rows that see many coefficients through a few predictors.

With predictors eta_a = X_a beta_a, the Hessian's block for beta_a and beta_b is X_a' diag(w) X_b,
where w holds each row's second derivative in eta_a and eta_b. So autodiff needs a pass for each
predictor, and not for each coefficient.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics.derivatives import Expansion, along

# If more than one column in so many departs from its usual value, a dense product is quicker.
_COLUMNS_PER_DEPARTURE = 10


class Columns(NamedTuple):
    """A matrix, and the few places in each row where it departs from its columns' usual values.

    A factor's indicators have at most one such place in a row, even once they are centred.

    Attributes:
        usual: Zero for a column that has no such value.
        place: The column of each departure, and `change` its size. Spare slots are zero.
        most: The most departures in any row. Beyond the number of slots, not all are kept.
    """

    by_column: Float[Array, "columns rows"]
    by_row: Float[Array, "rows columns"]
    usual: Float[Array, " columns"]
    place: Int[Array, "slots rows"]
    change: Float[Array, "slots rows"]
    most: Int[Array, ""]

    @classmethod
    def of(
        cls,
        x: Float[Array, "rows columns"],
        was_zero: Bool[Array, "rows columns"],
        mask: Bool[Array, " rows"],
    ) -> "Columns":
        """From standardised columns, and where they were zero before that."""
        was_zero = was_zero & mask[:, None]
        at_zero = jnp.max(x, axis=0, where=was_zero, initial=-jnp.inf)
        usual = jnp.where(2 * was_zero.sum(axis=0) > mask.sum(), at_zero, 0.0)
        departs = mask[:, None] & (x != usual)
        shape = x.shape[1] // _COLUMNS_PER_DEPARTURE, len(x)
        slot = jnp.where(departs, jnp.cumsum(departs, axis=1) - 1, shape[0])

        def kept(values: Array) -> Array:
            cells = jnp.zeros(shape, values.dtype).at[slot, jnp.arange(len(x))[:, None]]
            return cells.set(values, mode="drop")

        place, change = kept(jnp.arange(x.shape[1])), kept(x - usual)
        return cls(x.T, x, usual, place, change, departs.sum(axis=1).max())

    def cross(self, other: "Columns", weight: Float[Array, " rows"]) -> Float[Array, "ours theirs"]:
        """X' diag(weight) Y, for weights that are zero outside the mask."""

        def dense() -> Array:
            return (self.by_column * weight) @ other.by_row

        def add(pair: Array, total: Array) -> Array:
            ours, theirs = jnp.divmod(pair, other.most)
            products = weight * self.change[ours] * other.change[theirs]
            return total.at[self.place[ours], other.place[theirs]].add(products)

        def sparse() -> Array:
            departed = self.by_column @ weight - self.usual * weight.sum()
            rest = jnp.outer(self.usual, other.by_column @ weight)
            rest += jnp.outer(departed, other.usual)
            return jax.lax.fori_loop(0, self.most * other.most, add, rest)

        if not (len(self.place) and len(other.place)) or jax.default_backend() != "cpu":
            return dense()
        is_sparse = (self.most <= len(self.place)) & (other.most <= len(other.place))
        return jax.lax.cond(is_sparse, sparse, dense)


class RowExpansion(NamedTuple):
    """An expansion in the parameters, and the derivatives in each row's further variables.

    Attributes:
        curvature: Second derivatives among a row's own variables.
        mixed: Second derivatives in one of them and one parameter.
    """

    expansion: Expansion
    score: Float[Array, "variables rows"]
    curvature: Float[Array, "variables variables rows"]
    mixed: Float[Array, "variables rows parameters"]


def expand_by_predictors(
    loglik: Callable[[Array, Array, Array], Float[Array, ""]],
    matrices: Sequence[Columns],
    coefficients: Sequence[Float[Array, "causes columns"]],
    others: Float[Array, " others"],
    variables: Float[Array, "variables rows"],
) -> RowExpansion:
    """Expand in each matrix's `coefficients`, cause by cause, and then in the `others`.

    Args:
        loglik: Takes the predictors, by matrix, cause and row; the `others`; and the `variables`.
            It is a sum of terms that each depend on one row, and on none outside the mask.
    """
    predictors = jnp.stack([b @ x.by_column for b, x in zip(coefficients, matrices, strict=True)])
    count, causes, rows = predictors.shape
    cuts = [count * causes, count * causes + others.size]

    def moved(shift: Float[Array, "directions rows"], others: Array) -> Array:
        of_predictors, of_variables = jnp.split(shift, cuts[:1])
        shifted = predictors + of_predictors.reshape(predictors.shape)
        return loglik(shifted, others, variables + of_variables)

    still = jnp.zeros((cuts[0] + len(variables), rows))
    (value, (slopes, score)), tangent = jax.linearize(
        jax.value_and_grad(moved, (0, 1)), still, others
    )

    def curvatures(way: Array) -> tuple[Array, Array]:
        # A row depends on no other's predictors, so one shift of them all serves every row.
        of_predictors, of_others, of_variables = jnp.split(way, cuts)
        return tangent(still + jnp.append(of_predictors, of_variables)[:, None], of_others)[1]

    by_row, by_other = along(curvatures, jnp.eye(len(still) + others.size), still.size)
    among, with_others, with_variables = jnp.split(by_row, cuts)

    def to_coefficients(values: Float[Array, "*leading directions rows"]) -> Array:
        pieces = zip(jnp.split(values[..., : cuts[0], :], count, axis=-2), matrices, strict=True)
        totals = ((piece @ x.by_row).reshape(*values.shape[:-2], -1) for piece, x in pieces)
        return jnp.concatenate(list(totals), axis=-1)

    weights = among[:, : cuts[0]].reshape(count, causes, count, causes, rows)
    edge, corner = to_coefficients(with_others), by_other[cuts[0] : cuts[1]]
    hessian = jnp.block([[_blocks(matrices, weights), edge.T], [edge, corner]])
    score = jnp.append(to_coefficients(slopes), score)

    mixed = [
        weight[cuts[0] :, :, None] * matrices[k // causes].by_row for k, weight in enumerate(among)
    ]
    mixed.append(jnp.moveaxis(with_others[:, cuts[0] :], 0, -1))
    return RowExpansion(
        Expansion(value, score, -(hessian + hessian.T) / 2),
        slopes[cuts[0] :],
        with_variables[:, cuts[0] :],
        jnp.concatenate(mixed, axis=-1),
    )


def _blocks(
    matrices: Sequence[Columns], weights: Float[Array, "matrices causes matrices causes rows"]
) -> Float[Array, "coefficients coefficients"]:
    """X_a' diag(weights) X_b for every two matrices and causes, as one symmetric matrix."""
    count, causes, *_, rows = weights.shape
    blocks = {}
    for a, b in combinations_with_replacement(range(count), 2):
        cross = partial(matrices[a].cross, matrices[b])
        found = jax.lax.map(cross, weights[a, :, b].reshape(causes**2, rows))
        _, height, width = found.shape
        found = found.reshape(causes, causes, height, width).swapaxes(1, 2)
        blocks[a, b] = found.reshape(causes * height, causes * width)
        blocks[b, a] = blocks[a, b].T
    return jnp.block([[blocks[a, b] for b in range(count)] for a in range(count)])
