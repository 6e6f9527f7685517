"""A curve for each group (Kaplan and Meier 1958; Aalen and Johansen 1978).

    S(t) = prod over times u <= t of (1 - d(u) / n(u))
    F_k(t) = sum over times u <= t of S(u-) d_k(u) / n(u)

Of the n(u) at risk at u, d(u) fail, and d_k(u) of those from cause k. The values that a fit reports
are the areas under S, or the incidences F_k, at one time.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Estimator, Label, Status, status_code
from jaxsurv.estimation.life_table import USUAL_KINDS, Arrivals, LifeTable, life_table
from jaxsurv.estimation.tally import Tally, distinct_tally, padded_tally
from jaxsurv.likelihoods.partial import risk_sets
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.sandwich import meat


class CurvesDetails(NamedTuple):
    """The curves, and the time to which the reported values refer.

    Attributes:
        units: Each group's number of clusters, once the table's variances allow for them.
    """

    table: LifeTable
    arrivals: Arrivals | None
    horizon: Float[Array, ""]
    units: Int[Array, " groups"] | None = None


class CurvesEstimator(Estimator):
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
    horizon: Float[Array, ""]
    counts: bool = True
    variance: str = "greenwood"
    interval: str = "log"

    def __call__(self, design: Design) -> Estimate:
        found = self._independent(design)
        return (
            found
            if design.cluster is None
            else replace(found, covariance=self._sandwich(design, found))
        )

    def _sandwich(self, design: Design, found: Estimate) -> Float[Array, "parameters parameters"]:
        """A row moves only its own group's values, so one gradient serves all the groups."""

        def totals(log_weight: Float[Array, " rows"]) -> Float[Array, " columns"]:
            weighted = replace(design, weight=design.row_weight * jnp.exp(log_weight))
            values = jnp.where(found.used, self._independent(weighted).values, 0.0)
            return values.reshape(-1, self.slots).sum(axis=1)

        assert design.cluster is not None
        influence, unit = jax.jacrev(totals)(jnp.zeros(len(design.time))), design.cluster.code
        group = jnp.zeros_like(unit) if design.strata is None else design.strata.code
        by_unit = jnp.zeros((design.cluster.size, len(influence), self.slots))
        by_unit = by_unit.at[unit, :, group].add(jnp.where(design.mask, influence, 0.0).T)
        # The residuals of a group within one cluster sum to zero, so its curve is that cluster's.
        members = jnp.zeros(by_unit.shape[::2], bool).at[unit, group].max(design.mask)
        alone = jnp.tile(members.sum(axis=0) == 1, len(influence))
        return meat(by_unit.reshape(len(by_unit), -1)) + alone * found.covariance

    def _independent(self, design: Design) -> Estimate:
        sets = risk_sets(design)
        tally = padded_tally(design, sets, counts=self.counts)
        stratum = jnp.where(design.mask, tally.stratum, self.slots)
        status = status_code(converged=True)
        arrivals = _arrivals(design, sets, tally.stratum)
        return _estimate(self, tally, stratum, arrivals, status)

    def labels(self, names: Names) -> tuple[Label, ...]:
        groups = names.strata or ("all",)
        groups += ("",) * (self.slots - len(groups))
        if self.reports == "restricted_mean":
            return tuple(Label("restricted_mean", group, "other") for group in groups)
        return tuple(Label(k, group, "other", "logit") for k in names.causes for group in groups)

    def curves(
        self, estimate: Estimate, times: Float[Array, " times"]
    ) -> dict[str, Float[Array, " times"]]:
        """Survival and incidence in the first stratum."""
        table = estimate.details.table
        rows = jnp.arange(table.time.size)[:, None]
        is_step = (table.stratum == 0) & (table.leaving > 0)
        row = jnp.where(is_step[:, None] & (table.time[:, None] <= times), rows, -1).max(axis=0)
        place = row.clip(0), row >= 0, times
        found = {"survival": table.look_up("survival", *place)[0][:, 0]}
        if table.incidence is not None:
            incidence = table.look_up("incidence", *place)[0]
            found |= {f"incidence_{k}": curve for k, curve in enumerate(incidence.T, 1)}
        return found


def in_numpy(options: CurvesEstimator, design: Design) -> Estimate:
    """One fit without delayed entry, which takes less time than compiling it would.

    Without sampling weights, it leaves `USUAL_KINDS` for `LifeTable.completed`.
    """
    tally = distinct_tally(design, counts=options.counts)
    status = np.array(Status.CONVERGED, np.int32)
    return _estimate(options, tally, tally.stratum, None, status, brief=options.counts)


def _estimate(
    options: CurvesEstimator,
    tally: Tally,
    stratum: Int[Array, " rows"],
    arrivals: Arrivals | None,
    status: Any,
    *,
    brief: bool = False,
) -> Estimate:
    """`stratum` is the tally's, with any padding in a last one of its own."""
    xp, kinds = stratum.__array_namespace__(), {options.reports, *(() if brief else USUAL_KINDS)}
    table = life_table(tally, variance=options.variance, kinds=kinds, few_means=brief)
    slots = np.arange(options.slots, dtype=np.int32)
    last, used = _last_rows(stratum, slots)
    shortest = xp.where(used, table.time[last], np.inf).min()
    horizon = xp.where(xp.isnan(options.horizon), shortest, options.horizon)
    place = _last_rows(2 * stratum + (table.time > horizon), 2 * slots)
    value, variance = table.look_up(options.reports, *place, horizon[None])
    used = xp.tile(used, value.shape[1])
    return Estimate(
        values=value.T.ravel(),
        covariance=xp.diag(variance.T.ravel()),
        loglik=xp.array(np.nan),
        status=status,
        iterations=xp.array(0, np.int32),
        boundary=xp.zeros_like(used),
        diverging=xp.zeros_like(used),
        used=used,
        details=CurvesDetails(table._replace(area=None) if brief else table, arrivals, horizon),
    )


def _arrivals(design: Design, sets: RiskSets, stratum: Int[Array, " rows"]) -> Arrivals | None:
    if sets.entries is None or design.entry is None:
        return None
    is_entry, row = jnp.divmod(sets.entries.order, len(stratum))
    return Arrivals(stratum[row], design.entry[row], design.row_weight[row] * is_entry)


def _last_rows(
    ascending: Int[Array, " rows"], wanted: Int[np.ndarray, " wanted"]
) -> tuple[Int[Array, " wanted"], Bool[Array, " wanted"]]:
    """The last row that holds each wanted value, and whether any does."""
    row = (ascending.searchsorted(wanted, side="right") - 1).clip(0)
    return row, ascending[row] == wanted
