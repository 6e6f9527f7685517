"""Who is at risk, leaves and fails at each distinct time: all that a life table needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.core.design import Design
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.running import accumulate


class Tally(NamedTuple):
    """Total weights by stratum and time, in NumPy or in JAX.

    Attributes:
        opens: True for each stratum's first row.
        squares: With sampling weights, the sums of their squares at risk and among the events.
    """

    stratum: Int[Array, " rows"]
    time: Float[Array, " rows"]
    opens: Bool[Array, " rows"]
    at_risk: Float[Array, "rows 1"]
    leaving: Float[Array, "rows 1"]
    events: Float[Array, "rows causes"]
    squares: tuple[Array, Array] | None


def padded_tally(design: Design, sets: RiskSets, *, counts: bool) -> Tally:
    """In JAX, which needs fixed shapes: the first of the design's rows at a time has its totals.

    Args:
        counts: Whether a weight is a number of identical rows, rather than a sampling weight.
    """
    weight, failed = design.row_weight[:, None], jax.nn.one_hot(design.cause - 1, design.n_causes)

    def totals(weight: Array) -> tuple[Array, ...]:
        tied = (sets.leads[:, None] * sets.tied(values) for values in (weight, failed * weight))
        return sets.sum(weight), *tied

    stratum = jnp.zeros(len(weight), jnp.int32) if design.strata is None else design.strata.code
    squares: Any = None if counts else totals(weight**2)[::2]
    return Tally._make([stratum, design.time, sets.opens, *totals(weight), squares])


def distinct_tally(design: Design, *, counts: bool) -> Tally:
    """In NumPy, with one row for each time. The design must be sorted, with no delayed entry."""
    rows = np.count_nonzero(design.mask)
    time, cause = np.asarray(design.time)[:rows], np.asarray(design.cause)[:rows]
    weight = np.ones(rows) if design.weight is None else np.asarray(design.weight)[:rows]
    stratum = np.zeros(rows, np.int32) if design.strata is None else design.strata.code[:rows]
    opens = np.append(True, stratum[1:] != stratum[:-1])
    leads = opens | np.append(True, time[1:] != time[:-1])
    first: Any = slice(None) if leads.all() else np.flatnonzero(leads)

    def totals(weight: np.ndarray) -> tuple[np.ndarray, ...]:
        # With the causes along the first axis, NumPy's inner loops run down the rows.
        tied = [
            weight[None],
            (cause == np.arange(1, design.n_causes + 1, dtype=np.int32)[:, None]) * weight,
        ]
        leaving, events = (a if leads.all() else np.add.reduceat(a, first, axis=1) for a in tied)
        return accumulate(leaving.T, np.roll(opens[first], -1), reverse=True), leaving.T, events.T

    squares = None if counts else totals(weight**2)[::2]
    return Tally._make([stratum[first], time[first], opens[first], *totals(weight), squares])
