"""The integral E exp(D v - exp(b + v)) over v ~ N(0, sd^2), elementwise and on the log scale.

A lognormal frailty sees a cluster only through its event count D and the log b of its summed
cumulative hazard, so this one integral serves every cluster size.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike

from jaxsurv.numerics.quadrature import gauss_hermite


@jax.custom_jvp
@jax.jit
def mode(log_rate: Array, variance: Array, count: Array) -> Array:
    """The v that maximises the integrand: the root of v = variance * (D - exp(b + v)).

    The root is variance * D - W(exp(a)), with a = log variance + b + variance * D and W Lambert's
    function. A guess within 0.02 and two Halley steps reach rounding error with no loop.
    """
    level = jnp.log(jnp.maximum(variance, 1e-300)) + log_rate
    a = level + variance * count
    # Single precision is ample for the guess, and its logarithm is much the faster.
    large = jnp.maximum(a, 1.0).astype(jnp.float32)
    log_lambert, lambert = jnp.log(large) * large / (large + 1.13), (jnp.maximum(a + 5, 0) / 6) ** 3
    root = jnp.where(a > 1, log_lambert - level, variance * count - lambert)
    curvature = variance * jnp.exp(log_rate + root)
    for _ in range(2):
        gap = root + curvature - variance * count
        step = gap * (1 + curvature) / (gap * curvature / 2 - (1 + curvature) ** 2)
        root, curvature = root + step, curvature * _exp_near_zero(step)
    return root


def _exp_near_zero(x: Array) -> Array:
    """Exact to rounding within 0.03 of zero."""
    return reduce(lambda total, k: 1 + total * x * (1 / k), range(7, 0, -1), jnp.ones_like(x))


@mode.defjvp
def _mode_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    log_rate, variance, count = primals
    d_log_rate, d_variance, d_count = tangents
    root = mode(*primals)
    rate = jnp.exp(log_rate + root)
    push = (count - rate) * d_variance + variance * (d_count - rate * d_log_rate)
    return root, push / (1 + variance * rate)


class Peak(NamedTuple):
    """The integrand at its mode: the mode, exp(b + mode), and posterior over prior precision."""

    mode: Array
    rate: Array
    precision: Array

    @classmethod
    def of(cls, log_rate: Array, variance: Array, count: Array) -> "Peak":
        """Find the mode."""
        root = mode(log_rate, variance, count)
        rate = jnp.exp(log_rate + root)
        return cls(root, rate, 1 + variance * rate)

    def height(self, count: Array) -> Array:
        """The log integrand. Using v / variance = D - rate keeps it smooth at zero variance."""
        return self.mode * (count + self.rate) / 2 - self.rate


def _node_term(rate: Array, move: Array, excess: Array, log_weight: ArrayLike) -> Array:
    """The share of the ratio to Laplace's value of a node that is `move` from the mode.

    `excess` is exp(move) - 1. The exponent never exceeds x^2 / 2, so no maximum need be taken out.
    """
    return jnp.exp(log_weight - rate * (excess - move - move**2 / 2))


def adaptive_terms(peak: Peak, sd: Array, nodes: int) -> tuple[Array, Array]:
    """The effect v at each node, along a new first axis, and its unnormalised posterior weight."""
    points, log_weights = (a.reshape((-1,) + (1,) * peak.rate.ndim) for a in gauss_hermite(nodes))
    move = sd * jax.lax.rsqrt(peak.precision) * points
    return peak.mode + move, _node_term(peak.rate, move, jnp.exp(move) - 1, log_weights)


def log_integral(log_rate: Array, sd: Array, count: Array, nodes: int) -> Array:
    """The integral by adaptive Gauss-Hermite quadrature; one node is Laplace's approximation."""
    peak = Peak.of(log_rate, sd**2, count)
    ratio = adaptive_terms(peak, sd, nodes)[1].sum(axis=0) if nodes > 1 else 1.0
    return peak.height(count) + jnp.log(ratio * jax.lax.rsqrt(peak.precision))


def expansion(log_rate: Array, sd: Array, count: Array, nodes: int) -> tuple[Array, ...]:
    """`log_integral`, then its derivatives in b, sd, (b, b), (b, sd) and (sd, sd).

    The first derivatives are those of the rule itself. The second are posterior moments: the
    rule applied to the true derivatives.
    """
    # XLA vectorises these loops only when they run over flat arrays that it has materialised.
    shape = log_rate.shape
    flat = (log_rate.ravel(), jnp.broadcast_to(count, shape).ravel())
    log_rate, count = jax.lax.optimization_barrier(flat)
    peak = jax.lax.optimization_barrier(Peak.of(log_rate, sd**2, count))
    rate, residual = peak.rate, count - peak.rate
    # At the node x, v / sd = centre + scale * x. XLA's rsqrt takes four times as long.
    scale = jnp.sqrt(1 / peak.precision)
    centre, width = sd * residual, sd * scale
    total, moments = _node_moments(rate, width, nodes)
    (_, x, xx), (q, qx, qxx), (qq, qqx, qqxx) = moments

    def along(d_height: Array, d_rate: Array, d_precision: Array, d_width: Array) -> Array:
        d_log_scale = -d_precision / (2 * peak.precision)
        in_rate = width * x + width**2 * xx / 2 - q
        in_width = rate * (width * xx - qx)
        return (
            d_height + d_log_scale + in_rate * d_rate + in_width * (d_width + width * d_log_scale)
        )

    rate_b = rate / peak.precision
    rate_sd = 2 * centre * rate_b
    b = along(-rate, rate_b, sd**2 * rate_b, jnp.zeros(()))
    s = along(centre * residual, rate_sd, 2 * sd * rate + sd**2 * rate_sd, scale)

    # At a node the integrand's slope in b is residual - rate * q, and its curvature -rate (1 + q).
    slope, slope_x = residual - rate * q, residual * x - rate * qx
    curvature, curvature_x, curvature_xx = (
        (residual**2 - rate) * power - (2 * residual + 1) * rate * once + rate**2 * twice
        for power, once, twice in ((1.0, q, qq), (x, qx, qqx), (xx, qxx, qqxx))
    )
    slope_sd = centre * slope + scale * slope_x
    mixed = centre * curvature + scale * curvature_x
    twice_in_sd = centre * mixed + scale * (centre * curvature_x + scale * curvature_xx)
    value = peak.height(count) + jnp.log(total * scale)
    results = (
        value,
        b,
        s,
        curvature - slope**2,
        mixed - slope * slope_sd,
        twice_in_sd - slope_sd**2,
    )
    return tuple(a.reshape(shape) for a in jax.lax.optimization_barrier(results))


def _node_moments(rate: Array, width: Array, nodes: int) -> tuple[Array, Array]:
    """The ratio to Laplace's value, and posterior means of q^i x^j, with q = exp(width x) - 1.

    The nodes x and -x are taken together, since one exponential gives q for both.
    """
    points, log_weights = (a[nodes // 2 :] for a in gauss_hermite(nodes))
    log_weights = log_weights - np.log(2) * (np.arange(points.size) < nodes % 2)
    power, sign = np.arange(3)[:, None, None], np.array([[1.0], [-1.0], [1.0]])

    def powers(excess: Array) -> Array:
        return jnp.where(power > 0, excess, 1.0) * jnp.where(power > 1, excess, 1.0)

    def add(sums: Array, node: tuple) -> tuple[Array, None]:
        point, log_weight, point_powers = node
        move = width * point
        growth = jnp.exp(move)
        # The floor stops XLA from turning the quotient into a second exponential.
        up, down = growth - 1, 1 / jnp.maximum(growth, 1e-300) - 1
        both = _node_term(rate, move, up, log_weight) * powers(up)
        both += _node_term(rate, -move, down, log_weight) * powers(down) * sign
        return sums + both * point_powers[:, None], None

    rule = (points, log_weights, points[:, None] ** np.arange(3))
    sums = jax.lax.scan(add, jnp.zeros((3, 3, rate.size)), rule)[0]
    return sums[0, 0], sums / sums[0, 0]


def log_integral_at(
    log_rate: Array, sd: Array, count: Array, nodes: int, centre: Array, scale: Array
) -> Array:
    """The integral with nodes at v = sd * (centre + scale * x), for rules that do not adapt."""
    standard, log_weights = placed_nodes(centre, scale, nodes, log_rate.ndim)
    effect = sd * standard
    return logsumexp(log_weights + count * effect - jnp.exp(log_rate + effect), axis=0)


def placed_nodes(centre: Array, scale: Array, nodes: int, ndim: int) -> tuple[Array, Array]:
    """Points centre + scale * x and their log weights for a standard normal expectation.

    The node axis comes first, followed by `ndim` axes to broadcast against.
    """
    points, log_weights = (a.reshape((-1,) + (1,) * ndim) for a in gauss_hermite(nodes))
    standard = centre + scale * points
    return standard, log_weights + jnp.log(scale) + (points**2 - standard**2) / 2
