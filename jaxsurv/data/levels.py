"""Strata, clusters and other groups of rows, the same at fitting and at prediction."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, listing
from jaxsurv.data.codes import ranks
from jaxsurv.data.formula.expressions import State, evaluate, learn, variables
from jaxsurv.data.formula.syntax import display_name
from jaxsurv.data.formula.values import Categories, is_column, is_missing
from jaxsurv.data.table import Table


@dataclass(frozen=True)
class Groups:
    """The groups formed by one or more columns: strata, clusters or a level of random effects.

    Attributes:
        by: The expressions whose combinations are the groups.
        labels: The labels of each expression.
        members: For each group, the position of its label in each list of `labels`.
        states: What each expression learned. A fit of the first release has none.
    """

    by: tuple[str, ...]
    labels: tuple[list[Any], ...]
    members: np.ndarray
    states: tuple[State, ...] = ()

    @classmethod
    def learn(cls, by: tuple[str, ...], table: Table) -> tuple["Groups", np.ndarray]:
        """The groups in `table`, in the order of their levels, and each row's group."""
        values, states = zip(*(learn(text, table) for text in by), strict=True)
        parts, labels = zip(*map(_ranked, values, by, [table] * len(by)), strict=True)
        code = parts[0]
        for part, known in zip(parts[1:], labels[1:], strict=True):
            code = ranks(code * len(known) + part)[0]
        members = np.zeros((code.max() + 1, len(by)), np.int32)
        for column, part in zip(members.T, parts, strict=True):
            column[code] = part
        return cls(by, labels, members, states), code

    def __len__(self) -> int:
        return len(self.members)

    @property
    def name(self) -> str:
        """As in `center:id`."""
        return ":".join(map(display_name, self.by))

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that define the groups."""
        return tuple(name for text in self.by for name in variables(text))

    @property
    def expressions(self) -> list[tuple[str, State]]:
        """Each of `by`, with its state."""
        return [(text, self.states[k] if self.states else {}) for k, text in enumerate(self.by)]

    def names(self) -> list[Any]:
        """Each group's own label, or its labels joined by colons."""
        if len(self.by) == 1:
            return self.labels[0]
        columns = [
            [str(labels[i]) for i in at]
            for labels, at in zip(self.labels, self.members.T, strict=True)
        ]
        return [":".join(parts) for parts in zip(*columns, strict=True)]

    def codes(self, table: Table) -> np.ndarray:
        """The group of each row of new data, or -1 for one that the fit never saw."""
        found = [
            _factor(evaluate(text, table, state), text, table).places(known)
            for (text, state), known in zip(self.expressions, self.labels, strict=True)
        ]
        return pd.MultiIndex.from_arrays(self.members.T).get_indexer(
            pd.MultiIndex.from_arrays(found)
        )


def _factor(values: Any, text: str, table: Table) -> Categories:
    found = values if isinstance(values, Categories) else Categories(values)
    if not is_column(values) or np.shape(found.values) != (len(table),):
        raise DataError(f"{text!r} must give one label for each row.")
    is_real = getattr(found.values.dtype, "kind", "") == "f"
    if (absent := ~np.isfinite(found.values) if is_real else is_missing(found)).any():
        raise DataError(f"{text!r} gives no label in {table.at(absent)}.")
    return found


def _ranked(values: Any, text: str, table: Table) -> tuple[np.ndarray, list[Any]]:
    found = _factor(values, text, table)
    codes, labels = found.ranked()
    if found.levels is not None and (codes < 0).any():
        others = listing(pd.unique(np.asarray(found.values)[codes < 0]))
        raise DataError(f"{text!r} is {others} in {table.at(codes < 0)}, which its levels omit.")
    return codes, labels
