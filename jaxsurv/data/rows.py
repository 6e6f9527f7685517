"""Gather the columns that a model reads, and keep the rows that it can use."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.checks import complete_rows, finite_numbers
from jaxsurv.data.columns import as_column, as_series
from jaxsurv.data.formula.expressions import evaluate, variables
from jaxsurv.data.formula.parser import Formula
from jaxsurv.data.formula.syntax import display_name
from jaxsurv.data.table import Table


def as_expression(option: str, value: Any, frame: pd.DataFrame, arrays: dict) -> Any:
    """An option as an expression. An array becomes a column of its own, kept in `arrays`."""
    if value is None or isinstance(value, str):
        return f"`{value}`" if value is not None and value in frame.columns else value
    series = as_series(value, option)
    if len(series) != len(frame) or np.isscalar(value):
        raise DataError(
            f"{option} must be a column name or have one value for each of the {len(frame):,} "
            f"rows; it has {len(series):,}."
        )
    other_index = isinstance(value, pd.Series) and not value.index.equals(frame.index)
    if other_index and set(value.index) == set(frame.index):
        raise DataError(f"{option} has the rows of the data in another order; align them.")
    arrays[f"({option})"] = as_column(series, option)
    return f"`({option})`"


def usable_rows(
    frame: pd.DataFrame,
    arrays: dict,
    formula: Formula,
    required: list,
    optional: list,
    missing: str,
) -> tuple[Table, int]:
    """The rows complete in the outcome and the `required` expressions, and how many were not."""
    outcome = formula.outcome
    assert outcome is not None
    if outcome.upper:
        optional = [*optional, outcome.time, outcome.upper]
    else:
        required = [outcome.entry, outcome.time, *required]
        (optional if None in outcome.unknown else required).insert(2, outcome.status)
    needed, spare = (
        [v for text in texts if text for v in variables(text)] for texts in (required, optional)
    )
    table = Table.of(frame, (name for name in needed + spare if name not in arrays))
    table = replace(table, columns={**table.columns, **arrays})
    expressions = [(text, None) for text in required if text]
    complete = complete_rows(table, missing, set(spare) - set(needed), expressions=expressions)
    return (table if complete.all() else table.take(complete)), int(np.count_nonzero(~complete))


def weighted_rows(table: Table, text: str | None) -> tuple[Table, np.ndarray | None]:
    """The rows of positive weight, and their weights."""
    if text is None:
        return table, None
    name = display_name(text)
    weight = finite_numbers(evaluate(text, table), name, table)
    if (weight < 0).any():
        raise DataError(f"Weights cannot be negative, but {name!r} is in {table.at(weight < 0)}.")
    if not weight.any():
        raise DataError(f"Every weight in {name!r} is zero.")
    return table.take(weight > 0), weight[weight > 0]
