"""Labels as integer codes, the same way at fitting and at prediction."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.expressions import evaluate, variables
from jaxsurv.data.table import Column, Table, is_labels, plain
from jaxsurv.data.transforms import Categories


def factorize(column: Column) -> tuple[np.ndarray, list[Any]]:
    """Codes from zero and the labels in use: in the declared order, or else sorted."""
    codes, labels = pd.factorize(column, sort=True)
    labels = np.asarray(labels)
    return codes, labels.tolist() if labels.dtype.kind in "iu" else list(map(plain, labels))


def positions(column: Column, labels: Any) -> np.ndarray:
    """Where each value stands in `labels`, or -1. The label 7 matches 7.0 and "7"."""
    codes, found = factorize(column)
    where = {str(label): i for i, label in enumerate(labels)}
    where |= {label: i for i, label in enumerate(labels)}
    known = [where.get(label, where.get(str(label), -1)) for label in found]
    return np.array([*known, -1])[codes]


@dataclass(frozen=True)
class Groups:
    """The groups formed by one or more columns: strata, clusters or a level of random effects.

    Attributes:
        by: The expressions whose combinations are the groups.
        labels: The labels of each expression.
        members: For each group, the position of its label in each list of `labels`.
    """

    by: tuple[str, ...]
    labels: tuple[list[Any], ...]
    members: np.ndarray

    @classmethod
    def learn(cls, by: tuple[str, ...], table: Table) -> tuple["Groups", np.ndarray]:
        """The groups in `table`, in sorted order, and each row's group."""
        parts, labels = zip(*(factorize(_labels(text, table)) for text in by), strict=True)
        code = parts[0]
        for part, known in zip(parts[1:], labels[1:], strict=True):
            code = pd.factorize(code * len(known) + part, sort=True)[0]
        members = np.zeros((code.max() + 1, len(by)), np.int32)
        members[code] = np.stack(parts, axis=1)
        return cls(by, labels, members), code

    def __len__(self) -> int:
        return len(self.members)

    @property
    def name(self) -> str:
        """As in `center:id`."""
        return ":".join(text.strip("`") for text in self.by)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that define the groups."""
        return tuple(name for text in self.by for name in variables(text))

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
            positions(_labels(t, table), known)
            for t, known in zip(self.by, self.labels, strict=True)
        ]
        return pd.MultiIndex.from_arrays(self.members.T).get_indexer(
            pd.MultiIndex.from_arrays(found)
        )


def _labels(text: str, table: Table) -> Column:
    values = evaluate(text, table.columns)
    values = values.values if isinstance(values, Categories) else values
    if np.shape(values) != (len(table),):
        raise DataError(f"{text!r} must give one label for each row.")
    absent = (
        pd.isna(values) if is_labels(values) or values.dtype.kind != "f" else ~np.isfinite(values)
    )
    if absent.any():
        raise DataError(f"{text!r} gives no label in {table.at(absent)}.")
    return values
