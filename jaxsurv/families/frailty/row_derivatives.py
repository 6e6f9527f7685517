"""Derivatives of the rows' hazards, which carry the integrals' derivatives to the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.components.baseline import Baseline
from jaxsurv.components.parametric import Weibull
from jaxsurv.components.spline import Spline
from jaxsurv.families.frailty.conditional import Parameters, Rows, row_hazards
from jaxsurv.numerics.derivatives import expand, gram, over_row_blocks


class RowDerivatives(NamedTuple):
    """The results of `row_hazards`, with the events' log hazards summed, and their derivatives.

    Attributes:
        d_totals: The slopes of each innermost cluster's sum of `cumulative`.
        linearised: Given a weight for each row, the score and information of
            events + weight @ cumulative.
    """

    events: Float[Array, ""]
    cumulative: Float[Array, " rows"]
    d_totals: Float[Array, "clusters parameters"]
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
    return RowDerivatives(events, cumulative, _totals(rows, d_cumulative), d_sd, linearised)


def is_log_linear(parameters: Parameters, rows: Rows) -> bool:
    """Whether the log of each row's hazard over its time at risk is linear in `coefficients`."""
    is_plain = rows.entry is None and rows.varying is None and not rows.accelerated
    return is_plain and type(parameters.baseline) in (Spline, Weibull)


def coefficients(parameters: Parameters) -> Array:
    """Those of the baseline's basis and the covariates, then the standard deviations."""
    baseline = parameters.baseline
    if isinstance(baseline, Weibull):
        of_baseline = jnp.stack([baseline.level, jnp.exp(baseline.log_shape)])
    else:
        of_baseline = baseline.vector()
    return jnp.concatenate([of_baseline, parameters.beta, parameters.sd])


def log_linear(parameters: Parameters, rows: Rows) -> RowDerivatives:
    """In `coefficients`, in closed form, as for a Poisson regression."""
    log_hazard, cumulative = row_hazards(parameters, rows)
    basis, levels = _basis(parameters.baseline, rows.table)[0], parameters.sd.size
    columns, events = jnp.hstack([basis, rows.x]), rows.weighted(rows.event * 1.0)
    size, others = columns.shape[1] + levels, (0, rows.x.shape[1])

    def of_block(by_row: tuple[Array, ...], _: None) -> tuple[Array, Array]:
        columns, table, events, expected = by_row
        # An event's log hazard also holds the log of the baseline's slope.
        slope = _basis(parameters.baseline, table)[1]
        rise = slope @ coefficients(parameters)[: slope.shape[1]]
        per_rise = jnp.where(rise > 0, 1 / rise, 0.0)
        score = (events + expected) @ columns + jnp.pad((events * per_rise) @ slope, others)
        curvature = jnp.pad(gram(slope, events * per_rise**2), others)
        return score, curvature - gram(columns, expected)

    def linearised(weight: Array) -> tuple[Array, Array]:
        by_row = columns, rows.table, events, weight * cumulative
        score, information = over_row_blocks(of_block, by_row, None)
        return jnp.pad(score, (0, levels)), jnp.pad(information, (0, levels))

    d_totals = jnp.pad(_totals(rows, cumulative[:, None] * columns), ((0, 0), (0, levels)))
    d_sd = jnp.eye(size)[size - levels :]
    return RowDerivatives(log_hazard.sum(), cumulative, d_totals, d_sd, linearised)


def _totals(rows: Rows, values: Array) -> Array:
    assert rows.clusters is not None
    return rows.clusters.sum(values)


def _basis(baseline: Baseline, table: Any) -> tuple[Array, Array]:
    """The columns whose combination is log H0, and their slopes. A Weibull's is a straight line."""
    if not isinstance(baseline, Weibull):
        return table[:2]
    basis = jnp.stack([jnp.ones_like(table), table - baseline.pivot], axis=1)
    return basis, jnp.broadcast_to(jnp.arange(2.0), basis.shape)
