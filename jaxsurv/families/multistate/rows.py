"""A design whose causes are transitions, and whose rows know their states."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.assemble import padded
from jaxsurv.data.formula.expressions import variables
from jaxsurv.data.formula.parser import Outcome
from jaxsurv.data.histories import subject_labels, with_subjects
from jaxsurv.data.ordering import row_order
from jaxsurv.data.outcome import Response
from jaxsurv.data.prepare import Prepared
from jaxsurv.data.revised import Revised, rebuilt
from jaxsurv.data.table import Table
from jaxsurv.families.multistate.linking import Linked
from jaxsurv.families.multistate.states import ORIGIN, States

MOST_TRANSITIONS = 100


def checked_id(subject: Any, frame: pd.DataFrame) -> Any:
    """The option `id`, if it gives every row a subject."""
    if subject is None:
        return None
    if (lacking := pd.isna(subject_labels(frame, subject))).any():
        raise DataError(f"The id is missing in {Table.of(frame, ()).at(lacking)}.")
    return subject


def by_transition(
    data: Prepared,
    frame: pd.DataFrame,
    subject: Any,
    initial: Any,
    absorbing: Any,
    *,
    reset: bool = False,
    fixed_strata: bool = False,
) -> tuple[Prepared, States]:
    """Check the histories, and restate sorted `data` in transitions.

    Args:
        reset: Whether the design's times are to run from each subject's arrival in its state.
        fixed_strata: Whether a subject must stay in one stratum.
    """
    linked = Linked.of(data, frame, subject, initial)
    histories, count, notes = linked.histories, len(linked.labels), linked.checked(absorbing)
    place = np.empty(len(frame), int)
    place[linked.places] = np.arange(linked.places.size)
    kept = place[data.table.rows]
    origin, target = linked.origin[kept], linked.target[kept]
    notes += _dropped_rows(linked, kept)

    pairs, cause = np.unique(np.where(target < 0, -1, origin * count + target), return_inverse=True)
    pairs, cause = pairs[pairs >= 0], cause + (pairs[0] >= 0)
    if pairs.size > MOST_TRANSITIONS:
        raise DataError(f"There are {pairs.size} transitions; the limit is {MOST_TRANSITIONS}.")
    is_last = np.ones(linked.places.size, bool)
    is_last[histories.previous[~histories.is_first]] = False
    is_kept = np.bincount(histories.subject[kept], minlength=len(histories.labels)) > 0
    states = States(
        linked.labels,
        tuple((pairs // count).tolist()),
        tuple((pairs % count).tolist()),
        np.bincount(
            linked.origin[histories.is_first & is_kept[histories.subject]], minlength=count
        ),
        np.bincount(origin[is_last[kept] & (target < 0)], minlength=count),
        linked.column,
    )

    design: Any = jax.tree.map(lambda a: a[: kept.size], data.design)
    for term, groups in zip(data.coding.random, design.groups, strict=True):
        _refuse_change(linked, kept, groups.code, f"change their {term.groups.name!r}")
    if design.cluster is not None:
        _refuse_change(linked, kept, design.cluster.code, "have rows in several clusters")
    if fixed_strata and design.strata is not None:
        fault = (
            "change their group, so they belong to no one curve. Group by what is known at entry"
        )
        _refuse_change(linked, kept, design.strata.code, fault)
    if design.groups and (late := histories.is_first & (histories.start > 0)).any():
        notes.append(
            f"The subjects {histories.who(late)} enter after time 0. Their frailties are taken to "
            "be like anyone's, though those who last until they enter tend to be less frail."
        )
    extra = design.extra | {ORIGIN: origin.astype(float)}
    design = replace(design, cause=cause.astype(np.int32), n_causes=pairs.size, extra=extra)
    order, table = None, data.table
    if reset and design.entry is not None:
        design = replace(design, **_sojourns(linked, kept, data.coding.tie_tolerance))
        order = row_order(design)
        table, notes = table.take(order), notes + _unknown_arrivals(linked, states)
    events = tuple(np.bincount(cause, minlength=pairs.size + 1)[1:].tolist())
    data = replace(
        data,
        design=padded(design, order),
        table=table,
        coding=replace(data.coding, causes=states.transitions),
        sample=replace(data.sample, events=events),
    )
    data = data if subject is None else with_subjects(data, frame, subject)
    return data.with_warnings(notes), states


def with_columns(data: Prepared, columns: Any, weights: Any, states: States) -> Revised:
    """As `revised.rebuilt`, with the histories as they are."""
    design, coding, rows = data.design, data.coding, len(data.table)
    outcome = coding.formula.outcome
    assert outcome is not None
    texts = (outcome.entry, outcome.time, outcome.status, coding.cluster)
    fixed = {states.column, *(name for text in texts if text for name in variables(text))}
    for name in fixed & set(columns) if isinstance(columns, dict | pd.DataFrame) else ():
        raise DataError(
            f"This fit does not allow that refit: {name!r} is part of the subjects' histories, "
            "which are linked and checked outside JAX. Call the model again."
        )
    known = {"time": design.time, "cause": design.cause, "entry": design.entry}
    known = {k: a for k, a in (known | {ORIGIN: design.extra[ORIGIN]}).items() if a is not None}
    outcome = Outcome("`(time)`", "`(cause)`", "`(entry)`" if outcome.entry else None)
    coding = replace(
        coding,
        formula=replace(coding.formula, outcome=outcome),
        causes=tuple(range(1, design.n_causes + 1)),
        columns={ORIGIN: f"`({ORIGIN})`"},
        tie_tolerance=0.0,
    )
    more = {f"({name})": np.asarray(column)[:rows] for name, column in known.items()}
    table = replace(data.table, columns={**data.table.columns, **more})
    return rebuilt(replace(data, coding=coding, table=table), columns, weights)


def _refuse_change(linked: Linked, kept: np.ndarray, code: np.ndarray, fault: str) -> None:
    subject = linked.histories.subject[kept]
    own, flagged = np.empty(subject.max() + 1, int), np.zeros(linked.places.size, bool)
    own[subject] = code
    flagged[kept] = own[subject] != code
    linked.histories.refuse(flagged, fault)


def _dropped_rows(linked: Linked, kept: np.ndarray) -> list[str]:
    histories, dropped = linked.histories, np.ones(linked.places.size, bool)
    dropped[kept] = False
    partly = dropped & (np.bincount(histories.subject, ~dropped) > 0)[histories.subject]
    if not partly.any():
        return []
    return [
        f"The subjects {histories.who(partly)} lose some of their rows, to a missing value or a "
        "weight of zero. They are not at risk in those, but any move there still sets the state "
        "of their later rows."
    ]


def _sojourns(linked: Linked, kept: np.ndarray, tolerance: float) -> dict[str, np.ndarray]:
    """The times since arrival. Subtraction leaves rounding error, so near ties are merged."""
    start, stop = (
        (a - linked.arrival)[kept] for a in (linked.histories.start, linked.histories.stop)
    )
    times = Response(stop, linked.target[kept], (), start)
    times = times.with_near_ties_merged(tolerance) if tolerance else times
    assert times.entry is not None
    return {"time": times.time, "entry": times.entry}


def _unknown_arrivals(linked: Linked, states: States) -> list[str]:
    histories = linked.histories
    unknown = histories.is_first & (histories.start > 0) & np.isin(linked.origin, states.target)
    if not unknown.any():
        return []
    return [
        f"The subjects {histories.who(unknown)} enter late, in a state that can be reached from "
        "another. The reset clock takes them to have been there since time 0."
    ]
