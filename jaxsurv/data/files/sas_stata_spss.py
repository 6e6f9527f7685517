"""Data sets of SAS, Stata and SPSS, read with pyreadstat.

Its own conversion of times is off: it wraps durations at 24 hours, knows few of the formats, and
gives up a whole file for one date out of range.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.files.declared import DAY, dates, durations, labelled
from jaxsurv.data.files.reading import Reading
from jaxsurv.data.files.text import as_words

PROGRAMS = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav", ".zsav": "sav"}
"""The name of pyreadstat's reader for each ending."""

_SAS_DATE = (
    r"(DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|WEEKDAT[EX]|WEEKDAY"
    r"|WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?"
    r"|(B|E|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX))"
)
_SAS_MOMENT = (
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|EURDFDT)"
)
_SAS_DURATION = r"(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601(TM|TZ|LZ))"
_WIDTH = r"[\d.]*"
# A display format, its unit in seconds, and its origin, which a duration lacks.
_SAS_TIMES = (
    (_SAS_DATE + _WIDTH, DAY, "1960"),
    (_SAS_MOMENT + _WIDTH, 1, "1960"),
    (_SAS_DURATION + _WIDTH, 1, None),
)
_TIMES = {
    "sas7bdat": _SAS_TIMES,
    "xport": _SAS_TIMES,
    "sav": (
        (r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)" + _WIDTH, 1, "1582-10-14"),
        (r"[DM]?TIME" + _WIDTH, 1, None),
    ),
    "dta": (
        (r"%-?tc[HMS:.]+", 0.001, None),
        (r"%-?tc.*", 0.001, "1960"),
        (r"%-?t?d.*", DAY, "1960"),
    ),
}
_STATA_PERIODS_IN_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2, "y": 1}


def read_data_set(path: Path, reading: Reading) -> pd.DataFrame:
    """The table, with its dates, durations, value labels and missing values as declared."""
    import pyreadstat

    program = PROGRAMS[path.suffix.lower()]
    read = getattr(pyreadstat, f"read_{program}")
    if program == "xport":
        _check_transport(path.read_bytes())
    declares = program in ("sas7bdat", "sav") and reading.encoding is None
    declared = read(str(path), metadataonly=True)[1].file_encoding if declares else None
    # Latin-1 passes every byte through, so that text is decoded as in any other file.
    frame, meta = read(str(path), encoding="ISO-8859-1", disable_datetime_conversion=True)
    names = _recoded(frame.columns, reading.encoding or declared)
    columns = {}
    for name, (key, series) in zip(names, frame.items(), strict=True):
        encoding = reading.encoding_of(name, declared)
        if meta.readstat_variable_types[key] == "string":
            rows, found = pd.factorize(series)
            columns[name] = np.array([*_recoded(found, encoding), None], object)[rows]
            continue
        values = pd.to_numeric(series).to_numpy()
        times = _times(values, meta.original_variable_types[key] or "", program)
        # Stata's own missing values, .a to .z, have letters for keys.
        labels = meta.variable_value_labels.get(key, {})
        labels = {code: word for code, word in labels.items() if not isinstance(code, str)}
        if times is None and labels:
            labels = dict(zip(labels, _recoded(labels.values(), encoding), strict=True))
            values = labelled(name, values, labels, reading, factors=True)
        columns[name] = values if times is None else times
    return pd.DataFrame(columns)


def _check_transport(raw: bytes) -> None:
    """A transport file does not count its rows, so the reader would take any bytes for some."""
    if raw.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("it holds several data sets. Export one to a file of its own.")
    if len(raw) % 80:
        raise DataError("it is cut short, or is not a SAS transport file.")


def _recoded(words: Any, encoding: str | None) -> list[str]:
    return as_words([word.encode("latin-1") for word in words], encoding)


def _times(counts: np.ndarray, display: str, program: str) -> np.ndarray | None:
    """Dates or durations, if the column's display format says that it holds them."""
    for pattern, seconds, origin in _TIMES[program]:
        if re.fullmatch(pattern, display, re.IGNORECASE):
            return dates(counts, seconds, origin) if origin else durations(counts, seconds)
    if program != "dta" or not (period := re.match(r"%-?t([wmqhy])", display)):
        return None
    # Stata counts weeks, months, quarters and halves from 1960. Each becomes its first day.
    is_known, per_year = np.abs(counts) < 10**5, _STATA_PERIODS_IN_YEAR[period[1]]
    years, part = np.divmod(np.where(is_known, counts, 0).astype(np.int64), per_year)
    start = np.datetime64("0000" if per_year == 1 else "1960") + years.astype("m8[Y]")
    step = np.timedelta64(7, "D") if per_year == 52 else np.timedelta64(12 // per_year, "M")
    return np.where(is_known, (start + part * step).astype("M8[us]"), np.datetime64("NaT", "us"))
