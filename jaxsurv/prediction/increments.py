"""A step baseline in NumPy: one entry for each jump, and the stretches of it that are needed."""

import math
from typing import Any

import jax
import numpy as np
from scipy.sparse import csr_array

from jaxsurv.estimation.increments import Increments


def compact(steps: Any) -> Increments:
    """`Increments` by row, as NumPy arrays with one entry for each stratum and time of a jump."""
    kept = np.flatnonzero(steps.hazard.any(axis=1))
    time, stratum = (np.diff(column[kept], prepend=-1) != 0 for column in steps[:2])
    return _added_up(steps, kept, time | stratum)


def of_stratum(steps: Any, stratum: int, end: float = np.inf) -> Any:
    """One stratum's steps, up to the time `end`."""
    first, last = np.searchsorted(steps.stratum, [stratum, stratum + 1])
    last = first + np.searchsorted(steps.time[first:last], end, side="right")
    return jax.tree.map(lambda a: a[first:last], steps)


def merged(steps: Any, times: np.ndarray) -> Any:
    """One stratum's steps, with those between each two of `times` made one.

    The errors of their running totals are unchanged, though the steps are left uncorrelated.
    """
    stretch = np.unique(times).searchsorted(steps.time)
    if steps.carry is not None:
        within = steps.carry * (np.cumsum(steps.trail, axis=0) - steps.trail)[:, None]
        steps = steps._replace(noise=steps.noise + within + within.mT, carry=None, trail=None)
    steps = _added_up(steps, np.arange(stretch.size), np.diff(stretch, prepend=-1) != 0)
    if steps.loadings is None:
        return steps
    totals = np.cumsum(steps.loadings, axis=0)
    noise = steps.noise + np.diff(totals @ totals.mT, axis=0, prepend=0.0)
    return steps._replace(noise=noise, loadings=None)


def coarsened(steps: Any, times: np.ndarray, most: int) -> tuple[Any, np.ndarray]:
    """One stratum's steps in about `most` runs, none across any of `times`, and where each ends.

    A run stands at the mean time of its hazard. Unlike `merged`, it stays correlated with others.
    """
    count, stretch = len(steps.time), np.unique(times).searchsorted(steps.time)
    if count <= most:
        return steps, steps.time
    pooled = steps.hazard.sum(axis=1)
    # Early jumps are many and late ones large, so runs are limited both in length and in hazard.
    progress = np.arange(count) / count + np.cumsum(pooled) / (pooled.sum() or 1.0)
    begins = np.diff(stretch + np.floor(progress * most / 2), prepend=-1) != 0
    firsts = np.flatnonzero(begins)
    if steps.carry is not None:
        earlier = np.cumsum(steps.trail, axis=0) - steps.trail
        within = steps.carry * (earlier - earlier[firsts][np.cumsum(begins) - 1])[:, None]
        steps = steps._replace(noise=steps.noise + within + within.mT)
    runs, ends = _added_up(steps, np.arange(count), begins), steps.time[np.roll(begins, -1)]
    moment = np.add.reduceat(pooled * steps.time, firsts)
    middle = moment / np.maximum(runs.hazard.sum(axis=1), 1e-300)
    return runs._replace(time=np.clip(middle, runs.time, ends)), ends


def _added_up(steps: Any, kept: np.ndarray, begins: np.ndarray) -> Any:
    """One step for each run of the `kept` ones, given which of them begin a run."""
    if begins.all():
        return jax.tree.map(lambda values: np.take(values, kept, axis=0), steps)
    edges, leads = np.append(begins.nonzero()[0], kept.size), kept[begins]
    runs = csr_array((np.ones(kept.size), kept, edges), (leads.size, steps.time.size))

    def summed(values: np.ndarray) -> np.ndarray:
        flat = values.reshape(len(values), math.prod(values.shape[1:]))
        return (runs @ flat).reshape(leads.size, *values.shape[1:])

    return Increments(steps.time[leads], steps.stratum[leads], *jax.tree.map(summed, steps[2:]))
