"""A fit's coefficients, part by part, as forest plots and tables of models list them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import INTERCEPT, Covariates
from jaxsurv.inference.record import Record
from jaxsurv.reporting.term_rows import Entry, Wording, entries


class Section(NamedTuple):
    """The lines of one part.

    Attributes:
        ratio: What exp(coefficient) is called there, if it has a meaning.
    """

    part: Any
    heading: str
    ratio: str | None
    entries: list[Entry]


def block_of(record: Record, part: Any) -> Covariates:
    """The columns of a part's linear predictor."""
    formula = record.predictors[part].formula
    return record.coding.parts[formula] if formula else record.coding.x


def sections(record: Record, words: Wording) -> list[Section]:
    """An intercept is left out where the others are ratios, since it is none.

    A model with nothing else shows its intercepts, as coefficients.
    """
    by_part: dict[Any, list[str]] = {}
    labels = [record.labels[k] for k in record.coefficients]
    is_bare = all(label.term == INTERCEPT for label in labels)
    for label in labels:
        if is_bare or label.term != INTERCEPT or record.ratio_of(label.part) is None:
            by_part.setdefault(label.part, []).append(label.term)
    found = []
    for part, terms in by_part.items():
        own = [block_of(record, part)] if part in record.predictors else []
        lines = entries(terms, [*own, *record.coding.parts.values(), record.coding.x], words)
        lines = [_dated(line) if {*line.terms} & {*record.time_varying} else line for line in lines]
        ratio = None if is_bare else record.ratio_of(part)
        found.append(Section(part, words(record.heading(part)), ratio, lines))
    return found


def _dated(entry: Entry) -> Entry:
    return entry._replace(label=f"{entry.label}, at the median event time")


def shown(numbers: pd.DataFrame, is_ratio: bool) -> pd.DataFrame:
    """With its estimates and limits as ratios, if they are logs of those."""
    names = ["estimate", "conf_low", "conf_high"]
    with np.errstate(over="ignore"):
        return numbers.assign(**np.exp(numbers[names])) if is_ratio else numbers


def ratio_name(ratios: Any) -> str | None:
    """One name for these kinds of ratio; None if any of them is no ratio."""
    kinds = set(ratios)
    return None if None in kinds else kinds.pop() if len(kinds) == 1 else "ratio"
