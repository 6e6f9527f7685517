"""Checks on values, each with a message that names the column, the rows and the fix."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, DataWarning, check_choice, listing, warn
from jaxsurv.data.dates import BadCells, looks_like_dates
from jaxsurv.data.formula.expressions import State, has_value, variables
from jaxsurv.data.formula.values import HOLDS_DATES, Categories, numeric
from jaxsurv.data.table import Table


def complete_rows(
    table: Table,
    missing: str = "drop",
    exempt: Collection[str] = (),
    fate: str = "Dropped",
    expressions: Iterable[tuple[str, State | None]] = (),
) -> np.ndarray:
    """Which rows have a value in every column but the `exempt`; the others are warned of.

    Args:
        expressions: With their states. A column that they read may be empty wherever they all
            have a value without it.
    """
    check_choice("missing", missing, ("drop", "raise"))
    gaps = {name: pd.isna(c) for name, c in table.columns.items() if name not in exempt}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    needed: dict[str, Any] = {}
    for text, state in expressions if gaps else ():
        if lacking := gaps.keys() & variables(text):
            is_undefined = ~has_value(text, table, state)
            needed |= {name: needed.get(name, False) | is_undefined for name in lacking}
    gaps = {name: gap & needed.get(name, True) for name, gap in gaps.items()}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    incomplete = np.logical_or.reduce([np.zeros(len(table), bool), *gaps.values()])
    if gaps:
        counts = ", ".join(f"{name!r} ({gap.sum():,})" for name, gap in gaps.items())
        if missing == "raise":
            raise DataError(
                f"Values are missing in {counts}: {table.at(incomplete)}. Fill them in, or drop "
                "those rows with missing='drop'."
            )
        if incomplete.all():
            raise DataError(f"No row is complete: values are missing in {counts}.")
        share = f"{incomplete.sum():,} of {len(table):,} rows"
        message = f"{fate} {share} with a missing value in {counts}: {table.at(incomplete)}."
        warn(message, DataWarning)
    return ~incomplete


def finite_numbers(
    values: Any, text: str, table: Table, *, gaps: bool = False, wide: bool = False
) -> np.ndarray:
    """The value of the expression `text` as floats, one for each row.

    Args:
        gaps: Whether they may be missing or infinite.
        wide: Whether each row may have several, as in a spline basis.
    """
    shape = () if isinstance(values, Categories | list) else np.shape(values)
    if (shape[:1] if wide else shape) != (len(table),):
        raise DataError(f"{text!r} must give a number for each row.")
    try:
        numbers = numeric(values)
    except BadCells as error:
        if looks_like_dates(values):
            raise DataError(f"{text!r} must be numeric, but {HOLDS_DATES}") from None
        raise DataError(
            f"{text!r} must be numeric, but holds {listing(values[error.flagged].unique(), 3)} in "
            f"{table.at(error.flagged)}. Correct those cells, or empty them to mark them missing."
        ) from None
    except DataError as error:
        raise DataError(f"{text!r} must be numeric, but {error}") from None
    if not gaps and not np.isfinite(numbers).all():
        bad = ~np.isfinite(numbers).reshape(len(table), -1).all(axis=1)
        raise DataError(f"{text!r} is infinite or undefined in {table.at(bad)}.")
    return numbers


def check_rank(
    x: np.ndarray, names: Sequence[str], strata: np.ndarray | None = None, *, centre: bool = True
) -> None:
    """Refuse a column that is constant, or a combination of earlier ones, within `strata`.

    Args:
        centre: Whether the model has an intercept besides these columns.
    """
    if not x.shape[1]:
        return
    if x.shape[1] > len(x):
        raise DataError(
            f"The formula gives {x.shape[1]:,} columns, from {listing(names, 3)}, but there are "
            f"only {len(x):,} rows. Use fewer terms, or merge levels."
        )
    size = np.maximum(x.max(axis=0), -x.min(axis=0))
    x = x / np.where(size > 0, size, 1.0)
    if strata is not None:
        sums = np.stack([np.bincount(strata, column) for column in x.T], axis=1)
        x -= (sums / np.bincount(strata)[:, None])[strata]
    elif centre:
        x -= x.mean(axis=0)
    gram = x.T @ x
    norm = np.sqrt(np.diag(gram))
    if (constant := norm <= 1e-12 * np.sqrt(len(x))).any():
        where = " within every stratum" if strata is not None else ""
        raise DataError(
            f"{listing(names[int(k)] for k in np.flatnonzero(constant))} is constant{where}, so "
            "its effect cannot be estimated. Remove it from the formula."
        )
    correlation = gram / norm / norm[:, None]
    if (k := next(_dependent(correlation), None)) is not None:
        weights = np.linalg.lstsq(correlation[:k, :k], correlation[:k, k])[0]
        others = listing(names[int(j)] for j in np.flatnonzero(np.abs(weights) > 1e-6))
        within = " within strata" if strata is not None else ""
        raise DataError(
            f"{names[k]!r} is collinear with {others}{within}, so their effects cannot be told "
            "apart. Remove one of them from the formula."
        )


def aliased_columns(x: np.ndarray) -> set[int]:
    """The places of the columns that are constant, or combinations of earlier ones."""
    x = x - x[:1]  # Exactly zero for a constant, which its mean need not leave.
    x -= x.mean(axis=0)
    size = np.linalg.norm(x, axis=0)
    x /= np.where(size > 0, size, 1.0)
    return set(_dependent(x.T @ x))


def _dependent(correlation: np.ndarray) -> Iterator[int]:
    """The columns that earlier ones explain, from a Cholesky factor of the others."""
    factor = np.zeros_like(correlation)
    for k in range(len(factor)):
        left = correlation[k:, k] - factor[k:, :k] @ factor[k, :k]
        if left[0] < 1e-11:
            yield k
        else:
            factor[k:, k] = left / np.sqrt(left[0])
