"""Kaplan-Meier, Nelson-Aalen and Aalen-Johansen curves by stratum, with their variances."""

from collections.abc import Collection
from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int

from jaxsurv.estimation.life_table_errors import Jumps
from jaxsurv.estimation.tally import Tally
from jaxsurv.numerics.running import FewSums, accumulate, accumulate_both, changes, previous

USUAL_KINDS = ("cumulative_hazard", "restricted_mean")
"""The curves besides survival that a table has with any number of causes."""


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
        hazard: Cumulative. It and the next two are None if they were not asked for.
    """

    stratum: Int[Array, " rows"]
    time: Float[Array, " rows"]
    at_risk: Float[Array, " rows"]
    leaving: Float[Array, " rows"]
    events: Float[Array, "rows causes"]
    survival: Curve
    hazard: Curve | None
    area: Area | None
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
            assert self.area is not None
            area, a, b, c = (column[row] * begun for column in self.area)
            area += survival * (times[:, None] - begun * self.time[row, None])
            return area, _quadratic(area, a, b, c)
        curve = self.incidence if kind == "incidence" else self.hazard
        assert curve is not None
        return curve.value[row] * begun, curve.variance[row] * begun

    def completed(self, variance: str) -> "LifeTable":
        """With its hazard and area. Its weights must be counts, in NumPy."""
        columns = self.at_risk[:, None], self.leaving[:, None], self.events
        tally = Tally(self.stratum, self.time, changes(self.stratum), *columns, None)
        found = life_table(tally, variance=variance, kinds=USUAL_KINDS)
        return self._replace(hazard=found.hazard, area=found.area)


def life_table(
    tally: Tally, *, variance: str, kinds: Collection[str], few_means: bool = False
) -> LifeTable:
    """The curves of a tally, in its own library.

    Args:
        variance: See `Jumps`.
        kinds: The curves to find besides survival, as `LifeTable.look_up` names them.
        few_means: Whether the area, in NumPy, is only for a look-up in a few rows.
    """
    jumps, opens = Jumps(tally, variance), tally.opens
    survival = accumulate(jumps.spared, opens, product=True)
    before = previous(survival, opens, 1.0)

    hazard = area = incidence = None
    if "restricted_mean" in kinds:
        strip = (tally.time - previous(tally.time, opens))[:, None]
        strip *= before
        value, c = accumulate_both(strip, jumps.of_survival(), opens)
        steps = jumps.of_area(value)
        ab = [FewSums(s, opens) for s in steps] if few_means else accumulate_both(*steps, opens)
        area = Area._make([value, *ab, c])
    else:
        c = accumulate(jumps.of_survival(), opens)
    if "incidence" in kinds:
        value = accumulate(before * jumps.by_cause, opens)
        a, b, own_c = jumps.of_incidence(value, before)
        sums = *accumulate_both(a, b, opens), c if own_c is None else accumulate(own_c, opens)
        incidence = Curve(value, _quadratic(value, *sums))
    if "cumulative_hazard" in kinds:
        hazard = Curve(*accumulate_both(jumps.by_cause, jumps.of_hazard(), opens))
    counts = tally.stratum, tally.time, tally.at_risk[:, 0], tally.leaving[:, 0], tally.events
    return LifeTable(*counts, Curve(survival, survival**2 * c), hazard, area, incidence)


def _quadratic(value: Any, a: Any, b: Any, c: Any) -> Any:
    return ((value * c - b - b) * value + a).clip(0)
