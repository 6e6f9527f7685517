"""Residuals that set each row's events against those that its hazard leads one to expect."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.data.prepare import Prepared
from jaxsurv.prediction.hazards import Hazards

KINDS = ("martingale", "deviance", "cox_snell", "cox-snell")


def expected_events(hazards: Hazards, data: Prepared) -> Float[np.ndarray, "rows causes"]:
    """The hazard that each fitted row accumulates while it is at risk."""
    design, rows = data.design, len(data.table)
    if design.upper is not None:
        raise DataError(
            "Residuals need exact times, and some of these are known only to intervals."
        )
    ends = (design.time,) if design.entry is None else (design.time, design.entry)
    at_exit, *at_entry = (hazards.expected_events(np.asarray(time)[:rows]) for time in ends)
    return at_exit - sum(at_entry)


def residual_table(
    kind: str, expected: Float[np.ndarray, "rows causes"], data: Prepared, causes: tuple[Any, ...]
) -> pd.Series | pd.DataFrame:
    """One of `KINDS`, with a column for each of several `causes`.

    Args:
        expected: Of each of `causes`, or of them all in one column.
    """
    check_choice("kind", kind, KINDS)
    expected, cause = expected[: len(data.table)], np.asarray(data.design.cause)[: len(data.table)]
    if expected.shape[1] < len(causes) or (cause < 0).any():
        expected, events = expected.sum(axis=1, keepdims=True), cause[:, None] != 0
    else:
        events = cause[:, None] == [data.coding.causes.index(label) + 1 for label in causes]
    values = expected if kind.startswith("cox") else events - expected
    if kind == "deviance":
        with np.errstate(divide="ignore"):
            deviance = -2 * (values + np.log(np.where(events, np.maximum(expected, 0.0), 1.0)))
        values = np.sign(values) * np.sqrt(np.maximum(deviance, 0.0))
    if values.shape[1] == 1:
        return data.by_row(values[:, 0], kind)
    return data.by_row(values, pd.Index(causes, name="part"))
