"""Cumulative incidence of competing causes, by group."""

from typing import Any

from jaxsurv.core.errors import check_choice
from jaxsurv.data.outcome import TIE_TOLERANCE
from jaxsurv.data.supports import Supports
from jaxsurv.estimation.life_table_errors import VARIANCES
from jaxsurv.families.nonparametric.job import curves_job, prepare_groups
from jaxsurv.families.nonparametric.report import CumulativeIncidenceFit
from jaxsurv.fitting.job import Job, model


@model
def cumulative_incidence(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    counts: bool | None = None,
    cluster: Any = None,
    id: Any = None,
    horizon: float | None = None,
    interval: str = "log",
    variance: str = "greenwood",
    tie_tolerance: float = TIE_TOLERANCE,
    missing: str = "drop",
) -> Job[CumulativeIncidenceFit]:
    """The Aalen-Johansen estimate of each cause's cumulative incidence, with Gray's test.

    Args:
        formula: "Surv(time, event) ~ 1", or with groups and `strata()` as for `kaplan_meier`.
        data: A pandas or polars frame, an Arrow table, a dict of arrays or a file path.
        weights: A column name or one number per row.
        counts: Whether weights count identical, independent rows, or else are sampling weights.
            By default they are counts if all are whole numbers.
        cluster: A column name or one label per row: the independent units of robust variances.
        id: Likewise the subjects, to check that none is at risk twice at once or after an event.
        horizon: The time of the reported incidences. By default, the last time at which every
            group is still followed.
        interval: The scale on which an interval is symmetric: "log", "log-log", "logit", "plain".
        variance: "greenwood" is the delta method, as in R's survfit; "aalen" is that of R's cuminc.
        tie_tolerance: Times that differ by less than this share of the mean time are tied.
        missing: "drop" leaves out incomplete rows with a warning; "raise" refuses them.
    """
    check_choice("variance", variance, VARIANCES)
    supports = Supports(
        "cumulative_incidence", causes=True, entry=True, strata=True, cluster=True, no_events=True
    )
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
        CumulativeIncidenceFit,
        "incidence",
        horizon=horizon,
        counts=counts,
        interval=interval,
        variance=variance,
    )
