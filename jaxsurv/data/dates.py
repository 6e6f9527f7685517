"""Dates that arrived as text or with a time zone. The order of day and month is never guessed."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, listing
from jaxsurv.data.columns import is_labels

_CLOCK = r"(?:[ T]\d{1,2}:\d\d[\d:.+\-Z ]*(?:[AP]M)?)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?)({_CLOCK})")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.](\d{{4}}|\d\d)({_CLOCK})")
_MONTH_NAME = re.compile(
    rf"(?:\d\d?[- ]?[A-Za-z]{{3,9}}[- ]?|[A-Za-z]{{3,9}} \d\d?,? )\d{{4}}{_CLOCK}"
)
_ZONED_MIDNIGHT = re.compile(r"[ T]00:00(?::00(?:\.0+)?)? ?[-+]\d\d(?::?\d\d)?$")


class BadCells(DataError):
    """Some cells cannot be used. Whoever knows the table can name the `flagged` rows."""

    def __init__(self, message: str, flagged: np.ndarray) -> None:
        super().__init__(message)
        self.flagged = flagged


def looks_like_dates(column: Any) -> bool:
    """Whether a column is text, and most of its labels have the form of a date."""
    if not is_labels(column):
        return False
    sample = [
        str(label).strip() for label in column.categories[:: len(column.categories) // 99 + 1]
    ]
    forms = (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAME)
    dated = sum(any(form.fullmatch(text) for form in forms) for text in sample)
    return dated > 0 and 2 * dated >= len(sample)


def as_dates(column: pd.Categorical) -> np.ndarray:
    """The dates that a column spells."""
    column = column.remove_unused_categories()
    texts = [str(label).strip() for label in column.categories]
    if all(map(_ZONED_MIDNIGHT.search, texts)):  # They are dates, which UTC might make a day early.
        texts = [_ZONED_MIDNIGHT.sub("", text) for text in texts]
    year_last = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    day_first = any(int(match[1]) > 12 for match in year_last)
    month_first = any(int(match[2]) > 12 for match in year_last)
    unclear = [m[0] for m in year_last if day_first == month_first and int(m[1]) != int(m[2])]
    unclear += [match[0] for match in year_last if len(match[3]) == 2]
    if unclear:
        raise BadCells(
            f"dates such as {unclear[0]!r} can be read in more than one way. Write them as "
            "year-month-day, as in 2024-01-31.",
            np.append(np.array(texts) == unclear[0], False)[column.codes],
        )
    standard = [*(_standard(text, day_first) for text in texts), None]
    dates = pd.to_datetime(standard, format="mixed", errors="coerce", utc=True).tz_localize(None)
    bad = np.append(dates.isna()[:-1], False)[column.codes]
    if bad.any():
        raise BadCells(f"it holds {listing(column[bad].unique(), 3)} among its dates.", bad)
    return dates.to_numpy()[column.codes]


def on_one_clock(zoned: Mapping[str, pd.Series], columns: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a model's `columns` that have a time zone, without it.

    Beside dates, they are read on their local clocks, so that a midnight stays on its day. If all
    are instants they share one offset from UTC, so that their differences are the time that passed.
    """
    if not zoned:
        return {}
    local = {name: series.dt.tz_localize(None).to_numpy() for name, series in zoned.items()}
    others = (column for name, column in columns.items() if name not in zoned)
    has_dates = any(column.dtype.kind == "M" or looks_like_dates(column) for column in others)
    at_midnight = all(((t == t.astype("M8[D]")) | np.isnat(t)).all() for t in local.values())
    if has_dates or at_midnight or len(zoned) == 1:
        return local
    utc = {name: series.dt.tz_convert(None).to_numpy() for name, series in zoned.items()}
    offsets = np.concatenate([local[name] - utc[name] for name in zoned])
    return {name: moments + offsets[~np.isnat(offsets)][0] for name, moments in utc.items()}


def _standard(text: str, day_first: bool) -> str | None:
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, clock = match.groups()
    elif match := _YEAR_LAST.fullmatch(text):
        first, second, year, clock = match.groups()
        day, month = (first, second) if day_first else (second, first)
    else:
        return text if _MONTH_NAME.fullmatch(text) else None
    return f"{year}-{month:0>2}-{day:0>2}{clock}" if int(month) <= 12 else None
