"""Checks on rows that belong to the same subject."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, listing
from jaxsurv.data.prepare import Prepared
from jaxsurv.data.table import Table


def check_first_events(data: Prepared, frame: pd.DataFrame, subject: Any) -> None:
    """Refuse a subject who is at risk twice at once, or again after an event.

    Args:
        frame: The table that `data` came from.
        subject: A column name or one label for each of its rows.
    """
    labels = Table.of(frame, [subject]).columns[subject] if isinstance(subject, str) else subject
    if np.shape(labels) != (len(frame),):
        raise DataError(f"id must be a column name or one label for each of {len(frame):,} rows.")
    code, names = pd.factorize(np.asarray(labels)[data.table.rows])
    if (code < 0).any():
        raise DataError(f"The id is missing in {data.table.at(code < 0)}.")
    design = data.design
    order = np.lexsort((design.time[: code.size], code))
    earlier, later = order[:-1], order[1:]
    same = code[earlier] == code[later]
    entry = np.full(later.size, -np.inf) if design.entry is None else design.entry[later]
    faults = {
        "are at risk in two rows at once. Give each row its own stretch of time, as in "
        "Surv(start, stop, status)": entry < design.time[earlier],
        "have rows after an event, which would count as new subjects who enter late. These curves "
        "are for first events: keep each subject's rows up to that": design.cause[earlier] != 0,
    }
    for fault, flagged in faults.items():
        if (same & flagged).any():
            who = names[np.unique(code[earlier[same & flagged]])]
            raise DataError(f"The subjects {listing(who.tolist())} {fault}.")
