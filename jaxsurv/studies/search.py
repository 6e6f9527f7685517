"""Find where a simulated power crosses a target, and how far chance may have moved that place.

Power is nearly linear in the square root of a size once it is on the probit scale. A walk with few
replicates brackets the crossing. A line of that kind then takes its slope from full runs on either
side and its level from those at the crossing, and is inverted by Fieller's method.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.core.errors import DataError

_NORMAL = NormalDist()
_FEW_REPLICATES = 200
_SHORTEST_STEP, _LONGEST_STEP = 0.35, np.log(4)

# The line is fitted to runs that are about this many probits from the target, but within so many
# places, since a curve that levels off is straight only near the answer.
_SPAN, _WIDEST = 0.25, 0.25


class Point(NamedTuple):
    """The replicates at one value. One that failed has not rejected."""

    rejected: int
    replicates: int
    failed: int

    @property
    def power(self) -> float:
        """The share that rejected."""
        return self.rejected / self.replicates

    @property
    def mcse(self) -> float:
        """The Monte Carlo error of `power`."""
        return (self.power * (1 - self.power) / self.replicates) ** 0.5

    @property
    def probit(self) -> tuple[float, float]:
        """With its standard error. Half a replicate more on each side keeps both finite."""
        share = (self.rejected + 0.5) / (self.replicates + 1)
        z = _NORMAL.inv_cdf(share)
        return z, (share * (1 - share) / self.replicates) ** 0.5 / _NORMAL.pdf(z)


@dataclass(frozen=True)
class Axis:
    """The values that may be tried: from `low` to `high`, and the multiples of any `step`.

    A *place* is the logarithm of a value, or if the range holds zero, a multiple of the value.
    """

    low: float
    high: float
    step: float | None

    def place(self, value: float) -> float:
        """Of a value. Places rise with the values' distance from zero, or else with the values."""
        return np.log(abs(value)) if self._is_log else 4 * value / (self.high - self.low)

    def value(self, place: float) -> float:
        """At a place."""
        if not self._is_log:
            return place * (self.high - self.low) / 4
        return np.sign(self.low) * np.exp(np.clip(place, -700, 700))

    def root(self, place: float) -> float:
        """What the probit of the power is linear in."""
        return np.exp(place / 2) if self._is_log else place

    def from_root(self, root: float) -> float:
        """The value at a `root`."""
        return np.sign(self.low) * max(root, 0) ** 2 if self._is_log else self.value(root)

    def allowed(self, value: float, rounding: Callable = np.round) -> float:
        """The value that may be tried, near this one."""
        if self.step is None:
            return float(np.clip(float(f"{value:.4g}"), self.low, self.high))
        ends = np.ceil(self.low / self.step - 1e-9), np.floor(self.high / self.step + 1e-9)
        return float(f"{self.step * np.clip(rounding(round(value / self.step, 9)), *ends):.12g}")

    def moved(self, value: float, by: float) -> float:
        """So many places on, and at least one step, unless the range ends."""
        wanted = self.value(self.place(value) + by)
        found = self.allowed(wanted)
        return (
            self.allowed(wanted, np.ceil if wanted > value else np.floor)
            if found == value
            else found
        )

    @property
    def _is_log(self) -> bool:
        return self.low * self.high > 0


class Crossing(NamedTuple):
    """What reaches the target, and its 95% Monte Carlo interval, which may be infinite."""

    value: float
    low: float
    high: float


@dataclass
class Search:
    """The runs so far, and the search that makes them.

    Attributes:
        simulate: Runs so many replicates at a value.
        size: Of the test, which guides the first steps.
        obstacle: Why the walk could go no further, if the study refused a value.
    """

    simulate: Callable[[float, int], Point]
    axis: Axis
    target: float
    size: float
    replicates: int
    points: dict[float, Point] = field(default_factory=dict)
    obstacle: str = ""

    def run(self, start: float) -> Crossing | None:
        """None if the power stays below the target. If it stays above, the interval is NaN."""
        is_short = self._gap(start) < 0
        ends = self._walk(start, 1 if is_short else -1)
        # Power may fall as a value rises, as it does with a variance. Larger tables are costly.
        has_neared = any(self._gain(start, value) > 3 for value in self.points)
        if ends is None and not has_neared and (is_short or self.axis.step is None):
            ends = self._walk(start, -1 if is_short else 1)
        if ends is None:
            return None if is_short else Crossing(min(self.points, key=abs), np.nan, np.nan)
        return self._refined(*ends)

    def at(self, value: float, *, in_full: bool = True) -> Point:
        """The run at a value, with few replicates if those show which side of the target it is."""
        if value not in self.points and not in_full:
            self.points[value] = self.simulate(value, min(_FEW_REPLICATES, self.replicates))
            z, error = self.points[value].probit
            in_full = abs(z - self._goal) < 2 * error
        if in_full and (
            value not in self.points or self.points[value].replicates < self.replicates
        ):
            self.points[value] = self.simulate(value, self.replicates)
        return self.points[value]

    @property
    def _goal(self) -> float:
        return _NORMAL.inv_cdf(self.target)

    def _gap(self, value: float) -> float:
        return self.at(value, in_full=False).probit[0] - self._goal

    def _gain(self, start: float, value: float) -> float:
        """How much nearer the target `value` is, in standard errors."""
        error = np.hypot(self.points[start].probit[1], self.points[value].probit[1])
        return (abs(self._gap(start)) - abs(self._gap(value))) / error

    def _walk(self, start: float, direction: int) -> tuple[float, float] | None:
        """Two values on either side of the target, the one that falls short first."""
        value, longest = start, _LONGEST_STEP
        needed = self._goal + _NORMAL.inv_cdf(1 - self.size / 2)
        while longest > 0.05:
            aim = 2.4 * abs(np.log(needed / max(needed + self._gap(value), 0.1)))
            step = min(max(aim, _SHORTEST_STEP, abs(self._between(start, value)) / 2), longest)
            if (following := self.axis.moved(value, direction * step)) == value:
                break
            try:
                gap = self._gap(following)
            except DataError as error:  # As for a share above one, or too few rows to fit.
                self.obstacle, longest = str(error), step / 2
                continue
            if (gap < 0) != (self._gap(value) < 0):
                return (following, value) if gap < 0 else (value, following)
            if self._gain(start, following) < -3:
                break
            value = following
        return None

    def _between(self, first: float, second: float) -> float:
        return self.axis.place(second) - self.axis.place(first)

    def _refined(self, short: float, enough: float) -> Crossing:
        axis, rounding = self.axis, np.ceil if enough > short else np.floor
        slope = (self._gap(enough) - self._gap(short)) / self._between(short, enough)
        while True:
            rise = self._gap(enough) - self._gap(short)
            slope = rise / self._between(short, enough) if rise > 2 * _SPAN else slope
            share = -self._gap(short) / rise
            is_close = rise < 4 * _SPAN or min(share, 1 - share) * rise < _SPAN / 2
            share = share if is_close else np.clip(share, 0.2, 0.8)
            ends = [axis.root(axis.place(value)) for value in (short, enough)]
            centre = axis.allowed(axis.from_root(ends[0] + share * (ends[1] - ends[0])))
            if is_close or centre in (short, enough):
                break
            short, enough = (centre, enough) if self._gap(centre) < 0 else (short, centre)

        # With few replicates, the runs must be further apart for their trend to show.
        noise = Point(round(self.target * self.replicates), self.replicates, 0).probit[1]
        reach = min(_SPAN / abs(slope), _WIDEST) * np.clip(6 * noise / _SPAN, 1, 4)
        for _ in range(3):
            sides = [axis.moved(centre, way * reach) for way in (-1, 1)]
            for value in (centre, *sides):
                try:
                    self.at(value)
                except DataError as error:
                    self.obstacle = str(error)
            line = self._line(min(sides), max(sides), slope)
            if line is None:
                return Crossing(centre if centre in self.points else enough, -np.inf, np.inf)
            if min(sides) <= line.value <= max(sides):
                break
            away = self._between(centre, axis.allowed(line.value))
            centre = axis.moved(centre, np.clip(away, -2 * reach, 2 * reach))
        assert line is not None
        # The outer runs give the trend, but would bias the level of a curve that bends.
        self.at(centre := axis.allowed(line.value))
        near = [value for value in self.points if abs(self._between(centre, value)) <= reach / 2]
        line = self._line(min(sides), max(sides), slope, near) or line
        value = axis.allowed(line.value, rounding)
        # From one whole number to the next, power may jump in a way that no line follows.
        while axis.step and self.target - self.at(value).power > 3 * self.at(value).mcse:
            if value == (following := axis.moved(value, np.sign(slope) * 1e-6)):
                break
            value = following
        self.at(value)
        low, high = (axis.allowed(end, rounding) for end in line[1:])
        return Crossing(value, min(low, value), max(high, value))

    def _line(
        self, low: float, high: float, slope: float, near: list[float] | None = None
    ) -> Crossing | None:
        """With the trend of the runs in this range, through those or through the ones at `near`.

        None unless that trend is clear, and has the sign of `slope`.
        """

        def centred(values: list[float]) -> tuple[Any, ...]:
            roots = np.array([self.axis.root(self.axis.place(value)) for value in values])
            z, error = np.array([self.points[value].probit for value in values]).T
            middle = np.average(roots, weights=error**-2)
            return middle, roots - middle, z - self._goal, error**-2

        values = [value for value in self.points if low <= value <= high]
        if len(values) < 2:
            return None
        _, roots, gaps, weight = centred(values)
        spread, critical = weight @ roots**2, _NORMAL.inv_cdf(0.975) ** 2
        trend = weight @ (roots * gaps) / spread
        if trend * slope <= 0 or trend**2 <= critical / spread:
            return None
        middle, _, gaps, weight = centred(near or values)
        gap, variance = np.average(gaps, weights=weight), 1 / weight.sum()
        ends = np.roots(
            [trend**2 - critical / spread, 2 * gap * trend, gap**2 - critical * variance]
        )
        value, *limits = (self.axis.from_root(middle + at) for at in (-gap / trend, *ends.real))
        return Crossing(value, *sorted(limits))
