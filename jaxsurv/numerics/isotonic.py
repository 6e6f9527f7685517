"""Projection onto non-decreasing sequences."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def pool_adjacent_violators(
    values: Float[Array, " n"], ordered: Bool[Array, " n"]
) -> Float[Array, " n"]:
    """The closest sequence in which each `ordered` entry is at least the entry before it.

    Pooling has a closed form, which needs no data-dependent loop: entry i becomes the largest,
    over first <= i, of the smallest, over last >= i, of the mean of values[first : last + 1].
    """
    index = jnp.arange(values.size)
    first, last = index[:, None], index
    totals = jnp.cumsum(jnp.where(last >= first, values, 0.0), axis=1)
    means = totals / jnp.maximum(last - first + 1, 1)
    run = jnp.cumsum(~ordered)
    same_run = run[:, None] == run
    upper = jnp.where((same_run & (last >= first))[:, None, :], means, jnp.inf).min(axis=2)
    return jnp.where(same_run & (last <= first), upper, -jnp.inf).max(axis=1)
