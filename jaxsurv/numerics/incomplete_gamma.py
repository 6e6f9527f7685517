"""The cumulative hazard of a gamma law, with the derivatives in its shape that JAX lacks."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jaxtyping import Array

_MOST_TERMS = 2_000  # Enough for shapes up to 40,000.


def log_gamma_density(shape: Array, log_x: Array) -> Array:
    """Of a gamma law with unit rate, at exp(log_x)."""
    return (shape - 1) * log_x - jnp.exp(log_x) - gammaln(shape)


def log_gamma_cumulative_hazard(shape: Array, log_x: Array) -> Array:
    """log(-log Q(shape, x)) elementwise; Q is the regularised upper incomplete gamma function.

    It is accurate in both tails. In forward and reverse mode it has two exact derivatives in the
    shape and any number in `log_x`, all from one pass of a loop.
    """
    shape, log_x = jnp.broadcast_arrays(shape, log_x)
    fixed_shape, fixed_x = jax.lax.stop_gradient((shape, log_x))
    value_and_slope = partial(_with_slope, partial(_evaluate, log_x=fixed_x))
    (value, slope), (_, curvature) = _with_slope(value_and_slope, fixed_shape)
    return _derivative(0, shape, log_x, (value, slope, curvature))


def _with_slope(function: Callable, shape: Array) -> tuple:
    return jax.jvp(function, (shape,), (jnp.ones_like(shape),))


def _evaluate(shape: Array, log_x: Array) -> Array:
    """By the power series of 1 - Q on the left, and Legendre's continued fraction on the right."""
    x, switch = jnp.exp(log_x), shape + 3
    is_left = x < switch
    left, right = jnp.where(is_left, x, 0.0), jnp.where(is_left, switch, x)
    largest = jnp.max(jnp.nan_to_num(jax.lax.stop_gradient(shape)), initial=0.0)
    terms = jnp.minimum(45 + 9 * jnp.sqrt(largest), _MOST_TERMS).astype(int)

    def add_term(done: Array, tails: tuple[Array, Array]) -> tuple[Array, Array]:
        k, (series, fraction) = terms - done, tails
        denominator = right + 2 * k + 1 - shape + fraction
        return 1 + series * left / (shape + k), k * (shape - k) / denominator

    series, fraction = jax.lax.fori_loop(0, terms, add_term, (jnp.ones_like(x), jnp.zeros_like(x)))
    front = log_gamma_density(shape, log_x) + log_x
    log_lower = front + jnp.log(series / shape)
    lower = jnp.exp(log_lower)
    excess = jnp.where(lower > 1e-9, jnp.log(-jnp.log1p(-lower) / lower), lower / 2)
    on_right = jnp.log(jnp.log(right + 1 - shape + fraction) - front)
    return jnp.where(is_left, log_lower + excess, on_right)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(order: int, shape: Array, log_x: Array, known: tuple[Array, ...]) -> Array:
    """The derivative of this order in the shape, picked from those `known` at the point."""
    return known[order]


def _derivative_rule(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    shape, log_x, known = primals
    change = jnp.zeros_like(log_x)
    if not isinstance(tangents[0], SymbolicZero):
        if order + 1 == len(known):
            raise NotImplementedError("The gamma law has only two derivatives in its shape here.")
        change += _derivative(order + 1, *primals) * tangents[0]

    def slope_in_log_x(order: int, shape: Array) -> Array:
        if order:
            return _with_slope(partial(slope_in_log_x, order - 1), shape)[1]
        value = _derivative(0, shape, log_x, known)
        return jnp.exp(log_gamma_density(shape, log_x) + log_x + jnp.exp(value) - value)

    if not isinstance(tangents[1], SymbolicZero):
        change += slope_in_log_x(order, shape) * tangents[1]
    return _derivative(order, *primals), change


_derivative.defjvp(_derivative_rule, symbolic_zeros=True)
