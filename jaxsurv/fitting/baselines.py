"""Turn the `baseline=` option and its companions into a `Baseline`, checked against the data."""

from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from jaxsurv.components.baseline import Baseline
from jaxsurv.components.gamma import Gamma
from jaxsurv.components.gompertz import Gompertz
from jaxsurv.components.location_scale import LogExponential, LogLogistic, LogNormal, LogWeibull
from jaxsurv.components.natural_spline import NaturalSpline
from jaxsurv.components.parametric import Exponential, Piecewise, Weibull
from jaxsurv.components.spline import Spline
from jaxsurv.core.errors import DataError, check_choice, check_count, listing
from jaxsurv.data.prepare import Prepared
from jaxsurv.fitting.own_parts import adopted

MOST_KNOTS, MOST_NATURAL_KNOTS, MOST_BASELINES = 100, 20, 50

_DEFAULT_CUTS, _DEFAULT_NATURAL_KNOTS = 3, 2
_WITHOUT_KNOTS: dict[str, type[Baseline]] = {
    "weibull": Weibull,
    "exponential": Exponential,
    "gompertz": Gompertz,
    "lognormal": LogNormal,
    "loglogistic": LogLogistic,
    "gamma": Gamma,
}
_WITH_KNOTS = ("spline", "tang-spline", "natural-spline", "piecewise")
_ACCELERATED: dict[type, type[Baseline]] = {Weibull: LogWeibull, Exponential: LogExponential}
_OTHER_NAMES = {
    "log-normal": "lognormal",
    "log-logistic": "loglogistic",
    "royston-parmar": "natural-spline",
}


def choose_baseline(
    baseline: str | Baseline,
    data: Prepared,
    knots: Any = None,
    order: int = 4,
    option: str = "baseline",
    *,
    each_cause: bool = False,
) -> Baseline:
    """The baseline that the options describe. `option` is its name in messages.

    It is checked against the events of each stratum and, with `each_cause`, of each cause.
    """
    baseline = spelled(baseline, _OTHER_NAMES)
    if isinstance(baseline, Baseline):
        baseline = adopted(baseline)
    else:
        check_choice(option, baseline, (*_WITH_KNOTS, *_WITHOUT_KNOTS))
    if knots is not None and baseline not in _WITH_KNOTS:
        raise DataError(f"knots= applies only to {listing(_WITH_KNOTS)}.")
    if order != 4 and baseline not in ("spline", "tang-spline"):
        raise DataError("order= applies only to 'spline' and 'tang-spline'.")
    design, knots = data.design, None if knots is None else _knots(knots)
    for where, times in _events_by_baseline(data, each_cause):
        if not times.size:
            raise DataError(f"There are no events{where}, so that baseline cannot be estimated.")
        try:
            chosen = _built(baseline, knots, order, times, len(design.time))
        except DataError as error:
            raise DataError(f"For the baseline{where}: {error}" if where else error) from None
    at_zero = (design.typical_time == 0) & (design.cause != 0)
    if at_zero.any() and not chosen.defined_at_zero:
        raise DataError(
            f"There is an event at time 0 in {data.at(at_zero)}, where this baseline's hazard is "
            f"not defined. Correct the time, or use {option}='piecewise' or 'exponential', or "
            "js.cox."
        )
    return chosen


def choose_accelerated_baseline(
    baseline: str | Baseline, data: Prepared, knots: Any, order: int, *, each_cause: bool
) -> Baseline:
    """The same for a model in which covariates stretch time, which knots cannot follow."""
    if spelled(baseline, _OTHER_NAMES) in _WITH_KNOTS:
        raise DataError(
            f"aft=True needs baseline= one of {listing(_WITHOUT_KNOTS)}, or your own. For an "
            "unspecified error law, use js.aft_rank or js.aft_frailty."
        )
    if data.design.n_causes > 1:
        raise DataError("aft=True models one cause. Write Surv(time, status == cause) to name it.")
    chosen = choose_baseline(baseline, data, knots, order, each_cause=each_cause)
    return _ACCELERATED[type(chosen)]() if type(chosen) in _ACCELERATED else chosen


def natural_spline(knots: int | np.ndarray, times: np.ndarray, option: str) -> NaturalSpline:
    """A natural spline whose knots are distinct among these event times."""
    count = knots if isinstance(knots, int) else len(knots)
    check_count(f"The number of {option}", count, 0, MOST_NATURAL_KNOTS)
    _check_knots(knots, count + 2, np.unique(times))
    if (
        isinstance(knots, int)
        and not np.diff(np.quantile(times, np.linspace(0, 1, count + 2))).all()
    ):
        raise DataError(f"So many event times are tied that knots coincide. Lower {option}=.")
    return NaturalSpline.with_knots(knots)


def event_times(data: Prepared) -> np.ndarray:
    """The time of each failure, or the middle of its interval."""
    return np.asarray(data.design.typical_time)[np.asarray(data.design.cause) != 0]


def spelled(name: Any, others: Mapping[str, str]) -> Any:
    """An option's value in our spelling, given `others` for the same things."""
    if not isinstance(name, str):
        return name
    name = name.lower().replace("_", "-").replace(" ", "-")
    return others.get(name, name)


def _events_by_baseline(data: Prepared, each_cause: bool) -> Iterator[tuple[str, np.ndarray]]:
    """Words for each baseline in a message, and the times of its events."""
    design, names, times = data.design, data.coding.names, event_times(data)
    causes, strata = names.causes if each_cause else (), names.strata
    if (count := max(len(causes), 1) * max(len(strata), 1)) > MOST_BASELINES:
        raise DataError(
            f"The model has {count:,} baselines, and the limit is {MOST_BASELINES}. Use a random "
            "term such as (1 | g) in place of strata(g), or js.cox."
        )
    event = np.asarray(design.cause) != 0
    for k, cause in enumerate(causes) if len(causes) > 1 else [(0, None)]:
        where = "" if cause is None else f" of cause {cause!r}"
        is_of_cause = np.ones(len(times), bool) if cause is None else design.cause[event] == k + 1
        if design.strata is None:
            yield where, times[is_of_cause]
            continue
        for code, stratum in enumerate(strata):
            yield (
                f"{where} in stratum {stratum!r}",
                times[is_of_cause & (design.strata.code[event] == code)],
            )


def _built(baseline: Any, knots: Any, order: int, times: np.ndarray, rows: int) -> Baseline:
    if isinstance(baseline, Baseline):
        return baseline
    if baseline in _WITHOUT_KNOTS:
        return _WITHOUT_KNOTS[baseline]()
    if baseline == "piecewise":
        return Piecewise.with_cuts(_DEFAULT_CUTS if knots is None else knots)
    if baseline == "natural-spline":
        return natural_spline(_DEFAULT_NATURAL_KNOTS if knots is None else knots, times, "knots")
    order = check_count("order", order, 2, 10)
    size = order + (0 if knots is None else knots if isinstance(knots, int) else len(knots))
    _check_knots(knots, size, np.unique(times))
    return Spline.with_knots(knots, rows, order, baseline == "tang-spline")


def _check_knots(knots: Any, size: int, event_times: np.ndarray) -> None:
    if len(event_times) < size:
        raise DataError(
            f"A spline with {size} coefficients needs that many distinct event times, and the data "
            f"have {len(event_times)}. Use fewer knots, or the 'weibull' or 'exponential' baseline."
        )
    if isinstance(knots, np.ndarray):
        outside = knots[(knots <= event_times[0]) | (knots >= event_times[-1])]
        if outside.size:
            raise DataError(
                f"Interior knots must lie between the first and last event, {event_times[0]:g} and "
                f"{event_times[-1]:g}, but {listing(outside)} do not."
            )


def _knots(knots: Any) -> int | np.ndarray:
    if isinstance(knots, Integral):
        return check_count("knots", knots, 0, MOST_KNOTS)
    try:
        times = np.sort(np.asarray(knots, float))
    except (TypeError, ValueError):
        times = np.array(np.nan)
    if times.ndim != 1 or times.size > MOST_KNOTS or not np.all(np.diff(times, prepend=0) > 0):
        raise DataError(
            f"knots must be a count, or a list of at most {MOST_KNOTS} distinct positive times, "
            f"not {knots!r}."
        )
    return times
