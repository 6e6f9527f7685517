"""Who is at risk, leaves and fails at each distinct time: all that a life table needs."""

import operator
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.core.design import Design
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.running import accumulate, changes


class Tally(NamedTuple):
    """Total weights by stratum and time, in NumPy or in JAX.

    Attributes:
        opens: True for each stratum's first row.
        at_risk: Positive, even in a row where nobody is at risk.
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
    at_risk, *tied = totals(weight)
    return Tally._make([stratum, design.time, sets.opens, at_risk + (at_risk <= 0), *tied, squares])


def distinct_tally(design: Design, *, counts: bool) -> Tally:
    """In NumPy, with one row for each time. The design must be sorted, with no delayed entry."""
    rows = int(np.count_nonzero(design.mask))
    time, cause = np.asarray(design.time)[:rows], np.asarray(design.cause)[:rows]
    stratum = np.zeros(rows, np.int32) if design.strata is None else design.strata.code[:rows]
    opens = changes(stratum)
    leads = opens | changes(time)
    first = None if leads.all() else leads.nonzero()[0]
    if first is not None:
        stratum, time, opens = stratum[first], time[first], opens[first]
    # With the causes along the first axis, NumPy's inner loops run down the rows.
    failed = cause == np.arange(1, design.n_causes + 1, dtype=np.int32)[:, None]

    def tied(values: np.ndarray) -> np.ndarray:
        values = values.astype(float, copy=False)
        return (values if first is None else np.add.reduceat(values, first, axis=1)).T

    def totals(weight: np.ndarray) -> tuple[np.ndarray, ...]:
        leaving = tied(weight[None])
        return accumulate(leaving, np.roll(opens, -1), reverse=True), leaving, tied(failed * weight)

    if design.weight is None and counts:
        counted = (
            _rows_left(opens, first, rows),
            tied(np.broadcast_to(1.0, (1, rows))),
            tied(failed),
        )
        return Tally._make([stratum, time, opens, *counted, None])
    weight = np.ones(rows) if design.weight is None else np.asarray(design.weight)[:rows]
    squares = None if counts else totals(weight**2)[::2]
    return Tally._make([stratum, time, opens, *totals(weight), squares])


def over_causes(by_cause: Array) -> Array:
    """The sum of the columns. Both libraries are slow to sum along so short an axis."""
    return reduce(operator.add, (by_cause[:, k : k + 1] for k in range(by_cause.shape[1])))


def _rows_left(opens: np.ndarray, first: np.ndarray | None, rows: int) -> np.ndarray:
    """The number at risk: the rows from each time's `first` to the end of its stratum."""
    left = np.arange(rows, 0, -1.0) if first is None else np.subtract(rows, first, dtype=float)
    for start, end in pairwise(opens.nonzero()[0]):
        left[start:end] -= left[end]
    return left[:, None]
