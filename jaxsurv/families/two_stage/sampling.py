"""Stratify a stage-one sample and draw from each stratum, with shapes that depend on no values."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics.sandwich import bread
from jaxsurv.numerics.scaling import Scaling


def stage_one_residuals(y: Array, x: Array, mask: Array) -> Float[Array, " rows"]:
    """From least squares of the outcome on an intercept and the cheap covariates."""
    x = Scaling.of(x, mask).apply(x, mask)
    y = jnp.where(mask, y - jnp.mean(y, where=mask), 0.0)
    beta = bread(x.T @ x) @ (y @ x)
    # Column by column, so that equal rows get exactly equal residuals.
    return y - sum(x[:, k] * beta[k] for k in range(beta.size))


def sample_quantiles(values: Array, shares: Array, mask: Array) -> Float[Array, " cuts"]:
    """The least values that these shares of the rows do not exceed."""
    rank = jnp.ceil(shares * mask.sum() - 1e-9).astype(int)
    return jnp.sort(jnp.where(mask, values, jnp.inf))[jnp.maximum(rank, 1) - 1]


def bands(values: Array, cuts: Array) -> Int[Array, " rows"]:
    """Which interval holds each value. They are closed on the right, so ties stay together."""
    return jnp.sum(values[:, None] > cuts, axis=1, dtype=jnp.int32)


def draw(key: Array, stratum: Array, quotas: Array, mask: Array) -> Bool[Array, " rows"]:
    """Each stratum's quota without replacement, or all of a stratum that has no more."""
    stratum = jnp.where(mask, stratum, quotas.size)
    sizes = jnp.bincount(stratum, length=quotas.size)
    # One sort then lines up each stratum in random order.
    ticket = stratum + jax.random.uniform(key, stratum.shape) / 2
    taken = jnp.minimum(quotas, sizes)
    last = jnp.where(taken > 0, jnp.sort(ticket)[jnp.cumsum(sizes) - sizes + taken - 1], -1.0)
    return mask & (ticket <= last[stratum])


def sampling_weights(stratum: Array, selected: Array, strata: int) -> Float[Array, " rows"]:
    """N_k / n_k for those selected, and zero for the others."""
    sizes = jnp.bincount(stratum, length=strata)
    taken = jnp.bincount(stratum, 1.0 * selected, length=strata)
    return selected * (sizes / jnp.maximum(taken, 1))[stratum]
