"""The data of a user's bare likelihood or equations: a table, or any pytree of arrays."""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv.core.design import Design, Grouping
from jaxsurv.core.digests import digest
from jaxsurv.core.errors import DataError, suggestion
from jaxsurv.data.assemble import grouping
from jaxsurv.data.checks import complete_rows
from jaxsurv.data.clusters import clusters
from jaxsurv.data.coding import Coding
from jaxsurv.data.columns import as_column, is_labels
from jaxsurv.data.covariates import Covariates
from jaxsurv.data.formula.parser import Formula
from jaxsurv.data.prepare import Prepared
from jaxsurv.data.revised import Revised, adjusted, is_traced, named_columns, one_for_each_row
from jaxsurv.data.rows import weighted_rows
from jaxsurv.data.sample import Sample
from jaxsurv.data.table import Table, as_frame, warn_of_other_orders


@jax.tree_util.register_pytree_with_keys_class
class Columns(dict):
    """A table's numeric columns, by key or by attribute."""

    def __missing__(self, name: str) -> Any:
        raise DataError(
            f"the data have no numeric column {name!r}. Columns of labels and dates are left out, "
            f"so code them as numbers first. {suggestion(name, self)}"
        )

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"the data have no numeric column {name!r}")
        return self[name]

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        return [(jax.tree_util.DictKey(k), column) for k, column in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple, columns: Any) -> "Columns":
        return cls(zip(names, columns, strict=True))


def as_arrays(data: Any) -> tuple[Any, Mapping]:
    """`data` as a pytree of NumPy arrays in double precision, and all its named columns."""
    if isinstance(data, str | os.PathLike) or hasattr(data, "columns"):
        frame = as_frame(data)
        if frame.columns.has_duplicates:
            raise DataError("The data have several columns of the same name; rename them.")
        columns = {name: _array(frame[name]) for name in frame.columns}
        return Columns({k: column for k, column in columns.items() if column is not None}), frame
    named = data if isinstance(data, Mapping) else {}
    warn_of_other_orders(named)
    return jax.tree.map(_array, data, is_leaf=_is_flat_list), named


def prepare_arrays(
    title: str,
    arrays: Any,
    named: Mapping,
    read: list[bool],
    rows: int,
    options: dict[str, Any],
    missing: str,
) -> Prepared:
    """A design that holds the arrays as they are, less any rows that cannot be used.

    Args:
        read: For each leaf of `arrays`, whether the function reads it.
        options: The "weights" and "cluster", each a name in `named`, an array or None.
    """
    given = {
        f"({k})": _option(k, value, named, rows)
        for k, value in options.items()
        if value is not None
    }
    gaps = {}
    for (path, leaf), is_read in zip(jax.tree.leaves_with_path(arrays), read, strict=True):
        if is_read and has_rows(leaf, rows) and missing != "keep":
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "data"
            gaps[name] = np.where(np.isnan(leaf).reshape(rows, -1).any(axis=1), np.nan, 0.0)
    table = Table(gaps | given, np.arange(rows))
    complete = complete_rows(table, "drop" if missing == "keep" else missing)
    weighted = "`(weights)`" if "(weights)" in given else None
    table, weight = weighted_rows(table.take(complete), weighted)
    units, unit = clusters(("`(cluster)`",), table) if "(cluster)" in given else (None, None)
    if len(table) < rows:
        arrays = jax.tree.map(lambda a: a[table.rows] if has_rows(a, rows) else a, arrays)

    count = len(table)
    design = bare_design(arrays, count, weight, grouping(unit, len(units)) if units else None)
    coding = Coding(Formula(title, None, ()), (), Covariates((), (), ()))
    fingerprint = digest(count, *jax.tree.leaves((arrays, weight)))
    dropped, independent = int((~complete).sum()), len(units) if units else None
    sample = Sample(count, dropped, (), 0, independent, 0.0, fingerprint)
    return Prepared(design, coding, sample, Table({}, table.rows), rows)


def bare_design(arrays: Any, rows: int, weight: Any, cluster: Grouping | None) -> Design:
    """One with no outcome or covariates of its own."""
    blank: dict[str, Any] = {"time": np.zeros(rows), "cause": np.zeros(rows, np.int32)}
    blank |= {"mask": np.ones(rows, bool), "x": np.zeros((rows, 0))}
    return Design(**blank, weight=weight, cluster=cluster, extra={"data": arrays})


def with_columns(data: Prepared, columns: Any, weights: Any) -> Revised:
    """The design with some of its named arrays replaced, and its weights multiplied."""
    arrays, rows = data.design.extra["data"], data.table.rows
    known: list[str] = (
        [k for k, a in arrays.items() if has_rows(a, len(rows))] if isinstance(arrays, dict) else []
    )
    arrays = copy.copy(arrays)
    for name, values in named_columns(columns, known).items():
        shape = (data.total, *arrays[name].shape[1:])
        values = one_for_each_row(f"The column {name!r}", values, *shape)
        if not is_traced(values) and (values := _array(values)) is None:
            raise DataError(f"The column {name!r} must be numbers.")
        arrays[name] = values[rows]
    return adjusted(replace(data.design, extra={"data": arrays}), rows, weights)


def has_rows(leaf: Any, rows: int) -> bool:
    """Whether a leaf has one entry for each row."""
    return np.shape(leaf)[:1] == (rows,)


def _is_flat_list(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(isinstance(x, Real | str) for x in node)


def _array(leaf: Any) -> Any:
    """Numbers as an array, None for labels or dates, and anything else as it is."""
    if isinstance(leaf, pd.Series):
        leaf = as_column(leaf, str(leaf.name))
    if is_labels(leaf):
        return None
    if not hasattr(leaf, "__array__") and not isinstance(leaf, list | float):
        return leaf
    array = np.asarray(leaf)
    if array.dtype.kind not in "biuf":
        return None
    return array.astype({"b": bool, "f": float}.get(array.dtype.kind, np.int64), copy=False)


def _option(option: str, value: Any, named: Mapping, rows: int) -> Any:
    if isinstance(value, str):
        if value not in named:
            raise DataError(
                f"{option}={value!r} is no column of the data. {suggestion(value, named)}"
            )
        value = named[value]
    if np.shape(value) != (rows,):
        raise DataError(
            f"{option} must have one value for each of the {rows:,} rows of the function; it has "
            f"shape {np.shape(value)}."
        )
    return as_column(
        value if isinstance(value, pd.Series) else pd.Series(np.asarray(value)), option
    )
