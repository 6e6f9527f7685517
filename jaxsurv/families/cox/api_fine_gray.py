"""Fine and Gray's model for the cumulative incidence of one cause."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsurv.core.errors import DataError, check_choice, check_count, listing
from jaxsurv.data.formula.syntax import column_expression
from jaxsurv.data.outcome import TIE_TOLERANCE
from jaxsurv.data.prepare import Part, Prepared, prepare
from jaxsurv.data.supports import Supports
from jaxsurv.data.table import as_frame
from jaxsurv.estimation.jackknife import check_small_sample
from jaxsurv.families.cox.api import PartialJob
from jaxsurv.families.cox.fine_gray import CENSORING_GROUPS, CENSORING_VARIANCES, FineGrayEstimator
from jaxsurv.families.cox.fine_gray_report import FineGrayFit
from jaxsurv.fitting.job import Job, model
from jaxsurv.fitting.penalties import with_penalty

MOST_CELLS = 100_000_000
"""Of rows times censoring groups times terms."""

_SUPPORTS = Supports("fine_gray", causes=True, strata=True, offset=True, cluster=True)


@model
def fine_gray(
    formula: str,
    data: Any,
    *,
    cause: Any = None,
    weights: Any = None,
    counts: bool | None = None,
    cluster: Any = None,
    small_sample: bool = False,
    censoring_by: str | None = None,
    censoring_variance: str = "full",
    events_first: bool = False,
    tie_tolerance: float = TIE_TOLERANCE,
    max_iterations: int = 100,
    penalty: Callable | None = None,
    missing: str = "drop",
) -> Job[FineGrayFit]:
    """Proportional subdistribution hazards (Fine and Gray 1999), with Breslow's rule for ties.

        F(t | x) = 1 - exp(-H0(t) exp(x'beta + offset))

    Args:
        formula: Such as "Surv(time, event) ~ age + sex". It may have `offset()`, `cluster()` and
            `strata()`; each stratum has its own baseline and its own censoring curve.
        data: A pandas or polars frame, an Arrow table, a dict of arrays or a file path.
        cause: The status value whose incidence F is modelled; every other failure competes.
        weights: A column name or one number per row.
        counts: Whether weights count identical, independent rows, or else are sampling weights.
            By default they are counts if all are whole numbers.
        cluster: A column name or one label per row: the independent units of the covariance.
        small_sample: With few clusters, whether to use the jackknife's errors and Student's t.
        censoring_by: A column whose groups each get their own censoring curve.
        censoring_variance: "full" allows for the estimation of those curves, and "none" treats them
            as known. "crr" is "full" but for a curve's effect on other groups' events, as in R.
        events_first: Whether a failure leaves the censoring curve's risk set before a censoring at
            the same time, as in R's finegray. By default it does not, as in R's crr.
        tie_tolerance: Times that differ by less than this share of the mean time are tied.
        penalty: A JAX function of the parameters, to subtract from the log-likelihood, such as
            `lambda params: jnp.sum(params["coef"] ** 2)`.
        missing: "drop" leaves out incomplete rows with a warning; "raise" refuses them.
    """
    check_choice("counts", counts, (None, False, True))
    check_choice("censoring_variance", censoring_variance, CENSORING_VARIANCES)
    check_choice("events_first", events_first, (False, True))
    max_iterations = check_count("max_iterations", max_iterations, 1, 1_000_000)
    frame = as_frame(data, formula)
    prepared = prepare(
        formula,
        frame,
        _SUPPORTS,
        weights=weights,
        cluster=cluster,
        parts={} if censoring_by is None else _censoring_groups(censoring_by, frame),
        sort=True,
        tie_tolerance=tie_tolerance,
        missing=missing,
        penalised=penalty is not None,
    )
    estimator = FineGrayEstimator(
        robust=True,
        counts=prepared.has_whole_weights if counts is None else counts,
        firth=False,
        max_iterations=max_iterations,
        small_sample=check_small_sample(small_sample, prepared.design),
        cause=np.asarray(_code(cause, prepared), np.int32),  # type: ignore[arg-type]
        censoring_variance=censoring_variance,
        events_first=events_first,
    )
    if censoring_by is not None:
        _check_size(
            prepared.design.extra[CENSORING_GROUPS].size * (len(prepared.coding.x.names) + 1)
        )
    estimator = with_penalty(estimator, prepared, penalty, {"small_sample=True": small_sample})
    return PartialJob(prepared, estimator, FineGrayFit)


def _code(cause: Any, prepared: Prepared) -> int:
    causes = prepared.coding.causes
    for code, label in enumerate(causes, 1):
        same = np.ndim(cause) == 0 and (label == cause or str(label) == str(cause))
        if same or (cause is None and len(causes) == 1):
            return code
    problem = "fine_gray models one cause" if cause is None else f"No row fails from {cause!r}"
    raise DataError(f"{problem}. Give cause= as one of {listing(causes)}.")


def _censoring_groups(column: Any, frame: Any) -> dict[str, Part]:
    if not isinstance(column, str):
        raise DataError(f"censoring_by must be a column name, not {type(column).__name__}.")
    check_choice("censoring_by", column, list(frame.columns))
    groups = frame[column].nunique()
    _check_size(len(frame) * groups)
    return {CENSORING_GROUPS: Part(f"0 + C({column_expression(column)})" if groups > 1 else "1")}


def _check_size(cells: int) -> None:
    if cells > MOST_CELLS:
        raise DataError(
            f"Rows times censoring groups times terms would exceed the limit of {MOST_CELLS:,}. "
            "Use fewer groups for censoring_by, or strata(), which has no such limit."
        )
