"""One function of beta and the variances, for profile intervals and likelihood-ratio tests."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.estimation.likelihood import Likelihood
from jaxsurv.families.cox_frailty.score import AdjustedProfile, Mode
from jaxsurv.numerics.derivatives import Expansion

_STEP = 1e-5


def adjusted_likelihood(
    profile: AdjustedProfile, scale: Array, coef: Array, vector: Array
) -> Likelihood:
    """The adjusted likelihood of the variances, less the fall of h as beta leaves its mode.

    The restricted likelihood has no beta in it, and this is equal to it once beta is maximised out.
    Its information comes from differences of its exact score.

    Args:
        scale: Of the covariate that each coefficient multiplies.
    """
    model, count = profile.model, scale.size
    effects, no_tilt = model.is_effect.size - count, jnp.zeros(0)

    def envelope(vector: Array, point: Array) -> tuple[Array, Array]:
        """h at a maximum in the effects, and its gradient in beta and the variance parameters."""
        factors = profile.factors(vector)
        at = model.at(model.ingredients(factors, point).eta)
        slope = profile.through_mode(vector, point, at, 0 * point, 0 * at.score)
        value = at.loglik.sum() + model.log_prior(factors, point)
        return value, jnp.append(at.score @ model.x, slope)

    def evaluate(near: Mode, point: Array) -> tuple[Mode, Array]:
        beta, vector = jnp.split(point, [count])
        score, _, mode = profile.score(vector, no_tilt, near)
        moved = mode._replace(point=mode.point.at[effects:].set(beta))
        held, _ = profile.mode(
            profile.factors(vector), no_tilt, moved, jnp.asarray(model.is_effect)
        )
        values, slopes = jax.lax.map(lambda z: envelope(vector, z), jnp.stack([held, mode.point]))
        at_mode = mode.likelihoods
        value = (
            jnp.where(profile.method.restricted, at_mode.restricted, at_mode.marginal)
            + at_mode.second
        )
        slope = jnp.append(slopes[0, :count], score + slopes[0, count:] - slopes[1, count:])
        return mode, jnp.append(value + values[0] - values[1], slope)

    def expand(point: Array) -> Expansion:
        probes = point + _STEP * np.eye(point.size + 1, point.size, -1)
        found: Array = jax.lax.scan(evaluate, profile.start(), probes)[1]
        values, scores = found[:, 0], found[:, 1:]
        information = (scores[0] - scores[1:]) / _STEP
        return Expansion(values[0], scores[0], (information + information.T) / 2)

    def report(point: Array) -> Array:
        return jnp.append(point[:count] / scale, profile.factors.report(point[count:]))

    roots = np.append(np.zeros(count, bool), profile.factors.roots)
    point = jnp.append(coef * scale, vector)
    return Likelihood(
        point=point, report=report, contributions=None, quicker=expand, deviations=roots
    )
