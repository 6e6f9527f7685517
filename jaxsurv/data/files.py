"""Read a table from a file."""

import os
from pathlib import Path

import pandas as pd

from jaxsurv.core.errors import DataError


def read_file(path: str | os.PathLike) -> pd.DataFrame:
    """The table in a CSV, TSV or Parquet file."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}.")
    try:
        if path.suffix.lower() == ".parquet":
            return pd.read_parquet(path)
        separator = "\t" if path.suffix.lower() == ".tsv" else ","
        return pd.read_csv(path, sep=separator, float_precision="round_trip")
    except (OSError, ValueError, ImportError) as error:
        raise DataError(f"Cannot read {str(path)!r}: {error}") from error
