"""Predicted curves with their intervals, and the long table that users get."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_choice, critical_value
from jaxsurv.data.coding import NewRows
from jaxsurv.data.formula.values import numeric

MOST_PREDICTIONS = 50_000_000


class Curves(NamedTuple):
    """Arrays of shape (rows, times), or (rows, times, causes) if `causes` gives their labels."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    causes: tuple[Any, ...] | None = None

    @classmethod
    def from_link(
        cls,
        value: np.ndarray,
        variance: np.ndarray,
        inverse: Callable[[np.ndarray], np.ndarray],
        level: float,
        causes: tuple[Any, ...] | None = None,
    ) -> "Curves":
        """Wald intervals for `value`, taken through the monotone function `inverse`."""
        with np.errstate(all="ignore"):
            reach = critical_value(level) * np.sqrt(np.where(np.isinf(value), 0.0, variance))
            ends = inverse(value - reach), inverse(value + reach)
            return cls(inverse(value), np.minimum(*ends), np.maximum(*ends), causes)

    @classmethod
    def joined(cls, pieces: Sequence["Curves"], axis: int = 0) -> "Curves":
        """Curves for several blocks of rows, or with `axis=1` of times, as one."""
        estimate, low, high = (
            np.concatenate([piece[k] for piece in pieces], axis) for k in range(3)
        )
        return cls(estimate, low, high, pieces[0].causes)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Curves":
        """With `function` applied to the estimates and to both ends."""
        return Curves(function(self.estimate), function(self.low), function(self.high), self.causes)

    def table(self, new: NewRows, times: np.ndarray) -> pd.DataFrame:
        """A line for each row of the user's data, time and cause; NaN where a row had gaps."""
        axes = {"row": np.arange(new.total), "time": times}
        if self.causes is not None:
            axes["cause"] = pd.Index(self.causes).to_numpy()
        columns = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
        for name, values in zip(("estimate", "conf_low", "conf_high"), self[:3], strict=True):
            columns[name] = np.full(columns["row"].shape, np.nan)
            columns[name][new.table.rows] = values
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


# For each scale of an interval for a probability: the link, its derivative and its inverse.
INTERVALS: dict[str, tuple[Callable, Callable, Callable]] = {
    "log": (np.log, np.reciprocal, lambda z: np.exp(np.minimum(z, 0))),
    "log-log": (
        lambda p: np.log(-np.log(p)),
        lambda p: 1 / (p * np.log(p)),
        lambda z: np.exp(-np.exp(z)),
    ),
    "logit": (
        lambda p: np.log(p / (1 - p)),
        lambda p: 1 / (p - p**2),
        lambda z: 1 / (1 + np.exp(-z)),
    ),
    "plain": (np.positive, np.ones_like, lambda p: np.clip(p, 0, 1)),
}


def probability_curves(
    value: np.ndarray,
    variance: np.ndarray,
    level: float,
    interval: str = "log",
    causes: tuple[Any, ...] | None = None,
) -> Curves:
    """Probabilities with Wald intervals that are symmetric on one of the `INTERVALS` scales."""
    link, slope, inverse = INTERVALS[interval]
    with np.errstate(all="ignore"):
        inside = np.clip(value, 0, 1)
        link_variance = (np.sqrt(variance) * slope(inside)) ** 2
        _, low, high, _ = Curves.from_link(link(inside), link_variance, inverse, level)
    return Curves(value, np.minimum(low, value), np.maximum(high, value), causes)


def check_times(times: Any, rows: int) -> np.ndarray:
    """The times to predict at, as a flat array in the order given. Durations become days."""
    try:
        given = np.asarray(times)
        if given.dtype == object and all(hasattr(t, "total_seconds") for t in given.flat):
            given = pd.to_timedelta(given.ravel()).to_numpy()
        checked = np.atleast_1d(numeric(given))
    except (TypeError, ValueError):
        raise DataError(f"times must be numbers, not {times!r}.") from None
    if checked.ndim > 1 or not checked.size or not np.all((checked >= 0) & np.isfinite(checked)):
        raise DataError(
            f"times must be a flat list of finite, non-negative numbers, not {times!r}."
        )
    if rows * checked.size > MOST_PREDICTIONS:
        raise DataError(
            f"{rows:,} rows at {checked.size:,} times exceed the limit of {MOST_PREDICTIONS:,} "
            "predictions. Predict for fewer at once."
        )
    return checked


def step_times(jumps: np.ndarray, end: float, most: int = 500) -> np.ndarray:
    """Times at which to show a step function: zero, its jumps or `most` of them, and the end."""
    jumps = np.unique(jumps)
    if len(jumps) > most:
        evenly = np.searchsorted(jumps, np.linspace(jumps[0], jumps[-1], most // 2))
        jumps = jumps[np.union1d(evenly, np.linspace(0, len(jumps) - 1, most // 2).astype(int))]
    return np.union1d(jumps, [0.0, end])


def times_to_draw(jumps: Any, last_time: float, end: float) -> np.ndarray:
    """Where to evaluate a step curve so as to draw it truly from zero to `end`.

    Of very many jumps only some are listed, and an even grid puts each other within a pixel.
    """
    jumps = step_times(jumps[jumps <= end], end)
    return np.union1d(jumps, np.linspace(0, min(end, jumps[:-1].max(initial=last_time)), 1001))


def with_intervals(
    value: np.ndarray,
    variance: np.ndarray,
    kind: str,
    times: np.ndarray,
    level: float,
    interval: str = "log",
    causes: tuple[Any, ...] | None = None,
) -> Curves:
    """Intervals for a step curve. For the incidence of a sole cause, pass its survival."""
    check_choice("interval", interval, INTERVALS)
    if kind == "cumulative_hazard":
        with np.errstate(all="ignore"):
            return Curves.from_link(np.log(value), variance / value**2, np.exp, level, causes)
    if kind == "restricted_mean":
        return Curves.from_link(value, variance, lambda mean: np.clip(mean, 0, times), level)
    curves = probability_curves(value, variance, level, interval, causes)
    if kind == "incidence" and causes is None:
        return Curves(1 - curves.estimate, 1 - curves.high, 1 - curves.low)
    return curves


def at_origin(curves: Callable[[np.ndarray], Curves], times: np.ndarray) -> Curves:
    """Hazards or their ratios at `times`, from a function of positive times.

    At time zero they take their limit. Near there, each is a power of time or vanishes faster, so
    one that still moves between two minute times is bound for zero or infinity.
    """
    found = curves(np.where(times > 0, times, 1e-60))
    if times.all():
        return found

    def limit(values: np.ndarray, later: np.ndarray) -> np.ndarray:
        end = np.select(
            [values < later * (1 - 1e-9), values > later * (1 + 1e-9)], [0, np.inf], values
        )
        return np.where(times.reshape(-1, *[1] * (values.ndim - 2)) > 0, values, end)

    later = curves(np.array([1e-40]))
    estimate, low, high = map(limit, found[:3], later[:3])
    return Curves(estimate, low, high, found.causes)
