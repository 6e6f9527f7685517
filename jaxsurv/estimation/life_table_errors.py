"""The sampling error of a life table's hazard jumps, and how it reaches a curve.

A curve's derivative in the pooled jump at u is leverage(u) * (curve(u) - curve(t)). Its variance
at t is then a - 2 b curve(t) + c curve(t) ** 2, where a, b and c are running sums.
"""

import math
from functools import cached_property
from typing import Any

from jaxtyping import Array

from jaxsurv.estimation.tally import Tally, over_causes
from jaxsurv.numerics.running import accumulate, overwrite

VARIANCES = ("greenwood", "aalen")


class Jumps:
    """The hazard jumps of a tally. The methods give the steps of each curve's a, b and c.

    Attributes:
        by_cause: The jumps, with a column for each cause.
        spared: One less the pooled jump.
        leverage: One over that, or zero where nobody is spared.
    """

    def __init__(self, tally: Tally, variance: str) -> None:
        """`variance` is one of `VARIANCES`, and must be Greenwood's for sampling weights."""
        self._tally, self._is_aalen = tally, variance == "aalen"
        self.by_cause = tally.events / tally.at_risk
        self._pooled = over_causes(self.by_cause)
        spared = 1 - self._pooled
        emptied = spared[:, 0] <= 1e-14
        spared = overwrite(spared, emptied, math.inf)
        self.leverage = 1 / spared
        self.spared = overwrite(spared, emptied, 0.0)

        if tally.squares is not None:
            at_risk, among_events = tally.squares
            excess = over_causes(among_events) - at_risk * self._pooled**2
            self._c = excess * (self.leverage / tally.at_risk) ** 2
        elif self._is_aalen:
            self._c = self._aalen(over_causes(tally.events)) * self.leverage**2
        else:
            self._c = self._pooled * self.leverage / tally.at_risk

    def of_survival(self) -> Array:
        """The steps of c, which is the relative variance of survival."""
        if self._tally.squares is None:
            return self._c
        return self._c - _across_times(self._levered, self._levered)

    def of_area(self, value: Array) -> tuple[Array, Array]:
        """The steps of a and b for the area under survival, which has survival's c."""
        b = value * self._c
        return self._for_weights(value * b, b, value)

    def of_incidence(self, value: Array, before: Array) -> tuple[Array, Array, Array | None]:
        """The steps of a, b and c for each cause; None if it has survival's c.

        Args:
            before: Survival just before each time, the further derivative in a cause's own jump.
        """
        tally, jump, c = self._tally, self.by_cause, None
        # Pull times the covariance of each cause's jump with the pooled one, and its own variance.
        if tally.squares is not None:
            at_risk, seen = (squares / tally.at_risk**2 for squares in tally.squares)
            between, of_cause = (
                self.leverage * (seen - at_risk * jump * self._pooled),
                self._own_variance,
            )
        elif self._is_aalen:  # Aalen takes a cause's jump to be independent of the other causes'.
            of_cause, others = map(
                self._aalen, (tally.events, over_causes(tally.events) - tally.events)
            )
            between, c = self.leverage * of_cause, (of_cause + others) * self.leverage**2
        else:
            between = jump / tally.at_risk
            of_cause = (1 - jump) * between
        between *= before
        b = value * (self._c if c is None else c) + between
        return *self._for_weights((b + between) * value + before**2 * of_cause, b, value, before), c

    def of_hazard(self) -> Array:
        """The steps of each cumulative hazard's variance. As in R, counts are taken as Poisson."""
        if self._tally.squares is None:
            return self.by_cause / self._tally.at_risk
        direct = self._influence(0.0, 1.0)
        return self._own_variance - _across_times(direct, direct)

    @cached_property
    def _own_variance(self) -> Array:
        """Of each cause's jump, with sampling weights."""
        assert self._tally.squares is not None
        at_risk, among_events = self._tally.squares
        return (among_events - at_risk * self.by_cause**2) / self._tally.at_risk**2

    def _aalen(self, events: Array) -> Array:
        at_risk = self._tally.at_risk
        spared = (at_risk - events) / (at_risk - 1).clip(1.0)
        return events / at_risk**2 * ((events > 1) * spared + (events <= 1))

    def _for_weights(self, a: Array, b: Array, value: Array, extra: Any = None) -> tuple[Any, Any]:
        if self._tally.squares is None:
            return a, b
        direct = self._influence(self.leverage * value, extra)
        return a - _across_times(direct, direct), b - _across_times(direct, self._levered)

    @cached_property
    def _levered(self) -> tuple[Array, Array]:
        return self._influence(self.leverage)

    def _influence(self, common: Any, extra: Any = None) -> tuple[Array, Array]:
        """Of the expected jumps so far, and of the surprise in this one.

        Args:
            common: A curve's derivative in the pooled jump.
            extra: Its further derivative in the jump of its own cause.
        """

        def of(by_cause: Array) -> Array:
            direct = 0.0 if extra is None else extra * by_cause
            return (direct + common * over_causes(by_cause)) / self._tally.at_risk

        assert self._tally.squares is not None
        at_risk, among_events = self._tally.squares
        surprise = among_events - at_risk * self.by_cause
        return accumulate(of(self.by_cause), self._tally.opens), of(surprise)


def _across_times(one: tuple[Array, Array], other: tuple[Array, Array]) -> Array:
    """What a step loses because unequal weights correlate the jumps at different times."""
    return one[0] * other[1] + other[0] * one[1]
