"""Nested standard normal effects that shift linear predictors, and the mode of their posterior.

A vector of effects at one level is a run of scalar effects with the same grouping, so one scalar
recursion serves nested levels, random slopes and one effect per cause alike. Everything is held
per innermost cluster, or leaf, and each leaf carries a copy of its ancestors' values.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.core.design import Grouping

# A likelihood that is not concave can cancel the prior's curvature, which is one.
_LEAST_CURVATURE = 0.3
_LONGEST_STEP, _MOST_STEPS = 4.0, 100
_TOLERANCE = 1e-14


class Integrand(NamedTuple):
    """The rows' log-likelihoods as functions of the effects z.

    Attributes:
        row_loglik: Takes the shifts of the linear predictors, (predictors, rows), to one value per
            row. It must be finite on padding.
        loading: shift[k, row] = sum_q loading[k, q, row] z_q. It holds the standard deviations or
            Cholesky factors, and the covariates of slopes. The last axis may have length one.
    """

    row_loglik: Callable[[Float[Array, "predictors rows"]], Float[Array, " rows"]]
    loading: Float[Array, "predictors effects #rows"]


class Nesting(NamedTuple):
    """Which rows share each effect.

    Attributes:
        leaves: The rows' innermost clusters.
        levels: For each effect, the leaves grouped by it; None if each leaf has its own.
        shares: For each effect, one over the number of leaves that share it; zero if empty.
    """

    mask: Bool[Array, " rows"]
    leaves: Grouping
    levels: tuple[Grouping | None, ...]
    shares: Float[Array, "effects leaves"]

    @classmethod
    def of(cls, groups: Sequence[Grouping], mask: Bool[Array, " rows"]) -> "Nesting":
        """From one grouping per effect, outermost first. A vector of effects repeats its own."""
        leaves = groups[-1]
        filled = 1.0 * (leaves.sum(mask * 1.0) > 0)
        levels = tuple(None if g is leaves else leaves.parents(g, mask) for g in groups)
        counts = [filled if g is None else g.sum(filled)[g.code] for g in levels]
        return cls(mask, leaves, levels, filled / jnp.maximum(jnp.stack(counts), 1.0))

    def from_rows(self, values: Float[Array, "*rest rows"]) -> Float[Array, "*rest leaves"]:
        """Totals by leaf, along the last axis."""
        return _totals(self.leaves, jnp.where(self.mask, values, 0.0))

    def to_rows(self, values: Float[Array, "*rest leaves"]) -> Float[Array, "*rest rows"]:
        """Each row's entry of values by leaf, along the last axis."""
        return values[..., self.leaves.code]

    def pooled(
        self, effect: int, values: Float[Array, "*rest leaves"]
    ) -> Float[Array, "*rest leaves"]:
        """For each leaf, the total over all leaves that share this effect with it."""
        level = self.levels[effect]
        return values if level is None else _totals(level, values)[..., level.code]

    def outermost(self, values: Float[Array, "*rest leaves"]) -> Float[Array, "*rest clusters"]:
        """Totals of values by leaf for each outermost cluster."""
        level = self.levels[0]
        return values if level is None else _totals(level, values)


class Placement(NamedTuple):
    """A normal approximation to the posterior: z = centre + factor @ (standard normals).

    `factor` is lower triangular, so an effect's nodes depend only on those of its ancestors.
    """

    centre: Float[Array, "effects leaves"]
    factor: Float[Array, "effects effects leaves"]


class _Trial(NamedTuple):
    value: Float[Array, " leaves"]
    placement: Placement
    step: Float[Array, "effects leaves"]


class _ModeSearch(NamedTuple):
    best: _Trial
    fraction: Float[Array, " leaves"]
    moving: Bool[Array, ""]
    iterations: Int[Array, ""] | int


def posterior_mode(integrand: Integrand, nesting: Nesting) -> Placement:
    """The joint mode and the curvature there, by Newton steps that each outer cluster halves."""

    def iterate(state: _ModeSearch) -> _ModeSearch:
        best, fraction, _, count = state
        trial = _try(integrand, nesting, best.placement.centre + fraction * best.step)
        rises = trial.value >= best.value - 1e-12 * (1 + jnp.abs(best.value))
        accept = rises | (count == 0)
        best = jax.tree.map(lambda new, old: jnp.where(accept, new, old), trial, best)
        length = nesting.pooled(0, (nesting.shares * best.step**2).sum(axis=0))
        mean_square = length / jnp.maximum(nesting.pooled(0, nesting.shares.sum(axis=0)), 1.0)
        whole = jnp.minimum(1.0, _LONGEST_STEP * jax.lax.rsqrt(mean_square))
        fraction = jnp.where(accept, whole, 0.3 * fraction)
        return _ModeSearch(best, fraction, jnp.any(length * fraction**2 > _TOLERANCE), count + 1)

    def unfinished(state: _ModeSearch) -> Bool[Array, ""]:
        return state.moving & (state.iterations < _MOST_STEPS)

    zeros = jnp.zeros_like(nesting.shares)
    unseen = _Trial(zeros[0], Placement(zeros, zeros * zeros[:, None]), zeros)
    first = _ModeSearch(unseen, zeros[0], jnp.array(True), 0)
    return jax.lax.while_loop(unfinished, iterate, first).best.placement


def _try(integrand: Integrand, nesting: Nesting, z: Float[Array, "effects leaves"]) -> _Trial:
    """The log posterior of each leaf's outermost cluster, and the Newton step from `z`."""
    loading, effects = integrand.loading, len(z)

    def with_slopes(
        shift: Float[Array, "predictors rows"],
    ) -> tuple[Float[Array, " rows"], Float[Array, "predictors rows"]]:
        values, pull_back = jax.vjp(integrand.row_loglik, shift)
        return values, pull_back(jnp.ones_like(values))[0]

    shift = (loading * nesting.to_rows(z)).sum(axis=1)
    (values, slopes), tangent = jax.linearize(with_slopes, shift)
    directions = jnp.broadcast_to(jnp.moveaxis(loading, 1, 0), (effects, *shift.shape))
    curvatures = jax.vmap(lambda direction: tangent(direction)[1])(directions)
    # Each effect's row of the Newton system: the score, then the information.
    columns = jnp.concatenate([slopes[None], -curvatures])
    system = (directions[:, None] * columns).sum(axis=2)
    totals = nesting.from_rows(jnp.concatenate([values[None], system.reshape(-1, values.size)]))
    value = nesting.pooled(0, totals[0] - (nesting.shares * z**2).sum(axis=0) / 2)
    step, factor = _solve(totals[1:].reshape(effects, effects + 1, -1), nesting, z)
    return _Trial(value, Placement(z, factor), step)


def _solve(
    system: Float[Array, "effects columns leaves"],
    nesting: Nesting,
    z: Float[Array, "effects leaves"],
) -> tuple[Float[Array, "effects leaves"], Float[Array, "effects effects leaves"]]:
    """Eliminate the effects from the innermost outwards, then substitute back."""
    effects, eliminated = len(z), []
    for q in reversed(range(effects)):
        row = nesting.pooled(q, system[q]).at[0].add(-z[q])
        pivot = jnp.maximum(1 + row[-1], _LEAST_CURVATURE)
        ratios = row[:-1] / pivot
        system = system[:q, :-1] - nesting.shares[q] * row[1:-1, None] * ratios
        eliminated.append((ratios, pivot))

    solved: list[Array] = []  # For each effect: its step, then its row of the factor.
    for q, (ratios, pivot) in enumerate(reversed(eliminated)):
        row_of_level = jnp.zeros((effects + 1, z.shape[1])).at[0].set(ratios[0])
        row_of_level = row_of_level.at[q + 1].set(jax.lax.rsqrt(pivot))
        solved.append(
            row_of_level - sum(ratios[k + 1] * earlier for k, earlier in enumerate(solved))
        )
    both = jnp.stack(solved)
    return both[:, 0], both[:, 1:]


def _totals(
    grouping: Grouping, values: Float[Array, "*rest members"]
) -> Float[Array, "*rest groups"]:
    return jnp.moveaxis(grouping.sum(jnp.moveaxis(values, -1, 0)), 0, -1)
