"""The sampling error of a life table's hazard jumps, and how it reaches a curve.

A curve's derivative in the pooled jump at u is common(u) - pull(u) * curve(t). Its variance is then
a - 2 b curve(t) + c curve(t) ** 2, where a, b and c are running sums.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxsurv.estimators.tally import Tally, over_causes
from jaxsurv.numerics.running import accumulate

VARIANCES = ("greenwood", "aalen")


class JumpNoise(NamedTuple):
    """Each cause's hazard `jump` and the `pooled` one, with their covariances.

    Attributes:
        share: One over the weight at risk.
        of_pooled: The variance of the pooled jump.
        of_causes: The covariance of each cause's jump with the pooled one, and with itself.
    """

    tally: Tally
    share: Float[Array, "rows 1"]
    jump: Float[Array, "rows causes"]
    pooled: Float[Array, "rows 1"]
    of_pooled: Array
    of_causes: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, tally: Tally, variance: str) -> "JumpNoise":
        """For curves that pool the causes. `variance` is one of `VARIANCES`."""
        share, jump = 1 / tally.at_risk, tally.events / tally.at_risk
        pooled = over_causes(jump)
        if tally.squares is not None:
            at_risk, among_events = tally.squares
            of_pooled = (over_causes(among_events) - at_risk * pooled**2) * share**2
        elif variance == "greenwood":
            of_pooled = (1 - pooled) * share * pooled
        else:
            of_pooled = _aalen(over_causes(tally.events), tally.at_risk)
        return cls(tally, share, jump, pooled, of_pooled)

    def by_cause(self, variance: str) -> "JumpNoise":
        """For each cause's own curve. Only Aalen's variance changes `of_pooled`."""
        tally, share, jump, pooled, *_ = self
        if tally.squares is not None:
            at_risk, own = (squares * share**2 for squares in tally.squares)
            return self._replace(of_causes=(own - at_risk * jump * pooled, own - at_risk * jump**2))
        if variance == "greenwood":
            poisson = jump * share
            return self._replace(of_causes=((1 - pooled) * poisson, (1 - jump) * poisson))
        # Aalen takes a cause's jump to be independent of the other causes'.
        own = _aalen(tally.events, tally.at_risk)
        others = _aalen(over_causes(tally.events) - tally.events, tally.at_risk)
        return self._replace(of_pooled=own + others, of_causes=(own, own))

    def a_and_b(self, common: Any, pull: Any, extra: Any = None) -> tuple[Array, Array]:
        """Their steps. `extra` is a curve's further derivative in the jump of its own cause."""
        if extra is None:
            weighted = common * self.of_pooled
            a = common * weighted
        else:
            assert self.of_causes is not None
            between = extra * self.of_causes[0]
            weighted = common * self.of_pooled + between
            a = (weighted + between) * common + extra**2 * self.of_causes[1]
        weighted *= pull
        if self.tally.squares is None:
            return a, weighted
        direct, pulled = self._influence(common, extra), self._influence(pull)
        return a - _across_times(direct, direct), weighted - _across_times(direct, pulled)

    def c(self, pull: Array) -> Array:
        """Its steps."""
        steps = pull**2 * self.of_pooled
        if self.tally.squares is None:
            return steps
        pulled = self._influence(pull)
        return steps - _across_times(pulled, pulled)

    def _influence(self, common: Any, extra: Any = None) -> tuple[Array, Array]:
        """On a curve: of the expected jumps so far, and of the surprise in this one."""

        def of(by_cause: Array) -> Array:
            own = 0.0 if extra is None else extra * by_cause
            return (own + common * over_causes(by_cause)) * self.share

        assert self.tally.squares is not None
        at_risk, among_events = self.tally.squares
        return accumulate(of(self.jump), self.tally.opens), of(among_events - at_risk * self.jump)


def _across_times(one: tuple[Array, Array], other: tuple[Array, Array]) -> Array:
    """What a step loses because unequal weights correlate the jumps at different times."""
    return one[0] * other[1] + other[0] * one[1]


def _aalen(events: Array, at_risk: Array) -> Array:
    spared = (at_risk - events) / (at_risk - 1).clip(1.0)
    return events / at_risk**2 * ((events > 1) * spared + (events <= 1))
