"""What both models ask of a table of recurrences: status codes, and whole histories."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, listing
from jaxsurv.data.columns import plain
from jaxsurv.data.formula.parser import Formula
from jaxsurv.data.histories import Histories, subject_labels
from jaxsurv.data.outcome import TIE_TOLERANCE, Response
from jaxsurv.data.prepare import Prepared, prepare
from jaxsurv.data.subsets import labels_of_rows
from jaxsurv.data.supports import Supports
from jaxsurv.data.table import Table
from jaxsurv.families.recurrent.solution import event_flags


class Checked(NamedTuple):
    """Rows that form whole histories.

    Attributes:
        terminal: The design's causes that are terminal.
        has_lost: For each row, whether another of its subject's was left out.
    """

    data: Prepared
    histories: Histories
    terminal: tuple[int, ...]
    has_lost: np.ndarray

    @property
    def events(self) -> tuple[np.ndarray, np.ndarray]:
        """Which rows, without the padding, end in a recurrence and which in a terminal event."""
        recurs, ends = event_flags(self.data.design, self.terminal)
        return np.asarray(recurs)[: self.has_lost.size], np.asarray(ends)[: self.has_lost.size]

    def refuse_changes(self, values: Any, fault: str) -> None:
        """Raise an error if a value for each row is not the same throughout a history."""
        histories, values = self.histories, np.asarray(values)[: self.has_lost.size]
        histories.refuse(~histories.is_first & (values != values[histories.previous]), fault)


def require_start(formula: Formula, model: str) -> None:
    """Without each row's start, a history cannot be put together."""
    if formula.outcome is None or formula.outcome.entry is None:
        raise DataError(
            f"{model} needs Surv(start, stop, status), with both times counted from the start of "
            "the subject's follow-up. If the table has the gaps between events, stop is their "
            "running sum within each subject."
        )


def subject_ids(frame: pd.DataFrame, subject: Any) -> np.ndarray:
    """Each row's subject, from a column's name, an expression or the labels themselves."""
    if not isinstance(subject, str):
        return np.asarray(subject_labels(frame, subject))
    labels, code = labels_of_rows(frame, subject, np.arange(len(frame)))
    return pd.Series([*labels, None] if (code < 0).any() else labels).to_numpy()[code]


def prepare_histories(
    formula: str, frame: pd.DataFrame, supports: Supports, ids: Any, terminal: Any, **options: Any
) -> Checked:
    """As `prepare`, with errors and warnings that name the subjects of any faulty history."""
    instants = _Instants(ids)
    data = prepare(
        formula, frame, supports, instants=instants, tie_tolerance=TIE_TOLERANCE, **options
    )
    histories, causes = Histories.of(data, frame, ids), _terminal_causes(data, terminal)
    lost = np.ones(len(frame), bool)
    lost[data.table.rows] = lost[instants.idle] = False
    has_lost = pd.Index(histories.labels).isin(ids[lost])[histories.subject]
    checked = Checked(data, histories, causes, has_lost)
    check_endings(histories, checked.events[1])

    warnings = []
    if instants.idle.size:
        warnings.append(
            f"The subjects {listing(pd.unique(ids[instants.idle]).tolist())} have a row that stops "
            "when it starts, with no time at risk leading up to it. It is left out, with any event."
        )
    if has_lost.any():
        warnings.append(
            f"The subjects {histories.who(has_lost)} have lost some of their rows to a missing "
            "value or a zero weight, so their events and time at risk in those rows are not "
            "counted. Fill in the values, or leave those subjects out."
        )
    if (gaps := histories.follows_gap & ~has_lost).any():
        warnings.append(
            f"The subjects {histories.who(gaps)} have a gap between two rows, in which they are "
            "taken to be at risk of no event."
        )
    return checked._replace(data=data.with_warnings(warnings))


def check_endings(histories: Histories, ends: np.ndarray) -> None:
    """Refuse anything after a terminal event. A recurrence at the same time comes before it."""
    subject, count = histories.subject, len(histories.labels)
    end = np.full(count, np.inf)
    np.minimum.at(end, subject[ends], histories.stop[ends])
    histories.refuse(histories.stop > end[subject], "have rows after their terminal event")
    histories.refuse((np.bincount(subject, ends) > 1)[subject], "have two terminal events")


@dataclass
class _Instants:
    """Keeps a row of no length only if another of its subject's stops then, and so is at risk."""

    ids: np.ndarray
    idle: np.ndarray = field(default_factory=lambda: np.arange(0))

    def __call__(self, table: Table, response: Response) -> np.ndarray:
        kept = np.asarray(response.entry) < response.time
        if not kept.any():
            raise DataError("Every row stops when it starts, so nobody is ever at risk.")
        if not kept.all():
            stop = response.with_near_ties_merged(TIE_TOLERANCE).time
            place = pd.factorize(self.ids[table.rows])[0] + 1j * stop
            kept = np.isin(place, place[kept])
        self.idle = table.rows[~kept]
        return kept


def _terminal_causes(data: Prepared, terminal: Any) -> tuple[int, ...]:
    """Their numbers in the design. Exactly one other code may be left, for the recurrences."""
    outcome, causes = data.coding.formula.outcome, data.coding.causes
    assert outcome is not None
    is_listed = isinstance(terminal, list | tuple | set | np.ndarray)
    codes = [] if terminal is None else list(terminal) if is_listed else [terminal]
    if not all(np.isscalar(code) for code in codes):
        raise DataError(f"terminal must be a status code or a list of them, not {terminal!r}.")
    wanted = {str(plain(code)) for code in codes}
    if censored := wanted & {str(plain(code)) for code in outcome.censored or (0,)}:
        raise DataError(f"terminal= names {censored.pop()}, which means censored.")
    found = tuple(k + 1 for k, cause in enumerate(causes) if str(cause) in wanted)
    others = [cause for cause in causes if str(cause) not in wanted]
    if codes and not found:
        raise DataError(
            f"No row has the terminal code {listing(codes)}: the events in {outcome.status!r} are "
            f"coded {listing(causes)}."
        )
    if len(others) > 1:
        raise DataError(
            f"The status {outcome.status!r} has the codes {listing(others)}, and only one can mean "
            "a recurrence. List those that end follow-up in terminal=, and any that only censor "
            f"in Surv, as in censored=c(0, {others[-1]!r}). Give all recurrences one code."
        )
    if not others:
        raise DataError(f"There are no recurrences: every event in {outcome.status!r} is terminal.")
    return found


def code_words(causes: tuple[Any, ...], terminal: tuple[int, ...]) -> str:
    """What each status code was taken to mean, for a summary."""
    ending = [causes[k - 1] for k in terminal]
    words = f"recurrence {listing(cause for cause in causes if cause not in ending)}"
    return f"{words}; terminal {listing(ending)}" if ending else f"{words}; no terminal event"
