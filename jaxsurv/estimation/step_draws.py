"""Random outcomes from hazards that jump at the times of a sorted design."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.core.design import Design
from jaxsurv.likelihoods.partial import risk_sets
from jaxsurv.likelihoods.subdistribution import Censoring
from jaxsurv.numerics.risk_sets import RiskSets


def first_failure(
    design: Design,
    steps: Float[Array, "causes rows"],
    eta: Float[Array, "causes rows"],
    key: Array,
) -> tuple[Array, Array]:
    """Each row's time and cause, from one; the time is infinite if beyond the last step.

    Args:
        steps: Each row's part of the baseline's jump at its time, where `eta` is zero.
    """
    sets = risk_sets(design)

    def latent(which: Array) -> Array:
        wait = jax.random.exponential(jax.random.fold_in(key, which), design.time.shape)
        row, strikes, left = _reached(sets, steps[which], wait * jnp.exp(-eta[which]))
        # The fraction of the jump that was needed settles a tie between causes.
        return jnp.where(strikes, sets.first[row] + 0.5 * (1 - left), jnp.inf)

    places = jax.lax.map(latent, jnp.arange(len(steps)))
    first, cause = places.min(axis=0), places.argmin(axis=0).astype(jnp.int32) + 1
    time = design.time[jnp.where(jnp.isinf(first), 0, first).astype(jnp.int32)]
    return jnp.where(jnp.isinf(first), jnp.inf, time), cause


def subdistribution_failure(
    design: Design, cause: Array | int, steps: Array, eta: Array, key: Array
) -> tuple[Array, Array]:
    """`first_failure` for one subdistribution hazard, which says nothing of the other causes.

    A row that it spares fails from those as in its stratum's Aalen-Johansen curves.
    """
    own_key, other_key = jax.random.split(key)
    time, _ = first_failure(design, steps, eta, own_key)
    sets, is_own = risk_sets(design), design.cause == cause
    followed = Censoring.of(design, sets, events_first=True).before[:, 0]
    mass = jnp.where(design.event, 1 / followed, 0.0)
    spared = design.mask - mass * is_own
    share = jax.random.uniform(other_key, time.shape) * (sets.so_far(spared) + sets.later(spared))
    row, strikes, _ = _reached(sets, mass * ~is_own, share)
    competes = jnp.isinf(time) & strikes
    return jnp.where(competes, design.time[row], time), jnp.where(
        competes, design.cause[row], cause
    )


def _reached(sets: RiskSets, steps: Array, amount: Array) -> tuple[Array, Array, Array]:
    """Where the steps of each row's stratum add up to its `amount`.

    Returns that row, whether there is one, and the share of its time's jump that is left over.
    """
    total, stratum = jnp.cumsum(steps), jnp.cumsum(sets.opens)
    target = total[sets.last] - sets.so_far(steps) + amount
    row = jnp.minimum(jnp.searchsorted(total, target), total.size - 1)
    jump = sets.tied(steps)[row]
    left = (total[sets.last[row]] - target) / jnp.where(jump > 0, jump, 1.0)
    return row, (total[row] >= target) & (stratum[row] == stratum), left.clip(0, 1)
