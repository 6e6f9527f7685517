"""Survival curves by group."""

from typing import Any

from jaxsurv.data.outcome import TIE_TOLERANCE
from jaxsurv.data.supports import Supports
from jaxsurv.families.nonparametric.job import curves_job, prepare_groups
from jaxsurv.families.nonparametric.report import KaplanMeierFit
from jaxsurv.fitting.job import Job, model


@model
def kaplan_meier(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    counts: bool | None = None,
    cluster: Any = None,
    id: Any = None,
    horizon: float | None = None,
    interval: str = "log",
    tie_tolerance: float = TIE_TOLERANCE,
    missing: str = "drop",
) -> Job[KaplanMeierFit]:
    """Kaplan-Meier and Nelson-Aalen curves, with medians, restricted means and a log-rank test.

    Args:
        formula: "Surv(time, status) ~ 1", or such as "Surv(entry, time, status) ~ arm + sex" for a
            curve for each combination. `strata(centre)` splits the curves too, and the test then
            compares the groups within each centre.
        data: A pandas or polars frame, an Arrow table, a dict of arrays or a file path.
        weights: A column name or one number per row.
        counts: Whether weights count identical, independent rows, or else are sampling weights.
            By default they are counts if all are whole numbers.
        cluster: A column name or one label per row: the independent units of robust variances.
        id: Likewise the subjects, to check that none is at risk twice at once or after an event.
        horizon: Where the reported restricted means end. By default, the last time at which every
            group is still followed.
        interval: The scale on which an interval is symmetric: "log", "log-log", "logit", "plain".
        tie_tolerance: Times that differ by less than this share of the mean time are tied.
        missing: "drop" leaves out incomplete rows with a warning; "raise" refuses them.
    """
    supports = Supports("kaplan_meier", entry=True, strata=True, cluster=True, no_events=True)
    grouped = prepare_groups(
        formula,
        data,
        supports,
        id,
        weights=weights,
        cluster=cluster,
        tie_tolerance=tie_tolerance,
        missing=missing,
    )
    return curves_job(
        *grouped,
        KaplanMeierFit,
        "restricted_mean",
        horizon=horizon,
        counts=counts,
        interval=interval,
    )
