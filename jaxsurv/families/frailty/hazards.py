"""Curves from a fitted frailty model, with delta-method variances."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxsurv.core.design import Design, Grouping
from jaxsurv.families.frailty import averages
from jaxsurv.families.frailty.averages import Given
from jaxsurv.families.frailty.conditional import log_hazards
from jaxsurv.families.frailty.effects.base import Effects
from jaxsurv.families.frailty.effects.law import LawFrailty
from jaxsurv.families.frailty.estimator import FrailtyDetails
from jaxsurv.families.frailty.solution import FrailtySolution
from jaxsurv.numerics.covariance import delta_variance

# Incidence is summed over this many steps, from this share of the earliest time of interest.
_STEPS, _EARLIEST = 400, 1e-3


class Subjects(NamedTuple):
    """Rows to predict for. There is one predictor, unless each cause has its own effects.

    Attributes:
        x: Covariates on the user's scale.
        unit: Each row's times are multiplied by this.
        effect: The known part of each row's random effects.
        effect_slopes: Its derivatives in the solution's point.
        effect_root: A square root of its posterior covariance.
        averaged: What multiplies each effect that is to be integrated out; zero for the others.
    """

    x: Float[Array, "rows terms"]
    offset: Float[Array, " rows"] | None
    stratum: Int[Array, " rows"] | None
    unit: Float[Array, " rows"]
    effect: Float[Array, "rows predictors"]
    effect_slopes: Float[Array, "rows predictors parameters"]
    effect_root: Float[Array, "rows predictors predictors"]
    averaged: Float[Array, "rows predictors effects"]


def cluster_effects(details: FrailtyDetails) -> tuple[Effects, ...]:
    """The posterior of each level's effects, outermost first, at the estimated parameters."""
    solution = details.solution
    return solution.frailties.effects(solution.parameters, solution.point, details.evidence)


def log_curves(
    solution: FrailtySolution, subjects: Subjects, times: Array
) -> tuple[Float[Array, "rows times 2"], Float[Array, "rows times 2"]]:
    """With one cause: the log cumulative hazard and log hazard, and their variances."""

    def curves(given: Given, vector: Array) -> Array:
        return jnp.stack(_overall(solution, subjects, given, vector), axis=-1)

    value, variance = _with_variance(curves, solution, subjects, times)
    exposed = (times > 0) | solution.baseline.defined_at_zero
    return jnp.where(exposed[:, None], value, jnp.array([-jnp.inf, jnp.nan])), variance


def log_ratios(
    solution: FrailtySolution, pairs: tuple[Subjects, Subjects], times: Array
) -> tuple[Float[Array, "rows times"], Float[Array, "rows times"]]:
    """With one cause: the log of the first row's hazard over the second's, and its variance."""
    subjects = jax.tree.map(lambda *both: jnp.concatenate(both), *pairs)

    def curves(given: Given, vector: Array) -> Array:
        return jnp.subtract(*jnp.split(_overall(solution, subjects, given, vector)[1], 2))

    value, variance = _with_variance(curves, solution, subjects, times)
    return jnp.where((times > 0) | solution.baseline.defined_at_zero, value, jnp.nan), variance


def log_cause_curves(
    solution: FrailtySolution, kind: str, horizon: Array, subjects: Subjects, times: Array
) -> tuple[Float[Array, "rows times causes"], Float[Array, "rows times causes"]]:
    """With several causes: a kind of curve on the log or complementary log-log scale.

    Overall survival has a last axis of length one. `horizon` is the end of follow-up.
    """
    grid, place = times, jnp.arange(times.size)
    if kind in ("incidence", "cumulative_hazard"):
        first = _EARLIEST * jnp.min(times, where=times > 0, initial=horizon)
        grid = jnp.append(times, jnp.geomspace(first, jnp.maximum(times.max(), first), _STEPS))
        grid, place = jnp.sort(grid), jnp.argsort(jnp.argsort(grid))[: times.size]
    exposed = (grid > 0) | solution.baseline.defined_at_zero

    def curves(given: Given, vector: Array) -> Array:
        if solution.frailties.predictors > 1:
            loading = subjects.averaged @ solution.frailties.factor(vector)
            population = averages.over_causes(given, loading, exposed)
        else:
            overall = _multiplied(solution, subjects, vector)
            population = averages.shared_by_causes(given, overall, exposed)
        return jnp.moveaxis(population.linked(kind)[..., place], 0, -1)

    value, variance = _with_variance(curves, solution, subjects, grid)
    return jnp.where(
        exposed[place, None], value, jnp.nan if kind == "hazard" else -jnp.inf
    ), variance


def _with_variance(
    curves: Callable[[Given, Array], Array],
    solution: FrailtySolution,
    subjects: Subjects,
    times: Array,
) -> tuple[Array, Array]:
    """`curves` takes the hazards given further effects, and the frailties' vector."""
    time = subjects.unit[:, None] * times
    x, offset, stratum = (
        None if a is None else jnp.repeat(a, times.size, axis=0) for a in subjects[:3]
    )
    assert x is not None
    strata = None if stratum is None else Grouping(stratum, solution.strata)
    cause, mask = jnp.zeros(time.size, int), jnp.ones(time.size, bool)
    rows = solution.rows(Design(time.ravel(), cause, mask, x, offset=offset, strata=strata))
    shape, size = (solution.causes, *time.shape), solution.point.size

    def function(extended: Array) -> Array:
        parameters = solution.parameters(extended[:size])
        known = subjects.effect + subjects.effect_slopes @ (extended[:size] - solution.point)
        known += subjects.effect_root @ extended[size:]

        def given(more: Array | float) -> tuple[Array, Array]:
            effect = (known + more).T[..., None]
            if solution.accelerated and not isinstance(solution.frailties, LawFrailty):
                both = log_hazards(parameters, rows, jnp.broadcast_to(effect, shape).ravel())
                return both[0].reshape(shape), both[1].reshape(shape)
            value, log_hazard = log_hazards(parameters, rows)
            return value.reshape(shape) + effect, log_hazard.reshape(shape) + effect

        return curves(given, parameters.sd)

    # Further coordinates, of unit variance, carry the posterior uncertainty of the effects.
    count = solution.frailties.predictors
    covariance = block_diag(solution.covariance, jnp.eye(count))
    return delta_variance(function, jnp.pad(solution.point, (0, count)), covariance)


def _overall(
    solution: FrailtySolution, subjects: Subjects, given: Given, vector: Array
) -> tuple[Array, Array]:
    if solution.accelerated and not isinstance(solution.frailties, LawFrailty) and vector.size:
        return averages.over_log_time(given, _variance(solution, subjects, vector))
    (value,), (log_hazard,) = given(0.0)
    value, log_mean_frailty = _multiplied(solution, subjects, vector)(value)
    return value, log_hazard + log_mean_frailty


def _multiplied(solution: FrailtySolution, subjects: Subjects, vector: Array) -> averages.Overall:
    """The average over a frailty that multiplies the whole hazard."""
    frailties = solution.frailties
    if not frailties.sizes:
        return lambda value: (value, jnp.zeros_like(value))
    if isinstance(frailties, LawFrailty):
        law, where = frailties.law.with_vector(vector), subjects.averaged[:, 0] != 0
        return lambda value: averages.over_law(value, law, where)
    return lambda value: averages.over_lognormal(value, _variance(solution, subjects, vector))


def _variance(
    solution: FrailtySolution, subjects: Subjects, vector: Array
) -> Float[Array, "rows 1"]:
    return jnp.sum((subjects.averaged @ solution.frailties.factor(vector)) ** 2, axis=-1)
