"""Sort rows by stratum and time. Ties keep the order in which they came."""

from typing import Any

import numpy as np

from jaxsurv.core.design import Design
from jaxsurv.data.formula.values import namespace


def row_order(design: Design, by_time: Any = None) -> Any:
    """The order that sorts an unpadded design, given its `time_order` if that is known."""
    xp, strata = namespace(design.time), design.strata
    order = time_order(design.time) if by_time is None else by_time
    if strata is None:
        return order
    code = xp.asarray(strata.code).astype(np.min_scalar_type(strata.size))  # Short codes sort fast.
    return order[xp.argsort(code[order], stable=True)]


def time_order(time: Any) -> Any:
    """A stable argsort of non-negative times, in half the time of NumPy's unstable one.

    Their bits ascend with them, so a plain sort can carry each row's number in the lowest bits.
    """
    if (xp := namespace(time)) is not np:
        return xp.argsort(time)
    low = (1 << len(time).bit_length()) - 1
    order = np.add(time, 0.0, dtype=float).view(np.int64)  # Adding zero turns -0 into 0.
    order &= ~low
    order |= np.arange(len(time))
    order.sort()
    is_close = ((order[1:] ^ order[:-1]) <= low).nonzero()[0]
    order &= low
    if (time[order[is_close]] <= time[order[is_close + 1]]).all():
        return order
    return order[np.argsort(time[order], kind="stable")]  # Some differ in those bits alone.


def merged_times(time: Any, entry: Any, tolerance: float) -> tuple[Any, Any]:
    """As `Response.with_near_ties_merged`, in fixed shapes, so that the times may be traced."""
    xp = namespace(time, entry)
    ordered = xp.sort(time if entry is None else xp.append(time, entry))
    steps = xp.diff(ordered, prepend=-np.inf)
    unit = xp.minimum(xp.mean(abs(ordered), where=steps > 0), ordered[-1] - ordered[0])
    gap = xp.maximum(tolerance * unit, 4 * np.finfo(float).eps * abs(ordered).max())
    first = steps > gap * (tolerance > 0)
    if entry is not None:  # A stop that would merge with its own start begins a new run instead.
        run = xp.cumsum(first)
        stop, start = (run[xp.searchsorted(ordered, ends)] for ends in (time, entry))
        apart = xp.sort(xp.append(xp.where((stop == start) & (entry < time), time, np.inf), np.inf))
        first |= (steps > 0) & (apart[xp.searchsorted(apart, ordered)] == ordered)
    run = xp.cumsum(first)
    merged = ordered[xp.searchsorted(run, run)]
    start = None if entry is None else merged[xp.searchsorted(ordered, entry)]
    return merged[xp.searchsorted(ordered, time)], start
