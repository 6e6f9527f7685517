"""Checks on values, each with a message that names the column, the rows and the fix."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, DataWarning, check_choice, listing, warn
from jaxsurv.data.table import Table, is_labels
from jaxsurv.data.transforms import Categories, numeric

# Text made only of whole numbers is taken for labels, such as stages, up to this many values.
_MOST_NUMERAL_LEVELS = 12


def complete_rows(
    table: Table, missing: str = "drop", exempt: Collection[str] = (), fate: str = "Dropped"
) -> np.ndarray:
    """Which rows have a value in every column but the `exempt`; the others are warned of."""
    check_choice("missing", missing, ("drop", "raise"))
    gaps = {name: pd.isna(c) for name, c in table.columns.items() if name not in exempt}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    incomplete = np.logical_or.reduce([np.zeros(len(table), bool), *gaps.values()])
    if gaps:
        counts = ", ".join(f"{name!r} ({gap.sum():,})" for name, gap in gaps.items())
        if missing == "raise":
            raise DataError(f"Values are missing in {counts}: {table.at(incomplete)}.")
        if incomplete.all():
            raise DataError(f"No row is complete: values are missing in {counts}.")
        share = f"{incomplete.sum():,} of {len(table):,} rows"
        warn(f"{fate} {share} with a missing value in {counts}.", DataWarning)
    return ~incomplete


def finite_numbers(values: Any, text: str, table: Table, *, gaps: bool = False) -> np.ndarray:
    """The value of the expression `text` as floats, finite unless `gaps` allows otherwise."""
    if isinstance(values, Categories) or np.shape(values)[:1] != (len(table),):
        raise DataError(f"{text!r} must give a number for each row.")
    if is_labels(values):
        words = np.append(_as_numbers(values).isna(), False)[values.codes]
        if words.any():
            raise DataError(
                f"{text!r} must be numeric, but holds {listing(values[words].unique(), 3)} in "
                f"{table.at(words)}. Correct those cells, or empty them to mark them missing."
            )
    try:
        numbers = numeric(values)
    except DataError as error:
        raise DataError(f"{text!r} must be numeric, but {error}") from None
    if not gaps and not np.isfinite(numbers).all():
        bad = ~np.isfinite(numbers).reshape(len(table), -1).all(axis=1)
        raise DataError(f"{text!r} is infinite or undefined in {table.at(bad)}.")
    return numbers


def refuse_numbers_as_text(name: str, table: Table) -> None:
    """Stop a numeric column that arrived as text from silently becoming a factor."""
    column = table.columns[name].remove_unused_categories()
    numbers = _as_numbers(column)
    words = np.asarray(numbers.isna())[column.codes]
    if words.any() and words.mean() <= 0.5:
        raise DataError(
            f"Column {name!r} is mostly numbers, but holds {listing(column[words].unique(), 3)} in "
            f"{table.at(words)}. Correct or empty those cells, or write C({name}) for labels."
        )
    if not words.any() and (len(numbers) > _MOST_NUMERAL_LEVELS or (numbers % 1 != 0).any()):
        raise DataError(
            f"Column {name!r} holds numbers as text. Write numeric({name}) to use them as "
            f"numbers, or C({name}) to use them as labels."
        )


def check_rank(
    x: np.ndarray, names: Sequence[str], strata: np.ndarray | None = None, *, centre: bool = True
) -> None:
    """Refuse a column that is constant, or a combination of earlier ones, within `strata`.

    Args:
        centre: Whether the model has an intercept besides these columns.
    """
    if not x.shape[1]:
        return
    size = np.maximum(x.max(axis=0), -x.min(axis=0))
    x = x / np.where(size > 0, size, 1.0)
    if strata is not None:
        sums = np.stack([np.bincount(strata, column) for column in x.T], axis=1)
        x -= (sums / np.bincount(strata)[:, None])[strata]
    elif centre:
        x -= x.mean(axis=0)
    gram = x.T @ x
    spread = np.sqrt(np.diag(gram))
    if (constant := spread <= 1e-12 * np.sqrt(len(x))).any():
        where = " within every stratum" if strata is not None else ""
        raise DataError(
            f"{listing(names[int(k)] for k in np.flatnonzero(constant))} is constant{where}, so its "
            "effect cannot be estimated. Remove it from the formula."
        )
    correlation = gram / spread / spread[:, None]
    left = correlation.copy()
    for k in range(len(left)):
        if left[k, k] < 1e-11:
            weights = np.linalg.lstsq(correlation[:k, :k], correlation[:k, k])[0]
            others = listing(names[int(j)] for j in np.flatnonzero(np.abs(weights) > 1e-6))
            raise DataError(
                f"{names[k]!r} is collinear with {others}, so their effects cannot be told "
                "apart. Remove one of them from the formula."
            )
        left[k + 1 :, k + 1 :] -= np.outer(left[k + 1 :, k], left[k, k + 1 :] / left[k, k])


def _as_numbers(column: pd.Categorical) -> pd.Index:
    return pd.to_numeric(column.categories.astype(object), errors="coerce")
