"""Kaplan-Meier, Nelson-Aalen and Aalen-Johansen curves for each stratum, with their variances.

A curve's derivative in the hazard jump at u is own(u) - pull(u) * curve(t). Its variance is then a
quadratic in the curve's value, whose coefficients are running sums.
"""

import operator
from functools import reduce
from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int

from jaxsurv.estimators.tally import Tally
from jaxsurv.numerics.running import accumulate, previous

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
    """What happens at each distinct time of each stratum, in the rows of a `Tally`.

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


def life_table(tally: Tally, *, variance: str, incidence: bool) -> LifeTable:
    """The curves of a tally, in its own library.

    Args:
        variance: One of `VARIANCES`.
        incidence: Whether to find each cause's cumulative incidence.
    """
    stratum, time, opens, at_risk, leaving, events, squares = tally
    size = at_risk + (at_risk <= 0)
    share, jump = 1 / size, events / size
    pooled = _total(jump)
    factor = 1 - pooled
    factor *= factor > 1e-14
    pull = (factor > 0) / factor.clip(1e-14)
    noise = _Noise(tally, share, jump, pooled, variance)

    survival = accumulate(factor, opens, product=True)
    before = previous(survival, opens, 1.0)
    area = accumulate(before * (time - previous(time, opens))[:, None], opens)
    a, b, c = noise.spread(None, pull * area, pull)
    # The Nelson-Aalen variance treats the jumps as Poisson counts, as R's does.
    poisson = accumulate(jump * share, opens) if squares is None else noise.spread(1.0, 0.0, 0.0)[0]

    by_cause = None
    if incidence:
        value = accumulate(before * jump, opens)
        by_cause = Curve(value, _quadratic(value, *noise.spread(before, pull * value, pull)))
    return LifeTable(
        stratum,
        time,
        at_risk[:, 0],
        leaving[:, 0],
        events,
        Curve(survival, survival**2 * c),
        Curve(accumulate(jump, opens), poisson),
        Area(area, a, b, c),
        by_cause,
    )


class _Noise(NamedTuple):
    """The sampling error of each cause's hazard `jump`, and of the `pooled` one.

    Attributes:
        share: One over the weight at risk.
    """

    tally: Tally
    share: Float[Array, "rows 1"]
    jump: Float[Array, "rows causes"]
    pooled: Float[Array, "rows 1"]
    variance: str

    def spread(self, extra: Any, common: Any, pull: Any) -> tuple[Array, ...]:
        """The a, b and c of a curve's variance.

        Args:
            extra: Its derivative in the jump of its own cause; None if it pools the causes.
            common: With `pull`, its derivative in the pooled jump is common - pull * curve(t).
        """
        of_pooled, *others = self._covariances(by_cause=extra is not None)
        weighted = common * of_pooled
        if others:
            between, own = (extra * each for each in others)
            weighted = weighted + between
            a = common * (weighted + between) + extra * own
        else:
            a = common * weighted
        terms = a, pull * weighted, pull**2 * of_pooled
        if self.tally.squares is not None:
            terms = tuple(map(operator.sub, terms, self._across_times(extra, common, pull)))
        return tuple(accumulate(term, self.tally.opens) for term in terms)

    def _covariances(self, *, by_cause: bool) -> list[Array]:
        """Of the pooled jump with itself; then of each cause's with that, and with itself."""
        tally, share, jump, pooled, variance = self
        if tally.squares is not None:
            at_risk, own = (squares * share**2 for squares in tally.squares)
            pairs = [(_total(own), pooled**2), (own, jump * pooled), (own, jump**2)]
            return [seen - at_risk * product for seen, product in pairs[: 1 + 2 * by_cause]]
        if variance == "greenwood":
            spared = (1 - pooled) * share
            others = [jump * spared, jump * (1 - jump) * share] if by_cause else []
            return [pooled * spared, *others]

        def aalen(events: Array) -> Array:
            spared = (tally.at_risk - events) / (tally.at_risk - 1).clip(1.0)
            return events * share * share * ((events > 1) * spared + (events <= 1))

        if not by_cause:
            return [aalen(_total(tally.events))]
        own = aalen(tally.events)  # Aalen takes it to be independent of the other causes' jump.
        return [own + aalen(_total(tally.events) - tally.events), own, own]

    def _across_times(self, extra: Any, common: Any, pull: Any) -> tuple[Array, ...]:
        """What a, b and c lose because unequal weights correlate the jumps at different times."""
        assert self.tally.squares is not None
        at_risk, among_events = self.tally.squares

        def influence(by_cause: Array) -> tuple[Array, Array]:
            own, total = 0.0 if extra is None else extra * by_cause, _total(by_cause)
            return (own + common * total) * self.share, pull * total * self.share

        so_far = [accumulate(part, self.tally.opens) for part in influence(self.jump)]
        surprise = influence(among_events - at_risk * self.jump)
        pairs = (0, 0), (0, 1), (1, 1)
        return tuple(so_far[i] * surprise[j] + so_far[j] * surprise[i] for i, j in pairs)


def _total(by_cause: Array) -> Array:
    """Both libraries are slow to sum along so short an axis."""
    return reduce(operator.add, (by_cause[:, k : k + 1] for k in range(by_cause.shape[1])))


def _quadratic(value: Any, a: Any, b: Any, c: Any) -> Any:
    return (a - 2 * value * b + value**2 * c).clip(0)
