"""Curves from a user's fitted `Model`, with delta-method variances."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv.components.baseline import log_slope
from jaxsurv.components.model import Model, shifted
from jaxsurv.core.design import Design
from jaxsurv.families.custom.coordinates import Regressors
from jaxsurv.families.custom.estimator import ModelEstimator
from jaxsurv.families.custom.likelihood import Outcomes, by_row, cumulative_hazard
from jaxsurv.families.custom.marginal import ModelSolution

# Points and reach of the trapezoid rule for each field with random effects, by how many there
# are. Survival can fall like a step in an effect, so the points are close and evenly spaced.
_GRIDS = {1: (161, 8.0), 2: (41, 6.0), 3: (17, 5.0)}


class Subjects(NamedTuple):
    """Rows to predict for, with what is known of their standardised effects.

    Attributes:
        slopes: Derivatives of `mean` in the solution's point.
        averaged: Which effects to integrate out. The other arrays hold zeros for these.
    """

    rows: Regressors
    mean: Float[Array, "rows effects"]
    covariance: Float[Array, "rows effects effects"]
    slopes: Float[Array, "rows effects coordinates"]
    averaged: Bool[Array, "rows effects"]


def log_curves(
    solution: ModelSolution, hazard: bool, subjects: Subjects, times: Array
) -> tuple[Float[Array, "rows times"], Float[Array, "rows times"]]:
    """The log hazard, or else the log cumulative hazard, by row and time, and its variance."""
    safe = jnp.where(times > 0, times, jnp.where(times.max() > 0, times.max(), 1.0))

    def one(subject: Subjects) -> tuple[Array, Array]:
        def curve(moves: Array) -> tuple[Array, Array]:
            move, unknown = jnp.split(moves, [solution.point.size])
            z = subject.mean + subject.slopes @ move + unknown
            value = _log_curve(solution, solution.point + move, subject, z, safe, hazard)
            return value, value

        covariance = jax.scipy.linalg.block_diag(solution.covariance, subject.covariance)
        slopes, value = jax.jacfwd(curve, has_aux=True)(jnp.zeros(len(covariance)))
        return value, ((slopes @ covariance) * slopes).sum(axis=1)

    value, variance = jax.lax.map(one, subjects)
    return jnp.where(times > 0, value, jnp.nan if hazard else -jnp.inf), variance


def cumulative_hazards(estimator: ModelEstimator, design: Design, solution: ModelSolution) -> Array:
    """What each row accumulates while at risk, at the posterior means of its effects."""
    coordinates, point = solution.coordinates, solution.point
    rows, effects = estimator.regressors(design), None
    if solution.effects is not None:
        z = solution.effects.posterior.mean[:, design.groups[-1].code]
        effects = (coordinates.loading(point, rows) * z).sum(axis=1)

    def accumulated(model: Model, row: Outcomes) -> Array:
        ends = jnp.array([0.0 if row.entry is None else row.entry, row.time])
        before, after = jax.vmap(cumulative_hazard, (None, 0, None))(model, ends, row.time)
        return jnp.where(row.counted, after - before, 0.0)

    shifts, outcomes = coordinates.shifts(point, rows, effects), Outcomes.of(design, ())
    return by_row(accumulated, coordinates.split(point)[2], shifts, outcomes)


def _log_curve(
    solution: ModelSolution, point: Array, subject: Subjects, z: Array, times: Array, hazard: bool
) -> Array:
    coordinates = solution.coordinates
    model, row = coordinates.split(point)[2], jax.tree.map(lambda a: a[None], subject.rows)

    def given(effects: Array | None) -> tuple[Array, Array]:
        shifts = coordinates.shifts(point, row, None if effects is None else effects[:, None])
        own = shifted(model, {name: shift[0] for name, shift in shifts.items()})
        value, slope = jax.vmap(jax.value_and_grad(lambda t: own.log_cumulative_hazard(t)))(times)
        return value, value + log_slope(slope)

    if not coordinates.levels:
        return given(None)[hazard]
    loading = coordinates.loading(point, row)[..., 0]
    spread = (loading * subject.averaged) @ loading.T
    factor = jnp.linalg.cholesky(spread + jnp.diag(1e-12 * jnp.diag(spread) + 1e-100))
    points, log_weight = _normal_grid(len(spread))
    log_cumulative, log_hazard = jax.vmap(given)(loading @ z + points @ factor.T)
    cumulative = jnp.exp(jnp.minimum(log_cumulative, 300.0))
    log_alive = log_weight[:, None] - cumulative
    if hazard:  # The mean hazard of the survivors.
        return jax.nn.logsumexp(jax.nn.log_softmax(log_alive, axis=0) + log_hazard, axis=0)
    # Where few have failed, log survival is lost in rounding but their share is not.
    failed = np.exp(log_weight) @ -jnp.expm1(-cumulative)
    return jnp.log(-jnp.where(failed < 0.5, jnp.log1p(-failed), jax.nn.logsumexp(log_alive, 0)))


def _normal_grid(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    count, reach = _GRIDS[dimensions]
    points = np.array([*itertools.product(np.linspace(-reach, reach, count), repeat=dimensions)])
    log_density = -(points**2).sum(axis=1) / 2
    return points, log_density - np.log(np.exp(log_density).sum())
