"""Random effects and curves from a fitted frailty model, with delta-method variances."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.components.baseline import safe_times
from jaxsurv.estimators.frailty import FrailtyDetails, FrailtySolution
from jaxsurv.likelihoods import lognormal_posterior as posterior
from jaxsurv.likelihoods.lognormal_posterior import Moments
from jaxsurv.numerics.covariance import delta_variance
from jaxsurv.numerics.poisson_normal import log_integral

_POSTERIOR_NODES = 30
_MARGINAL_NODES = 60


class Effects(NamedTuple):
    """The clusters of one level.

    Attributes:
        own: The posterior of the level's own effect.
        total: The posterior of that effect plus those of the levels above.
        total_slopes: How the total's mode moves with the solution's point.
    """

    own: Moments
    mode: Float[Array, " clusters"]
    total: Moments
    total_slopes: Float[Array, "clusters parameters"]


class Subjects(NamedTuple):
    """Rows to predict for.

    Attributes:
        x: Covariates on the user's scale.
        effect: The known part of each row's frailty, on the log scale.
        effect_slopes: Its derivatives in the solution's point.
        effect_variance: Its posterior variance.
        averaged: Which levels of frailty to integrate out.
    """

    x: Float[Array, "rows terms"]
    effect: Float[Array, " rows"]
    effect_slopes: Float[Array, "rows parameters"]
    effect_variance: Float[Array, " rows"]
    averaged: Bool[Array, "rows levels"]


def cluster_effects(details: FrailtyDetails) -> tuple[Effects, ...]:
    """The posterior of each level's effects, outermost first, at the estimated parameters."""
    solution, totals, rate_slopes = details.solution, details.totals, details.log_rate_slopes
    assert totals is not None
    assert rate_slopes is not None

    def total_modes(point: Array) -> tuple[tuple, tuple]:
        log_rate = totals.log_rate + rate_slopes @ (point - solution.point)
        modes = posterior.modes(totals._replace(log_rate=log_rate), solution.parameters(point).sd)
        if totals.parents is None:
            return modes, modes
        return (modes[0], modes[0][totals.parents.code] + modes[1]), modes

    slopes, modes = jax.jacfwd(total_modes, has_aux=True)(solution.point)
    own, total = posterior.moments(totals, solution.parameters(solution.point).sd, _POSTERIOR_NODES)
    return tuple(map(Effects, own, modes, (*own[:-1], total), slopes))


def log_curves(
    solution: FrailtySolution, subjects: Subjects, times: Array
) -> tuple[Float[Array, "rows times 2"], Float[Array, "rows times 2"]]:
    """Log cumulative hazard and log hazard for each row and time, and their variances."""
    safe, exposed = safe_times(solution.baseline, times, jnp.ones(times.shape, bool))
    table = solution.baseline.tabulate(safe)
    x = (subjects.x - solution.scaling.centre) / solution.scaling.scale

    def curves(extended: Array) -> Array:
        point, unknown = extended[:-1], extended[-1]
        baseline, beta, sd = solution.parameters(point)
        effect = subjects.effect + subjects.effect_slopes @ (point - solution.point)
        predictor = x @ beta + effect + unknown * jnp.sqrt(subjects.effect_variance)
        log_cumulative, log_hazard = (a + predictor[:, None] for a in baseline.log_hazards(table))
        if solution.levels:
            variance = (subjects.averaged @ sd**2)[:, None]
            log_cumulative, log_mean_frailty = _averaged(log_cumulative, variance)
            log_hazard += log_mean_frailty
        return jnp.stack([log_cumulative, log_hazard], axis=-1)

    # One more coordinate, of unit variance, carries the posterior uncertainty of the frailty.
    covariance = jax.scipy.linalg.block_diag(solution.covariance, 1.0)
    value, variance = delta_variance(curves, jnp.append(solution.point, 0.0), covariance)
    at_zero = jnp.array([-jnp.inf, jnp.nan])
    return jnp.where(exposed[:, None], value, at_zero), variance


def _averaged(log_cumulative: Array, variance: Array) -> tuple[Array, Array]:
    """The population's log cumulative hazard, and the log mean frailty of its survivors."""
    sd = jnp.sqrt(jnp.maximum(variance, 1e-30))
    # Where almost nobody has failed, log survival is lost in rounding but has a simple limit.
    early = log_cumulative + 1.5 * variance < -18
    safe = jnp.where(early, 0.0, log_cumulative)
    alive, frail = (log_integral(safe, sd, jnp.full((), d), _MARGINAL_NODES) for d in (0.0, 1.0))
    return (
        jnp.where(early, log_cumulative + variance / 2, jnp.log(-alive)),
        jnp.where(early, variance / 2, frail - alive),
    )
