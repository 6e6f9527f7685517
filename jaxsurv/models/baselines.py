"""Turn the `baseline=` option and its companions into a `Baseline`, checked against the data."""

from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsurv.components.baseline import Baseline
from jaxsurv.components.parametric import Exponential, Piecewise, Weibull
from jaxsurv.components.spline import Spline
from jaxsurv.core.errors import DataError, check_choice, check_count, listing
from jaxsurv.data.prepare import Prepared

MOST_KNOTS = 100

_DEFAULT_CUTS = 3
_WITHOUT_KNOTS = {"weibull": Weibull, "exponential": Exponential}
_WITH_KNOTS = ("spline", "tang-spline", "piecewise")


def choose_baseline(
    baseline: str | Baseline,
    data: Prepared,
    knots: Any = None,
    order: int = 4,
    option: str = "baseline",
) -> Baseline:
    """The baseline that the options describe. `option` is its name in messages."""
    if not isinstance(baseline, Baseline):
        check_choice(option, baseline, (*_WITH_KNOTS, *_WITHOUT_KNOTS))
    if knots is not None and baseline not in _WITH_KNOTS:
        raise DataError(f"knots= applies only to {listing(_WITH_KNOTS)}.")
    if order != 4 and baseline not in ("spline", "tang-spline"):
        raise DataError("order= applies only to a spline.")
    design = data.design
    event_times = np.unique(np.asarray(design.time)[np.asarray(design.cause) != 0])
    chosen: Baseline
    if isinstance(baseline, Baseline):
        chosen = as_double(baseline)
    elif baseline in _WITHOUT_KNOTS:
        chosen = _WITHOUT_KNOTS[baseline]()
    elif baseline == "piecewise":
        chosen = Piecewise.with_cuts(_knots(_DEFAULT_CUTS if knots is None else knots))
    else:
        chosen = _spline(knots, order, baseline == "tang-spline", event_times, len(design.time))
    if event_times[0] == 0 and design.upper is None and not chosen.defined_at_zero:
        at_zero = (design.time == 0) & (design.cause != 0)
        raise DataError(
            f"There is an event at time 0 in {data.at(at_zero)}, where this baseline's hazard is "
            f"not defined. Correct the time, or use {option}='piecewise' or 'exponential', or "
            "js.cox."
        )
    return chosen


def as_double(module: Any) -> Any:
    """A user's module with every floating-point field as a 64-bit array."""

    def widen(leaf: Any) -> Any:
        return np.asarray(leaf, float) if eqx.is_inexact_array_like(leaf) else leaf

    return jax.tree.map(widen, module)


def _spline(knots: Any, order: int, tang: bool, event_times: np.ndarray, rows: int) -> Spline:
    order = check_count("order", order, 2, 10)
    knots = None if knots is None else _knots(knots)
    size = order + (0 if knots is None else knots if isinstance(knots, int) else len(knots))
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
    return Spline.with_knots(knots, rows, order, tang)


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
