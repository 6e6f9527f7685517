"""Users' tables, whatever their library, as named NumPy columns."""

import os
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, DataWarning, listing, suggestion, warn
from jaxsurv.data.columns import Column, as_column, as_series, is_labels
from jaxsurv.data.columns import plain as plain
from jaxsurv.data.dates import on_one_clock
from jaxsurv.data.files import read_file
from jaxsurv.data.files.reading import LINE, Reading


@dataclass(frozen=True)
class Table:
    """The columns that a model needs.

    Attributes:
        rows: The position of each row in the user's table, from zero.
        text: Columns that arrived as free text rather than as declared categories.
        lines: If the user's table is a text file or a sheet, the line of each of its rows.
    """

    columns: Mapping[str, Column]
    rows: np.ndarray
    text: frozenset[str] = frozenset()
    lines: np.ndarray | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame, names: Iterable[str]) -> "Table":
        """Take the named columns from a frame made by `as_frame`."""
        columns, text, zoned = {}, set(), {}
        for name in dict.fromkeys(names):
            series = _series(frame, name)
            columns[name] = as_column(series, name)
            if is_labels(columns[name]) and not isinstance(series.dtype, pd.CategoricalDtype):
                text.add(name)
            if getattr(getattr(series.dtype, "pyarrow_dtype", series.dtype), "tz", None):
                zoned[name] = series
        columns |= on_one_clock(zoned, columns)
        lines = frame.index.to_numpy() if frame.index.name == LINE else None
        return cls(columns, np.arange(len(frame)), frozenset(text), lines)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: np.ndarray) -> "Table":
        """The rows picked by a mask or by positions."""
        columns = {name: column[index] for name, column in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[index])

    def detached(self, order: np.ndarray | None) -> "Table":
        """A copy that later changes to the user's table do not reach.

        Args:
            order: A new order for rows that are still in the user's.
        """
        columns = {name: column.copy() for name, column in self.columns.items()}
        if order is None:
            return replace(self, columns=columns)
        rows = order if self.rows[-1] == len(self) - 1 else self.rows[order]
        return replace(self, columns=_Reordered(columns, order), rows=rows)

    def at(self, flagged: np.ndarray) -> str:
        """Name the flagged rows in a message."""
        rows = np.sort(self.rows[flagged])
        s = "s" if len(rows) > 1 else ""
        lines = "" if self.lines is None else f"; line{s} {listing(self.lines[rows])} of the file"
        return f"row{s} {listing(rows.tolist())} (counting from 0{lines})"


class _Reordered(Mapping[str, Column]):
    """Columns that are put in order only when read, since most fits never read them again."""

    def __init__(self, columns: Mapping[str, Column], order: np.ndarray) -> None:
        self._columns, self._order = columns, order

    def __getitem__(self, name: str) -> Column:
        return self._columns[name][self._order]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


def as_frame(data: Any, formula: Any = "") -> pd.DataFrame:
    """A pandas frame from a pandas or polars frame, an Arrow table, a dict of arrays or a path.

    Args:
        formula: Guides the reading of a file; see `Reading`.
    """
    if isinstance(data, str | os.PathLike):
        data = read_file(data, Reading(formula if isinstance(formula, str) else ""))
    elif isinstance(data, Mapping):
        data = _from_mapping(data)
    elif isinstance(data, pd.Series):  # One row of a frame.
        data = pd.DataFrame([data.to_dict()])
    elif _is_records(data):
        data = pd.DataFrame(data)
    elif not isinstance(data, pd.DataFrame):
        data = _from_other_library(data)
    if data.columns.inferred_type == "string":
        return data
    return data.set_axis([str(name) for name in data.columns], axis=1)


def user_index(frame: pd.DataFrame) -> pd.Index | None:
    """The labels of the user's rows; None if they are positions, or lines of a file."""
    index = frame.index
    is_plain = index.name is None and index.equals(pd.RangeIndex(len(frame)))
    return None if is_plain or index.name == LINE else index.copy()


def warn_of_other_orders(data: Mapping) -> None:
    """Rows go by position, where pandas would match a dict's Series by their index."""
    indexed = [(name, v.index) for name, v in data.items() if isinstance(v, pd.Series)]
    for name, index in indexed[1:]:
        first, rows = indexed[0]
        if len(index) == len(rows) and not index.equals(rows) and set(index) == set(rows):
            warn(
                f"The Series {first!r} and {name!r} have the same index in different orders. Their "
                "values are matched by position; to match them by index, pass pd.DataFrame(data).",
                DataWarning,
            )
            return


def _series(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        if name in frame.index.names:
            return frame.index.get_level_values(name).to_series()
        # An accent can be stored in two ways that look alike.
        alike = {unicodedata.normalize("NFC", column): column for column in frame.columns}
        if (found := alike.get(unicodedata.normalize("NFC", name))) is None:
            hint = suggestion(name, frame.columns) if alike else ""
            raise DataError(f"The data have no column {name!r}. {hint}".strip())
        name = found
    if isinstance(series := frame[name], pd.DataFrame):
        raise DataError(f"The data have several columns named {name!r}; rename them.")
    return series


def _is_records(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return bool(data.dtype.names)
    return isinstance(data, list) and all(isinstance(row, Mapping) for row in data)


def _from_mapping(data: Mapping) -> pd.DataFrame:
    """A single value stands for every row."""
    warn_of_other_orders(data)
    single = {
        k: v for k, v in data.items() if pd.api.types.is_scalar(v) or getattr(v, "ndim", 1) == 0
    }
    columns = {k: as_series(v, k) for k, v in data.items() if k not in single}
    lengths = {len(values) for values in columns.values()}
    if len(lengths) > 1:
        shown = ", ".join(f"{name!r} has {len(values)}" for name, values in columns.items())
        raise DataError(f"The columns differ in length: {shown}.")
    columns |= {k: v.item() if hasattr(v, "__array_namespace__") else v for k, v in single.items()}
    rows = pd.RangeIndex(max(lengths, default=1))
    return pd.DataFrame({name: columns[name] for name in data}, index=rows)


def _from_other_library(data: Any) -> pd.DataFrame:
    import narwhals

    try:
        frame = narwhals.from_native(data)
    except TypeError:
        raise DataError(
            "data must be a pandas or polars frame, an Arrow table, a dict of arrays or a file "
            f"path, not {type(data).__name__}."
        ) from None
    except narwhals.exceptions.DuplicateError:
        raise DataError("The data have several columns with one name; rename them.") from None
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame

    def convert(series: Any) -> Any:
        if series.dtype == narwhals.Enum:
            return pd.Categorical(series.to_list(), series.dtype.categories)
        if series.dtype == narwhals.Categorical:
            # Arrow's dictionary has an order; a polars Categorical has none.
            if frame.implementation.is_pyarrow():
                return series.to_native().to_pandas().array
            return pd.Categorical(series.to_list())
        if series.dtype.is_nested() or (series.dtype.is_integer() and series.null_count()):
            return pd.Series(series.to_list(), dtype=object)  # Floats would merge long identifiers.
        if zone := getattr(series.dtype, "time_zone", None):
            return pd.Series(series.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
        return series.to_numpy()

    return pd.DataFrame({name: convert(frame[name]) for name in frame.columns})
