"""A curve for each group, reported as a restricted mean or as incidences at one time."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Estimator, Label, status_code
from jaxsurv.estimators.life_table import Arrivals, LifeTable, life_table


class CurvesDetails(NamedTuple):
    """The curves, and the time to which the reported values refer."""

    table: LifeTable
    arrivals: Arrivals | None
    horizon: Float[Array, ""]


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
    horizon: Array
    counts: bool = True
    variance: str = "greenwood"
    interval: str = "log"

    def __call__(self, design: Design) -> Estimate:
        table, arrivals = life_table(
            design,
            counts=self.counts,
            variance=self.variance,
            incidence=self.reports == "incidence",
        )
        stratum = jnp.where(design.mask, table.stratum, self.slots)
        last_time = jax.ops.segment_max(table.time, stratum, self.slots)
        used = last_time >= 0
        shortest = jnp.min(last_time, where=used, initial=jnp.inf)
        horizon = jnp.where(jnp.isnan(self.horizon), shortest, self.horizon)
        reached = jnp.where(table.time <= horizon, jnp.arange(stratum.size), -1)
        row = jax.ops.segment_max(reached, stratum, self.slots)
        value, variance = table.look_up(self.reports, row.clip(0), row >= 0, horizon[None])
        used = jnp.tile(used, value.shape[1])
        return Estimate(
            values=value.T.ravel(),
            covariance=jnp.diag(variance.T.ravel()),
            loglik=jnp.array(jnp.nan),
            status=status_code(converged=True, failed=~design.event.any()),
            iterations=jnp.int32(0),
            boundary=jnp.zeros_like(used),
            diverging=jnp.zeros_like(used),
            used=used,
            details=CurvesDetails(table, arrivals, horizon),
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
        table = estimate.details.table
        rows = jnp.arange(table.time.size)[:, None]
        own = (table.stratum == 0) & (table.leaving > 0)
        row = jnp.where(own[:, None] & (table.time[:, None] <= times), rows, -1).max(axis=0)
        place = row.clip(0), row >= 0, times
        found = {"survival": table.look_up("survival", *place)[0][:, 0]}
        if table.incidence is not None:
            incidence = table.look_up("incidence", *place)[0]
            found |= {f"incidence_{k}": curve for k, curve in enumerate(incidence.T, 1)}
        return found
