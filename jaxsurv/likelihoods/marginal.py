"""Marginal likelihood of a proportional hazards model with nested lognormal frailties."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.components.baseline import Baseline
from jaxsurv.core.design import Grouping
from jaxsurv.likelihoods.lognormal_integral import Totals, log_integrals


class Parameters(NamedTuple):
    """Hazard h0(t) exp(x'beta + effects), with each level's effect N(0, sd^2), outermost first."""

    baseline: Baseline
    beta: Float[Array, " terms"]
    sd: Float[Array, " levels"]


class Rows(NamedTuple):
    """The data, with everything that does not depend on the parameters worked out once.

    Attributes:
        table: The times, as the baseline tabulates them.
        exposed: False for padding and for rows censored at time zero.
        clusters: The innermost grouping, if there is a frailty.
        parents: The outer cluster of each inner one, if there are two levels.
    """

    table: Any
    event: Bool[Array, " rows"]
    exposed: Bool[Array, " rows"]
    x: Float[Array, "rows terms"]
    clusters: Grouping | None = None
    parents: Grouping | None = None


def marginal_loglik(
    parameters: Parameters, rows: Rows, rule: str = "adaptive", nodes: int = 10
) -> Float[Array, ""]:
    """sum_events log h(t | x, no frailty) + sum_clusters log g (Tang 2012, equation 3.6).

    See `lognormal_integral` for g and the quadrature rules.
    """
    log_hazard, cumulative_hazard = row_hazards(parameters, rows)
    if rows.clusters is None:
        return log_hazard.sum() - cumulative_hazard.sum()
    totals = cluster_totals(cumulative_hazard, rows)
    return log_hazard.sum() + log_integrals(totals, parameters.sd, rule, nodes).sum()


def row_hazards(parameters: Parameters, rows: Rows) -> tuple[Array, Array]:
    """With no frailty: each event's log hazard and each row's cumulative hazard, else zero."""
    log_cumulative, log_hazard = parameters.baseline.log_hazards(rows.table)
    predictor = rows.x @ parameters.beta
    cumulative = jnp.exp(jnp.where(rows.exposed, log_cumulative + predictor, -jnp.inf))
    return jnp.where(rows.event, log_hazard + predictor, 0.0), cumulative


def cluster_totals(cumulative_hazard: Array, rows: Rows) -> Totals:
    """All that the integrals need to know of the rows."""
    assert rows.clusters is not None
    filled = rows.clusters.sum(rows.exposed * 1.0) > 0
    rate = jnp.where(filled, rows.clusters.sum(cumulative_hazard), 1.0)
    # The floor keeps derivatives finite where every member's hazard underflows.
    log_rate = jnp.log(jnp.maximum(rate, 1e-140))
    return Totals(rows.clusters.sum(rows.event * 1.0), log_rate, filled, rows.parents)
