"""The only functions that a formula can call."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_count, listing
from jaxsurv.data.columns import is_labels, label_numbers
from jaxsurv.data.dates import BadCells
from jaxsurv.numerics import splines

MOST_BASIS_COLUMNS = 100
HOLDS_DATES = "it holds dates. Subtract two date columns to get a duration in days."

CATEGORY_FUNCTIONS = ("C", "factor", "relevel")
CONTRASTS = {
    **{f"contr.{name}": name for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")},
    **{name.title(): name for name in ("treatment", "sum", "helmert", "diff", "poly")},
}


@dataclass(frozen=True)
class Contrast:
    """One of `CONTRASTS`, with the reference level of a treatment contrast."""

    name: str = "contr.treatment"
    base: Any = None


@dataclass(frozen=True)
class Categories:
    """The result of `C(x)`: values to be coded as levels, whatever their type."""

    values: Any
    contrast: Contrast
    levels: list | None


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of the values is traced, and otherwise NumPy."""
    for value in values:
        if not isinstance(value, np.ndarray | np.generic) and hasattr(value, "__array_namespace__"):
            return value.__array_namespace__()
    return np


def is_date(value: Any) -> bool:
    """Whether a value is a column of dates."""
    return isinstance(value, np.ndarray) and value.dtype.kind == "M"


def numeric(value: Any) -> Any:
    """A value as floating-point numbers. Durations become days."""
    if is_date(value):
        raise DataError(HOLDS_DATES)
    if isinstance(value, np.ndarray) and value.dtype.kind == "m":
        return value / np.timedelta64(1, "D")
    if is_labels(value):
        numbers = np.append(label_numbers(value), np.nan)[value.codes]
        if (words := np.isnan(numbers) & (value.codes >= 0)).any():
            shown = listing(value[words].unique(), 3)
            raise BadCells(f"it holds words ({shown}) where numbers are needed.", words)
        return numbers
    if isinstance(value, str):
        return numeric(pd.Categorical([value])).reshape(())
    if isinstance(value, Categories):
        return numeric(value.values)
    return namespace(value).asarray(value, dtype=float)


def constants(*values: Any) -> list:
    """A list in a formula, such as knots or levels."""
    if any(np.ndim(value) or isinstance(value, Categories | Contrast) for value in values):
        raise DataError("a list may hold only numbers and quoted words.")
    return [
        value.item() if isinstance(value, np.ndarray | np.generic) else value for value in values
    ]


def _elementwise(name: str, arity: int, *values: Any) -> Any:
    if len(values) != arity:  # NumPy would take one more as the array to overwrite.
        raise DataError(f"{name} takes {arity} argument{'s' if arity > 1 else ''}.")
    return getattr(namespace(*values), name)(*map(numeric, values))


def _categories(values: Any, contrasts: Any = None, levels: Any = None, ref: Any = None) -> Any:
    if contrasts is not None and not isinstance(contrasts, Contrast):
        raise DataError(f"the contrast must be one of {listing(CONTRASTS, 20)}.")
    if isinstance(values, Categories):
        values, levels = values.values, levels or values.levels
    if contrasts is not None and ref is not None:
        raise DataError("give the reference level once, in the contrast or as ref=.")
    return Categories(values, contrasts or Contrast(base=ref), levels)


def _contrast(name: str, base: Any = None, reference: Any = None) -> Contrast:
    return Contrast(name, reference if base is None else base)


def _cut(values: Any, breaks: list, right: bool = True) -> pd.Categorical:
    return pd.cut(numeric(values), np.array(breaks, float), right=right).rename_categories(str)


def _scale(state: dict, values: Any, center: bool = True, scale: bool = True) -> Any:
    x = numeric(values)
    if not state:
        state["centre"] = x.mean() * center
        spread = (((x - state["centre"]) ** 2).sum() / (x.size - 1)) ** 0.5
        state["scale"] = spread if scale else 1.0
    return (x - state["centre"]) / state["scale"]


def _statistic(name: str, state: dict, values: Any) -> Any:
    if not state:
        x = numeric(values)
        if x.ndim != 1:
            raise DataError(f"{name} takes one column.")
        state["value"] = x.std(ddof=1) if name == "sd" else getattr(namespace(x), name)(x)
    return state["value"]


def _polynomial(state: dict, values: Any, degree: int = 1, raw: bool = False) -> Any:
    """Orthonormal polynomials by their three-term recurrence, or raw powers."""
    x, xp = numeric(values), namespace(values)
    degree = check_count("degree", degree, 1, 20)
    if raw:
        return xp.stack([x ** (power + 1) for power in range(degree)], axis=1)
    learning = not state
    if learning and xp is np and len(np.unique(x)) <= degree:
        raise DataError("its degree must be less than the number of distinct values.")
    centres, norms = state.setdefault("centres", []), state.setdefault("norms", [x.size * 1.0])
    basis = [xp.zeros_like(x), xp.ones_like(x)]
    for k in range(degree):
        if learning:
            centres.append((x * basis[-1] ** 2).sum() / norms[k])
        basis.append((x - centres[k]) * basis[-1] - norms[k] / norms[max(k - 1, 0)] * basis[-2])
        if learning:
            norms.append((basis[-1] ** 2).sum())
    return xp.stack([b / n**0.5 for b, n in zip(basis[2:], norms[1:], strict=True)], axis=1)


def _knots(state: dict, x: Any, order: int, interior: int, knots: Any, bounds: tuple) -> Any:
    if not state:
        xp = namespace(x)
        lower = x.min() if bounds[0] is None else numeric(bounds[0])
        upper = x.max() if bounds[1] is None else numeric(bounds[1])
        if knots is None:
            inner = xp.quantile(x, np.arange(1, interior + 1) / (interior + 1))
        else:
            inner = xp.sort(xp.ravel(xp.asarray(knots, dtype=float)))
            check_count("The number of knots", inner.size, 0, MOST_BASIS_COLUMNS)
        if xp is np and not np.all(np.diff([lower, *inner, upper]) > 0):
            raise DataError("its knots must be distinct and inside the range of the data.")
        state["knots"] = splines.knot_vector(lower, inner, upper, order)
    return state["knots"]


def _bspline(
    state: dict,
    values: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Any:
    x, degree = numeric(values), check_count("degree", degree, 0, 10)
    df = check_count("df", degree if df is None else df, degree, MOST_BASIS_COLUMNS)
    vector = _knots(state, x, degree + 1, df - degree, knots, (lower_bound, upper_bound))
    return splines.bspline_basis(x, vector, degree + 1)[0][:, 1:]


def _natural_spline(
    state: dict,
    values: Any,
    df: int = 1,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Any:
    x, df = numeric(values), check_count("df", df, 1, MOST_BASIS_COLUMNS)
    vector = _knots(state, x, 4, df - 1, knots, (lower_bound, upper_bound))
    return splines.natural_basis(x, vector)[0]


_UNARY = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tanh")

PLAIN: dict[str, Callable] = {
    **{
        name: partial(_elementwise, name, 1) for name in (*_UNARY, "floor", "ceil", "round", "sign")
    },
    **{name: partial(_elementwise, name, 2) for name in ("minimum", "maximum", "power")},
    **{name: partial(_elementwise, name, 3) for name in ("where", "clip")},
    "pmin": partial(_elementwise, "minimum", 2),
    "pmax": partial(_elementwise, "maximum", 2),
    "ifelse": partial(_elementwise, "where", 3),
    "I": lambda values: values,
    "c": constants,
    "numeric": numeric,
    "cut": _cut,
    **dict.fromkeys(CATEGORY_FUNCTIONS, _categories),
    **{name: partial(_contrast, name) for name in CONTRASTS},
}

LEARNED: dict[str, Callable] = {
    "center": lambda state, values: _scale(state, values, scale=False),
    "scale": _scale,
    **{name: partial(_statistic, name) for name in ("mean", "median", "sd", "min", "max")},
    "poly": _polynomial,
    "bs": _bspline,
    "ns": _natural_spline,
    "cr": _natural_spline,
}
"""Transforms that learn from the fitted data. Their first argument is where they keep that."""
