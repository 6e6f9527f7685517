"""Random times from any cumulative hazard, by inverting it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

# Log times are sought between minus and plus this, to the precision of a double.
_REACH, _HALVINGS = 64.0, 56


def draw_times(
    log_cumulative_hazard: Callable[[Array], Array],
    key: Array,
    shape: tuple[int, ...],
    spent: Array | None = None,
) -> Array:
    """Times T with H(T) standard exponential; infinite where H never gets that far.

    Args:
        log_cumulative_hazard: Elementwise and non-decreasing, on arrays of `shape`.
        spent: Its values at times to which the rows are known to survive.
    """
    target = jnp.log(jax.random.exponential(key, shape))
    target = target if spent is None else jnp.logaddexp(target, spent)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        # A formula that overflows to NaN does so at late times, which therefore count as too late.
        early = log_cumulative_hazard(jnp.exp(middle)) < target
        return jnp.where(early, middle, low), jnp.where(early, high, middle)

    reach = jnp.full(shape, _REACH, target.dtype)
    _, high = jax.lax.fori_loop(0, _HALVINGS, halve, (-reach, reach))
    return jnp.where(high < _REACH, jnp.exp(high), jnp.inf)
