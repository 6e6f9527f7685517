"""What a frailty model gives row by row or unit by unit: residuals, weights and new outcomes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.core.design import Design
from jaxsurv.families.frailty.conditional import Rows, log_hazards
from jaxsurv.families.frailty.likelihood import contributions
from jaxsurv.families.frailty.solution import FrailtySolution
from jaxsurv.numerics.inversion import draw_times


def martingale_residuals(
    solution: FrailtySolution, design: Design, truncated: bool
) -> Float[Array, "rows causes"]:
    """Events less expected events, with each frailty at its posterior mean.

    That is the score for a multiplier of the row's own hazard, which defines it for intervals,
    truncation and any kind of random effect too.
    """
    rows = solution.rows(design, truncated=truncated)

    def loglik(boost: Array) -> Array:
        return contributions(solution, _with(rows, boost=boost), solution.point).sum()

    score = jax.grad(loglik)(jnp.zeros(len(rows.x))).reshape(solution.causes, -1)
    return (score / jnp.where(design.mask, design.row_weight, 1.0)).T


def multiplied(rows: Rows, design: Design, multiplier: Array) -> Rows:
    """`rows` with a multiplier for each unit, from one for each of the design's rows."""
    multiplier = jnp.where(design.mask, multiplier, 0.0)
    if not design.groups:
        return _with(rows, multiplier=jnp.tile(multiplier, design.n_causes))
    outer = design.groups[0]
    return _with(rows, multiplier=jnp.zeros(outer.size).at[outer.code].max(multiplier))


def simulate(solution: FrailtySolution, design: Design, key: Array) -> tuple[Array, Array]:
    """The first of each row's failure times from the causes' hazards, and its cause."""
    effect_key, time_key = jax.random.split(key)
    parameters, causes = solution.parameters(solution.point), solution.causes
    design = replace(design, entry=None, upper=None)
    drawn = solution.frailties.with_draws(effect_key, parameters.sd, solution.rows(design))

    def log_cumulative_hazard(time: Array) -> Array:
        times = solution.times(drawn, design, time, time > 0)
        return log_hazards(parameters, drawn, times=times)[0]

    times = draw_times(log_cumulative_hazard, time_key, (len(drawn.x),)).reshape(causes, -1)
    return times.min(axis=0), 1 + times.argmin(axis=0).astype(jnp.int32)


def _with(rows: Rows, **fields: Array) -> Rows:
    selection = rows.selection and replace(rows.selection, **fields)  # type: ignore[arg-type]
    return replace(rows, selection=selection, **fields)  # type: ignore[arg-type]
