"""The data frames in R's .rds and .RData files.

rdata parses the file. Its converter would turn every object and column into Python's, and fail
with the first that it does not know, so here only one data frame's columns are converted.
"""

import zoneinfo
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.files.declared import DAY, dates, durations, labelled
from jaxsurv.data.files.reading import Reading
from jaxsurv.data.files.text import as_words

RObject = Any
"""A node of rdata's parse tree, with `info.type`, `value` and `attributes`."""

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_IN_SECONDS = {"Duration", "Interval", "ITime"}  # Of lubridate and data.table.
_YEAR = 365.25 * DAY
_PERIOD_SLOTS = {"minute": 60, "hour": 3600, "day": DAY, "month": _YEAR / 12, "year": _YEAR}
_LATIN1, _UTF8 = 1 << 2, 1 << 3  # R's marks on a string.


def read_r(path: Path, reading: Reading, name: str | None) -> pd.DataFrame:
    """The data frame of an .rds file, or one of those in a list or an .RData file."""
    from jaxsurv.data.files.r_parser import parse

    parsed = parse(path.read_bytes())
    # Bytes that came from another system are often marked as the session's UTF-8 or ASCII.
    native = parsed.extra.encoding
    native = None if native in ("UTF-8", "ANSI_X3.4-1968", "US-ASCII", "ASCII") else native
    top = parsed.object
    if top.info.type.name == "LIST":
        objects = _pairs(top)
    elif _is_frame(top) or top.info.type.name != "VEC":
        objects = {path.stem: top}
    else:
        objects = dict(zip(_words(_pairs(top.attributes).get("names")), top.value, strict=False))
    frames = {title: found for title, found in objects.items() if _is_frame(found)}
    if not frames:
        raise DataError("it holds no data frame.")
    headers = {
        title: _words(_pairs(frame.attributes).get("names"), reading.encoding or native)
        for title, frame in frames.items()
    }
    title = reading.choose(headers, name, path)
    rows, columns = _row_count(frames[title]), []
    for column, vector in zip(headers[title], frames[title].value, strict=True):
        try:
            columns.append(_column(column, vector, rows, reading, native))
        except DataError as error:
            columns.append(reading.unreadable(column, rows, f"Column {column!r}: {error}"))
    return pd.DataFrame(dict(enumerate(columns))).set_axis(headers[title], axis=1)


def _column(name: str, vector: RObject, rows: int, reading: Reading, native: str | None) -> Any:
    kind, attributes = vector.info.type.name, _pairs(vector.attributes)
    classes, encoding = _words(attributes.get("class")), reading.encoding_of(name, native)
    if kind not in ("LGL", "INT", "REAL", "STR") or len(vector.value) != rows:
        what = classes[0] if classes else "list" if kind == "VEC" else "matrix"
        raise DataError(f"it holds an R {what!r}, and not one number or label for each row.")
    if kind == "STR":
        absent = _words(attributes.get("na_values"), encoding)
        return np.array([None if w in absent else w for w in _words(vector, encoding)], object)
    if "integer64" in classes:  # bit64 keeps them in the bits of doubles.
        exact = vector.value.view(np.int64)
        return pd.arrays.IntegerArray(exact, exact == np.iinfo(np.int64).min)
    values = _numbers(vector)
    if "factor" in classes:
        # A level that is NA, as addNA() makes, is a level like any other.
        levels = ["NA" if w is None else w for w in _words(attributes["levels"], encoding)]
        merged, levels = pd.factorize(np.array(levels, object))
        codes = np.append(-1, merged)[np.nan_to_num(values).astype(int)]
        return pd.Categorical.from_codes(codes, levels, ordered="ordered" in classes)
    if "na_values" in attributes:  # As haven keeps them from SPSS.
        values = np.where(np.isin(values, _numbers(attributes["na_values"])), np.nan, values)
    if "na_range" in attributes:
        low, high = _numbers(attributes["na_range"])
        values = np.where((low <= values) & (values <= high), np.nan, values)
    if "haven_labelled" in classes and (codes := attributes.get("labels")):
        words = _words(_pairs(codes.attributes).get("names"), encoding)
        pairs = zip(_numbers(codes).tolist(), words, strict=False)
        labels = {code: word for code, word in pairs if word and not np.isnan(code)}
        return labelled(name, values, labels, reading, factors=False)
    return _timed(values, classes, attributes)


def _timed(values: np.ndarray, classes: list[str], attributes: dict[str, RObject]) -> Any:
    """Dates or durations if the class says so, and otherwise the numbers."""
    if "Date" in classes:
        return dates(values, DAY, "1970")
    if "POSIXct" in classes:
        moments = pd.DatetimeIndex(dates(values, 1, "1970"), tz="UTC")
        zone = (_words(attributes.get("tzone")) or [""])[0]
        try:  # As in R, no zone means this computer's, and an unknown one means UTC.
            return moments.tz_convert(zoneinfo.ZoneInfo(zone) if zone else "tzlocal()").array
        except (LookupError, ValueError):
            return moments.array
    if "difftime" in classes:
        return durations(values, _SECONDS[_words(attributes["units"])[0]])
    if "Period" in classes:
        parts = (_numbers(attributes[slot]) * seconds for slot, seconds in _PERIOD_SLOTS.items())
        return durations(sum(parts, values), 1)
    return durations(values, 1) if _IN_SECONDS.intersection(classes) else values


def _is_frame(found: RObject) -> bool:
    is_list = found.info.type.name == "VEC"
    return is_list and "data.frame" in _words(_pairs(found.attributes).get("class"))


def _row_count(frame: RObject) -> int:
    """Row names that only count the rows are stored as NA and that count."""
    names = _pairs(frame.attributes)["row.names"].value
    rows = abs(int(names[1])) if len(names) == 2 and names[0] is np.ma.masked else len(names)
    if rows not in (len(vector.value) for vector in frame.value if vector.value is not None):
        raise DataError("no column of its data frame has one value for each row.")
    return rows


def _pairs(pairs: RObject | None) -> dict[str, RObject]:
    """A pairlist, such as an object's attributes, by name."""
    found = {}
    while pairs is not None and pairs.info.type.name == "LIST":
        symbol = pairs.tag.referenced_object or pairs.tag
        found[symbol.value.value.decode(errors="replace")], pairs = pairs.value
    return found


def _numbers(vector: RObject) -> np.ndarray:
    """A logical, integer or double vector, with NaN for NA."""
    values = vector.value
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values


def _words(vector: RObject | None, encoding: str | None = None) -> list[Any]:
    """A character vector, with None for NA. `encoding` is for strings that R has not marked."""
    if vector is None or vector.info.type.name != "STR":
        return []
    strings = [(string.value, string.info.gp & (_UTF8 | _LATIN1)) for string in vector.value]
    words: dict[tuple, str] = {}
    for mark, known in ((0, encoding), (_UTF8, "utf-8"), (_LATIN1, "cp1252")):
        alike = [key for key in dict.fromkeys(strings) if key[1] == mark and key[0] is not None]
        words.update(zip(alike, as_words([raw for raw, _ in alike], known), strict=True))
    return [words.get(key) for key in strings]
