"""Derivatives of the rows' hazards, which carry the integrals' derivatives to the parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.components.spline import Spline
from jaxsurv.likelihoods.conditional import Parameters, Rows, row_hazards
from jaxsurv.numerics.derivatives import expand, gram, over_row_blocks


class RowDerivatives(NamedTuple):
    """The results of `row_hazards`, with the events' log hazards summed, and their derivatives.

    Attributes:
        linearised: Given a weight for each row, the score and information of
            events + weight @ cumulative.
    """

    events: Float[Array, ""]
    cumulative: Float[Array, " rows"]
    d_cumulative: Float[Array, "rows parameters"]
    d_sd: Float[Array, "levels parameters"]
    linearised: Callable[[Array], tuple[Array, Array]]


def by_autodiff(unpack: Callable[[Array], Parameters], point: Array, rows: Rows) -> RowDerivatives:
    """In `point`, for any baseline and any kind of row."""

    def through_rows(at: Array) -> tuple:
        parameters = unpack(at)
        log_hazard, cumulative = row_hazards(parameters, rows)
        return (cumulative, parameters.sd), (log_hazard.sum(), cumulative)

    def of_block(by_row: tuple[Rows, Array], _: None) -> tuple[Array, Array]:
        def total(at: Array) -> Array:
            log_hazard, cumulative = row_hazards(unpack(at), by_row[0])
            return jnp.sum(log_hazard + by_row[1] * cumulative)

        return expand(total, point, by_row[1].size)[1:]

    def linearised(weight: Array) -> tuple[Array, Array]:
        return over_row_blocks(of_block, (rows.ungrouped(), weight), None)

    (d_cumulative, d_sd), (events, cumulative) = jax.jacfwd(through_rows, has_aux=True)(point)
    return RowDerivatives(events, cumulative, d_cumulative, d_sd, linearised)


def is_log_linear(parameters: Parameters, rows: Rows) -> bool:
    """Whether the log of each row's hazard over its time at risk is linear in `coefficients`."""
    is_plain = rows.entry is None and rows.varying is None and not rows.accelerated
    return is_plain and type(parameters.baseline) is Spline


def coefficients(parameters: Parameters) -> Array:
    """Those of the spline and the covariates, then the standard deviations."""
    return jnp.concatenate([parameters.baseline.vector(), parameters.beta, parameters.sd])


def log_linear(parameters: Parameters, rows: Rows) -> RowDerivatives:
    """In `coefficients`, in closed form, as for a Poisson regression."""
    log_hazard, cumulative = row_hazards(parameters, rows)
    (basis, slope, _), levels = rows.table, parameters.sd.size
    columns = jnp.pad(jnp.hstack([basis, rows.x]), ((0, 0), (0, levels)))
    size, events = columns.shape[1], rows.weighted(rows.event * 1.0)
    others = (0, size - basis.shape[1])

    # An event's log hazard also holds the log of the spline's slope.
    rise = slope @ parameters.baseline.vector()
    per_rise = jnp.where(rise > 0, 1 / rise, 0.0)

    def of_block(by_row: tuple[Array, ...], _: None) -> tuple[Array, Array]:
        columns, slope, events, expected, per_rise = by_row
        score = (events + expected) @ columns + jnp.pad((events * per_rise) @ slope, others)
        bend = jnp.pad(gram(slope, events * per_rise**2), others)
        return score, bend - gram(columns, expected)

    def linearised(weight: Array) -> tuple[Array, Array]:
        by_row = columns, slope, events, weight * cumulative, per_rise
        return over_row_blocks(of_block, by_row, None)

    d_cumulative, d_sd = cumulative[:, None] * columns, jnp.eye(size)[size - levels :]
    return RowDerivatives(log_hazard.sum(), cumulative, d_cumulative, d_sd, linearised)
