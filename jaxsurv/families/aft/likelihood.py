"""The Gehan loss and rank equations under induced smoothing (Johnson 2013, Chapter 2).

    y = log T = x'beta + error,      with the errors' law unspecified

For an event a and any row b, write e = y - x'beta, d = x_a - x_b, u = e_b - e_a, h^2 = d'Sd and
z = u / h, where S is the smoothing matrix. With the weights v of events and w of rows at risk,

    loss  = sum v_a w_b (u Phi(z) + h phi(z))
    score = sum v_a w_b d Phi(z)

Log-rank weights divide v_a by its smoothed risk set, sum_b w_b Phi(z); they have no loss.

`rank_sums` has the derivatives in closed form, which is quicker. Events are taken a block
at a time, so memory is linear in the rows, and blocks of censored rows or padding are never formed.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from jaxsurv.numerics import platform
from jaxsurv.numerics.normal import FARTHEST, scaled_tail

# A block of the first many pairs stays in a CPU's cache, and one of the second fills a GPU.
_PAIRS_ON_CPU, _PAIRS_ON_ACCELERATOR = 2**14, 2**24


class Pairs(NamedTuple):
    """Every event, paired with every row. Padding has zero weights.

    Attributes:
        y: Log times.
        events: The rows with an event, first; the remaining entries are ignored.
        event_count: How many those are.
    """

    y: Float[Array, " rows"]
    x: Float[Array, "rows terms"]
    event_weight: Float[Array, " rows"]
    risk_weight: Float[Array, " rows"]
    events: Int[Array, " rows"]
    event_count: Int[Array, ""]

    def residuals(self, beta: Float[Array, " terms"]) -> Float[Array, " rows"]:
        """y - x'beta, summed so that rows with the same time and covariates tie exactly."""
        return self.y - sum(self.x[:, k] * beta[k] for k in range(beta.size))


class Weighting(NamedTuple):
    """Which rank statistic.

    Attributes:
        logrank: Whether the weights are the log-rank test's, rather than Gehan's.
        own_row: Whether an event is in its own risk set, with its exact copies. This matters to
            log-rank weights only.
    """

    logrank: bool = False
    own_row: bool = True


GEHAN = Weighting()


class RankSums(NamedTuple):
    """The loss, the score, and the score's Jacobian. The loss is meaningful for Gehan only."""

    loss: Float[Array, ""]
    score: Float[Array, " terms"]
    slope: Float[Array, "terms terms"]


class _Block(NamedTuple):
    """Some events against all rows.

    Attributes:
        weight: Of each event, with its rank weight.
        anchor: What a row's covariates are set against: the event's own, or for log-rank weights
            the mean of its risk set.
        step: Phi(z).
        bump: phi(z) / h.
        at_risk: Each event's sum of `step` times the rows' `_columns`.
    """

    rows: Int[Array, " events"]
    x: Float[Array, "events terms"]
    weight: Float[Array, " events"]
    anchor: Float[Array, "events terms"]
    step: Float[Array, "events rows"]
    bump: Float[Array, "events rows"]
    at_risk: Float[Array, "events columns"]

    @property
    def scores(self) -> Float[Array, "events terms"]:
        return self.weight[:, None] * (self.at_risk[:, :1] * self.x - self.at_risk[:, 2:])


def rank_equations(
    pairs: Pairs,
    beta: Float[Array, " terms"],
    smoothing: Float[Array, "terms terms"],
    weighting: Weighting = GEHAN,
) -> Float[Array, " terms"]:
    """The score by its definition, which autodiff can follow in the weights and covariates too."""
    residual = pairs.residuals(beta)

    @jax.checkpoint
    def of_event(a: Int[Array, ""]) -> Float[Array, " terms"]:
        d, u = pairs.x[a] - pairs.x, residual - residual[a]
        square = jnp.sum((d @ smoothing) * d, axis=1)
        smoothed = ndtr(u * jax.lax.rsqrt(jnp.where(square > 0, square, 1.0)))
        step = jnp.where(square > 0, smoothed, u >= 0 if weighting.own_row else u > 0)
        at_risk = pairs.risk_weight @ step if weighting.logrank else 1.0
        share = pairs.event_weight[a] / jnp.where(at_risk > 1e-100, at_risk, jnp.inf)
        return share * (pairs.risk_weight * step) @ d

    height = 16 if platform.is_cpu() else max(_PAIRS_ON_ACCELERATOR // max(pairs.x.size, 1), 16)
    return jax.lax.map(of_event, jnp.arange(residual.size), batch_size=height).sum(axis=0)


def rank_sums(
    pairs: Pairs,
    beta: Float[Array, " terms"],
    smoothing: Float[Array, "terms terms"],
    weighting: Weighting = GEHAN,
) -> RankSums:
    """The loss, score and slope at `beta`, in one pass over the pairs."""
    residual, terms = pairs.residuals(beta), beta.size
    columns = _columns(pairs, residual)

    def add(total: tuple[RankSums, Array], block: _Block) -> tuple[RankSums, Array]:
        near = block.weight[:, None] * (block.bump @ columns.T)
        hinge = block.at_risk[:, 1] - block.at_risk[:, 0] * residual[block.rows]
        slope = block.anchor.T @ (near[:, :1] * block.x - near[:, 2:]) - near[:, 2:].T @ block.x
        sums = RankSums(block.weight @ hinge, block.scores.sum(axis=0), slope)
        return jax.tree.map(jnp.add, total, (sums, block.weight @ block.bump))

    zero = RankSums(jnp.zeros(()), jnp.zeros(terms), jnp.zeros((terms, terms)))
    start = zero, jnp.zeros_like(residual)
    (hinge, score, slope), nearness = _fold(pairs, residual, smoothing, weighting, add, start)
    slope += (columns[2:] * nearness) @ pairs.x
    # The sum of h phi(z) is that of d'Sd phi(z) / h, which the slope already holds.
    return RankSums(hinge + jnp.sum(smoothing * slope), score, slope)


def projections(
    pairs: Pairs,
    beta: Float[Array, " terms"],
    smoothing: Float[Array, "terms terms"],
    weighting: Weighting = GEHAN,
) -> Float[Array, "rows terms"]:
    """The derivative of the smoothed score in the log of each row's weight, in both its roles."""

    def add(total: tuple[Array, Array], block: _Block) -> tuple[Array, Array]:
        loads = jnp.vstack([block.weight, block.weight * block.anchor.T])
        return total[0].at[block.rows].add(block.scores), total[1] + loads @ block.step

    rows, terms = pairs.x.shape
    start = jnp.zeros((rows, terms)), jnp.zeros((1 + terms, rows))
    as_event, exposure = _fold(pairs, pairs.residuals(beta), smoothing, weighting, add, start)
    return as_event + (pairs.risk_weight * (exposure[1:] - exposure[0] * pairs.x.T)).T


def _columns(pairs: Pairs, residual: Float[Array, " rows"]) -> Float[Array, "columns rows"]:
    """One, the residual and the covariates, weighted, with the rows along the last axis."""
    return pairs.risk_weight * jnp.vstack([jnp.ones_like(residual), residual, pairs.x.T])


def _fold(
    pairs: Pairs,
    residual: Float[Array, " rows"],
    smoothing: Float[Array, "terms terms"],
    weighting: Weighting,
    add: Callable[[Any, _Block], Any],
    start: Any,
) -> Any:
    """Accumulate `add(total, block)` over the blocks of events, from the total `start`."""
    size = _PAIRS_ON_CPU if platform.is_cpu() else _PAIRS_ON_ACCELERATOR
    height = min(max(size // residual.size, 8), residual.size)
    columns = _columns(pairs, residual)
    # Differences of these give h without cancellation, and exactly zero for equal covariates.
    root = jnp.linalg.cholesky(smoothing)
    axes: Any = sum(root[k, :, None] * pairs.x[:, k] for k in range(len(root)))

    def visit(number: Int[Array, ""], total: Any) -> Any:
        place = number * height + jnp.arange(height, dtype=jnp.int32)
        rows = pairs.events[jnp.minimum(place, pairs.event_count - 1)]
        x = pairs.x[rows]
        weight = jnp.where(place < pairs.event_count, pairs.event_weight[rows], 0.0)
        # The barrier keeps these gathers out of the loops over pairs, which then vectorise.
        own_residual, own_axes = jax.lax.optimization_barrier((residual[rows], axes[:, rows]))
        square: Any = sum((own_axes[k, :, None] - axes[k]) ** 2 for k in range(len(root)))
        step, bump = _smooth(residual - own_residual[:, None], square, weighting.own_row)
        at_risk, anchor = step @ columns.T, x
        if weighting.logrank:
            share = jnp.where(at_risk[:, 0] > 1e-200, 1 / at_risk[:, 0], 0.0)
            weight, anchor = weight * share, at_risk[:, 2:] * share[:, None]
        return add(total, _Block(rows, x, weight, anchor, step, bump, at_risk))

    return jax.lax.fori_loop(jnp.int32(0), -(-pairs.event_count // height), visit, start)


def _smooth(
    gap: Float[Array, "events rows"], square: Float[Array, "events rows"], own_row: bool
) -> tuple[Float[Array, "events rows"], Float[Array, "events rows"]]:
    """Phi(z) and phi(z) / h. Where h is zero they are a plain indicator and zero."""
    width = jnp.sqrt(square) + 1e-100
    z = gap / width
    bell = jnp.where(square > 0, jnp.exp(-0.5 * jnp.minimum(z * z, FARTHEST**2)), 0.0)
    tail = bell * scaled_tail(jnp.abs(z))
    is_above = z >= 0 if own_row else z > 0
    return jnp.where(is_above, 1 - tail, tail), bell / (width * math.sqrt(2 * math.pi))
