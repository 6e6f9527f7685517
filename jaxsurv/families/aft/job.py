"""Checks that both accelerated failure time models make, and how a long fit shows its progress."""

from collections.abc import Collection
from contextlib import nullcontext
from functools import partial
from itertools import pairwise
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.core.batch import in_parallel, run_replicates, workers
from jaxsurv.core.design import Design
from jaxsurv.core.effort import preferring
from jaxsurv.core.errors import DataError, check_choice, listing
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.runtime import compiled
from jaxsurv.data.prepare import Prepared
from jaxsurv.families.aft.rows import RankRows
from jaxsurv.families.aft.search import Resamples, RoundsEstimator, multipliers
from jaxsurv.fitting.job import F, Job
from jaxsurv.reporting.progress import progress_bar

MOST_PAIRS, MOST_TERMS, MOST_RESAMPLES = 10**11, 200, 100_000

# With this many pairs over all resamples, a fit takes some seconds.
_LONG = 3 * 10**7
_USUAL_ROUNDS = 8

# From this many, a quickly compiled program loses more time in running than it saved.
_WORTH_COMPILING = 10**7


class AftJob(Job[F]):
    """A short fit runs to its end in one call. A long one goes by rounds, so it can be stopped."""

    estimator: RoundsEstimator

    def estimate(self) -> Estimate:
        work = _pairs(self.data) * (1 + self.estimator.resamples)
        with preferring(quick=False) if work >= _WORTH_COMPILING else nullcontext():
            if work >= _LONG:
                return self._by_rounds()
            return self._on_every_core() if self.estimator.resamples else super().estimate()

    def _by_rounds(self) -> Estimate:
        estimator, design = self.estimator, self.data.design
        rows, search = _begin(estimator, design)
        with progress_bar("Fitting", _USUAL_ROUNDS) as advance:
            left = _USUAL_ROUNDS
            while not search.done:
                search = _advance(estimator, rows, search)
                # The number of rounds is not known, so the last step waits for the end.
                steps = left if search.done else min(left - 1, 1)
                advance(steps)
                left -= steps
        draws = None
        if estimator.resamples:
            with progress_bar("Resampling", estimator.resamples) as advance:
                resample = _Resample(estimator, design, rows, search)
                draws = run_replicates(resample, estimator.resamples, advance)
        return _finish(estimator, rows, search, draws)

    def _on_every_core(self) -> Estimate:
        """Each core repeats the fit, and then takes its share of the resamples."""
        estimator, design = self.estimator, self.data.design

        def share(first: int, stop: int, _: Any = None) -> tuple[RankRows, Any, Resamples]:
            return _with_draws(estimator, design, np.asarray(first), np.asarray(stop))

        rows, search, draws = share(0, 0)  # Threads would each compile it, if they met it first.
        ends = np.linspace(0, estimator.resamples, len(workers()) + 1).astype(int).tolist()
        for *_, draws_of_core in in_parallel(partial(share, *pair) for pair in pairwise(ends)):
            draws = Resamples(
                draws.values + draws_of_core.values, draws.converged | draws_of_core.converged
            )
        return _finish(estimator, rows, search, draws)


class _Resample(eqx.Module):
    estimator: RoundsEstimator
    design: Design
    rows: RankRows
    fitted: Any

    def __call__(self, number: Array) -> Resamples:
        multiplier = multipliers(self.rows, self.design, number)
        return self.estimator.resample(self.rows, self.fitted, multiplier)


@compiled
def _begin(estimator: RoundsEstimator, design: Design) -> tuple[RankRows, Any]:
    return estimator.begin(design)


@compiled
def _advance(estimator: RoundsEstimator, rows: RankRows, search: Any) -> Any:
    return estimator.advance(rows, search)


@compiled
def _with_draws(estimator: RoundsEstimator, design: Design, first: Array, stop: Array) -> tuple:
    return estimator.with_draws(design, first, stop)


@compiled
def _finish(
    estimator: RoundsEstimator, rows: RankRows, search: Any, draws: Resamples | None
) -> Estimate:
    return estimator.finish(rows, search, draws)


def check_rows(data: Prepared) -> None:
    """Refuse events that have no log time, and more work than is sensible."""
    design, terms = data.design, len(data.coding.x.names)
    if (at_zero := np.asarray(design.event) & (design.time == 0)).any():
        raise DataError(
            f"This model is for log time, so it cannot have an event at time 0, as in "
            f"{data.at(at_zero)}. Correct those times, or leave the rows out."
        )
    if terms > MOST_TERMS:
        raise DataError(f"The formula has {terms:,} columns; this model's limit is {MOST_TERMS}.")
    if _pairs(data) > MOST_PAIRS:
        raise DataError(
            f"Rank estimation sets every event against every row, which makes {_pairs(data):,} "
            f"pairs here; the limit is {MOST_PAIRS:,}. Fit a sample of the rows, or use js.frailty."
        )


def check_smoothing(smoothing: Any, data: Prepared) -> Any:
    """A rule's name, or a positive definite matrix with a row for each coefficient."""
    if isinstance(smoothing, str):
        check_choice("smoothing", smoothing, ("iterated", "identity", "range"))
        return smoothing
    names = data.coding.x.names
    if isinstance(smoothing, pd.DataFrame) and _same(smoothing.index, smoothing.columns, names):
        smoothing = smoothing.loc[list(names), list(names)]
    try:
        matrix = np.array(smoothing, float, ndmin=2)
        is_valid = (
            matrix.shape == (len(names),) * 2 and np.isfinite(np.linalg.cholesky(matrix)).all()
        )
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid or not np.allclose(matrix, matrix.T, rtol=1e-6, atol=0):
        raise DataError(
            "smoothing must be 'iterated', 'identity', 'range', or a symmetric positive definite "
            f"matrix with a row for each of {listing(names)}."
        )
    return matrix


def _same(*groups: Collection) -> bool:
    return len({frozenset(group) for group in groups}) == 1


def _pairs(data: Prepared) -> int:
    return sum(data.sample.events) * data.sample.rows if data.coding.x.names else 0
