"""Hazards, densities and cumulative hazards at time zero, as limits from the right.

Their formulas in log time give NaN there. Near zero each is a multiple of a power of time, or
vanishes faster than any, so its values at two tiny times tell a limit of zero from a finite or an
infinite one. That holds for a user's baseline too, and after averaging over frailties.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

_NEAREST, _NEAR = 1e-150, 1e-100
# A log that changes by less than this between them has reached its limit.
_SETTLED = 1e-9


def through_time_zero(
    log_curve: Callable[[Array], Array], times: Float[Array, " times"]
) -> Float[Array, "*rows times"]:
    """`log_curve(times)`, where times may be zero. An infinite limit has zero derivatives.

    Args:
        log_curve: From positive times to the log of a curve, with the times on its last axis. It
            is called once, with one more time than `times` has.
    """
    found = log_curve(jnp.append(jnp.where(times > 0, times, _NEAREST), _NEAR))
    value, rise = found[..., :-1], found[..., -1:] - found[..., :-1]
    limit = jnp.where(jnp.abs(rise) > _SETTLED, jnp.where(rise > 0, -jnp.inf, jnp.inf), value)
    return jnp.where(times > 0, value, limit)
