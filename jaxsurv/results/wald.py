"""Wald intervals and tests, on the scale where each is most nearly symmetric."""

from collections.abc import Callable, Sequence
from numbers import Real
from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.core.estimate import Estimate, Label

# For each scale: the link, its derivative and its inverse.
_SCALES: dict[str, tuple[Callable, Callable, Callable]] = {
    "identity": (np.positive, np.ones_like, np.positive),
    "log": (np.log, np.reciprocal, np.exp),
    "logit": (
        lambda p: np.log(p / (1 - p)),
        lambda p: 1 / (p - p**2),
        lambda z: 1 / (1 + np.exp(-z)),
    ),
    "atanh": (np.arctanh, lambda r: 1 / (1 - r**2), np.tanh),
}


def critical_value(level: float) -> float:
    """The normal quantile of a two-sided interval."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise DataError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + level / 2)


def interval(
    value: np.ndarray, error: np.ndarray, scale: str = "identity", level: float = 0.95
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the interval for values with these standard errors."""
    link, slope, inverse = _SCALES[scale]
    with np.errstate(all="ignore"):
        reach = critical_value(level) * error * slope(value)
        return inverse(link(value) - reach), inverse(link(value) + reach)


def p_value(statistic: np.ndarray) -> np.ndarray:
    """Two-sided, for a standard normal statistic."""
    from scipy.special import ndtr

    return 2 * ndtr(-np.abs(statistic))


def standard_errors(estimate: Estimate) -> np.ndarray:
    """NaN for a parameter that is fixed, or on a boundary, where the information says nothing."""
    variance = np.diag(estimate.covariance)
    return np.sqrt(np.where(estimate.boundary | ~(variance > 0), np.nan, variance))


def parameter_table(estimate: Estimate, labels: Sequence[Label], level: float) -> pd.DataFrame:
    """One row for each parameter in use."""
    value, error = np.array(estimate.values), standard_errors(estimate)
    scales = np.array([label.scale for label in labels], dtype=object)
    low, high = np.empty((2, len(value)))
    critical_value(level)
    for scale in set(scales):
        on = scales == scale
        low[on], high[on] = interval(value[on], error[on], scale, level)
    with np.errstate(all="ignore"):
        # Zero is on the edge of a variance's range, where Wald's test does not hold.
        statistic = np.where((scales == "identity") | (scales == "atanh"), value / error, np.nan)
    table = pd.DataFrame(
        {
            "part": pd.Series([label.part for label in labels], dtype=object),
            "term": pd.Series([label.term for label in labels], dtype=str),
            "estimate": value,
            "std_error": error,
            "statistic": statistic,
            "p_value": p_value(statistic),
            "conf_low": low,
            "conf_high": high,
        }
    )
    return table[np.asarray(estimate.used)].reset_index(drop=True)


def display_table(
    rows: pd.DataFrame, level: float, ratio: str | None, *, tests: bool
) -> pd.DataFrame:
    """Rows of `parameter_table` for a summary. With a `ratio`, intervals are of exp(estimate)."""
    rows = rows.set_index("term")
    table = rows[["estimate", "std_error", *(["statistic", "p_value"] if tests else [])]]
    table = table.set_axis(["estimate", "std. error", "z", "p"][: table.shape[1]], axis=1)
    ends = rows[["conf_low", "conf_high"]].set_axis([f"{100 * level:g}% low", "high"], axis=1)
    if ratio is not None:
        ends.insert(0, ratio, rows["estimate"])
        with np.errstate(over="ignore"):
            ends = np.exp(ends)
    return pd.concat([table, ends], axis=1)
