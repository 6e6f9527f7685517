"""Marginal likelihood of a proportional hazards model with nested lognormal frailties."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.families.frailty.conditional import Parameters as Parameters
from jaxsurv.families.frailty.conditional import Rows as Rows
from jaxsurv.families.frailty.conditional import row_hazards as row_hazards
from jaxsurv.families.frailty.effects.lognormal_integral import Totals, log_integrals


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


def cluster_totals(cumulative_hazard: Array, rows: Rows) -> Totals:
    """All that the integrals need to know of the rows."""
    assert rows.clusters is not None
    filled = rows.clusters.sum(rows.exposed * 1.0) > 0
    rate = jnp.where(filled, rows.clusters.sum(cumulative_hazard), 1.0)
    # The floor keeps derivatives finite where every member's hazard underflows.
    log_rate = jnp.log(jnp.maximum(rate, 1e-140))
    count = rows.clusters.sum(rows.weighted(rows.event * 1.0))
    return Totals(count, log_rate, filled, rows.parents)
