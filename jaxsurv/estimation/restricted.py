"""Maximise an estimator's likelihood again, with its reported values pulled towards a target.

The maximum under a quadratic penalty lies exactly on the profile likelihood, at wherever it lands,
and the penalty's gradient is the profile's slope there. Moving the target steers it.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.core.design import Design
from jaxsurv.core.estimate import Estimate
from jaxsurv.estimation.likelihood import LikelihoodEstimator
from jaxsurv.likelihoods.normal_effects import SLACK
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.newton import ascent
from jaxsurv.numerics.optimize import optimize

_MOST_ITERATIONS = 200


class Landing(NamedTuple):
    """The maximum under a penalty. `loglik` leaves the penalty out."""

    point: Float[Array, " coordinates"]
    values: Float[Array, " parameters"]
    loglik: Float[Array, ""]
    converged: Bool[Array, ""]


def own_point(estimator: LikelihoodEstimator, design: Design, estimate: Estimate) -> Array:
    """The unrestricted maximum, in the coordinates of the estimator's likelihood."""
    return estimator.likelihood(design, estimate).point


def penalised_maximum(
    estimator: LikelihoodEstimator,
    design: Design,
    estimate: Estimate,
    move: Float[Array, " coordinates"],
    matrix: Float[Array, "targets parameters"],
    target: Float[Array, " targets"],
) -> Landing:
    """Maximise loglik - |matrix @ values - target|^2 / 2.

    The start, `move`, and the result's point are measured from the unrestricted maximum.
    """
    likelihood = estimator.likelihood(design, estimate)
    involved = (matrix != 0).any(axis=0)

    def penalty(point: Array) -> Array:
        gap = matrix @ jnp.where(involved, likelihood.report(point), 0.0) - target
        return -gap @ gap / 2

    def expand(point: Array) -> Expansion:
        # Forward mode keeps an undefined value that is not involved out of the derivatives.
        slope = jax.jacfwd(penalty)
        of_penalty = Expansion(penalty(point), slope(point), -jax.jacfwd(slope)(point))
        return jax.tree.map(jnp.add, likelihood.expand(point), of_penalty)

    problem = replace(
        likelihood,
        point=likelihood.point + move,
        contributions=None,
        quicker=expand,
        increments=False,
        deviations=likelihood.roots,
        slack=SLACK,
        variances=None,
    ).problem()
    point, expansion, *_ = optimize(problem, max_iterations=_MOST_ITERATIONS, always_step=False)
    loglik = expansion.value - penalty(point)
    converged = (ascent(expansion, problem.free)[1] < 1e-6) & jnp.isfinite(loglik)
    return Landing(point - likelihood.point, likelihood.report(point), loglik, converged)
