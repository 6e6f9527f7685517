"""One column of a user's table, as one of the few kinds that formulas work on."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError

Column = Any
"""A NumPy array of numbers, booleans, dates or durations, or a `pandas.Categorical` of labels."""

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_EXACT_IN_FLOAT = 2**53


@dataclass(frozen=True)
class Unreadable:
    """Fills a file's column that could not be read, so that only its use is an error."""

    reason: str


def as_series(values: Any, name: str) -> pd.Series:
    """Any flat sequence, matched to the rows by position and never by index."""
    if isinstance(values, pd.Series | pd.Index):
        values = values.array
    elif hasattr(values, "__array__") and not isinstance(values, pd.api.extensions.ExtensionArray):
        values = values if np.ma.isMA(values) else np.asarray(values)
    if getattr(values, "ndim", 1) != 1:
        raise DataError(f"Column {name!r} has shape {values.shape}; it must be flat.")
    try:
        return pd.Series(values)
    except (TypeError, ValueError) as error:
        raise DataError(f"Column {name!r} must be a list or an array: {error}") from error


def as_column(series: pd.Series, name: str) -> Column:
    """The series as a `Column`, with missing values as NaN, NaT or no category."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _without_blanks(series.array)
    if isinstance(dtype, np.dtype) and dtype.kind in "bifumM":
        values = series.to_numpy()
        return values.astype(float, copy=False) if dtype.kind == "f" else values
    if dtype.kind == "f":
        return series.to_numpy(dtype=float, na_value=np.nan)
    if len(series) and isinstance(series.iloc[0], Unreadable):
        raise DataError(series.iloc[0].reason)
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"Column {name!r} must hold single numbers or labels.") from error
    values = np.asarray(found, dtype=object)
    filled = np.array([not isinstance(v, str) or bool(v.strip()) for v in values], bool)
    if not filled.all():
        values = values[filled]
        codes = np.append(np.where(filled, filled.cumsum(), 0) - 1, -1)[codes]
    return _from_distinct(values, codes, name)


def is_labels(column: Column) -> bool:
    """Whether a column holds labels rather than numbers."""
    return isinstance(column, pd.Categorical)


def plain(label: Any) -> Any:
    """A label as a Python value, so that 1, 1.0 and True all read as 1."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        return str(pd.Series([label])[0])  # The same text at any resolution.
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if isinstance(label, bool) or (isinstance(label, float) and label.is_integer()):
        return int(label)
    return label if isinstance(label, int | float | str) else str(label)


def label_numbers(column: pd.Categorical) -> np.ndarray:
    """Each category as a number, or NaN if it is a word."""
    labels = column.categories.to_numpy(dtype=object)
    return pd.to_numeric(labels, errors="coerce").astype(float)


def _from_distinct(values: Any, codes: np.ndarray, name: str) -> Column:
    """The column whose rows are `values[codes]`, or missing where the code is -1."""
    kind = pd.api.types.infer_dtype(values)
    if kind == "complex":
        raise DataError(f"Column {name!r} holds complex numbers.")
    if kind == "boolean" and (codes >= 0).all():
        return values.astype(bool)[codes]
    is_long = kind == "integer" and max(map(abs, values)) > _EXACT_IN_FLOAT
    if kind in _NUMBER_KINDS and not is_long:
        return np.append(values.astype(float), np.nan)[codes]
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime([*values, None], utc=True).tz_localize(None).to_numpy()[codes]
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta([*values, None]).to_numpy()[codes]
    if kind != "string":  # Then 1 and "1" are one label.
        values = [plain(v.decode(errors="replace") if isinstance(v, bytes) else v) for v in values]
    by_text = {str(v): v for v in sorted(values, key=lambda v: not isinstance(v, str))}
    labels = _in_order(by_text)
    place = {text: k for k, text in enumerate(labels)}
    codes = np.array([*(place[str(v)] for v in values), -1])[codes]
    categories = pd.Index([by_text[text] for text in labels], dtype=object)
    return pd.Categorical.from_codes(codes, categories)


def _in_order(texts: Iterable[str]) -> list[str]:
    """Numerals in the order of their numbers, so that "10" follows "9" as 10 follows 9."""
    ordered = sorted(texts)
    try:
        return sorted(ordered, key=float)
    except ValueError:
        return ordered


def _without_blanks(labels: pd.Categorical) -> pd.Categorical:
    blank = [label for label in labels.categories.tolist() if not str(label).strip()]
    if not blank:
        return labels
    return labels.set_categories([c for c in labels.categories if c not in blank])
