"""Spreadsheets, read with calamine."""

import datetime
import re
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsurv.data.files.grid import Grid
from jaxsurv.data.files.reading import Reading

_OPEN_DOCUMENT_DURATION = re.compile(r"PT\d+H\d+M[\d.]+S")


def read_sheet(path: Path, reading: Reading, name: str | None) -> pd.DataFrame:
    """The named sheet, or else the one whose header suits the formula best."""
    sheets = pd.read_excel(
        path, sheet_name=None, header=None, dtype=object, na_filter=False, engine="calamine"
    )
    grids = {}
    for title, sheet in sheets.items():
        rows = ([_text(cell) for cell in row] for row in sheet.to_numpy())
        grids[title] = Grid.of(enumerate(rows, 1), reading, separator=None)
    headers = {title: grid.header for title, grid in grids.items() if grid.rows} or {
        title: grid.header for title, grid in list(grids.items())[:1]
    }
    return grids[reading.choose(headers, name, path)].table()


def _text(cell: Any) -> str:
    """A sheet's cell as a CSV file would hold it, since numbers are often stored as text."""
    is_clock = isinstance(cell, datetime.time)  # As a duration under 24 hours may arrive.
    if is_clock or (isinstance(cell, str) and _OPEN_DOCUMENT_DURATION.fullmatch(cell)):
        cell = pd.Timedelta(str(cell))
    if isinstance(cell, datetime.timedelta):
        cell = cell / datetime.timedelta(days=1)
    # With an exponent, 1.234 cannot be taken for a thousand and more.
    return f"{cell:.17e}" if isinstance(cell, float) else str(cell)
