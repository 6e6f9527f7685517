"""Tables from ordinary Python as arrays of a few shapes, for compiled methods to run in batches."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.core.design import Grouping
from jaxsurv.data.codes import ranks
from jaxsurv.data.columns import is_labels
from jaxsurv.data.formula.expressions import variables
from jaxsurv.data.formula.syntax import name_of, read_expression
from jaxsurv.data.formula.transforms import ELEMENTWISE
from jaxsurv.data.formula.values import Categories
from jaxsurv.data.padding import row_bucket
from jaxsurv.data.prepare import Prepared
from jaxsurv.studies.generator import Frame, count_rows

MASK, _GROUP = "(mask)", "(group {})"

# Functions whose value in one row does not change when another row is repeated.
_BY_ROW = {*ELEMENTWISE, "I", "c", "C", "factor", "as.factor", "relevel", "strata", "interaction"}

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Stacking:
    """The columns that a model reads, as numbers.

    Attributes:
        levels: For each column of labels that is a factor, its labels in the pilot's order.
        clusters: The columns of labels that only tell clusters apart.
        groups: For each random term, its columns and the slots for its clusters; or None if it has
            an expression. NumPy numbers the clusters far sooner than a compiled sort does.
        rows: The least length to pad to; or if not `pads`, the only length that is taken.
        pads: False if a term, such as a spline, learns from all the rows.
    """

    numbers: tuple[str, ...]
    levels: tuple[tuple[str, tuple], ...]
    clusters: tuple[str, ...]
    groups: tuple[tuple[tuple[str, ...], int] | None, ...]
    rows: int
    pads: bool

    @classmethod
    def of(cls, pilot: Prepared, *, is_steady: bool) -> "Stacking | None":
        """None if the formula reads dates, or computes with labels.

        Args:
            is_steady: Whether tables seem to have equally many clusters, which need no spare slots.
        """
        coding, columns = pilot.coding, pilot.table.columns
        formula, outcome = coding.formula, coding.formula.outcome
        assert outcome is not None
        blocks = (coding.x, *coding.parts.values(), *(term.effects for term in coding.random))
        factors = [f.text for b in blocks for f in b.factors] + [*formula.strata, outcome.status]
        groups = [coding.cluster, *(text for term in coding.random for text in term.groups.by)]
        amounts = [outcome.time, outcome.entry, outcome.upper, coding.weights, *formula.offsets]
        amounts += coding.columns.values()
        texts = [text for text in (*factors, *groups, *amounts) if text]
        labelled = {name for name in columns if is_labels(columns[name])}
        computed = [t for t in texts if t in amounts or name_of(read_expression(t).tree) is None]
        if any(labelled.intersection(variables(text)) for text in computed):
            return None
        numbers = tuple(name for name in columns if name not in labelled)
        if any(columns[name].dtype.kind not in "bifu" for name in numbers):
            return None
        in_factors = {name for text in factors if text for name in variables(text)}
        levels = [(name, tuple(columns[name].categories)) for name in sorted(labelled & in_factors)]
        calls = {name for text in texts for name in re.findall(r"([\w.]+)\s*\(", text)}
        pads = {name.removeprefix("np.") for name in calls} <= _BY_ROW
        rows = row_bucket(pilot.total) if pads else pilot.total
        terms = tuple(
            (term.groups.variables, len(term.groups) if is_steady else grouping.size)
            if not set(term.groups.by) & {*computed}
            else None
            for term, grouping in zip(coding.random, pilot.design.groups, strict=True)
        )
        return cls(numbers, tuple(levels), tuple(sorted(labelled - in_factors)), terms, rows, pads)

    def __call__(self, table: Frame) -> Arrays | None:
        """None if the table needs what only a single fit does, such as dropping rows."""
        names = [*self.numbers, *self.clusters, *dict(self.levels)]
        rows = count_rows(table)
        if not all(name in table for name in names) or not (self.pads or rows == self.rows):
            return None
        # Each read of a DataFrame's column is slow, and `np.asarray` of a Series more so.
        arrays = {name: table[name] for name in self.numbers}
        arrays = {
            k: a.to_numpy() if isinstance(a, pd.Series) else np.asarray(a)
            for k, a in arrays.items()
        }
        codes = {name: pd.factorize(table[name], sort=True)[0] for name in self.clusters}
        codes |= {name: pd.Index(known).get_indexer(table[name]) for name, known in self.levels}
        if any(a.ndim != 1 or a.dtype.kind not in "bifu" for a in arrays.values()):
            return None
        has_gaps = any(a.dtype.kind == "f" and np.isnan(a).any() for a in arrays.values())
        if has_gaps or any(a.min() < 0 for a in codes.values()):
            return None
        for k, term in enumerate(self.groups):
            code = None
            for name in term[0] if term else ():
                inner, labels = ranks(codes[name] if name in codes else arrays[name])
                code = inner if code is None else ranks(code * len(labels) + inner)[0]
            codes |= {} if code is None else {_GROUP.format(k): code.astype(np.int32)}
        arrays = {name: a.astype(float, copy=False) for name, a in arrays.items()} | codes
        if not self.pads:
            return arrays
        places = np.arange(max(row_bucket(rows), self.rows))
        source = np.minimum(places, rows - 1)
        return {name: a[source] for name, a in arrays.items()} | {MASK: places < rows}

    def columns(self, arrays: Mapping[str, Array]) -> dict[str, Any]:
        """What a formula reads, from the traced form of those arrays."""
        factors = {name: Categories(arrays[name], list(known), True) for name, known in self.levels}
        return {name: arrays[name] for name in (*self.numbers, *self.clusters)} | factors

    def groupings(self, arrays: Mapping[str, Array]) -> tuple[Grouping | None, ...]:
        """The clusters of each random term, where they are numbered already."""
        terms = enumerate(self.groups)
        return tuple(term and Grouping(arrays[_GROUP.format(k)], term[1]) for k, term in terms)


def numbers_of(table: Frame) -> Arrays:
    """The numeric columns at their own length, for an estimator that is written in JAX."""
    arrays = {str(name): np.asarray(table[name]) for name in table}
    return {name: a for name, a in arrays.items() if a.dtype.kind in "bifu"}
