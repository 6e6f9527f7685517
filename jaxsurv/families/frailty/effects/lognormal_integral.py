"""Integrals over one or two nested lognormal frailties, given each cluster's totals.

With D_j events and summed cumulative hazard A_j in inner cluster j of an outer cluster,

    g = E prod_j exp(D_j (h + p_j) - A_j exp(h + p_j)),   h ~ N(0, sd_1^2), p_j ~ N(0, sd_2^2).

Adaptive nodes are part of the function: derivatives pass through them, so the score is the exact
gradient of the value for any number of nodes, Laplace's single one included.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float

from jaxsurv.core.design import Grouping
from jaxsurv.numerics import poisson_normal
from jaxsurv.numerics.derivatives import recomputed
from jaxsurv.numerics.poisson_normal import Peak

RULES = ("adaptive", "scaled", "tang-adaptive", "tang-raw")

# Beyond this many inner nodes in all, outer nodes are taken one at a time to bound memory.
_NODES_AT_ONCE = 2**22


class Totals(NamedTuple):
    """Sufficient statistics of the innermost clusters.

    Attributes:
        count: Events, D.
        log_rate: Log of the summed cumulative hazard, A; arbitrary where `filled` is false.
        filled: Whether the cluster has any time at risk.
        parents: The outer cluster of each, or None with one level.
    """

    count: Float[Array, " clusters"]  # type: ignore[assignment]  # Hides tuple.count.
    log_rate: Float[Array, " clusters"]
    filled: Bool[Array, " clusters"]
    parents: Grouping | None

    def by_parent(self, values: Array) -> Array:
        """Sums over each outer cluster's filled members, along the first axis."""
        assert self.parents is not None
        return self.parents.sum(jnp.where(self.filled, values.T, 0.0).T)


def log_integrals(totals: Totals, sd: Array, rule: str, nodes: int) -> Array:
    """Log g for each outermost cluster, and zero for an empty one.

    Args:
        sd: Standard deviation of each level, outermost first. Its sign does not matter.
        rule: "adaptive" centres and scales the nodes on the posterior, the inner ones given each
            outer node; "scaled" on the prior. "tang-adaptive" uses the same inner nodes at every
            outer node, and "tang-raw" the unscaled Hermite roots (Tang 2012, sections 4.3, 4.4).
    """
    count, log_rate, filled, parents = totals
    if parents is None:
        if rule in ("adaptive", "tang-adaptive"):
            inner = poisson_normal.log_integral(log_rate, sd[0], count, nodes)
        else:
            placement = _fixed_placement(rule, sd[0])
            inner = poisson_normal.log_integral_at(log_rate, sd[0], count, nodes, *placement)
        return jnp.where(filled, inner, 0.0)
    log_terms = outer_terms(totals, sd, rule, nodes)[1]
    occupied = totals.by_parent(jnp.ones_like(count)) > 0
    return jnp.where(occupied, logsumexp(log_terms, axis=1), 0.0)


def outer_terms(totals: Totals, sd: Array, rule: str, nodes: int) -> tuple[Array, Array]:
    """h / sd_1 for each outer cluster (row) and node (column), and the log of its term in g."""
    count, log_rate, _, parents = totals
    assert parents is not None
    if rule in ("adaptive", "tang-adaptive"):
        centre, scale = outer_placement(totals, sd)
        inner_placement = _tang_placement(totals, sd, inner_peak(totals, sd, centre), scale)
    else:
        centre, scale = (jnp.full(parents.size, a) for a in _fixed_placement(rule, sd[0]))
        inner_placement = _fixed_placement(rule, sd[1])
    standard, log_weights = (a.T for a in poisson_normal.placed_nodes(centre, scale, nodes, ndim=1))

    def given(outer: Array) -> Array:
        shift = sd[0] * outer[parents.code].T
        if rule == "adaptive":
            inner = poisson_normal.log_integral(log_rate + shift, sd[1], count, nodes)
        else:
            inner = poisson_normal.log_integral_at(
                log_rate + shift, sd[1], count, nodes, *inner_placement
            )
        return totals.by_parent((count * shift + inner).T)

    return standard, log_weights + over_outer_nodes(given, totals, standard)


def over_outer_nodes(function: Callable[[Array], Any], totals: Totals, outer: Array) -> Any:
    """Apply `function` to the columns of `outer`: all at once, unless that is too large."""
    if totals.count.size * outer.shape[1] ** 2 <= _NODES_AT_ONCE:
        return function(outer)
    by_node = jax.lax.map(recomputed(function), outer.T[..., None])
    return jax.tree.map(lambda a: jnp.moveaxis(a[:, :, 0], 0, 1), by_node)


@jax.custom_jvp
def outer_placement(totals: Totals, sd: Array) -> tuple[Array, Array]:
    """Centre and scale of the adaptive outer nodes, in units of sd_1.

    The centre is at the joint mode of each outer cluster's effects.
    """
    centre = _outer_mode(totals, sd)
    return centre, jax.lax.rsqrt(_outer_slopes(totals, sd, centre)[1])


@outer_placement.defjvp
def _placement_tangent(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    centre = outer_placement(*primals)[0]
    (_, precision), tangent = jax.linearize(_outer_slopes, *primals, centre)
    d_centre = tangent(*tangents, jnp.zeros_like(centre))[0] / precision
    d_precision, scale = tangent(*tangents, d_centre)[1], jax.lax.rsqrt(precision)
    return (centre, scale), (d_centre, -scale / (2 * precision) * d_precision)


def inner_peak(totals: Totals, sd: Array, outer: Array) -> Peak:
    """Each inner integrand's peak, given the outer effects h = sd_1 * `outer`."""
    assert totals.parents is not None
    log_rate = totals.log_rate + sd[0] * outer[totals.parents.code]
    return Peak.of(log_rate, sd[1] ** 2, totals.count)


def _outer_mode(totals: Totals, sd: Array) -> Array:
    # Pooling the members gives the mode when sd_2 is zero. The score is concave in h, so
    # Newton's steps are monotone after the first.
    count = totals.by_parent(totals.count)
    log_rate = jnp.log(jnp.maximum(totals.by_parent(jnp.exp(totals.log_rate)), 1e-300))
    pooled = poisson_normal.mode(log_rate, sd[0] ** 2, count)
    start = jnp.where(sd[0] == 0, 0.0, pooled / jnp.where(sd[0] == 0, 1.0, sd[0]))

    def iterate(state: tuple) -> tuple:
        outer, _, iterations = state
        step = jnp.divide(*_outer_slopes(totals, sd, outer))
        step /= jnp.maximum(1.0, jnp.abs(sd[0] * step) / 3)
        return outer + step, jnp.abs(step).max(), iterations + 1

    def unfinished(state: tuple) -> Array:
        _, step, iterations = state
        return (step > 1e-7) & (iterations < 50)  # The error left is this step squared.

    return jax.lax.while_loop(unfinished, iterate, (start, jnp.ones((), start.dtype), 0))[0]


def _outer_slopes(totals: Totals, sd: Array, outer: Array) -> tuple[Array, Array]:
    """The score and precision of h / sd_1, with each inner effect at its mode."""
    peak = inner_peak(totals, sd, outer)
    both = jnp.stack([totals.count - peak.rate, peak.rate / peak.precision], axis=1)
    residual, curvature = totals.by_parent(both).T
    return sd[0] * residual - outer, 1 + sd[0] ** 2 * curvature


def _fixed_placement(rule: str, sd: Array) -> tuple[Array, Array]:
    scale = jnp.ones_like(sd) if rule == "scaled" else jax.lax.rsqrt(2 * sd**2)
    return jnp.zeros_like(sd), scale


def _tang_placement(totals: Totals, sd: Array, peak: Peak, scale: Array) -> tuple[Array, Array]:
    """Inner nodes at the joint mode, scaled by its marginal standard error, in units of sd_2."""
    assert totals.parents is not None
    coupling = sd[0] * sd[1] * peak.rate / peak.precision * scale[totals.parents.code]
    return sd[1] * (totals.count - peak.rate), jnp.sqrt(1 / peak.precision + coupling**2)
