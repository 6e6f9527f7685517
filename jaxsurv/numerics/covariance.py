"""From an optimum to a covariance matrix, with an assessment of whether to trust it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.numerics.newton import Curvature, Optimum

# On an endless slope, a Newton step changes the curvature by a factor of four at most.
_RIDGE_FACTOR = 10.0


class Assessment(NamedTuple):
    """What the score and information say about an optimum.

    Attributes:
        point: The optimum after one last Newton step, with boundary parameters exactly zero.
        covariance: Inverse information; zero for fixed and boundary parameters.
        boundary: Which parameters ended at zero, among those that could.
        diverging: Which parameters the objective pushes towards infinity.
        failed: Whether the objective was not finite.
    """

    point: Float[Array, " parameters"]
    covariance: Float[Array, "parameters parameters"]
    boundary: Bool[Array, " parameters"]
    diverging: Bool[Array, " parameters"]
    converged: Bool[Array, ""]
    singular: Bool[Array, ""]
    failed: Bool[Array, ""]


def assess(
    optimum: Optimum,
    free: Array | None = None,
    roots: Array | None = None,
    noise: Array | float = 0.0,
) -> Assessment:
    """Invert the information and look for boundaries, divergence and singularity.

    Args:
        free: Which parameters were optimised.
        roots: Which parameters enter only through their squares, like a standard deviation.
            A bound at zero is then an ordinary stationary point, which Newton reaches quickly.
        noise: The objective's rounding error, where that can be large enough to halt a search.
    """
    point, (value, score, information), _, nearby = optimum
    free = jnp.ones(point.size, bool) if free is None else free
    roots = jnp.zeros(point.size, bool) if roots is None else roots

    curvature_of_each = jnp.diag(information)
    boundary = (
        free & roots & (point**2 * jnp.abs(curvature_of_each) < 1e-7) & (curvature_of_each > -1e-6)
    )
    interior = free & ~boundary
    curvature = Curvature.of(information, interior)
    covariance = curvature.inverse()
    score = jnp.where(interior, score, 0.0)
    step = covariance @ score
    flat = score @ step < 1e-8

    # At a true maximum the step vanishes with the gain; on an endless slope only the gain does.
    creeping = (jnp.abs(step) > 1e-3) | (jnp.diag(covariance) > 1e8)
    drowned = jnp.diag(covariance) * noise > 1e-7 * point**2
    diverging = interior & (flat & creeping | drowned) & (jnp.abs(point) > 1)
    converged = flat & ~curvature.is_saddle
    singular = jnp.min(curvature.eigenvalues, initial=1.0) < 1e-12
    if nearby is not None:
        singular |= flat & _is_on_ridge(curvature, information, nearby)
    return Assessment(
        point=jnp.where(
            boundary, 0.0, jnp.where(converged & ~diverging.any(), point + step, point)
        ),
        covariance=covariance,
        boundary=boundary,
        diverging=diverging,
        converged=converged,
        singular=singular,
        failed=~jnp.isfinite(
            value + score.sum() + jnp.where(interior, curvature_of_each, 0.0).sum()
        ),
    )


def _is_on_ridge(curvature: Curvature, information: Array, nearby: Array) -> Bool[Array, ""]:
    """Whether the maxima form a curve, as when only exp(a) + exp(b) matters.

    The curvature along it is then in proportion to the score that is left. It need not be small
    enough to look singular, but each Newton step takes nearly all of it away.
    """
    axes = curvature.directions
    involved = (axes != 0).any(axis=1)

    def curvatures(matrix: Array) -> Array:
        matrix = jnp.where(involved[:, None] & involved, matrix, 0.0)
        return jnp.abs(jnp.sum(axes * (matrix @ axes), axis=0))

    here, there = curvatures(information), curvatures(nearby)
    return jnp.any(jnp.maximum(here, there) > _RIDGE_FACTOR * jnp.minimum(here, there))


def error_growth(information: Array, better: Array, free: Array) -> Float[Array, ""]:
    """The largest ratio of a standard error from a `better` information to the one in use.

    It is infinite if the `better` one shows that the point is no maximum.
    """
    both = jax.vmap(Curvature.of, (0, None))(jnp.stack([information, better]), free)
    now, then = jnp.diagonal(jax.vmap(Curvature.inverse)(both), axis1=1, axis2=2)
    is_saddle = Curvature(both.eigenvalues[1], both.directions[1]).is_saddle
    return jnp.where(is_saddle, jnp.inf, jnp.sqrt(jnp.max(then / now, where=free, initial=1.0)))


def delta_method(
    function: Callable[[Array], Array], point: Array, covariance: Array
) -> tuple[Array, Array]:
    """A vector function's value at `point`, and its covariance to first order."""
    jacobian = jax.jacfwd(function)(point)
    return function(point), jacobian @ covariance @ jacobian.T


def delta_variance(
    function: Callable[[Array], Array], point: Array, covariance: Array
) -> tuple[Array, Array]:
    """An array function's value at `point`, and each element's variance to first order."""
    jacobian = jax.jacfwd(function)(point)
    return function(point), jnp.sum((jacobian @ covariance) * jacobian, axis=-1)
