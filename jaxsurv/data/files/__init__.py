"""Read a table from a file, as people and their programs really save them."""

import os
from pathlib import Path

import pandas as pd

from jaxsurv.core.errors import DataError, DataWarning, warn
from jaxsurv.data.columns import Unreadable
from jaxsurv.data.files.delimited import read_delimited
from jaxsurv.data.files.r_data import read_r
from jaxsurv.data.files.reading import LINE, Reading
from jaxsurv.data.files.sas_stata_spss import PROGRAMS, read_data_set
from jaxsurv.data.files.sheets import read_sheet

_SHEETS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
_R = (".rds", ".rda", ".rdata")
_PARQUET = (".parquet", ".pq")
_ARROW = (".feather", ".arrow")
_EXTRAS = {_R: "r", _PARQUET + _ARROW: "parquet"}


def read_table(
    path: str | os.PathLike, *, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Read a file as the models do when `data` is a path, and return a pandas frame.

    A column that cannot be read is left out, with a warning.

    Args:
        path: Its ending tells the format. `trial.xlsx#visits` names a sheet or an R data frame.
        encoding: Of the file's text, such as "cp1250" or "mac_roman". By default it is the one
            that the file declares, or Unicode, or else cp1252 with a warning.
        decimal: The decimal mark, "." or ",", if the numbers leave it in doubt.
    """
    frame = read_file(path, Reading(decimal=decimal, encoding=encoding))
    first = frame.iloc[0].tolist() if len(frame) else [None] * frame.shape[1]
    for cell in first:
        if isinstance(cell, Unreadable):
            warn(f"A column was left out. {cell.reason}", DataWarning)
    frame = frame.loc[:, [not isinstance(cell, Unreadable) for cell in first]]
    return frame.reset_index(drop=True) if frame.index.name == LINE else frame


def locate(source: str | os.PathLike) -> tuple[Path, str | None] | None:
    """The file that `source` names and the table after its '#', or None if there is no file."""
    path = os.path.expanduser(source)
    if os.path.exists(path) and not os.path.isdir(path):
        return Path(path), None
    file, _, table = path.rpartition("#")
    return (
        (Path(file), table)
        if file.lower().endswith(_SHEETS + _R) and os.path.isfile(file)
        else None
    )


def read_file(source: str | os.PathLike, reading: Reading | None = None) -> pd.DataFrame:
    """The table in a file, whose format is told by its ending; any other ending means text.

    `trial.xlsx#visits` names a sheet, and likewise a data frame in an .RData file.
    """
    if (found := locate(source)) is None:
        raise DataError(f"There is no file {os.fspath(source)!r}.")
    path, table = found
    suffix = path.suffix.lower()
    try:
        return _read(path, suffix, table, reading or Reading())
    except ImportError as error:
        extra = next((name for endings, name in _EXTRAS.items() if suffix in endings), None)
        if extra is None:
            raise
        raise DataError(f"To read {path.name!r}, run: pip install 'jaxsurv[{extra}]'") from error
    except (MemoryError, DataWarning):
        raise
    except Exception as error:  # Each library has exceptions of its own for a damaged file.
        raise DataError(
            f"Cannot read {str(path)!r}: {str(error) or type(error).__name__}"
        ) from error


def _read(path: Path, suffix: str, table: str | None, reading: Reading) -> pd.DataFrame:
    if suffix in _SHEETS:
        return read_sheet(path, reading, table)
    if suffix in _R:
        return read_r(path, reading, table)
    if suffix in _PARQUET:
        return pd.read_parquet(path)
    if suffix in _ARROW:
        return pd.read_feather(path)
    if suffix in PROGRAMS:
        return read_data_set(path, reading)
    return read_delimited(path, reading)
