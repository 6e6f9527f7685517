"""exp and log for the innermost loops of a quadrature, quicker than XLA's own on a CPU."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

# log 2 in two parts, the first so short that its product with any exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10


@jax.custom_jvp
@jax.jit
def exp(x: Array) -> Array:
    """As `jnp.exp`, to within 1e-15 of its value. It is 0 from -708.8, and infinite from 709.5."""
    if x.dtype != jnp.float64 or jax.default_backend() != "cpu":
        return jnp.exp(x)
    x = jnp.clip(x, -709.0, 710.0)
    twos = jnp.floor(x * 1.4426950408889634 + 0.5)
    rest = x - twos * _LOG_2_HIGH - twos * _LOG_2_LOW
    # Adding 2 ** 52 leaves a whole number in the lowest bits, from where it moves to the exponent.
    bits = jax.lax.bitcast_convert_type(twos + (2.0**52 + 1023), jnp.int64) << 52
    # Pade's approximant of degree 6. The division comes last, since XLA stores a quotient, whereas
    # it would work out a polynomial again at each use.
    square = rest**2
    even = 1 + square * (5 / 44 + square * (1 / 792 + square * (1 / 665280)))
    odd = rest * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
    return jax.lax.bitcast_convert_type(bits, jnp.float64) * (even + odd) / (even - odd)


exp.defjvps(lambda tangent, value, _: tangent * value)


@jax.custom_jvp
def log(x: Array) -> Array:
    """As `jnp.log`, to within 1e-15 or that share of it, for x from 1e-37 to 1e38."""
    if x.dtype != jnp.float64 or jax.default_backend() != "cpu":
        return jnp.log(x)
    # XLA vectorises only the single-precision logarithm, whose error a short series then removes.
    rough = jnp.log(x.astype(jnp.float32)).astype(x.dtype)
    error = x * jnp.exp(-rough) - 1
    return rough + error * (1 - error / 2)


log.defjvps(lambda tangent, _, x: tangent / x)
