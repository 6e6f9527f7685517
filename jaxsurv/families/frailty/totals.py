"""What a frailty that multiplies the hazard sees of its cluster: two totals."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.families.frailty.conditional import Rows
from jaxsurv.families.frailty.effects.lognormal_integral import Totals


def cluster_totals(cumulative_hazard: Array, rows: Rows) -> Totals:
    """All that the integrals need to know of the rows."""
    assert rows.clusters is not None
    filled = rows.clusters.sum(rows.exposed * 1.0) > 0
    rate = jnp.where(filled, rows.clusters.sum(cumulative_hazard), 1.0)
    # The floor keeps derivatives finite where every member's hazard underflows.
    log_rate = jnp.log(jnp.maximum(rate, 1e-140))
    count = rows.clusters.sum(rows.weighted(rows.event * 1.0))
    return Totals(count, log_rate, filled, rows.parents)
