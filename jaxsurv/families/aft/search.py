"""What both accelerated failure time estimators share: their rounds, and multiplier resampling."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsurv.core.batch import as_key
from jaxsurv.core.design import Design
from jaxsurv.core.estimate import Estimate, Estimator
from jaxsurv.families.aft.likelihood import Pairs, rank_sums
from jaxsurv.families.aft.rows import RankRows
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.newton import Optimum, ascent, newton

ROUNDS_WHEN_SEPARATED = 12
"""With no minimum to find, this many rounds settle the other coefficients."""

_PASSES_PER_ROUND = 40


class Resamples(NamedTuple):
    """What each resample gave, and whether it converged."""

    values: Float[Array, "resamples values"]
    converged: Bool[Array, " resamples"]

    @property
    def covariance(self) -> Float[Array, "values values"]:
        """Over the resamples that converged; NaN if there are fewer than two."""
        kept, count = self.converged[:, None], self.converged.sum()
        centred = jnp.where(kept, self.values - jnp.mean(self.values, axis=0, where=kept), 0.0)
        return centred.T @ centred / jnp.where(count > 1, count - 1, jnp.nan)


class RoundsEstimator(Estimator):
    """An estimator that works in rounds, each of one pass over the pairs or a few.

    `__call__` runs them all in one program. A long fit calls the same methods one at a time, to
    show its progress. A search is any pytree with the flags `done` and `converged`.

    Attributes:
        resamples: How many multiplier resamples give the covariance.
    """

    resamples: int

    @abc.abstractmethod
    def begin(self, design: Design) -> tuple[RankRows, Any]:
        """The rows, and a search at its start."""

    @abc.abstractmethod
    def advance(self, rows: RankRows, search: Any) -> Any:
        """One round."""

    @abc.abstractmethod
    def resume(self, fitted: Any) -> Any:
        """The start of a resample's search."""

    @abc.abstractmethod
    def draw(self, rows: RankRows, search: Any, fitted: Any) -> Float[Array, " values"]:
        """What to keep of a resample's finished search."""

    @abc.abstractmethod
    def finish(self, rows: RankRows, search: Any, draws: Resamples | None) -> Estimate:
        """The estimate from a finished search."""

    def __call__(self, design: Design) -> Estimate:
        if self.resamples:
            return self.finish(*self.with_draws(design, 0, self.resamples))
        rows, start = self.begin(design)
        return self.finish(rows, self.solve(rows, start), None)

    def with_draws(
        self, design: Design, first: ArrayLike, stop: ArrayLike
    ) -> tuple[RankRows, Any, Resamples]:
        """What `finish` takes, with zeros for the resamples outside of a range."""
        rows, start = self.begin(design)

        # The fit itself goes through the same loop, so that the search is compiled only once.
        def next_fit(number: Array, state: tuple[Any, Resamples]) -> tuple[Any, Resamples]:
            (fitted, draws), is_fit = state, number < first
            weighted = rows.multiplied(jnp.where(is_fit, 1.0, multipliers(rows, design, number)))
            search = self.solve(weighted, choose(is_fit, fitted, self.resume(fitted)))
            fitted = choose(is_fit, search, fitted)
            resampled = Resamples(self.draw(weighted, search, fitted), search.converged)
            place = jnp.where(is_fit, self.resamples, number)
            return fitted, jax.tree.map(
                lambda a, b: a.at[place].set(b, mode="drop"), draws, resampled
            )

        size = jax.eval_shape(lambda: self.draw(rows, start, start)).size
        none = Resamples(jnp.zeros((self.resamples, size)), jnp.zeros(self.resamples, bool))
        fitted, draws = jax.lax.fori_loop(jnp.asarray(first) - 1, stop, next_fit, (start, none))
        return rows, fitted, draws

    def solve(self, rows: RankRows, search: Any) -> Any:
        """Advance until done."""
        return jax.lax.while_loop(lambda s: ~s.done, lambda s: self.advance(rows, s), search)

    def resample(self, rows: RankRows, fitted: Any, multiplier: Array) -> Resamples:
        """One draw, for these multipliers of the rows."""
        rows = rows.multiplied(multiplier)
        search = self.solve(rows, self.resume(fitted))
        return Resamples(self.draw(rows, search, fitted), search.converged)

    def multiplied(self, design: Design, multiplier: Array) -> Estimate:
        """The fit with each unit weighted, at the smoothing of the unweighted fit."""
        rows, start = self.begin(design)
        fitted, rows = self.solve(rows, start), rows.multiplied(multiplier)
        return self.finish(rows, self.solve(rows, self.resume(fitted)), None)

    def without_errors(self) -> Self:
        """For refits that need the values alone."""
        return replace(self, resamples=0)


def multipliers(rows: RankRows, design: Design, number: Array) -> Float[Array, " rows"]:
    """Those of one resample."""
    return rows.multipliers(jax.random.fold_in(as_key(design.key), number.astype(jnp.uint32)))


def choose(condition: Array, yes: Any, no: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


class Approach(NamedTuple):
    """Where a round of Newton's method ended.

    Attributes:
        information: At the last point evaluated.
        distance: The squared length of the Newton step from there.
    """

    point: Float[Array, " parameters"]
    information: Float[Array, "parameters parameters"]
    distance: Float[Array, ""]
    passes: Int[Array, ""]


def approach(
    expand: Callable[[Array], Expansion], start: Array, metric: Array | None = None
) -> Approach:
    """Newton's method until the step is short enough to trust unseen, and then that step.

    The objective changes between rounds, so an exact maximum would be wasted. Near the solution a
    round then costs one evaluation.

    Args:
        metric: Measures steps, with one for the distance over which the curvature may change.
            By default it is the information.
    """

    def measured(best: Optimum, free: Array) -> tuple[Array, Array]:
        step, gain = ascent(best.expansion, free)
        return step, gain if metric is None else step @ metric @ step

    def propose(best: Optimum, free: Array) -> tuple[Array, Array]:
        step, distance = measured(best, free)
        return step, jnp.where(distance < 0.02, 0.0, distance)

    best = newton(expand, start, max_iterations=_PASSES_PER_ROUND, propose=propose)
    step, distance = measured(best, jnp.ones(start.size, bool))
    point = best.point + jnp.where(distance < 0.02, step, 0.0)
    distance = jnp.where(jnp.isfinite(best.expansion.value), distance, jnp.nan)
    return Approach(point, best.expansion.information, distance, best.iterations)


def descend(pairs: Pairs, beta: Array, smoothing: Array) -> Approach:
    """Approach the minimum of the smoothed Gehan loss. Distances are in bandwidths."""
    if not beta.size:
        return Approach(beta, smoothing, jnp.zeros(()), jnp.int32(1))

    def expand(point: Array) -> Expansion:
        loss, score, slope = rank_sums(pairs, point, smoothing)
        return Expansion(-loss, -score, slope)

    return approach(expand, beta, jnp.linalg.inv(smoothing))


def least_squares(rows: RankRows) -> tuple[Array, Array]:
    """A start that ignores censoring, and a rough covariance that is free of every unit."""
    weight, total = rows.weight, rows.weight.sum()
    x, y = (a - weight @ a / total for a in (rows.pairs.x, rows.pairs.y))
    inverse = jnp.linalg.inv((weight * x.T) @ x / total)
    beta = inverse @ ((weight * y) @ x / total)
    variance = jnp.maximum(weight @ (y - x @ beta) ** 2 / total, 1e-10)
    subjects = rows.mask.sum() if rows.copies is None else rows.units
    return beta, inverse * variance * total / (subjects * rows.pairs.event_weight.sum())


def fixed_smoothing(rows: RankRows, smoothing: str | Array) -> Float[Array, "terms terms"]:
    """The smoothing matrix over the number of units, for the standardised covariates."""
    x, scale = rows.pairs.x, rows.scaling.scale
    if not isinstance(smoothing, str):
        return smoothing * scale * scale[:, None] / rows.units
    # Padding is zero, which lies within the range of every centred column.
    widths = scale if smoothing == "identity" else 1 / (x.max(axis=0) - x.min(axis=0))
    return jnp.diag(widths**2) / rows.units
