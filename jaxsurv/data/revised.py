"""A fit's design with other weights, offsets or columns, any of which JAX may be tracing."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.core.design import Design
from jaxsurv.core.errors import DataError, suggestion
from jaxsurv.data.columns import Column, as_column, is_labels
from jaxsurv.data.ordering import merged_times
from jaxsurv.data.prepare import Prepared
from jaxsurv.data.traced import Recipe

Revised = tuple[Design, Bool[Array, ""] | bool]
"""A design, and whether its values were fit to use."""

Places = Int[Array | np.ndarray, " rows"]
"""Where each of a design's rows is in the user's table."""

_MULTIPLIER = "(multiplier)"


def is_traced(value: Any) -> bool:
    """Whether any array in `value` has no numbers yet, as under `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def one_for_each_row(name: str, values: Any, rows: int, *others: int) -> Any:
    """`values` as an array or a series, which must be as long as the user's table."""
    if not isinstance(values, pd.Series | pd.Categorical):
        values = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    if values.shape != (rows, *others):
        raise DataError(
            f"{name} must have one value for each of the {rows:,} rows of the table that was "
            f"fitted, dropped rows included; it has shape {values.shape}."
        )
    return values


def row_numbers(
    name: str, values: Any, places: Places, rows: int, least: float = -np.inf
) -> Float[Array, " total"] | None:
    """A finite number for each of the user's rows. Only those in `places` are checked."""
    if values is None:
        return None
    values = one_for_each_row(name, values, rows)
    if is_traced(values):
        return values.astype(float)
    if not pd.api.types.is_numeric_dtype(values):
        raise DataError(f"{name} must be numbers, not {values.dtype}.")
    numbers = pd.Series(values).to_numpy(float, na_value=np.nan)
    used = np.arange(0) if is_traced(places) else np.asarray(places)
    if (bad := used[~(np.isfinite(numbers[used]) & (numbers[used] >= least))]).size:
        rule = "finite" if np.isinf(least) else "finite and not negative"
        raise DataError(f"{name} must be {rule}, but row {bad.min()} has {numbers[bad.min()]:g}.")
    return numbers  # type: ignore[return-value]


def row_places(data: Prepared) -> Places:
    """Those of the fitted rows. Padding repeats the last."""
    return np.pad(data.table.rows, (0, len(data.design.mask) - len(data.table)), "edge")


def adjusted(
    design: Design,
    places: Places,
    weights: Float[Array, " total"] | None,
    offset: Float[Array, " total"] | None = None,
) -> Revised:
    """With its weights multiplied and its offset added to, by values for the user's rows."""
    usable: Any = True
    if weights is not None:
        design = replace(design, weight=design.row_weight * jnp.asarray(weights)[places])
        usable = jnp.all((design.row_weight >= 0) & jnp.isfinite(design.row_weight))
    if offset is not None:
        own = 0.0 if design.offset is None else design.offset
        design = replace(design, offset=own + jnp.asarray(offset)[places])
    return design, usable


def replaced_columns(data: Prepared, columns: Any) -> dict[str, Column]:
    """The columns that the model reads, some of them replaced, for its rows in the user's order."""
    order = np.argsort(data.table.rows)
    table = data.table.take(order)
    found = dict(table.columns)
    for name, values in named_columns(columns, [k for k in found if k[0] + k[-1] != "()"]).items():
        values = one_for_each_row(f"The column {name!r}", values, data.total)
        if not is_traced(values):
            found[name] = as_column(pd.Series(values), name)[table.rows]
            if is_labels(found[name]) and not is_labels(table.columns[name]):
                raise DataError(f"The column {name!r} was fitted as numbers, so it cannot be text.")
        elif is_labels(found[name]) and found[name].categories.dtype.kind not in "iuf":  # type: ignore[union-attr]
            raise DataError(
                f"The column {name!r} holds text, which JAX cannot trace. Code it as numbers and "
                f"fit again, with C({name}) in the formula if it has more than two levels."
            )
        else:
            found[name] = values.astype(float)[table.rows]
    # The first column says which library builds the matrices.
    return {"": jnp.zeros(len(table))} | found


def named_columns(columns: Any, known: list[str]) -> dict[str, Any]:
    """A mapping or a data frame of replacements, each for one of the `known` columns."""
    if not isinstance(columns, Mapping | pd.DataFrame):
        raise DataError(f"columns must be like {{'time': values}}, not a {type(columns).__name__}.")
    for name in columns:
        if name not in known:
            raise DataError(f"The model reads no column {name!r}. {suggestion(name, known)}")
    return {name: columns[name] for name in columns}


def rebuilt(data: Prepared, columns: Any, weights: Float[Array, " total"] | None) -> Revised:
    """The design that the same formula gives when these columns are replaced."""
    coding, found = data.coding, replaced_columns(data, columns)
    recipe = Recipe(data)
    known = tuple(None for _ in coding.random)
    if weights is not None:
        found[_MULTIPLIER] = weights[np.sort(data.table.rows)]
        product = f"({coding.weights or 1}) * `{_MULTIPLIER}`"
        recipe = Recipe(replace(data, coding=replace(coding, weights=product)))
    with np.errstate(all="ignore"):
        design, usable = recipe.design(found, data.design.key, known)  # type: ignore[arg-type]
    if coding.tie_tolerance:
        design = _with_near_ties_merged(design, coding.tie_tolerance)
    return design, usable


def _with_near_ties_merged(design: Design, tolerance: float) -> Design:
    """Merging keeps the rows' order. Padding stands at the last time, where it changes nothing."""
    entry = None if design.entry is None else jnp.where(design.mask, design.entry, design.time)
    time, entry = merged_times(design.time, entry, tolerance)
    return replace(design, time=time, entry=None if entry is None else design.mask * entry)
