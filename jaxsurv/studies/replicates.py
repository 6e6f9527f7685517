"""The arrays that replicates return.

`Results` hold one entry for each replicate along the first axis. "status", "replicate" and
"message" have no other axis. "curve:name" has one of times. All others, such as "estimate" and
"std_error", have one of the method's estimands. A `Row` is the same for one replicate.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsurv.core.estimate import Status
from jaxsurv.inference.wald import interval
from jaxsurv.studies.attempts import Outcome

Cell = tuple[int, int]
"""The positions of a scenario and a method."""

Results = dict[str, np.ndarray]
Row = dict[str, Any]

FIELDS = ("estimate", "std_error", "conf_low", "conf_high")
WALD_DF = "wald_df"
"""The field with the degrees of freedom of t, if the intervals use it."""

# As an estimate nears the edge of its range, its Wald interval grows to the whole range.
_RANGES = {"identity": (-np.inf, np.inf), "log": (0, np.inf), "logit": (0, 1), "atanh": (-1, 1)}


def joined(pieces: Sequence[Results]) -> Results:
    """In the order of the replicates, each once. What only some pieces have is blank in others."""
    examples = {name: values for piece in pieces for name, values in piece.items()}

    def column(piece: Results, name: str) -> np.ndarray:
        if name in piece:
            return piece[name]
        blank = {"U": "", "b": False}.get(examples[name].dtype.kind, np.nan)
        return np.full((len(piece["replicate"]), *examples[name].shape[1:]), blank)

    whole = {name: np.concatenate([column(p, name) for p in pieces]) for name in sorted(examples)}
    first = np.unique(whole["replicate"], return_index=True)[1]
    return {name: values[first] for name, values in whole.items()}


def of_outcome(outcome: Outcome, number: int, width: int) -> Results:
    """One replicate's `Row` of `width` estimands, or its failure."""
    blank = dict.fromkeys(FIELDS, [np.nan] * width)
    row: Row = outcome.value or blank | {"status": Status.FAILED}
    row = row | {"status": np.int32(row["status"]), "message": outcome.message, "replicate": number}
    return {name: np.asarray(value)[None] for name, value in row.items()}


def row_of(fields: Sequence[Mapping[str, Any]]) -> Row:
    """From the fields of each estimand."""
    names = dict.fromkeys(name for each in fields for name in each)
    blanks = {name: False if name == "on_boundary" else np.nan for name in names}
    return {name: np.array([each.get(name, blanks[name]) for each in fields]) for name in names}


def with_intervals(found: dict[str, Any], scales: Sequence[str], level: float) -> dict[str, Any]:
    """`Results` or a `Row` with Wald's intervals, unless it has ends of its own."""
    edge = np.asarray(found.get("on_boundary", np.zeros(len(scales))), bool)
    ends = np.empty((2, *np.shape(found["estimate"])))
    for k, scale in enumerate(scales):
        df = found[WALD_DF][..., k] if WALD_DF in found else None
        wald = interval(found["estimate"][..., k], found["std_error"][..., k], scale, level, df)
        for side in (0, 1):
            ends[side, ..., k] = np.where(edge[..., k], _RANGES[scale][side], wald[side])
    return {"conf_low": ends[0], "conf_high": ends[1]} | found
