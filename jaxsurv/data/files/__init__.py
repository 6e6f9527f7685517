"""Read a table from a file, as people and their programs really save them."""

import os
from pathlib import Path

import pandas as pd

from jaxsurv.core.errors import DataError, DataWarning
from jaxsurv.data.files import formats
from jaxsurv.data.files.delimited import read_delimited
from jaxsurv.data.files.reading import Reading

_EXCEL = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
_R = (".rds", ".rda", ".rdata")
_PARQUET = (".parquet", ".pq")
_ARROW = (".feather", ".arrow")
_EXTRAS = {_EXCEL: "excel", _R: "r", _PARQUET + _ARROW: "parquet"}


def locate(source: str | os.PathLike) -> tuple[Path, str | None] | None:
    """The file that `source` names and the table after its '#', or None if there is no file."""
    path = os.path.expanduser(source)
    if os.path.exists(path) and not os.path.isdir(path):
        return Path(path), None
    file, _, table = path.rpartition("#")
    return (
        (Path(file), table) if file.lower().endswith(_EXCEL + _R) and os.path.isfile(file) else None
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
    if suffix in _EXCEL:
        return formats.read_excel(path, reading, table)
    if suffix in _R:
        return formats.read_r(path, reading, table)
    if suffix in _PARQUET:
        return pd.read_parquet(path)
    if suffix in _ARROW:
        return pd.read_feather(path)
    if suffix == ".dta":
        return formats.read_stata(path)
    if suffix in (".sas7bdat", ".xpt"):
        return formats.read_sas(path, reading)
    return read_delimited(path, reading)
