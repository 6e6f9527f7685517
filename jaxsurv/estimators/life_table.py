"""Curves with no covariates: Kaplan-Meier, Nelson-Aalen and Aalen-Johansen, for each stratum.

A curve's derivative in the hazard jump at u is own(u) - pull(u) * curve(t). Its variance is then a
quadratic in the curve's value, whose coefficients are running sums.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Estimator, Label, status_code
from jaxsurv.likelihoods.partial import risk_sets
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.running import previous, running_sum

VARIANCES = ("greenwood", "aalen")

SURVIVAL, AREA = 0, 1
"""Columns of `LifeTable.curves`. Each cause's incidence follows, then each one's hazard."""


class Arrivals(NamedTuple):
    """Delayed entries, sorted by time within each stratum. Some have no weight."""

    stratum: Int[Array, " entries"]
    time: Float[Array, " entries"]
    weight: Float[Array, " entries"]


class LifeTable(NamedTuple):
    """What happens at each distinct time of each stratum, in the first of the rows at that time.

    Attributes:
        leaving: The weight that fails or is censored; zero in all other rows.
        spread: The a, b and c of each curve's variance, a - 2 b value + c value ** 2.
        horizon: The time to which the reported values refer.
    """

    stratum: Int[Array, " rows"]
    time: Float[Array, " rows"]
    at_risk: Float[Array, " rows"]
    leaving: Float[Array, " rows"]
    events: Float[Array, "rows causes"]
    curves: Float[Array, "rows curves"]
    spread: Float[Array, "rows curves 3"]
    horizon: Float[Array, ""]
    arrivals: Arrivals | None = None


def curve_variance(value: Array, spread: Array) -> Array:
    """The variance of a curve, from its value and its `LifeTable.spread`."""
    return (spread[..., 0] - 2 * value * spread[..., 1] + value**2 * spread[..., 2]).clip(0)


class LifeTableEstimator(Estimator):
    """See `jaxsurv.kaplan_meier` and `jaxsurv.cumulative_incidence` for the options.

    Attributes:
        reports: The values: each stratum's "restricted_mean", or its "incidence" of each cause.
        slots: The size of `design.strata`, or one.
        compared: How many of the expressions that form the strata are groups for a test to compare.
        horizon: NaN for the last time at which every stratum is still followed.
        counts: Whether a weight is a number of independent, identical rows.
    """

    reports: str
    slots: int
    compared: int
    horizon: Array
    counts: bool = True
    variance: str = "greenwood"
    interval: str = "log"

    def __call__(self, design: Design) -> Estimate:
        table = self._table(design, risk_sets(design))
        stratum, index = (
            jnp.where(design.mask, table.stratum, self.slots),
            jnp.arange(len(table.time)),
        )
        last_time = jax.ops.segment_max(table.time, stratum, self.slots)
        used = last_time >= 0
        shortest = jnp.min(last_time, where=used, initial=jnp.inf)
        horizon = jnp.where(jnp.isnan(self.horizon), shortest, self.horizon)
        row = jax.ops.segment_max(jnp.where(table.time <= horizon, index, -1), stratum, self.slots)
        begun, row = row >= 0, jnp.maximum(row, 0)
        value, spread = table.curves[row], table.spread[row] * begun[:, None, None]
        if self.reports == "restricted_mean":
            area = value[:, AREA] + value[:, SURVIVAL] * (horizon - table.time[row])
            value, spread = jnp.where(begun, area, horizon), spread[:, AREA]
        else:
            causes = slice(2, 2 + design.n_causes)
            value = (value[:, causes] * begun[:, None]).T.ravel()
            spread = spread[:, causes].swapaxes(0, 1).reshape(-1, 3)
            used = jnp.tile(used, design.n_causes)
        return Estimate(
            values=value,
            covariance=jnp.diag(curve_variance(value, spread)),
            loglik=jnp.array(jnp.nan),
            status=status_code(converged=True, failed=~design.event.any()),
            iterations=jnp.int32(0),
            boundary=jnp.zeros_like(used),
            diverging=jnp.zeros_like(used),
            used=used,
            details=table._replace(horizon=horizon),
        )

    def labels(self, names: Names) -> tuple[Label, ...]:
        groups = names.strata or ("all",)
        groups += ("",) * (self.slots - len(groups))
        if self.reports == "restricted_mean":
            return tuple(Label("restricted_mean", group, "other") for group in groups)
        return tuple(Label(k, group, "other", "logit") for k in names.causes for group in groups)

    def multiplied(self, design: Design, multiplier: Array) -> Estimate:
        """The fit with each row's weight multiplied, for a bootstrap."""
        return self(replace(design, weight=design.row_weight * multiplier))

    def curves(self, estimate: Estimate, times: Array) -> dict[str, Array]:
        """Survival and incidence in the first stratum."""
        table = estimate.details
        reached = (table.time[:, None] <= times) & ((table.stratum == 0) & (table.leaving > 0))[
            :, None
        ]
        row = jnp.where(reached, jnp.arange(len(reached))[:, None], -1).max(axis=0)
        causes = range(1, table.events.shape[1] + 1)
        found = {f"incidence_{k}": jnp.where(row < 0, 0, table.curves[row, 1 + k]) for k in causes}
        return {"survival": jnp.where(row < 0, 1, table.curves[row, SURVIVAL]), **found}

    def _table(self, design: Design, sets: RiskSets) -> LifeTable:
        weight, causes = design.row_weight, design.n_causes
        # Sampling weights enter a variance by their squares.
        weights = weight[:, None] if self.counts else jnp.stack([weight, weight**2], axis=1)
        outcome = jax.nn.one_hot(design.cause, causes + 1)[:, :, None] * weights[:, None]
        exits, at_risk = sets.tied(outcome) * sets.leads[:, None, None], sets.sum(weights)
        leaving, events = exits[..., 0].sum(axis=1), exits[:, 1:]
        size = jnp.where(at_risk[:, :1] > 0, at_risk[:, :1], 1.0)
        hazard = events[..., 0] / size
        factor = 1 - hazard.sum(axis=1, keepdims=True)
        factor = jnp.where(factor > 1e-14, factor, 0.0)
        survival = running_sum(factor, sets.opens, combine=jnp.multiply)
        before = previous(survival, sets.opens, 1.0)
        elapsed = (design.time - previous(design.time, sets.opens))[:, None]
        sums = running_sum(jnp.hstack([before * elapsed, before * hazard, hazard]), sets.opens)
        curves = jnp.hstack([survival, sums])

        # Each curve sees two jumps: that of its own cause, and that of the rest.
        column = jnp.arange(curves.shape[1])
        is_incidence, is_hazard = (column >= 2) & (column < 2 + causes), column >= 2 + causes
        pull = ~is_hazard * jnp.where(factor > 0, 1 / jnp.where(factor > 0, factor, 1.0), 0.0)
        common = pull * curves * (column != SURVIVAL)
        own = jnp.stack([common + before * is_incidence + is_hazard, common], axis=2)
        total = events.sum(axis=1, keepdims=True)
        first = jnp.hstack([total, total, events, events])
        failing = jnp.stack([first, total - first], axis=2)
        spread = self._spread(sets, own, pull, failing, size, at_risk[:, -1:], is_hazard)

        stratum = jnp.zeros(len(weight), jnp.int32) if design.strata is None else design.strata.code
        table = (stratum, design.time, at_risk[:, 0], leaving, events[..., 0], curves, spread)
        if sets.entries is None or design.entry is None:
            return LifeTable(*table, self.horizon)
        row, is_entry = sets.entries.order % len(weight), sets.entries.order >= len(weight)
        arrivals = Arrivals(stratum[row], design.entry[row], weight[row] * is_entry)
        return LifeTable(*table, self.horizon, arrivals)

    def _spread(
        self,
        sets: RiskSets,
        own: Float[Array, "rows curves 2"],
        pull: Float[Array, "rows curves"],
        failing: Float[Array, "rows curves 2 weights"],
        size: Float[Array, "rows 1"],
        squares: Float[Array, "rows 1"],
        is_hazard: Array,
    ) -> Float[Array, "rows curves 3"]:
        """Sum each subject's squared influence: the infinitesimal jackknife, or Greenwood's sum."""
        # The last axis holds the two parts of a derivative: own, and pull.
        slope = jnp.stack([own, jnp.broadcast_to(pull[..., None], own.shape)], axis=3)
        size, squares = size[..., None], squares[..., None]
        failed, failed_squares = failing[..., 0], failing[..., -1]
        slope /= size[..., None]

        def products(a: Array, b: Array) -> Array:
            cross = (a[..., 0] * b[..., 1] + a[..., 1] * b[..., 0]) / 2
            return jnp.stack([a[..., 0] * b[..., 0], cross, a[..., 1] * b[..., 1]], axis=-1)

        if self.variance == "aalen":
            tie = jnp.where(failed > 1, (size - failed) / jnp.maximum(size - 1, 1.0), 1.0)
            failed_squares = failed * jnp.where(is_hazard[:, None], 1.0, tie)
        terms = (products(slope, slope) * failed_squares[..., None]).sum(axis=2)
        expected = (slope * (failed / size)[..., None]).sum(axis=2)
        if not self.counts:
            surprise = (slope * failed_squares[..., None]).sum(axis=2) - squares * expected
            so_far = running_sum(expected, sets.opens)
            terms -= squares * products(expected, expected) + 2 * products(so_far, surprise)
        elif self.variance == "greenwood":
            # The Nelson-Aalen variance treats the jumps as Poisson counts, as R's does.
            terms -= ~is_hazard[:, None] * size * products(expected, expected)
        return running_sum(terms, sets.opens)
