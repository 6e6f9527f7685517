"""What a statistics program declares a column of numbers to be: dates, durations or codes."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataWarning, listing, warn
from jaxsurv.data.columns import plain
from jaxsurv.data.files.reading import Reading

DAY = 86_400
_NO_ANSWER = re.compile(
    r"refus|unknown|missing|declin|no (answer|response|data)|n[o']t know|^n/?a$|^dk$"
    r"|not (appl|avail|answ|asked|assess|done|rec|rep|stated)",
    re.IGNORECASE,
)


def durations(counts: np.ndarray, seconds: float) -> np.ndarray:
    """Counts of a unit that lasts so many seconds. Those with no finite length are missing."""
    with np.errstate(over="ignore", invalid="ignore"):
        micro = np.asarray(counts, float) * (seconds * 1e6)
        is_known = np.abs(micro) < 2**62
    spans = np.where(is_known, micro, 0).round().astype(np.int64).view("m8[us]")
    return np.where(is_known, spans, np.timedelta64("NaT", "us"))


def dates(counts: np.ndarray, seconds: float, origin: str) -> np.ndarray:
    """The moments that lie those durations after the origin."""
    return np.datetime64(origin, "us") + durations(counts, seconds)


def labelled(
    name: str, codes: np.ndarray, labels: Mapping[float, str], reading: Reading, *, factors: bool
) -> Any:
    """Numbers, some or all of which have labels. The formula may speak of either.

    Args:
        factors: Whether labels make a factor unless the formula asks for numbers, as in Stata
            and SPSS. In R they do so only if the formula quotes one.
    """
    rows, found = pd.factorize(codes, sort=True)
    words = {code: labels[code] for code in found.tolist() if labels.get(code, "").strip()}
    if not words:
        return codes
    is_whole = len(words) == len(found)
    # A factor with the levels "0" and "1" is stored as 1 and 2, and the user means its labels.
    are_numerals = pd.to_numeric(pd.Series(list(words.values())), errors="coerce").notna().all()
    is_factor = factors and is_whole and (are_numerals or name not in reading.numbers)
    if is_factor or not reading.words_for(name).isdisjoint(words.values()):
        counts = Counter(words.values())
        words = {k: f"{v} ({plain(k)})" if counts[v] > 1 else v for k, v in words.items()}
        levels = [words.get(code, str(plain(code))) for code in found.tolist()]
        return pd.Categorical.from_codes(rows, levels, ordered=True)
    if is_whole or name in reading.numbers:
        return codes
    if factors and any(map(_NO_ANSWER.search, words.values())):
        # Words among numbers are refused wherever numbers are needed.
        return np.array([*(words.get(code, code) for code in found.tolist()), None], object)[rows]
    if reading.needs(name) and not _is_scale(found, labels):
        warn(
            f"Column {name!r} has labels on only some of its values, and all are used as numbers: "
            f"{listing(f'{plain(code)} = {word}' for code, word in words.items())}. If one means "
            "that the value is missing, declare that in the file.",
            DataWarning,
        )
    return codes


def _is_scale(values: np.ndarray, labels: Mapping[float, str]) -> bool:
    """Whether the labels mark the ends of a scale, as "none" and "worst" do, and not 99."""
    low, high = min(labels), max(labels)
    inner = [value for value in values.tolist() if value not in labels]
    covers = low <= values[0] and values[-1] <= high and low in (0, 1, -high)
    is_answer = not any(_NO_ANSWER.search(labels.get(value, "")) for value in values.tolist())
    return covers and is_answer and high - low <= 3 * (max(inner) - low + 1)
