"""Users' tables, whatever their library, as named NumPy columns."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, listing, suggestion
from jaxsurv.data.files import read_file

Column = Any
"""A NumPy array of numbers, booleans, dates or durations, or a `pandas.Categorical` of labels."""

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


@dataclass(frozen=True)
class Table:
    """The columns that a model needs.

    Attributes:
        rows: The position of each row in the user's table, from zero.
        text: Columns that arrived as free text rather than as declared categories.
    """

    columns: dict[str, Column]
    rows: np.ndarray
    text: frozenset[str] = frozenset()

    @classmethod
    def of(cls, frame: pd.DataFrame, names: Iterable[str]) -> "Table":
        """Take the named columns from a frame made by `as_frame`."""
        columns, text = {}, set()
        for name in dict.fromkeys(names):
            if name not in frame.columns:
                raise DataError(f"The data have no column {name!r}. {suggestion(name, frame)}")
            series = frame[name]
            if isinstance(series, pd.DataFrame):
                raise DataError(f"The data have several columns named {name!r}; rename them.")
            columns[name] = as_column(series, name)
            if is_labels(columns[name]) and not isinstance(series.dtype, pd.CategoricalDtype):
                text.add(name)
        return cls(columns, np.arange(len(frame)), frozenset(text))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: np.ndarray) -> "Table":
        """The rows picked by a mask or by positions."""
        columns = {name: column[index] for name, column in self.columns.items()}
        return Table(columns, self.rows[index], self.text)

    def at(self, flagged: np.ndarray) -> str:
        """Name the flagged rows in a message."""
        rows = np.sort(self.rows[flagged]).tolist()
        return f"row{'s' if len(rows) > 1 else ''} {listing(rows)} (counting from 0)"


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame from a pandas or polars frame, an Arrow table, a dict of arrays or a path."""
    if isinstance(data, str | os.PathLike):
        data = read_file(data)
    elif isinstance(data, Mapping):
        data = _from_mapping(data)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        data = pd.DataFrame(data)
    elif not isinstance(data, pd.DataFrame):
        data = _from_other_library(data)
    return data if data.columns.inferred_type == "string" else data.rename(columns=str)


def as_column(series: pd.Series, name: str) -> Column:
    """One of the few kinds of `Column`, with missing values as NaN, NaT or no category."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series.array
    if isinstance(dtype, np.dtype) and dtype.kind in "bifumM":
        values = series.to_numpy()
        return values.astype(float, copy=False) if dtype.kind == "f" else values
    values = series.to_numpy(dtype=object, na_value=None)
    missing = pd.isna(values)
    kind = pd.api.types.infer_dtype(values[~missing])
    if kind in ("integer", "boolean") and not missing.any():
        return np.array(values.tolist())
    if kind in _NUMBER_KINDS and not (kind == "integer" and max(abs(values[~missing])) > 2**53):
        return np.where(missing, np.nan, values).astype(float)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(values, utc=True).tz_localize(None).to_numpy()
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values).to_numpy()
    if kind == "complex":
        raise DataError(f"Column {name!r} holds complex numbers.")
    try:
        labels = pd.Categorical(values)
    except TypeError as error:
        raise DataError(f"Column {name!r} must hold single numbers or labels.") from error
    return labels.remove_categories([c for c in labels.categories if not str(c).strip()])


def is_labels(column: Column) -> bool:
    """Whether a column holds labels rather than numbers."""
    return isinstance(column, pd.Categorical)


def plain(label: Any) -> Any:
    """A label as a Python value, so that 1, 1.0 and True all read as 1."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if isinstance(label, bool) or (isinstance(label, float) and label.is_integer()):
        return int(label)
    return label if isinstance(label, int | float | str) else str(label)


def _from_mapping(data: Mapping) -> pd.DataFrame:
    columns = {}
    for name, values in data.items():
        if np.ndim(values) > 1:
            raise DataError(f"Column {name!r} has shape {np.shape(values)}; it must be flat.")
        if isinstance(values, pd.Series):
            values = values.array  # Rows match by position, never by index.
        elif hasattr(values, "__array__") and not isinstance(values, pd.Categorical):
            values = np.ma.asarray(values) if np.ma.isMA(values) else np.asarray(values)
        columns[name] = values
    lengths = {name: len(values) for name, values in columns.items() if np.ndim(values)}
    if len(set(lengths.values())) > 1:
        shown = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
        raise DataError(f"The columns differ in length: {shown}.")
    return pd.DataFrame(columns, index=pd.RangeIndex(max(lengths.values(), default=1)))


def _from_other_library(data: Any) -> pd.DataFrame:
    import narwhals

    try:
        frame = narwhals.from_native(data)
    except TypeError:
        raise DataError(
            "data must be a pandas or polars frame, an Arrow table, a dict of arrays or a file "
            f"path, not {type(data).__name__}."
        ) from None
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    columns = {name: frame[name].to_numpy() for name in frame.columns}
    for name, dtype in frame.schema.items():
        if dtype in (narwhals.Enum, narwhals.Categorical):
            known = frame[name].cat.get_categories().to_list()
            # A polars Categorical lists its labels in no meaningful order.
            unordered = dtype == narwhals.Categorical and frame.implementation.is_polars()
            columns[name] = pd.Categorical(frame[name].to_list(), None if unordered else known)
    return pd.DataFrame(columns)
