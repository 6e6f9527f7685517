"""Wald intervals and tests, on the scale where each is most nearly symmetric."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import critical_value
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


def quantile(level: float, df: Any = None) -> Any:
    """That of a two-sided interval. Here and below, `df` is of Student's t; None is normal."""
    normal = critical_value(level)
    if df is None:
        return normal
    from scipy.special import stdtrit

    return stdtrit(df, 0.5 + level / 2)


def interval(
    value: np.ndarray,
    error: np.ndarray,
    scale: str = "identity",
    level: float = 0.95,
    df: Any = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the interval for values with these standard errors."""
    link, slope, inverse = _SCALES[scale]
    with np.errstate(all="ignore"):
        reach = quantile(level, df) * error * slope(value)
        return inverse(link(value) - reach), inverse(link(value) + reach)


def p_value(statistic: np.ndarray, df: Any = None) -> np.ndarray:
    """Two-sided, for an estimate over its standard error."""
    from scipy.special import ndtr, stdtr

    return 2 * (ndtr(-np.abs(statistic)) if df is None else stdtr(df, -np.abs(statistic)))


def hotelling(statistic: Any, restrictions: int, df: Any) -> tuple[Any, Any, str]:
    """Wald's statistic as an F, with its p-value and law, when the covariance has `df`."""
    from scipy.special import fdtrc

    left = df - restrictions + 1
    ratio = statistic * left / (restrictions * df)
    return ratio, fdtrc(restrictions, left, ratio), f"F({restrictions}, {np.max(left):g})"


def boundary_mixture(statistic: float, df: int, on_boundary: int) -> tuple[float, str]:
    """The p-value and its law, when `on_boundary` of the `df` restrictions are on a boundary."""
    from scipy.special import chdtrc

    weights = {
        df - k: math.comb(on_boundary, k) / 2**on_boundary for k in range(on_boundary, -1, -1)
    }
    tail = sum(weight * chdtrc(n, statistic) for n, weight in weights.items() if n)
    law = (
        " + ".join(f"{w:g} chi2({n})" for n, w in weights.items()) if on_boundary else f"chi2({df})"
    )
    # A variance estimated at zero leaves only rounding error, which must not halve the p-value.
    return (float(tail) if statistic > 1e-7 else 1.0), law


def standard_errors(estimate: Estimate) -> np.ndarray:
    """NaN for a parameter that is fixed, or on a boundary, where the information says nothing."""
    variance = np.diag(estimate.covariance)
    return np.sqrt(np.where(estimate.boundary | ~(variance > 0), np.nan, variance))


def intervals(
    value: np.ndarray, error: np.ndarray, labels: Sequence[Label], level: float, df: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """As `interval`, with each value on the scale that its label names."""
    critical_value(level)
    scales = np.array([label.scale for label in labels], dtype=object)
    low, high = np.empty((2, len(value)))
    for scale in set(scales):
        on = scales == scale
        low[on], high[on] = interval(value[on], error[on], scale, level, df)
    return low, high


def named_estimates(labels: Sequence[Label], value: Any) -> pd.DataFrame:
    """The columns with which every table of parameters starts: part, term and estimate."""
    part = pd.Series([label.part for label in labels], dtype=object)
    term = pd.Series([label.term for label in labels], dtype=str)
    return pd.DataFrame({"part": part, "term": term, "estimate": value})


def estimate_table(
    value: np.ndarray, error: np.ndarray, labels: Sequence[Label], level: float, df: Any = None
) -> pd.DataFrame:
    """Values with their standard errors, tests against zero and intervals."""
    low, high = intervals(value, error, labels, level, df)
    # Zero is on the edge of a variance's range, where Wald's test does not hold.
    testable = np.array([label.scale in ("identity", "atanh") for label in labels], bool)
    with np.errstate(all="ignore"):
        statistic = np.where(testable, value / error, np.nan)
    return named_estimates(labels, value).assign(
        std_error=error,
        statistic=statistic,
        p_value=p_value(statistic, df),
        conf_low=low,
        conf_high=high,
    )


def parameter_table(estimate: Estimate, labels: Sequence[Label], level: float) -> pd.DataFrame:
    """One row for each parameter in use."""
    value, error = np.array(estimate.values), standard_errors(estimate)
    table = estimate_table(value, error, labels, level, estimate.df)
    return table[np.asarray(estimate.used)].reset_index(drop=True)


def display_table(
    rows: pd.DataFrame, level: float, ratio: str | None, *, tests: bool, df: Any = None
) -> pd.DataFrame:
    """Rows of `parameter_table` for a summary. With a `ratio`, intervals are of exp(estimate)."""
    rows = rows.set_index("term")
    table = rows[["estimate", "std_error", *(["statistic", "p_value"] if tests else [])]]
    headings = ["estimate", "std. error", "z" if df is None else "t", "p"]
    table = table.set_axis(headings[: table.shape[1]], axis=1)
    ends = rows[["conf_low", "conf_high"]].set_axis([f"{100 * level:g}% low", "high"], axis=1)
    if ratio is not None:
        ends.insert(0, ratio, rows["estimate"])
        with np.errstate(over="ignore"):
            ends = np.exp(ends)
    return pd.concat([table, ends], axis=1)
