"""The partial likelihood, with separate weights for events and for risk sets (Cox 1972).

    l(eta) = sum_i e_i eta_i - sum_i m_i log D_i
    D_i = sum_j (R[i, j] - f_i T[i, j]) w_j exp(eta_j)

Row i has the weight e_i as an event and w_i in risk sets, and R[i, j] is one if row j is at risk at
the time of row i.

With Breslow's rule for ties, m = e and f = 0. With Efron's, T marks the d events tied with event i,
f runs through 0, 1/d, ..., (d - 1)/d among them, and m is their mean weight. `Partial.loglik` is
the definition, and can be differentiated in eta and in both weights. `Partial.at` gives the same
derivatives in closed form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv.core.design import Design
from jaxsurv.numerics import platform
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.running import along_rows, running_sum
from jaxsurv.numerics.sweep import Tail, sweep, swept_product

TIES = ("efron", "breslow")

# Within these limits the square of a risk-set sum neither overflows nor vanishes.
_LARGEST_LOG_RISK, _SMALLEST_SUM = 300.0, 1e-150

# A row this far below another in log risk adds less than rounding error to their sum.
_NEGLIGIBLE = 50.0

_LARGEST_FLOAT = 1e300


def risk_sets(design: Design) -> RiskSets:
    """The risk sets of a design from `prepare(..., sort=True)`, with its strata and entry times."""
    if not design.is_sorted:
        raise ValueError("Risk sets need a design whose rows are sorted by stratum and time.")
    stratum = None if design.strata is None else design.strata.code
    return RiskSets.of(design.time, design.mask, stratum, design.entry)


class Efron(NamedTuple):
    """For each event, its fraction f, and one over the number tied with it; zero for other rows."""

    fraction: Float[Array, " rows"]
    share: Float[Array, " rows"]

    @property
    def event(self) -> Bool[Array, " rows"]:
        """Which rows count among the tied."""
        return self.share > 0


class Partial(NamedTuple):
    """The partial likelihood of one kind of event, as a function of the linear predictor.

    Attributes:
        event_weight: Zero for rows with no such event; may be fractional or negative.
        risk_weight: Not negative, and zero for padding.
        mean_weight: The m of the formula above.
        efron: None with Breslow's rule.
    """

    sets: RiskSets
    event_weight: Float[Array, " rows"]
    risk_weight: Float[Array, " rows"]
    mean_weight: Float[Array, " rows"]
    efron: Efron | None = None

    @classmethod
    def of(
        cls,
        sets: RiskSets,
        event_weight: Float[Array, " rows"],
        risk_weight: Float[Array, " rows"],
        ties: str = "breslow",
    ) -> "Partial":
        """Prepare for one of `TIES`. Efron's rule counts rows whose event weight is not zero."""
        if ties == "breslow":
            return cls(sets, event_weight, risk_weight, event_weight)
        event = jnp.where(event_weight != 0, 1.0, 0.0)
        rank = running_sum(event, sets.leads)
        share = event / jnp.maximum(rank[sets.last], 1)
        efron = Efron((rank - 1) * share, share)
        # At a time with no event both are zero, but only the second has the right slope.
        mean = jnp.where(rank[sets.last] > 0, sets.tied(event_weight) * share, event_weight)
        return cls(sets, event_weight, risk_weight, mean, efron)

    def loglik(self, eta: Float[Array, " rows"]) -> Float[Array, ""]:
        """The log partial likelihood. `eta` must be finite, in padding too."""
        return self.at(eta).loglik

    def at(self, eta: Float[Array, " rows"]) -> "Evaluation":
        """The risk-set sums at `eta`, from which the value and all derivatives follow."""
        shift, lift = _into_range(
            jax.lax.stop_gradient(eta), self.risk_weight > 0, self.event_weight != 0
        )
        eta = eta + lift - shift
        risk = self.risk_weight * jnp.exp(jnp.minimum(eta, 2 * _LARGEST_LOG_RISK))
        total = self.sum(risk)
        total = jnp.where(total > _SMALLEST_SUM, total, 1.0)
        steps = self.mean_weight / total
        return Evaluation(self, eta, shift, lift, risk, total, steps, risk * self.exposure(steps))

    def sum(self, values: Float[Array, "rows *rest"]) -> Float[Array, "rows *rest"]:
        """Totals over the risk set at each row's time, less Efron's fraction of the tied events."""
        total = self.sets.sum(values)
        if self.efron is None:
            return total
        tied = self.sets.tied(jnp.where(along_rows(self.efron.event, values), values, 0.0))
        return total - along_rows(self.efron.fraction, values) * tied

    def exposure(self, steps: Float[Array, "rows *rest"]) -> Float[Array, "rows *rest"]:
        """The transpose of `sum`: each row's total of `steps` over the times it is at risk."""
        total = self.sets.exposure(steps)
        if self.efron is None:
            return total
        missed = self.sets.tied(along_rows(self.efron.fraction, steps) * steps)
        return total - jnp.where(along_rows(self.efron.event, steps), missed, 0.0)


class Evaluation(NamedTuple):
    """A partial likelihood at one linear predictor. W below is minus its Hessian in eta.

    Attributes:
        eta: The linear predictor, less `shift` and plus `lift` to keep its exponential in range.
        lift: Zero unless there are outliers; see `_into_range`.
        risk: w exp(eta).
        total: D, for every row.
        steps: m / D.
        expected: Each row's expected weighted number of events.
    """

    partial: Partial
    eta: Float[Array, " rows"]
    shift: Float[Array, ""]
    lift: Float[Array, " rows"]
    risk: Float[Array, " rows"]
    total: Float[Array, " rows"]
    steps: Float[Array, " rows"]
    expected: Float[Array, " rows"]

    @property
    def loglik(self) -> Float[Array, ""]:
        """The log partial likelihood."""
        likelihood = self.partial
        # Across a gap that `lift` has narrowed, the log-likelihood is linear in eta.
        narrowed = jax.lax.stop_gradient(self.score * self.lift)
        terms = likelihood.event_weight * self.eta - likelihood.mean_weight * jnp.log(self.total)
        return jnp.sum(terms - narrowed)

    @property
    def score(self) -> Float[Array, "*causes rows"]:
        """The gradient in eta: weighted martingale residuals."""
        return self.partial.event_weight - self.expected

    @property
    def unshift(self) -> Float[Array, " rows"]:
        """What turns 1 / `total` into 1 / D for the linear predictor as it was given."""
        lift = jax.lax.stop_gradient(self.partial.sum(self.risk * self.lift) / self.total)
        return jnp.exp(jnp.minimum(lift - self.shift, np.log(_LARGEST_FLOAT)))

    @property
    def hazard(self) -> Float[Array, " rows"]:
        """Each row's part of the jump, at its time, of the cumulative hazard where eta is zero."""
        return representable(self.steps * self.unshift)

    def means(self, x: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
        """The risk-weighted mean of `x` over the risk set at each row's time."""
        return self.partial.sum(self.risk[:, None] * x) / self.total[:, None]

    def drift(self, x: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
        """Minus the slope in beta of each time's total of `steps`, in that time's first row."""
        sets, efron, ratio = self.partial.sets, self.partial.efron, self.steps / self.total
        if not self._sweeps:
            return sets.leads[:, None] * sets.tied(self.steps[:, None] * self.means(x))
        factors = [ratio] if efron is None else [ratio, -efron.fraction * ratio]
        return sweep(x, self._tails([sets.leads * sets.tied(factor) for factor in factors]))

    def information_times(self, x: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
        """W x, at a cost of rows times columns."""
        shared = self.partial.exposure(self.steps[:, None] * self.means(x))
        return self.expected[:, None] * x - self.risk[:, None] * shared

    def information(self, x: Float[Array, "rows columns"]) -> Float[Array, "columns columns"]:
        """x' W x."""
        if self._sweeps:
            return self._swept_information(x)
        means, weight = self.means(x), self.partial.mean_weight
        return x.T @ (self.expected[:, None] * x) - means.T @ (weight[:, None] * means)

    def expansion(self, x: Float[Array, "rows columns"]) -> Expansion:
        """Value, score and information in beta, where eta = x beta + offset."""
        return Expansion(self.loglik, self.score @ x, self.information(x))

    def schoenfeld(self, x: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
        """x less its risk-set mean, unweighted. It has a meaning for events only."""
        means, efron = self.means(x), self.partial.efron
        if efron is not None:
            means = self.partial.sets.tied(efron.share[:, None] * means)
        return x - means

    def score_residuals(self, x: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
        """Each row's weighted part of the score in beta, compensator included."""
        return self.partial.event_weight[:, None] * self.schoenfeld(x) - self.information_times(x)

    @property
    def _sweeps(self) -> bool:
        """Whether each risk set is a stratum's later rows, and a loop over rows is quick."""
        sets = self.partial.sets
        return sets.entries is None and sets.lingering is None and platform.is_cpu()

    def _tails(self, factors: list[Float[Array, " rows"]]) -> list[Tail]:
        """S, the sum of risk * x to the stratum's end, and T, that over the tied events to come."""
        sets, efron = self.partial.sets, self.partial.efron
        tails = [Tail(self.risk, sets.closes, factors[0])]
        if efron is not None:
            tails.append(Tail(self.risk * efron.event, jnp.roll(sets.leads, -1), factors[1]))
        return tails

    def _swept_information(
        self, x: Float[Array, "rows columns"]
    ) -> Float[Array, "columns columns"]:
        """The means' part is a sum over times of a S S' - b (S T' + T S') + c T T'.

        Summing it by parts makes each row's x a factor of its term, so one product gives it all.
        """
        sets, efron, risk = self.partial.sets, self.partial.efron, self.risk
        ratio = self.steps / self.total
        a = sets.so_far(ratio)
        diagonal, factors = a, [a]
        if efron is not None:
            b, c = (sets.tied(efron.fraction**power * ratio) for power in (1, 2))
            diagonal = a + efron.event * (c - 2 * b)
            factors = [a - efron.event * b, efron.event * c - b]
        tails = self._tails([-2 * risk * factor for factor in factors])
        product = swept_product(x, self.expected + diagonal * risk * risk, tails)
        return (product + product.T) / 2


def representable(values: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    """Cut to a finite size. A hazard can overflow where only far outliers are left at risk."""
    return jnp.clip(values, -_LARGEST_FLOAT, _LARGEST_FLOAT)


def _into_range(
    eta: Float[Array, " rows"], present: Bool[Array, " rows"], event: Bool[Array, " rows"]
) -> tuple[Float[Array, ""], Float[Array, " rows"]]:
    """A shift and lifts such that exp(eta + lift - shift) is in range at the top and every event.

    An outlying covariate can spread eta more widely than any one shift allows. Wide gaps between
    its values are then narrowed, from the top down, by lifting all that lies below each. They stay
    wide enough that every row keeps its share of every risk set, to within rounding error.
    """
    top = jnp.max(eta, where=present, initial=-_LARGEST_FLOAT)
    lowest = jnp.min(eta, where=present & event, initial=_LARGEST_FLOAT)
    floor = top - 2 * _LARGEST_LOG_RISK

    def is_too_wide(state: tuple[Array, Array, Array]) -> Array:
        _, level, lowest = state
        return (lowest < floor) & (level > floor) & (level - _NEGLIGIBLE < level)

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lift, level, lowest = state
        below = eta + lift < level - _NEGLIGIBLE
        upper = jnp.min(eta + lift, where=present & ~below, initial=level)
        lower = jnp.max(eta + lift, where=present & below, initial=lowest)
        excess = jnp.maximum(upper - lower - _NEGLIGIBLE, 0.0)
        return lift + below * excess, lower + excess, lowest + excess

    lift, _, lowest = jax.lax.while_loop(is_too_wide, narrow, (jnp.zeros_like(eta), top, lowest))
    shift = jnp.minimum(jnp.minimum(top, 0.0), lowest + _LARGEST_LOG_RISK)
    return jnp.maximum(shift, top - _LARGEST_LOG_RISK), lift
