"""The small-sample correction of cluster-robust errors: the jackknife, with Student's t.

    V = (K - 1) / K  sum_k (b_k - mean b)(b_k - mean b)'

Here b_k is the estimate without cluster k of K (Lipsitz and Parzen 1996). A sandwich measures the
scatter about an estimate that each cluster has pulled towards itself, so it is too small.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsurv.core.design import Design
from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.core.estimate import Estimate, Estimator, Status


class Correctable(Estimator):
    """An estimator with the option `small_sample`. Its `__call__` is marked `@corrected`."""

    small_sample: bool = eqx.field(default=False, kw_only=True)

    def without_errors(self) -> Self:
        return replace(self, small_sample=False)


C = TypeVar("C", bound=Correctable)


def check_small_sample(small_sample: Any, design: Design) -> bool:
    """The option's value, if the design allows it."""
    check_choice("small_sample", small_sample, (False, True))
    if small_sample and design.cluster is None:
        raise DataError("small_sample=True corrects cluster-robust errors, so it needs cluster=.")
    return small_sample


def corrected(fit: Callable[[C, Design], Estimate]) -> Callable[[C, Design], Estimate]:
    """Give a fit the jackknife's covariance, if its estimator asks for that."""

    @functools.wraps(fit)
    def call(self: C, design: Design) -> Estimate:
        estimate = fit(self, design)
        return jackknife(self.without_errors(), design, estimate) if self.small_sample else estimate

    return call


def jackknife(estimator: Estimator, design: Design, estimate: Estimate) -> Estimate:
    """`estimate` with the jackknife's covariance and degrees of freedom.

    A value that cannot be estimated without some cluster gets NaN, and the fit is then singular.
    """
    clusters = design.cluster
    assert clusters is not None
    present = clusters.sum(design.row_weight) > 0
    count = present.sum()

    def without(cluster: Int[Array, ""]) -> Float[Array, " parameters"]:
        found = estimator.multiplied(design, 1.0 * (clusters.code != cluster))
        vague = jnp.diag(found.covariance) > 1e8 * jnp.diag(estimate.covariance)
        vague = jnp.where((found.status == Status.SINGULAR) & vague.any(), vague, True)
        is_lost = found.diverging | ~found.used | (vague & (found.status > Status.DIVERGING))
        return jnp.where(is_lost, jnp.nan, found.values)

    def unless_empty(cluster: Int[Array, ""]) -> Float[Array, " parameters"]:
        return jax.lax.cond(present[cluster], without, lambda _: estimate.values, cluster)

    counted = present[:, None] & estimate.used & ~estimate.boundary
    shifts = jax.lax.map(unless_empty, jnp.arange(clusters.size)) - estimate.values
    shifts = jnp.where(counted, shifts - shifts.sum(axis=0) / count, 0.0)
    is_singular = jnp.isnan(shifts).any() & (estimate.status <= Status.BOUNDARY)
    return replace(
        estimate,
        covariance=(count - 1) / count * (shifts.T @ shifts),
        status=jnp.where(is_singular, Status.SINGULAR.value, estimate.status),
        df=count - 1.0,
    )
