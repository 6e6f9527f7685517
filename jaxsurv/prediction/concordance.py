"""Harrell's concordance and its infinitesimal-jackknife standard error, in n log n."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.core.design import CENSORED, UNKNOWN_CAUSE
from jaxsurv.core.errors import DataError, listing
from jaxsurv.data.coding import Coding
from jaxsurv.data.formula.expressions import evaluate, variables
from jaxsurv.data.formula.scanner import split
from jaxsurv.data.prepare import Prepared, prepare
from jaxsurv.data.supports import Supports
from jaxsurv.data.table import Table, as_frame
from jaxsurv.prediction.hazards import Hazards

_TIMES = 32


class Concordance(NamedTuple):
    """How often, of two comparable rows, the one that fails first has the higher predicted risk.

    The counts are of pairs within a stratum, each weighted by the product of its case weights.

    Attributes:
        estimate: A pair tied on risk counts a half.
        tied_time: Pairs that fail together, and so are not compared, but differ in risk.
        tied_both: Pairs that fail together and have the same risk.
    """

    estimate: float
    std_error: float
    concordant: float
    discordant: float
    tied_risk: float
    tied_time: float
    tied_both: float


def concordance(
    design: Any, event: np.ndarray, risk: np.ndarray, *, counts: bool = False
) -> Concordance:
    """Of the `risk` scores of a NumPy design's rows, for the failures in `event`.

    Args:
        counts: Whether a weight is a number of independent rows.
    """
    rows = design.mask
    time, event = design.time[rows], event[rows]
    weight = np.ones(len(time)) if design.weight is None else design.weight[rows]
    rank = np.unique(risk[rows], return_inverse=True)[1]
    entry = np.zeros(0) if design.entry is None else design.entry[rows]
    clock = np.unique(np.append(time, entry), return_inverse=True)[1]

    # One integer orders rows by stratum and time, with a failure before a censoring or an entry.
    span = 2 * int(clock.max()) + 2
    opens = span * (
        0 * rank if design.strata is None else design.strata.code[rows].astype(np.int64)
    )
    stop = opens + 2 * clock[: len(time)] + ~event
    start = opens if design.entry is None else opens + 2 * clock[len(time) :] + 1
    event_rank, closes = rank[event], opens[event] + span
    failures = (stop[event], event_rank, weight[event])

    outlived_by = by_rank(stop, rank, weight, stop[event] + 1, closes, event_rank)
    if design.entry is not None:
        outlived_by -= by_rank(start, rank, weight, stop[event], closes, event_rank)
    tied = by_rank(*failures, stop[event], stop[event] + 1, event_rank) @ weight[event]
    pairs = by_rank(*failures, start, stop, rank)[::-1]
    pairs[:, event] += outlived_by

    concordant, tied_risk, discordant = outlived_by @ weight[event]
    total = concordant + tied_risk + discordant or np.nan
    estimate = (concordant + tied_risk / 2) / total
    influence = (pairs[0] + pairs[1] / 2 - estimate * pairs.sum(axis=0)) / total
    if design.cluster is not None:
        influence = np.bincount(design.cluster.code[rows], weight * influence)
    else:
        influence *= np.sqrt(weight) if counts else weight
    ties = (tied[0] + tied[2]) / 2, max(tied[1] - (weight[event] ** 2).sum(), 0) / 2
    found = (estimate, np.linalg.norm(influence), concordant, discordant, tied_risk, *ties)
    return Concordance(*map(float, found))


def observed(
    coding: Coding, data: Any, purpose: str = "The concordance", *, any_cause: bool = False
) -> Prepared:
    """The outcomes of new rows, with the fit's weights and clusters if the rows have them.

    Args:
        any_cause: Whether all failures count alike, so that their labels need not be the fit's.
    """
    frame = as_frame(data, coding.wording)
    options = {"weights": coding.weights, "cluster": coding.cluster}
    present = {k: v for k, v in options.items() if v and set(variables(v)) <= set(frame.columns)}
    frame = frame.assign(
        **{f"({k})": evaluate(v, Table.of(frame, variables(v))) for k, v in present.items()}
    )
    formula = f"{split(coding.formula.text, '~')[0]} ~ 1"
    supports = Supports(purpose, causes=True, unknown=True, entry=True)
    named: dict[str, Any] = {option: f"({option})" for option in present}
    found = prepare(formula, frame, supports, tie_tolerance=coding.tie_tolerance, **named)
    ours, theirs = coding.causes, found.coding.causes
    if any_cause or len(ours) == len(theirs) == 1:
        return found
    if strangers := [cause for cause in theirs if cause not in ours]:
        raise DataError(
            f"The data have the cause {listing(strangers)}; the fit's are {listing(ours)}."
        )
    codes = np.array([CENSORED, *(ours.index(cause) + 1 for cause in theirs), UNKNOWN_CAUSE])
    return replace(found, design=replace(found.design, cause=codes[found.design.cause]))


def predicted_risk(hazards: Hazards, cause: int | None) -> np.ndarray:
    """Each subject's mean incidence over the follow-up, of one cause or of any."""
    times = hazards.last_time * (np.arange(_TIMES) + 0.5) / _TIMES
    if cause is None:
        return -hazards.curves("survival", times, 0.95).estimate.mean(axis=1)
    return hazards.curves("incidence", times, 0.95).estimate[..., cause].mean(axis=1)


def by_rank(
    key: np.ndarray,
    rank: np.ndarray,
    weight: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    asked: np.ndarray,
) -> np.ndarray:
    """For each query, the weight with low <= key < high and a rank below, at and above `asked`.

    The points are partitioned by one bit of their rank at a time, from the highest. A query
    follows the part that agrees with its own rank, where its range stays contiguous.
    """
    order = np.argsort(key, kind="stable")
    rank, weight, ends = rank[order], weight[order], np.searchsorted(key[order], [low, high])

    def between(values: np.ndarray) -> np.ndarray:
        totals = np.append(0.0, np.cumsum(values))
        return totals[ends[1]] - totals[ends[0]]

    everything, below = between(weight), np.zeros(len(asked))
    for bit in reversed(range(int(max(rank.max(), asked.max())).bit_length())):
        clear, is_set = (rank >> bit) & 1 == 0, (asked >> bit) & 1 == 1
        below += is_set * between(weight * clear)
        cleared = np.append(0, np.cumsum(clear))[ends]
        ends = np.where(is_set, clear.sum() + ends - cleared, cleared)
        order = np.argsort(~clear, kind="stable")
        rank, weight = rank[order], weight[order]
    equal = between(weight)
    return np.stack([below, equal, everything - below - equal])
