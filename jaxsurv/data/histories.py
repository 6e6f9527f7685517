"""Rows that belong to the same subject: their order, and checks on them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, listing
from jaxsurv.data.columns import Column, as_column, as_series
from jaxsurv.data.prepare import Prepared
from jaxsurv.data.table import Table

_PAST_EVENTS = (
    "rows start just when another ends in an event, so they seem to follow subjects past their "
    "first event."
)


@dataclass(frozen=True)
class Histories:
    """Each subject's rows in order of time. Arrays follow the design's rows, without its padding.

    Attributes:
        subject: Each row's place in `labels`.
        previous: The same subject's row before this one, or -1 for a first row.
        start: When the row comes under observation; minus infinity without `Surv(start, ...)`.
    """

    labels: np.ndarray
    subject: np.ndarray
    previous: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def of(cls, data: Prepared, frame: pd.DataFrame, subject: Any) -> "Histories":
        """Link the rows, and refuse a subject who is at risk twice at once.

        Args:
            frame: The table that `data` came from.
            subject: A column name or one label for each of its rows.
        """
        code, labels = pd.factorize(np.asarray(subject_labels(frame, subject))[data.table.rows])
        if (code < 0).any():
            raise DataError(f"The id is missing in {data.table.at(code < 0)}.")
        design, rows = data.design, code.size
        stop = np.asarray(design.time)[:rows]
        start = np.full(rows, -np.inf) if design.entry is None else np.asarray(design.entry)[:rows]
        order = np.lexsort((start, stop, code))
        previous = np.full(rows, -1)
        previous[order[1:]] = np.where(code[order[1:]] == code[order[:-1]], order[:-1], -1)
        histories = cls(labels, code, previous, start, stop)
        histories.refuse(
            ~histories.is_first & (start < stop[previous]),
            "are at risk in two rows at once. Give each row its own stretch of time, as in "
            "Surv(start, stop, status)",
        )
        return histories

    @property
    def is_first(self) -> np.ndarray:
        """Whether a row is its subject's first."""
        return self.previous < 0

    @property
    def follows_gap(self) -> np.ndarray:
        """Whether a row starts later than its subject's last one stopped."""
        return ~self.is_first & (self.start > self.stop[self.previous])

    def after(self, flagged: Any) -> np.ndarray:
        """Whether a row comes straight after a flagged one of its subject."""
        return ~self.is_first & np.asarray(flagged)[self.previous]

    def who(self, flagged: np.ndarray) -> str:
        """Name the subjects of the flagged rows in a message."""
        return listing(self.labels[np.unique(self.subject[flagged])].tolist())

    def refuse(self, flagged: np.ndarray, fault: str) -> None:
        """Raise an error that names the subjects of any flagged rows."""
        if flagged.any():
            raise DataError(f"The subjects {self.who(flagged)} {fault}.")


def check_first_events(data: Prepared, frame: pd.DataFrame, subject: Any) -> None:
    """Refuse a subject who is at risk twice at once, or again after an event."""
    histories = Histories.of(data, frame, subject)
    histories.refuse(
        histories.after(data.design.cause != 0),
        "have rows after an event, which would count as new subjects who enter late. These curves "
        "are for first events: keep each subject's rows up to that, or use js.state_probabilities "
        "or js.mean_count",
    )


def subject_labels(frame: pd.DataFrame, subject: Any) -> Column:
    """The subject of each row of the user's table, given as for `Histories.of`."""
    if isinstance(subject, str):
        return Table.of(frame, [subject]).columns[subject]
    if np.shape(subject) != (len(frame),):
        raise DataError(f"id must be a column name or one label for each of {len(frame):,} rows.")
    return as_column(as_series(subject, "id"), "id")


def with_subjects(data: Prepared, frame: pd.DataFrame, subject: Any) -> Prepared:
    """`data` with the subject of each of its rows."""
    return replace(data, subjects=subject_labels(frame, subject)[data.table.rows])


def _rows_past_events(data: Prepared) -> int:
    """How many rows that have no id seem to carry on after events; zero if it may be chance.

    With tied times, a late entry can fall on an event's time by chance. So it takes either that
    most late rows stand right below such an event in the table, or that every late row can be
    paired with a row that stops there, and many only with an event.
    """
    if (design := data.design).entry is None:
        return 0
    order = np.argsort(data.table.rows)
    start, stop, cause = (np.asarray(a)[order] for a in (design.entry, design.time, design.cause))
    times, late = np.unique(start[start > start.min()], return_counts=True)

    def stopping(stops: np.ndarray) -> np.ndarray:
        ordered = np.sort(stops)
        return ordered.searchsorted(times, "right") - ordered.searchsorted(times)

    below = np.count_nonzero((start[1:] == stop[:-1]) & (cause[:-1] != 0))
    paired = (late - stopping(stop[cause == 0])).clip(0).sum() * (late <= stopping(stop)).all()
    count = int(max(below, paired))
    return count if count >= max(late.sum() / 3, 3) else 0


def unlinked_history_warnings(data: Prepared) -> list[str]:
    """For curves, a warning if rows that have no id seem to carry on after events."""
    if not (count := _rows_past_events(data)):
        return []
    return [
        f"{count:,} {_PAST_EVENTS} Here they count as new subjects who enter late, and the curves "
        "are then wrong: use js.state_probabilities or js.mean_count. If each row is a subject, "
        "say so with id=."
    ]


def with_recurrence_note(data: Prepared) -> Prepared:
    """For a regression, with a note if it takes what seem to be recurrences for independent rows.

    That is Andersen and Gill's model, which may be meant, so no warning is raised.
    """
    if data.design.cluster is not None or data.design.groups:
        return data
    if not (count := _rows_past_events(data)):
        return data
    note = (
        f"{count:,} {_PAST_EVENTS} The errors take the rows to be independent, and are too small "
        "if some subjects are more prone to events: name the subjects with cluster=."
    )
    return replace(data, sample=replace(data.sample, warnings=(*data.sample.warnings, note)))
