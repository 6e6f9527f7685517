"""What an expression can give: numbers, truth values, dates, lists, text and factors.

A column of truth values is boolean, or where some are missing or it is traced, 0, 1 and NaN.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, listing
from jaxsurv.data.codes import factorize, positions
from jaxsurv.data.columns import Column, is_labels, label_numbers
from jaxsurv.data.dates import BadCells

HOLDS_DATES = "it holds dates. Subtract two date columns to get a duration in days."
MOST_ITEMS = 2_000


@dataclass(frozen=True)
class Contrast:
    """How a factor becomes columns.

    Attributes:
        name: One of `factors.CONTRASTS`.
        base: The reference level of a treatment contrast.
        size: The `n` of R's `contr.treatment(n)`, until it is matched to a factor.
    """

    name: str = "contr.treatment"
    base: Any = None
    size: int | None = None


@dataclass(frozen=True)
class Categories:
    """A factor: values to be coded as levels, whatever their type.

    Attributes:
        values: Each row's label; or if `is_coded`, its place among `levels`, or -1.
        levels: In order. Without them, the order is that of the values.
        is_ordered: Whether `<` compares places among the levels.
        is_doubtful: Whether the levels are text that R may sort otherwise, as its locale has it.
    """

    values: Any
    levels: list | None = None
    is_coded: bool = False
    is_ordered: bool = False
    is_doubtful: bool = False
    contrast: Contrast = Contrast()

    def column(self) -> Column:
        """Each row's label."""
        if not self.is_coded:
            return self.values
        return pd.Categorical.from_codes(np.asarray(self.values), pd.Index(self.levels, object))

    def places(self, levels: Sequence) -> Any:
        """Where each row's label stands among `levels`, or -1. The rows may be traced."""
        xp = namespace(self.values)
        if self.is_coded:
            moved = positions(np.array(self.levels, object), levels)
            return xp.asarray(np.append(moved, -1))[self.values]
        if xp is np:
            return positions(self.values, levels)
        matches = self.values[:, None] == np.array(levels, float)
        return xp.where(matches.any(axis=1), matches.argmax(axis=1), -1)

    def place_of(self, label: Any) -> int:
        """Where one label stands among the levels, or -1. "(1,2]" is R's "(1.0, 2.0]"."""
        levels = self.levels or []
        if (place := int(positions(np.array([label], object), levels)[0])) < 0:
            short = [re.sub(r"\.0\b| ", "", str(text)).lower() for text in (label, *levels)]
            if short[0].startswith(("(", "[")) and short[0] in short[1:]:
                return short[1:].index(short[0])
        return place

    def ranked(self) -> tuple[np.ndarray, list[Any]]:
        """Codes from zero, or -1 outside the levels; and the labels in use, in order."""
        codes, labels = factorize(self.column())
        if self.levels is None:
            return codes, labels
        listed = positions(np.array(self.levels, object), labels)
        order = [k for k in dict.fromkeys(listed.tolist()) if k >= 0]
        rank = np.full(len(labels) + 1, -1)
        rank[order] = np.arange(len(order))
        return rank[codes], [labels[k] for k in order]


def as_categories(value: Any) -> Categories:
    """A column of any kind as a factor."""
    if isinstance(value, Categories):
        return value
    if not is_column(value):
        raise DataError("a factor is made from a column.")
    return Categories(value)


def labels_of(value: Any) -> Any:
    """A factor's labels, and anything else as it is."""
    return value.column() if isinstance(value, Categories) else value


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of the values is traced, and otherwise NumPy."""
    for value in values:
        if not isinstance(value, np.ndarray | np.generic) and hasattr(value, "__array_namespace__"):
            return value.__array_namespace__()
    return np


def is_column(value: Any) -> bool:
    """Whether a value has an entry for each row."""
    return isinstance(value, Categories) or getattr(value, "ndim", 0) > 0


def is_date(value: Any) -> bool:
    """Whether a value is a column of dates."""
    return isinstance(value, np.ndarray) and value.dtype.kind == "M"


def is_flag(value: Any) -> bool:
    """Whether a value is TRUE or FALSE."""
    return isinstance(value, bool | np.bool_)


def is_missing(value: Any) -> Any:
    """Which rows have no value."""
    if isinstance(value, Categories):
        return value.values < 0 if value.is_coded else is_missing(value.values)
    xp = namespace(value)
    return np.asarray(pd.isna(value)) if xp is np else xp.isnan(value)


def numeric(value: Any) -> Any:
    """A value as floating-point numbers. Durations become days, and labels what they spell."""
    value = labels_of(value)
    if is_date(value):
        raise DataError(HOLDS_DATES)
    if isinstance(value, np.ndarray) and value.dtype.kind == "m":
        return value / np.timedelta64(1, "D")
    if is_labels(value):
        numbers = np.append(label_numbers(value), np.nan)[value.codes]
        if (words := np.isnan(numbers) & (value.codes >= 0)).any():
            shown = listing(value[words].unique(), 3)
            raise BadCells(f"it holds words ({shown}) where numbers are needed.", words)
        return numbers
    if isinstance(value, str):
        return numeric(pd.Categorical([value])).reshape(())
    return namespace(*as_list(value)).asarray(value, dtype=float)


def as_list(value: Any) -> list:
    """In R, one value is a list of one."""
    return value if isinstance(value, list) else [value]


def constants(*values: Any) -> list:
    """A list in a formula, such as knots or levels. Lists within it are joined."""
    items = [item for value in values for item in as_list(value)]
    if any(is_column(item) or isinstance(item, Contrast) for item in items):
        raise DataError("a list may hold only numbers and quoted words.")
    if len(items) > MOST_ITEMS:
        raise DataError(f"a list may hold at most {MOST_ITEMS:,} values.")
    return [item.item() if isinstance(item, np.ndarray | np.generic) else item for item in items]
