"""Predicted curves with their intervals, and the long table that users get."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.coding import NewRows
from jaxsurv.data.padding import bucket, pad
from jaxsurv.data.transforms import numeric
from jaxsurv.inference.wald import critical_value

MOST_PREDICTIONS = 50_000_000

_CELLS_PER_BLOCK = 2**14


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


FROM_LOG_CUMULATIVE_HAZARD: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "survival": lambda value: np.exp(-np.exp(value)),
    "incidence": lambda value: -np.expm1(-np.exp(value)),
    "cumulative_hazard": np.exp,
}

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
        spread = (np.sqrt(variance) * slope(inside)) ** 2
        _, low, high, _ = Curves.from_link(link(inside), spread, inverse, level)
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


def in_blocks(function: Callable[[Any, np.ndarray], Any], rows: Any, times: np.ndarray) -> Any:
    """Call a compiled `function(rows, times)` on blocks of standard shapes, and join the results.

    Memory stays bounded, and a new number of rows or times seldom compiles again.

    Args:
        rows: A pytree of arrays with one entry per row. Padding is zero.
        function: Returns a pytree of arrays shaped (rows, times, ...).
    """
    count = len(jax.tree.leaves(rows)[0])
    width = 8 if len(times) <= 8 else 128
    height = min(bucket(count), _CELLS_PER_BLOCK // width)

    def strip(first: int) -> Any:
        block = jax.tree.map(lambda a: pad(a[first : first + height], height), rows)
        spans = (times[k : k + width] for k in range(0, len(times), width))
        pieces = [function(block, pad(span, width, times[-1])) for span in spans]
        return jax.tree.map(lambda *a: np.concatenate(a, axis=1)[:, : len(times)], *pieces)

    return jax.tree.map(lambda *a: np.concatenate(a)[:count], *map(strip, range(0, count, height)))
