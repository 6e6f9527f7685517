"""Value, score and information of the marginal likelihood in one pass over the nodes.

This is the fast path for the adaptive rule; tests hold it to autodiff of the likelihood.

The score is the exact gradient of the value. The information is Louis' (1982): the posterior mean
of the log integrand's Hessian plus the posterior covariance of its score. That differs from
autodiff's Hessian by quadrature error, so it needs `FEWEST_NODES`.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.families.frailty.conditional import Parameters, Rows
from jaxsurv.families.frailty.effects import lognormal_integral as integral
from jaxsurv.families.frailty.effects.lognormal_integral import Totals
from jaxsurv.families.frailty.total_derivatives import Integrals, totals_expansion
from jaxsurv.numerics import poisson_normal
from jaxsurv.numerics.derivatives import Expansion, gram, scan_row_blocks

FEWEST_NODES = 8


def marginal_expansion(
    unpack: Callable[[Array], Parameters], point: Array, rows: Rows, nodes: int
) -> Expansion:
    """Expand the marginal log-likelihood about `point`."""
    integrate = _one_level if rows.parents is None else _nested
    return totals_expansion(unpack, point, rows, partial(integrate, nodes))


def _one_level(nodes: int, totals: Totals, sd: Array, *_: Array) -> Integrals:
    local = poisson_normal.expansion(totals.log_rate, sd[0], totals.count, nodes)
    value, b, s, bb, bs, ss = jnp.where(totals.filled, jnp.stack(local), 0.0)
    return Integrals(value.sum(), b, s.sum()[None], bb, bs[None], ss.sum()[None, None])


def _nested(nodes: int, totals: Totals, sd: Array, d_log_rate: Array, d_sd: Array) -> Integrals:
    """Every fit visits submodels with a variance at zero, which need nodes on one level only."""
    ways = partial(_one_level_absent, nodes), partial(_two_levels, nodes)
    return jax.lax.cond((sd == 0).any(), *ways, totals, sd, d_log_rate, d_sd)


def _one_level_absent(
    nodes: int, totals: Totals, sd: Array, d_log_rate: Array, _: Array
) -> Integrals:
    """The integrals are over the inner clusters, or else over outer ones that pool them."""
    count, log_rate, filled, parents = totals
    assert parents is not None
    pooled_rate, has_outer = totals.by_parent(jnp.exp(log_rate)), sd[0] != 0
    is_used = jnp.append(filled & ~has_outer, (pooled_rate > 0) & has_outer)
    pooled_rate = jnp.where(pooled_rate > 0, pooled_rate, 1.0)
    log_rates = jnp.append(log_rate, jnp.log(pooled_rate))
    counts = jnp.append(count, totals.by_parent(count))
    local = jnp.stack(poisson_normal.expansion(log_rates, sd.sum(), counts, nodes))
    inner, outer = jnp.split(jnp.where(is_used, local, 0.0), [count.size], axis=1)
    value, _, in_sds, _, _, in_sds_twice = jnp.stack([outer.sum(axis=1), inner.sum(axis=1)], axis=1)

    _, b, _, bb, bs, _ = inner
    share = jnp.where(filled, jnp.exp(log_rate) / pooled_rate[parents.code], 0.0)
    _, pooled_b, _, pooled_bb, pooled_bs, _ = outer[:, parents.code]
    between = gram(totals.by_parent(share[:, None] * d_log_rate), outer[3] - outer[1])
    # In a standard deviation at zero, the curvature is the mean of l'^2 + l'', with l the
    # log-likelihood as a function of that level's effect.
    in_outer = jnp.sum(totals.by_parent(count + b) ** 2) + bb.sum()
    rate, rate_squared = -share * pooled_b, share**2 * (pooled_bb - pooled_b + pooled_b**2)
    in_inner = jnp.sum(filled * count**2 - (2 * count + 1) * rate + rate_squared)
    in_sds_twice += jnp.where(has_outer, jnp.array([0.0, in_inner]), jnp.array([in_outer, 0.0]))
    mixed = jnp.stack([share * pooled_bs, bs])
    return Integrals(
        value.sum(), b - rate, in_sds, bb - rate, mixed, jnp.diag(in_sds_twice), between
    )


def _two_levels(nodes: int, totals: Totals, sd: Array, d_log_rate: Array, d_sd: Array) -> Integrals:
    count, log_rate, _, parents = totals
    assert parents is not None

    def placement(log_rate: Array, sd: Array) -> tuple[Array, Array]:
        return integral.outer_placement(totals._replace(log_rate=log_rate), sd)

    (centre, scale), pull_back = jax.vjp(placement, log_rate, sd)
    outer, log_weights = (a.T for a in poisson_normal.placed_nodes(centre, scale, nodes, ndim=1))

    def add_members(sums: list[Array], members: tuple[Totals, Array]) -> tuple[list[Array], tuple]:
        """At each outer node: the parents' sums, and the members' own derivatives."""
        (count, log_rate, filled, parents), d_log_rate = members
        assert parents is not None
        shift = sd[0] * outer[parents.code]
        local = poisson_normal.expansion(log_rate[:, None] + shift, sd[1], count[:, None], nodes)
        value, b, s, bb, bs, ss = (jnp.where(filled[:, None], a, 0.0) for a in local)
        value, b, s = jax.lax.optimization_barrier((value + count[:, None] * shift, b, s))
        terms = value, b, s, b[..., None] * d_log_rate[:, None]
        return list(map(parents.added, sums, terms)), (b, bb, bs, ss)

    zeros = [jnp.zeros(outer.shape + axis) for axis in ((), (), (), d_log_rate.shape[1:])]
    sums, (b, bb, bs, ss) = scan_row_blocks(add_members, zeros, (totals, d_log_rate), nodes)
    log_terms, in_shift, in_inner, score = sums
    occupied = (totals.by_parent(jnp.ones_like(count)) > 0)[:, None]
    log_terms += log_weights
    log_integral = jax.nn.logsumexp(log_terms, axis=1, keepdims=True)
    posterior = jnp.where(occupied, jnp.exp(log_terms - log_integral), 0.0)
    in_shift += parents.sum(count)[:, None]

    # The outer nodes move with the parameters, which matters as far as the rule is inexact.
    slope = posterior * (sd[0] * in_shift - outer)
    in_scale = (posterior + slope * (outer - centre[:, None])).sum(axis=1) / scale
    moved_rates, moved_sds = pull_back((slope.sum(axis=1), in_scale))
    in_sds = jnp.stack([jnp.sum(posterior * outer * in_shift), jnp.sum(posterior * in_inner)])

    share, node = posterior[parents.code], outer[parents.code]
    terms = b, bb, node * bb, bs, node**2 * bb, node * bs, ss
    b, bb, b1, b2, s11, s12, s22 = _row_sums([share * a for a in terms])
    in_sds_twice = jnp.array([[s11.sum(), s12.sum()], [s12.sum(), s22.sum()]])
    score += (outer * in_shift)[..., None] * d_sd[0] + in_inner[..., None] * d_sd[1]
    centred = score - (posterior[..., None] * score).sum(axis=1, keepdims=True)
    centred = centred.reshape(-1, centred.shape[-1])
    between_nodes = gram(centred, posterior.ravel())
    value = jnp.where(occupied, log_integral, 0.0).sum()
    slopes = b + moved_rates, in_sds + moved_sds
    return Integrals(value, *slopes, bb, jnp.stack([b1, b2]), in_sds_twice, between_nodes)


def _row_sums(matrices: list[Array]) -> list[Array]:
    """One loop for all, which overlaps their additions and is one kernel to compile."""
    return jax.lax.reduce(matrices, [0.0] * len(matrices), partial(jax.tree.map, jnp.add), (1,))
