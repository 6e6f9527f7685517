"""Kaplan-Meier, Nelson-Aalen and Aalen-Johansen curves for each stratum, with their variances.

A curve's derivative in the hazard jump at u is own(u) - pull(u) * curve(t). Its variance is then a
quadratic in the curve's value, whose coefficients are running sums.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsurv.core.design import Design
from jaxsurv.likelihoods.partial import risk_sets
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.running import previous, running_sum

VARIANCES = ("greenwood", "aalen")


class Curve(NamedTuple):
    """A step curve with one column, or one for each cause."""

    value: Float[Array, "rows columns"]
    variance: Float[Array, "rows columns"]


class Area(NamedTuple):
    """The area under the survival curve, whose variance is a - 2 b area + c area ** 2."""

    value: Float[Array, "rows 1"]
    a: Float[Array, "rows 1"]
    b: Float[Array, "rows 1"]
    c: Float[Array, "rows 1"]


class Arrivals(NamedTuple):
    """Delayed entries, sorted by time within each stratum. Some have no weight."""

    stratum: Int[Array, " entries"]
    time: Float[Array, " entries"]
    weight: Float[Array, " entries"]


class LifeTable(NamedTuple):
    """What happens at each distinct time of each stratum, in the first of the rows at that time.

    Attributes:
        leaving: The weight that fails or is censored; zero in all other rows.
        hazard: Cumulative.
    """

    stratum: Int[Array, " rows"]
    time: Float[Array, " rows"]
    at_risk: Float[Array, " rows"]
    leaving: Float[Array, " rows"]
    events: Float[Array, "rows causes"]
    survival: Curve
    hazard: Curve
    area: Area
    incidence: Curve | None

    def look_up(self, kind: str, row: Any, begun: Any, times: Any) -> tuple[Any, Any]:
        """A curve's value and variance at `times`, in NumPy or in JAX.

        Args:
            row: The stratum's last row at or before each time.
            begun: False where it has none.
        """
        begun = begun[:, None]
        survival = self.survival.value[row] * begun + ~begun
        if kind == "survival":
            return survival, self.survival.variance[row] * begun
        if kind == "restricted_mean":
            area, a, b, c = (column[row] * begun for column in self.area)
            area += survival * (times[:, None] - begun * self.time[row, None])
            return area, _quadratic(area, a, b, c)
        curve = self.incidence if kind == "incidence" else self.hazard
        assert curve is not None
        return curve.value[row] * begun, curve.variance[row] * begun


def life_table(
    design: Design, *, counts: bool, variance: str, incidence: bool
) -> tuple[LifeTable, Arrivals | None]:
    """The curves of a sorted design, and its delayed entries.

    Args:
        counts: Whether a weight is a number of identical rows, rather than a sampling weight.
        variance: One of `VARIANCES`.
        incidence: Whether to find each cause's cumulative incidence.
    """
    sets, weight = risk_sets(design), design.row_weight[:, None]
    failed = jax.nn.one_hot(design.cause - 1, design.n_causes)

    def at_each_time(values: Array) -> Array:
        return sets.leads[:, None] * sets.tied(values)

    at_risk, events = sets.sum(weight), at_each_time(failed * weight)
    size = jnp.where(at_risk > 0, at_risk, 1.0)
    squares = None if counts else (sets.sum(weight**2), at_each_time(failed * weight**2))
    noise = _Noise(sets, size, events, squares, variance)

    jump = events / size
    factor = 1 - _total(jump)
    factor = jnp.where(factor > 1e-14, factor, 0.0)
    pull = jnp.where(factor > 0, 1 / jnp.where(factor > 0, factor, 1.0), 0.0)
    survival = running_sum(factor, sets.opens, combine=jnp.multiply)
    before = previous(survival, sets.opens, 1.0)
    elapsed = design.time - previous(design.time, sets.opens)
    area = running_sum(before * elapsed[:, None], sets.opens)
    a, b, c = noise.spread(None, pull * area, pull)
    # The Nelson-Aalen variance treats the jumps as Poisson counts, as R's does.
    poisson = running_sum(jump / size, sets.opens) if counts else noise.spread(1.0, 0.0, 0.0)[0]

    by_cause = None
    if incidence:
        value = running_sum(before * jump, sets.opens)
        by_cause = Curve(value, _quadratic(value, *noise.spread(before, pull * value, pull)))
    stratum = jnp.zeros(len(weight), jnp.int32) if design.strata is None else design.strata.code
    table = LifeTable(
        stratum,
        design.time,
        at_risk[:, 0],
        at_each_time(weight)[:, 0],
        events,
        Curve(survival, survival**2 * c),
        Curve(running_sum(jump, sets.opens), poisson),
        Area(area, a, b, c),
        by_cause,
    )
    if sets.entries is None or design.entry is None:
        return table, None
    row, is_entry = sets.entries.order % len(weight), sets.entries.order >= len(weight)
    return table, Arrivals(stratum[row], design.entry[row], weight[row, 0] * is_entry)


class _Noise(NamedTuple):
    """The sampling error of the hazard jumps.

    Attributes:
        squares: With sampling weights, the sums of their squares at risk and among the events.
    """

    sets: RiskSets
    size: Float[Array, "rows 1"]
    events: Float[Array, "rows causes"]
    squares: tuple[Array, Array] | None
    variance: str

    def spread(self, extra: Any, common: Any, pull: Any) -> tuple[Array, Array, Array]:
        """The a, b and c of a variance: each subject's squared influence, summed.

        Args:
            extra: What a jump of the curve's own cause adds to `common`, the own of every jump.
                None for a curve that pools the causes.
        """
        size, pooled = self.size, extra is None
        events, squares = self.events, self.events if self.squares is None else self.squares[1]
        # A curve sees two jumps: that of its own cause, and that of the rest.
        failed, failed_squares = (
            [_total(each)] if pooled else [each, _total(each) - each] for each in (events, squares)
        )
        slopes = [(common / size, pull / size)]
        slopes = slopes if pooled else [((common + extra) / size, pull / size), *slopes]
        if self.variance == "aalen":
            spared = 1 / jnp.maximum(size - 1, 1.0)
            failed_squares = [d * jnp.where(d > 1, (size - d) * spared, 1.0) for d in failed]

        def summed(weights: list[Array]) -> list[Any]:
            return [sum(w * s[k] for w, s in zip(weights, slopes, strict=True)) for k in range(2)]

        terms: list[tuple] = [
            (d, slope, slope) for d, slope in zip(failed_squares, slopes, strict=True)
        ]
        mean = summed([d / size for d in failed])
        if self.squares is not None:
            # Unequal weights make the jumps at different times correlated.
            at_risk, seen = self.squares[0], summed(failed_squares)
            surprise = [own - at_risk * expected for own, expected in zip(seen, mean, strict=True)]
            so_far = [running_sum(part, self.sets.opens) for part in mean]
            terms += [(-at_risk, mean, mean), (-2.0, so_far, surprise)]
        elif self.variance == "greenwood":
            terms += [(-size, mean, mean)]
        a, b, c = (
            running_sum(
                sum(w * (u[i] * v[j] + u[j] * v[i]) / 2 for w, u, v in terms), self.sets.opens
            )
            for i, j in ((0, 0), (0, 1), (1, 1))
        )
        return a, b, c


def _total(by_cause: Array) -> Array:
    return by_cause.sum(axis=1, keepdims=True)


def _quadratic(value: Any, a: Any, b: Any, c: Any) -> Any:
    return (a - 2 * value * b + value**2 * c).clip(0)
