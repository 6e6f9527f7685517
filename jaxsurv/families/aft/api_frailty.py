"""The accelerated failure time model with a shared frailty, by the smoothed EM algorithm."""

from numbers import Real
from typing import Any

import numpy as np

from jaxsurv.components.frailty_law import FrailtyLaw
from jaxsurv.components.laws import LAWS, Gamma, InverseGaussian, PositiveStable, SpreadLaw
from jaxsurv.core.errors import DataError, check_choice, check_count
from jaxsurv.data.padding import bucket
from jaxsurv.data.prepare import Prepared, prepare
from jaxsurv.data.supports import Supports
from jaxsurv.families.aft.frailty_updates import STARTS
from jaxsurv.families.aft.job import MOST_RESAMPLES, AftJob, check_rows, check_smoothing
from jaxsurv.families.aft.report import AftFrailtyFit
from jaxsurv.families.aft.smoothed_em import AftFrailtyEstimator
from jaxsurv.fitting.job import Job, model
from jaxsurv.fitting.own_parts import adopted

_MOST_VARIANCE = 1000.0


@model
def aft_frailty(
    formula: str,
    data: Any,
    *,
    distribution: str | FrailtyLaw = "gamma",
    smoothing: Any = "range",
    update: str = "marginal",
    start: str | float | None = None,
    variance_range: tuple[float, float] | None = None,
    resamples: int = 200,
    seed: int = 0,
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
    missing: str = "drop",
) -> Job[AftFrailtyFit]:
    """Regression of log time with a frailty on the errors' hazard (Johnson 2013, Chapter 3).

        log T = x'beta + error,    hazard of the error given the cluster's frailty W = W h0(error)

    h0 is unspecified. exp(beta) is a time ratio, both within a cluster and over all of them.

    Args:
        formula: With one random intercept, such as "Surv(time, status) ~ rx + (1 | litter)".
        data: A pandas or polars frame, an Arrow table, a dict of arrays or a file path.
        distribution: "gamma", "inverse-gaussian", "lognormal", or a `js.FrailtyLaw` with a mean.
        smoothing: "range" is the identity matrix for covariates divided by their ranges: free of
            units, and the thesis's "identity" when all are indicators. "iterated" takes the
            matrix that `aft_rank` settles on. Or a matrix, as for `aft_rank`.
        update: "marginal" maximises the law's marginal likelihood in each round. "em" is the
            thesis's step and stopping rule, for gamma and inverse Gaussian frailties; it reaches
            the same point in many more rounds.
        start: The first frailty variance, or a moment estimator of it: "gmm", "mm1", "mm2" or
            "pl". By default "gmm" with the "em" update of a gamma law, "mm1" with that of an
            inverse Gaussian, and otherwise the law's own start.
        variance_range: Bounds on the variance of a built-in law; (0, 1000) by default.
        resamples: Refits of the weighted bootstrap, which gives the standard errors. Zero skips it.
        seed: For the bootstrap's weights.
        tolerance: The largest change in a round at which to stop.
        max_iterations: Limit on rounds: by default 200, or 5,000 with the "em" update.
        missing: "drop" leaves out incomplete rows with a warning; "raise" refuses them.
    """
    check_choice("update", update, ("marginal", "em"))
    if check_count("resamples", resamples, 0, MOST_RESAMPLES) == 1:
        raise DataError("resamples must be 0, for no standard errors, or at least 2.")
    if not isinstance(tolerance, Real) or not 0 < float(tolerance) < 1:
        raise DataError(f"tolerance must be between 0 and 1, not {tolerance!r}.")
    if max_iterations is None:
        max_iterations = 5000 if update == "em" else 200
    law, start = _started_law(_law(distribution), start, update)
    bounds = _variance_range(variance_range, law)

    prepared = prepare(
        formula, data, Supports("aft_frailty", offset=True, random=1), seed=seed, missing=missing
    )
    if not prepared.coding.random:
        raise DataError(
            "aft_frailty needs the clusters as a random term, such as (1 | id). For independent "
            "rows, use js.aft_rank."
        )
    check_rows(prepared)
    estimator = AftFrailtyEstimator(
        resamples=int(resamples),
        law=law,
        variance_range=bounds,
        tolerance=np.array(tolerance, float),
        smoothing=check_smoothing(smoothing, prepared),
        update=update,
        start=start,
        max_iterations=check_count("max_iterations", max_iterations, 1, 1_000_000),
        most=_event_bound(law, prepared),
    )
    return AftJob(prepared, estimator, AftFrailtyFit)


def _law(distribution: Any) -> FrailtyLaw:
    if not isinstance(distribution, FrailtyLaw):
        check_choice("distribution", distribution, LAWS)
        distribution = LAWS[distribution]()
    if isinstance(distribution, PositiveStable):
        raise DataError(
            "aft_frailty weights rows by their expected frailties, and a positive stable law has "
            "no mean. Choose 'gamma', 'inverse-gaussian' or 'lognormal'."
        )
    return adopted(distribution)


def _started_law(law: FrailtyLaw, start: Any, update: str) -> tuple[FrailtyLaw, str | None]:
    if update == "em" and not isinstance(law, Gamma | InverseGaussian):
        raise DataError("update='em' is for 'gamma' and 'inverse-gaussian'; use 'marginal'.")
    if start is None:
        return law, None if update != "em" else "gmm" if isinstance(law, Gamma) else "mm1"
    if not isinstance(law, SpreadLaw):
        raise DataError("Your own law starts from the values of its fields; leave out start=.")
    if isinstance(start, Real) and not isinstance(start, bool):
        if not 0 < float(start) <= _MOST_VARIANCE:
            raise DataError(f"start must be a variance above 0 and up to 1000, not {start!r}.")
        sd: Any = np.sqrt([float(start)])
        return law.with_vector(sd), None
    check_choice("start", start, STARTS)
    if start in ("gmm", "pl") and not isinstance(law, Gamma):
        raise DataError(f"start={start!r} holds for a gamma frailty only; use 'mm1' or 'mm2'.")
    return law, start


def _variance_range(given: Any, law: FrailtyLaw) -> np.ndarray:
    if given is None:
        return np.array([0.0, _MOST_VARIANCE])
    if not isinstance(law, SpreadLaw):
        raise DataError("variance_range is for the built-in laws; bound your own in its formula.")
    is_pair = np.shape(given) == (2,) and all(isinstance(end, Real) for end in given)
    if not is_pair or not (0 <= given[0] <= given[1] and given[0] < np.inf and given[1] > 0):
        raise DataError(f"variance_range must be a pair such as (0.1, 10), not {given!r}.")
    return np.array(given, float)


def _event_bound(law: FrailtyLaw, prepared: Prepared) -> int:
    """A static bound on any cluster's events, with room for other data sets like this one."""
    design = prepared.design
    code = np.asarray(design.groups[0].code)
    size = np.bincount(code[design.mask]).max()
    if size == 1:
        raise DataError(
            f"Every {prepared.coding.random[0].groups.name!r} has one row, so a frailty cannot be "
            "told from the unspecified error law. Use js.aft_rank."
        )
    if not law.whole_counts:
        return 0
    events = np.bincount(code[np.asarray(design.event)]).max()
    if events > law.count_limit:
        raise DataError(
            f"A cluster has {events:,} events, and {law.describe()} can take {law.count_limit:,}. "
            "Use distribution='gamma' or 'lognormal'."
        )
    return min(bucket(int(min(size, 2 * events))), law.count_limit)
