"""Failure times and frailties for a generator that a config describes."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxsurv.components.baseline import Baseline
from jaxsurv.components.frailty_law import FrailtyLaw
from jaxsurv.components.laws import LAWS
from jaxsurv.core.batch import as_key
from jaxsurv.core.errors import DataError
from jaxsurv.core.runtime import compiled
from jaxsurv.data.formula.expressions import evaluate
from jaxsurv.data.padding import bucket

BASELINES: dict[str, tuple[tuple[str, ...], ...]] = {
    "exponential": (("rate",), ("median",)),
    "weibull": (("shape", "rate"), ("shape", "scale"), ("shape", "median")),
    "gompertz": (("rate", "slope"),),
    "lognormal": (("location", "scale"), ("median", "scale")),
    "loglogistic": (("location", "scale"), ("median", "scale")),
    "gamma": (("shape", "rate"),),
    "piecewise": (("cuts", "rates"),),
}
"""The sets of parameters that settle each."""

# log H is inverted by interpolating in log time, which is exact for a Weibull law. Where the hazard
# jumps, a time is out by at most a step of this grid, or 0.25%.
_LOG_TIMES = np.linspace(-40, 40, 2**15 + 1)


def failure_times(
    rng: np.random.Generator,
    baseline: Any,
    values: Mapping[str, Any],
    log_risk: Float[Any, " rows"],
) -> Float[np.ndarray, " rows"]:
    """Times with the cumulative hazard H0(t) exp(`log_risk`); infinite where that levels off.

    Args:
        baseline: One of `BASELINES`, an expression for H0 in `time`, or a `js.Baseline`.
        values: Its parameters.
    """
    if isinstance(baseline, Baseline):
        table = _increasing(_log_cumulative_hazard(baseline, np.exp(_LOG_TIMES)))
    else:
        frozen = ((k, tuple(np.ravel(v)) if np.ndim(v) else float(v)) for k, v in values.items())
        table = _tabulated(baseline, tuple(frozen))
    target = np.log(rng.exponential(size=len(log_risk))) - log_risk
    return np.exp(np.interp(target, *table, right=np.inf))


def log_frailties(
    rng: np.random.Generator, law: str | FrailtyLaw, variance: float, count: int
) -> Float[np.ndarray, " clusters"]:
    """From one of `LAWS`, with `variance` as a fit reports it, or from the user's own law."""
    if isinstance(law, str):
        if not 0 <= variance < (1 if law == "positive-stable" else np.inf):
            raise DataError(f"a {law} frailty cannot have the variance {variance:g}.")
        if law == "lognormal" or variance == 0:  # The usual case needs no compiling.
            return np.sqrt(variance) * rng.standard_normal(count)
        law = LAWS[law](np.sqrt(variance / (1 - variance * (law == "positive-stable"))))
    key = rng.integers(2**32, size=2, dtype=np.uint32)
    with np.errstate(divide="ignore"):
        return np.log(_sample(law, key, bucket(count, 64))[:count])


@partial(compiled, brief=True)
def _sample(law: FrailtyLaw, key: Array, size: int) -> Array:
    return law.sample(as_key(key), (size,))


@compiled
def _log_cumulative_hazard(baseline: Baseline, times: Array) -> Array:
    return baseline.log_cumulative_hazard(times)


@lru_cache(maxsize=64)
def _tabulated(baseline: str, values: tuple[tuple[str, Any], ...]) -> tuple:
    time, given = np.exp(_LOG_TIMES), dict(values)
    with np.errstate(all="ignore"):
        if baseline not in BASELINES:
            return _increasing(np.log(evaluate(baseline, given | {"time": time}) + 0 * time))
        for name, value in given.items():
            is_valid = np.less(0, value) if name != "rates" else np.less_equal(0, value)
            if name not in ("slope", "location") and not np.all(is_valid):
                raise DataError(f"the baseline's {name} must be positive, not {value}.")
        return _increasing(np.log(_CUMULATIVE_HAZARDS[baseline](time, **given)))


def _increasing(log_cumulative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log H0 and log time, less the straight stretches, which would only slow each search."""
    # A formula may overflow to NaN, but only once all have failed.
    is_over = np.fmax.accumulate(log_cumulative) > 20
    table = np.clip(np.where(is_over & np.isnan(log_cumulative), np.inf, log_cumulative), -700, 700)
    if np.isnan(table).any() or (np.diff(table) < -1e-6).any() or table[0] > -1 or table[-1] < -600:
        raise DataError("a cumulative hazard must start at zero, and rise without ever falling.")
    table = np.maximum.accumulate(table)
    bends = np.r_[True, np.abs(np.diff(table, 2)) > 1e-12, True]
    return table[bends], _LOG_TIMES[bends]


def _weibull(time: Any, shape: float = 1.0, **level: float) -> Any:
    if "median" in level:
        return np.log(2) * (time / level["median"]) ** shape
    return level.get("rate", 1.0) * (time / level.get("scale", 1.0)) ** shape


def _gompertz(time: Any, rate: float, slope: float) -> Any:
    return rate * (np.expm1(slope * time) / slope if slope else time)


def _location_scale(law: str, time: Any, scale: float, **level: float) -> Any:
    from scipy.special import log_ndtr

    w = (np.log(time / level.get("median", 1.0)) - level.get("location", 0.0)) / scale
    return -log_ndtr(-w) if law == "normal" else np.logaddexp(0, w)


def _gamma(time: Any, shape: float, rate: float) -> Any:
    from scipy.special import gammainc, gammaincc

    failed = gammainc(shape, rate * time)
    return np.where(failed < 0.5, -np.log1p(-failed), -np.log(gammaincc(shape, rate * time)))


def _piecewise(time: Any, cuts: Any, rates: Any) -> Any:
    starts, ends = np.append(0.0, cuts), np.append(cuts, np.inf)
    if np.size(rates) != len(starts) or (ends <= starts).any():
        raise DataError("a piecewise baseline needs increasing cuts, and one rate more than cuts.")
    return (np.clip(time[:, None], starts, ends) - starts) @ np.ravel(rates)


_CUMULATIVE_HAZARDS: dict[str, Callable] = {
    "exponential": _weibull,
    "weibull": _weibull,
    "gompertz": _gompertz,
    "lognormal": partial(_location_scale, "normal"),
    "loglogistic": partial(_location_scale, "logistic"),
    "gamma": _gamma,
    "piecewise": _piecewise,
}
