"""Labels as integer codes, the same way at fitting and at prediction."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.columns import Column, is_labels, plain
from jaxsurv.data.expressions import evaluate, variables
from jaxsurv.data.syntax import display_name
from jaxsurv.data.table import Table
from jaxsurv.data.transforms import Categories


def factorize(column: Column) -> tuple[np.ndarray, list[Any]]:
    """Codes from zero and the labels in use: in the declared order, or else sorted."""
    if is_labels(column):
        codes, used = _ranks(column.codes)
        has_gaps = int(used[0] < 0) if len(used) else 0
        codes, labels = codes - has_gaps, np.asarray(column.categories)[used[has_gaps:]]
    else:
        codes, labels = _ranks(np.asarray(column))
    if labels.dtype.kind == "f" and np.all((labels == np.floor(labels)) & (abs(labels) < 2**53)):
        labels = labels.astype(np.int64)
    return codes, labels.tolist() if labels.dtype.kind in "iu" else list(map(plain, labels))


def positions(column: Column, labels: Any) -> np.ndarray:
    """Where each value stands in `labels`, or -1. The label 7 matches 7.0, "7" and "007"."""
    codes, found = factorize(column) if column.dtype != object else (None, list(map(plain, column)))
    where = {label: k for k, label in enumerate(labels)}
    known = [where.get(label, -1) for label in found]
    if -1 in known:
        alike = defaultdict(list)
        for k, label in enumerate(labels):
            alike[_meaning(label)].append(k)
        for k, label in enumerate(found):
            # Two texts that differ stay different, as do "1.1" and "1.10".
            matches = [j for j in alike[_meaning(label)] if type(labels[j]) is not type(label)]
            known[k] = matches[0] if known[k] < 0 and len(matches) == 1 else known[k]
    return np.array(known, int) if codes is None else np.array([*known, -1])[codes]


def _ranks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's rank among the distinct ones, or -1 for NaN; and those, sorted."""
    if values.dtype.kind == "i" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values):  # Marking the values is quicker than hashing them.
            shifted, seen = np.subtract(values, low, dtype=np.int64), np.ones(high - low + 1, bool)
            if high - low > 1:  # With most statuses, the ends are all the values there are.
                seen[1:-1] = False
                seen[shifted] = True
            return shifted if seen.all() else (seen.cumsum() - 1)[shifted], seen.nonzero()[0] + low
    return pd.factorize(values, sort=True)


def _meaning(label: Any) -> Any:
    """The number or truth value that a label spells, or else the label."""
    if not isinstance(label, str):
        return label
    if re.fullmatch(r"[-+]?\d{1,99}(\.\d*)?", label):
        return float(label) if "." in label else int(label)
    return {"true": 1, "false": 0}.get(label.lower(), label)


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
            code = _ranks(code * len(known) + part)[0]
        members = np.zeros((code.max() + 1, len(by)), np.int32)
        for column, part in zip(members.T, parts, strict=True):
            column[code] = part
        return cls(by, labels, members), code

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
    values = evaluate(text, table)
    values = values.values if isinstance(values, Categories) else values
    if np.shape(values) != (len(table),):
        raise DataError(f"{text!r} must give one label for each row.")
    absent = (
        pd.isna(values) if is_labels(values) or values.dtype.kind != "f" else ~np.isfinite(values)
    )
    if absent.any():
        raise DataError(f"{text!r} gives no label in {table.at(absent)}.")
    return values
