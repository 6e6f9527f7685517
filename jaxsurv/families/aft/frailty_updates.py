"""Starts and updates for the frailty law in the smoothed EM algorithm (Johnson 2013, Chapter 3).

The thesis writes theta for the inverse of the frailty variance, and so do the starts here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float

from jaxsurv.components.frailty_law import FrailtyLaw
from jaxsurv.components.laws import Gamma
from jaxsurv.families.aft.search import approach
from jaxsurv.numerics.derivatives import expand

STARTS = ("gmm", "mm1", "mm2", "pl")

_THETA_RANGE = (1e-3, 10.0)


class ClusterSums(NamedTuple):
    """All that the law sees of each cluster.

    Attributes:
        hazard: The summed baseline cumulative hazard, positive.
        weight: One but for resampling, and zero in spare slots.
        most: A static bound on `events`, for laws that need one.
    """

    events: Float[Array, " clusters"]
    hazard: Float[Array, " clusters"]
    weight: Float[Array, " clusters"]
    most: int

    def mean(self, values: Array) -> Array:
        """Over the clusters, which are along the last axis."""
        return jnp.where(self.weight > 0, values, 0.0) @ self.weight / self.weight.sum()

    def posterior(self, law: FrailtyLaw) -> tuple[Array, Array]:
        """The mean and variance of each cluster's frailty."""
        return law.posterior(self.events, self.hazard, self.most)


def rescaled(law: FrailtyLaw, totals: ClusterSums) -> ClusterSums:
    """One Newton step in the baseline's level, which EM alone trades slowly with the frailties.

    The step is zero at a fixed point of EM, and creates no other.
    """
    mean, variance = totals.posterior(law)
    expected = mean * totals.hazard
    information = totals.mean(expected - variance * totals.hazard**2)
    step = totals.mean(totals.events - expected) / jnp.maximum(information, 1e-8)
    return totals._replace(hazard=totals.hazard * jnp.exp(jnp.clip(step, -0.5, 0.5)))


def marginal_update(law: FrailtyLaw, totals: ClusterSums) -> Array:
    """Parameters near the maximum of the marginal likelihood, with the hazards held fixed."""

    def loglik(vector: Array) -> Array:
        values = law.with_vector(vector).log_derivative(totals.events, totals.hazard, totals.most)
        return totals.weight @ values

    reached = approach(lambda vector: expand(loglik, vector), law.vector())
    return jnp.where(jnp.isnan(reached.distance), jnp.nan, reached.point)


def em_update(law: FrailtyLaw, totals: ClusterSums) -> Array:
    """The standard deviation that maximises the expected log density; gamma or inverse Gaussian."""
    variance, (events, hazard, _, most) = law.report()[0], totals
    mean = totals.posterior(law)[0]
    if not isinstance(law, Gamma):
        counts = jnp.stack([jnp.maximum(events - 1, 0), events])
        lower, at_count = law.log_derivative(counts, hazard, most)
        eventless = jnp.sqrt(1 + 2 * variance * hazard) + variance
        inverse = jnp.where(events > 0, jnp.exp(lower - at_count), eventless)
        return jnp.sqrt(totals.mean(mean + inverse - 2))[None]
    target = totals.mean(mean - _gamma_mean_log(1 / variance, totals)) - 1

    def improve(_: Array, variance: Array) -> Array:
        # log(theta) - digamma(theta) is nearly proportional to the variance.
        return variance * target / (-jnp.log(variance) - digamma(1 / variance))

    return jnp.sqrt(jax.lax.fori_loop(0, 12, improve, variance))[None]


def starting_theta(
    start: str, law: FrailtyLaw, totals: ClusterSums, conditional: Callable[[Array], Array]
) -> Array:
    """One of `STARTS`, from the totals of the residuals' Nelson-Aalen estimate.

    Args:
        conditional: For a theta, the totals of the conditional hazard that a gamma law implies.
    """

    def moments(theta: Array, block: ClusterSums) -> Array:
        mean, variance = block.posterior(law.with_vector(theta[None] ** -0.5))
        square = (block.events - mean * block.hazard) ** 2 + variance * block.hazard**2
        return jnp.stack([square - mean * block.hazard, square - block.events])

    def gmm(theta: Array) -> Array:
        terms = moments(theta, totals._replace(hazard=conditional(theta)))
        (a, b), ((aa, ab), (_, bb)) = totals.mean(terms), totals.mean(terms * terms[:, None])
        return (a * a * bb - 2 * a * b * ab + b * b * aa) / (aa * bb - ab * ab)

    def pseudo_likelihood(theta: Array) -> Array:
        mean = (theta + totals.events) / (theta + totals.hazard)
        terms = (theta + totals.events - 1) * _gamma_mean_log(theta, totals) - theta * mean
        return gammaln(theta) - theta * jnp.log(theta) - totals.mean(terms)

    if start in ("gmm", "pl"):
        return _golden_section(gmm if start == "gmm" else pseudo_likelihood)
    return _bisect(lambda theta: totals.mean(moments(theta, totals)[int(start == "mm2")]))


def _gamma_mean_log(theta: Array, totals: ClusterSums) -> Array:
    return digamma(theta + totals.events) - jnp.log(theta + totals.hazard)


def _golden_section(criterion: Callable[[Array], Array]) -> Array:
    """A local minimum. The criterion overflows at small theta, which sends the search upwards."""
    shares = np.array([3 - np.sqrt(5), np.sqrt(5) - 1]) / 2

    def narrow(_: Array, ends: Array) -> Array:
        inner = ends[0] + shares * (ends[1] - ends[0])
        lower, upper = jax.vmap(criterion)(inner)
        return jnp.where(lower < upper, ends.at[1].set(inner[1]), ends.at[0].set(inner[0]))

    return jax.lax.fori_loop(0, 28, narrow, jnp.array(_THETA_RANGE)).mean()


def _bisect(equation: Callable[[Array], Array]) -> Array:
    """A root, or the upper end if the sign does not change."""
    ends = jnp.array(_THETA_RANGE)
    low, high = jax.vmap(equation)(ends) > 0

    def halve(_: Array, ends: Array) -> Array:
        middle = ends.mean()
        return ends.at[jnp.where((equation(middle) > 0) == low, 0, 1)].set(middle)

    return jnp.where(low == high, ends[1], jax.lax.fori_loop(0, 24, halve, ends).mean())
