"""The marginal accelerated failure time model, by smoothed ranks."""

from typing import Any

import numpy as np

from jaxsurv.core.errors import DataError, check_choice, check_count
from jaxsurv.core.estimate import Estimate, Status
from jaxsurv.core.runtime import compiled
from jaxsurv.data.prepare import prepare
from jaxsurv.data.supports import Supports
from jaxsurv.families.aft.estimator import RankEstimator
from jaxsurv.families.aft.job import MOST_RESAMPLES, AftJob, check_rows, check_smoothing
from jaxsurv.families.aft.report import AftRankFit
from jaxsurv.fitting.job import Job, model

# Without ties the ratio is within a few hundredths of one.
_TOLERATED_RATIO = 1.15

_widely_smoothed_errors = compiled(RankEstimator.widely_smoothed_errors)


class _RankJob(AftJob[AftRankFit]):
    estimator: RankEstimator

    def warnings(self, estimate: Estimate) -> list[str]:
        """Whether rounded times have shrunk the sandwich."""
        design, names = self.data.design, self.data.coding.x.names
        times = np.asarray(design.time)[np.asarray(design.event)]
        is_rounded = len(times) >= 2 * len(np.unique(times))
        is_sandwich = estimate.status == Status.CONVERGED and not self.estimator.resamples
        if not (names and is_rounded and is_sandwich) or estimate.details.abandoned:
            return []
        wide = _widely_smoothed_errors(self.estimator, design, estimate)
        ratios = wide / np.sqrt(np.diag(estimate.covariance))
        worst = int(ratios.argmax())
        if not ratios[worst] > _TOLERATED_RATIO:
            return []
        return [
            f"Tied times may have made the standard errors too small: with wider smoothing, that "
            f"of {names[worst]!r} is {ratios[worst]:.2f} times as large. Compare them with "
            "variance='resampling'."
        ]


@model
def aft_rank(
    formula: str,
    data: Any,
    *,
    cluster: Any = None,
    weights: Any = None,
    smoothing: Any = "iterated",
    rank_weights: str = "gehan",
    variance: str = "sandwich",
    resamples: int | None = None,
    seed: int = 0,
    max_iterations: int = 300,
    missing: str = "drop",
) -> Job[AftRankFit]:
    """Linear regression of log time with an unspecified error law (Johnson 2013, Chapter 2).

        log T = x'beta + error

    exp(beta) is a time ratio, so a positive coefficient lengthens survival. The time taken grows
    with events times rows; the memory grows with the rows alone.

    Args:
        formula: Such as "Surv(time, status) ~ treat + age". It may have offset() and cluster().
        data: A pandas or polars frame, an Arrow table, a dict of arrays or a file path.
        cluster: A column, or a label per row. Errors may be dependent within a cluster.
        weights: A column, or a number per row. Without clusters, whole numbers count identical
            subjects; any other weights are sampling weights.
        smoothing: "iterated" matches the smoothing to the estimate's own covariance, and is free
            of units. "identity" is the estimator of R's aftgee, and depends on the covariates'
            units. "range" is the identity for covariates divided by their ranges. Or a matrix, on
            the scale of the covariance times the number of clusters.
        rank_weights: "gehan", or "logrank", which is more efficient when hazards are proportional.
        variance: "martingale" is the thesis's sandwich, and "projection" that of the smoothed
            equations themselves; "sandwich" takes the first for iterated smoothing and the second
            otherwise. "resampling" refits with a random multiplier for each cluster.
        resamples: How many such refits; 500 by default.
        seed: For the multipliers.
        max_iterations: Limit on passes over the pairs.
        missing: "drop" leaves out incomplete rows with a warning; "raise" refuses them.
    """
    check_choice("rank_weights", rank_weights, ("gehan", "logrank"))
    check_choice("variance", variance, ("sandwich", "martingale", "projection", "resampling"))
    max_iterations = check_count("max_iterations", max_iterations, 1, 1_000_000)
    count = 0
    if variance == "resampling":
        count = check_count("resamples", 500 if resamples is None else resamples, 2, MOST_RESAMPLES)
    elif resamples is not None:
        raise DataError("resamples= goes with variance='resampling'.")

    supports = Supports("aft_rank", offset=True, cluster=True)
    prepared = prepare(
        formula, data, supports, weights=weights, cluster=cluster, seed=seed, missing=missing
    )
    check_rows(prepared)
    smoothing = check_smoothing(smoothing, prepared)
    if variance in ("sandwich", "resampling"):
        is_iterated = isinstance(smoothing, str) and smoothing == "iterated"
        variance = "martingale" if is_iterated else "projection"
    estimator = RankEstimator(count, smoothing, rank_weights, variance, max_iterations)
    return _RankJob(prepared, estimator, AftRankFit)
