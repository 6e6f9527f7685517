"""Each row's hazards and log-likelihood, given its random effects.

    log L_i = d_i log h_i(t_i) - (H_i(t_i) - H_i(entry_i))

A failure known only to lie in (t_i, upper_i] adds log(1 - exp(H_i(t_i) - H_i(upper_i))) in place of
the log hazard.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.components.baseline import Baseline, log_slope
from jaxsurv.components.stratified import Stratified
from jaxsurv.core.design import Grouping
from jaxsurv.likelihoods.delayed_entry import ROUNDING
from jaxsurv.likelihoods.nesting import Nesting


class Parameters(NamedTuple):
    """Hazard h0(t) exp(x'beta + effects).

    Attributes:
        beta: The coefficients of `Rows.x`, then those of `Times.varying`.
        sd: The frailties' parameters. For nested normal effects they are the standard deviations,
            outermost first.
    """

    baseline: Baseline
    beta: Float[Array, " terms"]
    sd: Float[Array, " levels"]


class Times(NamedTuple):
    """One time for each row.

    Attributes:
        table: The times as the baseline tabulates them; as they are if covariates accelerate them.
        exposed: False where the time is zero or absent, so that no hazard has accumulated.
        varying: Columns of time-varying effects on log H, and their derivatives in time.
    """

    table: Any
    exposed: Bool[Array, " rows"]
    varying: Float[Array, "2 rows columns"] | None = None


class Rows(eqx.Module):
    """The data, with everything that does not depend on the parameters worked out once.

    With several causes the rows are repeated for each, and each cause has its own strata.

    Attributes:
        table: With `exposed` and `varying`, the `Times` at which the rows leave.
        event: Whether the row ends in a failure at a known time.
        clusters: The innermost grouping, if there is a frailty.
        parents: The outer cluster of each inner one, if there are two levels.
        groups: Every level, outermost first.
        nesting: The same, for the generic quadrature.
        entry: The start of the time at risk.
        upper: The end of the interval that holds the failure, for rows censored to one.
        boost: Added to the log hazard, whatever the covariates act on.
        selection: The same rows up to their entry, if they were seen only for surviving to it.
        multiplier: A weight for each outermost cluster's log-likelihood, or else each row's.
        accelerated: Whether the linear predictor is added to log time, not to the log hazard.
    """

    table: Any
    event: Bool[Array, " rows"]
    exposed: Bool[Array, " rows"]
    x: Float[Array, "rows terms"]
    varying: Float[Array, "2 rows columns"] | None = None
    clusters: Grouping | None = None
    parents: Grouping | None = None
    groups: tuple[Grouping, ...] = ()
    nesting: Nesting | None = None
    entry: Times | None = None
    upper: Times | None = None
    stratum: Int[Array, " rows"] | None = None
    weight: Float[Array, " rows"] | None = None
    offset: Float[Array, " rows"] | None = None
    boost: Float[Array, " rows"] | None = None
    selection: "Rows | None" = None
    multiplier: Float[Array, " units"] | None = None
    accelerated: bool = eqx.field(static=True, default=False)

    def weighted(self, values: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """`values` times the frequency weights."""
        return values if self.weight is None else self.weight * values

    def ungrouped(self) -> "Rows":
        """Only what each row's own hazards depend on."""
        return replace(self, clusters=None, parents=None, groups=(), nesting=None, selection=None)

    def baselines(self, baseline: Baseline) -> Baseline:
        """The baseline of each row."""
        return baseline.take(self.stratum) if isinstance(baseline, Stratified) else baseline


def log_hazards(
    parameters: Parameters,
    rows: Rows,
    effect: Float[Array, " rows"] | None = None,
    times: Times | None = None,
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Each row's log cumulative hazard and log hazard; they are arbitrary where it is not exposed.

    Args:
        effect: Added to the linear predictor.
        times: By default, those at which the rows leave.
    """
    table, _, varying = times or Times(rows.table, rows.exposed, rows.varying)
    baseline, terms = rows.baselines(parameters.baseline), rows.x.shape[1]
    predictor = _plus(_plus(rows.x @ parameters.beta[:terms], rows.offset), effect)
    if rows.accelerated:
        value, log_hazard = baseline.log_hazards(baseline.tabulate(table * jnp.exp(-predictor)))
        return _plus(value, rows.boost), _plus(log_hazard - predictor, rows.boost)
    if varying is None:
        value, log_hazard = baseline.log_hazards(table)
    else:
        # Only the row's own log H must rise. At zero covariates, far from any row, it may fall.
        log_slopes = jnp.stack(baseline.log_cumulative_slope(table))
        value, slope = log_slopes + varying @ parameters.beta[terms:]
        log_hazard = value + log_slope(slope)
    predictor = _plus(predictor, rows.boost)
    return value + predictor, log_hazard + predictor


def row_hazards(
    parameters: Parameters, rows: Rows, effect: Float[Array, " rows"] | None = None
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Each event's log hazard and each row's hazard over its time at risk, weighted; else zero."""
    value, log_hazard = log_hazards(parameters, rows, effect)
    cumulative = jnp.exp(jnp.where(rows.exposed, value, -jnp.inf))
    if rows.entry is not None:
        before = log_hazards(parameters, rows, effect, rows.entry)[0]
        share = ROUNDING - jnp.expm1((before - value) * rows.entry.exposed)
        cumulative *= jnp.where(rows.entry.exposed, share, 1.0)
    return rows.weighted(jnp.where(rows.event, log_hazard, 0.0)), rows.weighted(cumulative)


def cancellation(parameters: Parameters, rows: Rows) -> Float[Array, ""] | float:
    """The rows' whole hazard over that of their time at risk; zero if nothing is taken away."""
    if rows.entry is None and rows.selection is None:
        return 0.0

    def total(part: Rows | None) -> Float[Array, ""] | float:
        return 0.0 if part is None else row_hazards(parameters, part)[1].sum()

    return total(replace(rows, entry=None)) / (total(rows) - total(rows.selection))


def row_logliks(
    parameters: Parameters, rows: Rows, effect: Float[Array, " rows"] | None = None
) -> Float[Array, " rows"]:
    """Each row's weighted log-likelihood, and zero for padding."""
    log_hazard, cumulative = row_hazards(parameters, rows, effect)
    if rows.upper is None:
        return log_hazard - cumulative
    closed = rows.upper.exposed
    lower, upper = (log_hazards(parameters, rows, effect, t)[0] for t in (None, rows.upper))
    ratio = jnp.where(closed & rows.exposed, lower - upper, -50.0)
    log_gap = jnp.where(closed, upper + jnp.log(-jnp.expm1(ratio)), 0.0)
    # The chance of failing in the interval, log(1 - exp(-gap)), for a gap of any size.
    fails = jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(log_gap, -35.0, 5.0))))
    fails = jnp.where(log_gap < -30, log_gap, fails)
    return log_hazard - cumulative + rows.weighted(jnp.where(closed, fails, 0.0))


def _plus(
    values: Float[Array, " rows"], more: Float[Array, " rows"] | None
) -> Float[Array, " rows"]:
    return values if more is None else values + more
