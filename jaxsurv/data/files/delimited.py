"""The bytes of a CSV or TSV file as rows of text, whatever its encoding and separator."""

import csv
import gzip
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.files.grid import Grid
from jaxsurv.data.files.reading import Reading
from jaxsurv.data.files.text import as_text

_SEPARATORS = "\t;|,"  # The comma is last, since decimal commas can look like separators.
_SAMPLE_ROWS = 200


def read_delimited(path: Path, reading: Reading) -> pd.DataFrame:
    """The table in a text file, which may be compressed with gzip."""
    raw = path.read_bytes()
    text = as_text(gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw, reading.encoding)
    text = text.removeprefix("\ufeff").replace("\0", "").rstrip("\x1a")
    if declared := re.match(r'"?sep=([^\r\n])"?(?=[\r\n])', text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text[:1_000_000])
    return Grid.of(_rows(text, separator), reading, separator).table()


def _separator(text: str) -> str:
    """The separator that gives the most rows one and the same number of cells."""

    def widths(separator: str) -> Counter[int]:
        reader = _reader(text, separator, strict=False)
        try:
            rows = [row for row in itertools.islice(reader, _SAMPLE_ROWS) if "".join(row).strip()]
        except csv.Error:
            rows = []
        return Counter(map(len, rows))

    def agreeing(separator: str) -> int:
        return max((rows for width, rows in widths(separator).items() if width > 1), default=0)

    best = max(_SEPARATORS, key=agreeing)
    if agreeing(best):
        return best
    spaced = widths(" ")  # The header may lack a cell, for R's row names.
    return " " if min(spaced, default=0) > 1 and agreeing(" ") >= spaced.total() - 1 else ","


def _reader(text: str, separator: str, *, strict: bool) -> Any:
    lines = io.StringIO(text, newline="")
    source = (line.strip() for line in lines) if separator == " " else lines
    return csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line on which it starts."""
    # Strict reading finds a quote that never closes, but refuses padding after one that does.
    if '" ' in text and separator != " ":
        mark = re.escape(separator)
        text = re.sub(rf'(?<=[^"\s{mark}]") +(?=[{mark}\r\n]|$)', "", text)
    reader, line = _reader(text, separator, strict=True), 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"the quotes on line {line} do not match ({error}).") from None
