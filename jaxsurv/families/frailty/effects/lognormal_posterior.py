"""The posterior of one or two nested lognormal frailties, given each cluster's totals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.families.frailty.effects import lognormal_integral as integral
from jaxsurv.families.frailty.effects.lognormal_integral import Totals
from jaxsurv.numerics.poisson_normal import Peak, adaptive_terms


class Moments(NamedTuple):
    """The posterior mean and variance of each cluster's effect on the log hazard."""

    mean: Array
    variance: Array


def modes(totals: Totals, sd: Array) -> tuple[Array, ...]:
    """The joint posterior mode of the effects at each level, outermost first."""
    totals = _without_hazard_when_empty(totals)
    if totals.parents is None:
        return (Peak.of(totals.log_rate, sd[0] ** 2, totals.count).mode,)
    outer, _ = integral.outer_placement(totals, sd)
    return sd[0] * outer, integral.inner_peak(totals, sd, outer).mode


def moments(totals: Totals, sd: Array, nodes: int) -> tuple[tuple[Moments, ...], Moments]:
    """Of the effect at each level, outermost first, and of their sum in each innermost cluster."""
    count, log_rate, _, parents = totals = _without_hazard_when_empty(totals)
    if parents is None:
        only = _given_rate(log_rate, sd[0], count, nodes)
        return (only,), only
    standard, log_terms = integral.outer_terms(totals, sd, "adaptive", nodes)
    weight, outer = jax.nn.softmax(log_terms, axis=1), sd[0] * standard

    def given(outer: Array) -> Moments:
        return _given_rate(log_rate[:, None] + outer[parents.code], sd[1], count[:, None], nodes)

    inner = integral.over_outer_nodes(given, totals, outer)
    share = weight[parents.code]
    levels = _mixture(weight, outer, 0.0), _mixture(share, *inner)
    return levels, _mixture(share, outer[parents.code] + inner.mean, inner.variance)


def _without_hazard_when_empty(totals: Totals) -> Totals:
    return totals._replace(log_rate=jnp.where(totals.filled, totals.log_rate, -200.0))


def _given_rate(log_rate: Array, sd: Array, count: Array, nodes: int) -> Moments:
    effect, weight = adaptive_terms(Peak.of(log_rate, sd**2, count), sd, nodes)
    return _mixture(weight / weight.sum(axis=0), effect, 0.0, axis=0)


def _mixture(weight: Array, mean: Array, variance: Array | float, axis: int = 1) -> Moments:
    centre = jnp.sum(weight * mean, axis=axis, keepdims=True)
    total_variance = jnp.sum(weight * (variance + (mean - centre) ** 2), axis=axis)
    return Moments(centre.squeeze(axis), total_variance)
