"""Checks on columns of text, which may be numbers in disguise or labels typed in two ways."""

import re
import unicodedata

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, DataWarning, listing, warn
from jaxsurv.data.columns import is_labels, label_numbers
from jaxsurv.data.dates import looks_like_dates
from jaxsurv.data.formula.syntax import column_expression
from jaxsurv.data.table import Table

# Text made of numerals is taken for labels, such as stages or doses, up to this many values.
_MOST_NUMERAL_LEVELS = 12
_DRESSED_NUMBER = re.compile(r"\W{0,2}\d[\d.,' ]*[^\d]{0,8}")  # As in "<0.1", "63 yrs" or "$1,200".


def refuse_numbers_as_text(name: str, table: Table) -> None:
    """Stop a column of numbers or dates that arrived as text from silently becoming a factor."""
    column = table.columns[name]
    if not np.bincount(column.codes + np.int64(1), minlength=len(column.categories) + 1)[1:].all():
        column = column.remove_unused_categories()
    term, numbers = column_expression(name), label_numbers(column)
    is_word = np.isnan(numbers)
    is_measured = (~is_word).sum() > _MOST_NUMERAL_LEVELS or (numbers > np.floor(numbers)).any()
    if looks_like_dates(column):
        raise DataError(
            f"Column {name!r} holds dates. Subtract two date columns, as in I(end - start), or "
            f"write C({term}) to use them as labels."
        )
    if not is_word.any():
        if is_measured:
            raise DataError(
                f"Column {name!r} holds numbers as text. Write numeric({term}) to use them as "
                f"numbers, or C({term}) to use them as labels."
            )
        return
    words = is_word[column.codes]
    texts = [str(label).strip() for label in column.categories[is_word]]
    is_dressed = sum(bool(_DRESSED_NUMBER.fullmatch(t)) for t in texts) > _MOST_NUMERAL_LEVELS
    has_commas = 2 * sum(bool(re.fullmatch(r"-?\d+,\d+", t)) for t in texts) > len(texts)
    if words.mean() <= 0.5 or is_measured or is_dressed or has_commas:
        raise DataError(
            f"Column {name!r} looks numeric, but holds {listing(column[words].unique(), 3)} in "
            f"{table.at(words)}. Correct or empty those cells, or write C({term}) for labels."
        )


def warn_of_twin_labels(table: Table) -> None:
    """Labels that differ only by case or spaces are usually one label, typed carelessly."""
    for name, column in table.columns.items():
        if not is_labels(column) or column.categories.dtype.kind != "O":
            continue
        codes = pd.unique(column.codes)
        spellings: dict[str, list[str]] = {}
        for label in column.categories[codes[codes >= 0]].tolist():
            spellings.setdefault(_folded(str(label)), []).append(label)
        if twins := next((labels for labels in spellings.values() if len(labels) > 1), None):
            counts = {label: np.asarray(column == label) for label in twins}
            rarest = min(twins, key=lambda label: counts[label].sum())
            warn(
                f"Column {name!r} has the labels {listing(twins)}, which differ only in case, "
                f"spaces or the like, and are treated as different. {rarest!r} is in "
                f"{table.at(counts[rarest])}.",
                DataWarning,
            )


def _folded(label: str) -> str:
    return "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
