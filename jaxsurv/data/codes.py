"""Labels as integer codes, the same way at fitting and at prediction."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.columns import Column, is_labels, plain


def factorize(column: Column) -> tuple[np.ndarray, list[Any]]:
    """Codes from zero and the labels in use: in the declared order, or else sorted."""
    if is_labels(column):
        codes, used = ranks(column.codes)
        has_gaps = int(used[0] < 0) if len(used) else 0
        codes, labels = codes - has_gaps, np.asarray(column.categories)[used[has_gaps:]]
    else:
        codes, labels = ranks(np.asarray(column))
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


def ranks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
