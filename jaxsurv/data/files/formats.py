"""Files that other programs write in formats of their own."""

import datetime
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, listing, suggestion
from jaxsurv.data.files.grid import Grid
from jaxsurv.data.files.reading import Reading


def read_excel(path: Path, reading: Reading, name: str | None) -> pd.DataFrame:
    """The named sheet, or else the one whose header suits the formula best."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles that it cannot keep.
        engine = "openpyxl" if path.suffix.lower() in (".xlsx", ".xlsm") else "calamine"
        sheets = pd.read_excel(
            path, sheet_name=None, header=None, dtype=object, na_filter=False, engine=engine
        )
    grids = {}
    for title, sheet in sheets.items():
        rows = ([_text(cell) for cell in row] for row in sheet.to_numpy())
        grids[title] = Grid.of(enumerate(rows, 1), reading, separator=None)
    headers = {title: grid.header for title, grid in grids.items() if grid.rows} or {
        title: grid.header for title, grid in list(grids.items())[:1]
    }
    return grids[_choose(headers, name, reading, path)].table()


def read_stata(path: Path) -> pd.DataFrame:
    """Value labels become categories, in the order of their codes."""
    frame = pd.read_stata(path)
    for name, column in frame.select_dtypes("category").items():
        # Labels on some values only, such as 99 for "refused", do not make a number a factor.
        if column.cat.categories.inferred_type != "string":
            frame[name] = column.astype(object)
    return frame


def read_sas(path: Path, reading: Reading) -> pd.DataFrame:
    """A data set or a transport file."""
    is_transport = path.suffix.lower() == ".xpt"
    encoding = reading.encoding or ("latin-1" if is_transport else "infer")
    frame = pd.read_sas(path, format="xport" if is_transport else "sas7bdat", encoding=encoding)
    # pandas reads a transport file's zero as 16^-65, which would make every censored row an event.
    return frame.replace(16.0**-65, 0.0) if is_transport else frame


def read_r(path: Path, reading: Reading, name: str | None) -> pd.DataFrame:
    """The data frame of an .rds file, or one of those in an .RData file."""
    import rdata

    def moments(unit: str) -> Any:
        return lambda values, _: pd.to_datetime(np.ma.filled(values * 1.0, np.nan), unit=unit)

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": moments("D"), "POSIXct": moments("s")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor|Wrong extension|Unknown ")
        read = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
        found = read(path, constructor_dict=classes, default_encoding=reading.encoding or "utf-8")
    objects = found if isinstance(found, dict) else {path.stem: found}
    frames = {
        str(k): v.rename(columns=str) for k, v in objects.items() if isinstance(v, pd.DataFrame)
    }
    if not frames:
        raise DataError("it holds no data frame.")
    headers = {title: list(frame.columns) for title, frame in frames.items()}
    return frames[_choose(headers, name, reading, path)].reset_index(drop=True)


def _choose(headers: dict[str, list[str]], name: str | None, reading: Reading, path: Path) -> str:
    if name is not None:
        if name not in headers:
            raise DataError(f"it has no table {name!r}. {suggestion(name, headers)}")
        return name
    merit = {k: (len(reading.names.intersection(v)), len(v) > 1) for k, v in headers.items()}
    best = [title for title in merit if merit[title] == max(merit.values())]
    if len(best) > 1:
        raise DataError(
            f"it holds several tables: {listing(best)}. Name one, as in '{path.name}#{best[0]}'."
        )
    return best[0]


def _text(cell: Any) -> str:
    """A sheet's cell as a CSV file would hold it, since numbers are often stored as text."""
    if isinstance(cell, datetime.timedelta):
        cell = cell / datetime.timedelta(days=1)
    if isinstance(cell, float):
        # With an exponent, 1.234 cannot be taken for a thousand and more.
        return "" if np.isnan(cell) else f"{cell:.17e}"
    return str(cell)
