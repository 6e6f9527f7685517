"""The bytes of a CSV or TSV file as rows of text, whatever its encoding and separator."""

import codecs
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

from jaxsurv.core.errors import DataError, DataWarning, warn
from jaxsurv.data.files.grid import Grid
from jaxsurv.data.files.reading import Reading

_SEPARATORS = "\t;|,"  # The comma is last, since decimal commas can look like separators.
_SAMPLE_ROWS = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # It starts with UTF-16's mark, so it is tried first.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAY_ENCODING = "Save it as UTF-8, or give the command --encoding."


def read_delimited(path: Path, reading: Reading) -> pd.DataFrame:
    """The table in a text file, which may be compressed with gzip."""
    raw = path.read_bytes()
    text = _decode(gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw, reading.encoding)
    text = text.removeprefix("\ufeff").replace("\0", "").rstrip("\x1a")
    if declared := re.match(r'"?sep=([^\r\n])"?(?=[\r\n])', text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text[:1_000_000])
    return Grid.of(_rows(text, separator), reading, separator).table()


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for m, name in _MARKS.items() if raw.startswith(m)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    if encoding is not None:
        return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    if re.search(rb"[\x00-\x08]", raw[:4096]):
        raise DataError("it is not text, and its name does not end as a known format's does.")
    foreign = re.findall(r"[^\x00-\x7f]", raw.decode("utf-8", errors="surrogateescape"))
    if sum("\udc80" <= char <= "\udcff" for char in foreign) < len(foreign) / 2:
        raise DataError(f"it is UTF-8, but line {line} is in another encoding. {_SAY_ENCODING}")
    # Western languages seldom have three accented letters in a row; other scripts always do.
    if re.search(rb"[\x80-\xff]{3}", raw):
        message = f"The file is not UTF-8 (see line {line}), and its labels may be garbled."
        warn(f"{message} {_SAY_ENCODING}", DataWarning)
    # Latin-1 for the five bytes that Windows leaves undefined, so that labels stay distinct.
    letters = "".join(bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(256))
    return raw.decode("latin-1").translate(letters)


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
