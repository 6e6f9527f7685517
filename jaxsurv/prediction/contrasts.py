"""Linear predictors, and hazard ratios against a reference row."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.core.design import Names
from jaxsurv.core.estimate import Estimate, Label
from jaxsurv.data.coding import NewRows
from jaxsurv.prediction.curves import Curves, at_origin
from jaxsurv.prediction.hazards import Hazards, Linearised


class Predictor(NamedTuple):
    """Where the columns of one part's coefficients are.

    Attributes:
        formula: The name of a further formula, or None for the main one.
        offset: Whether the main formula's offset is added.
    """

    formula: str | None = None
    offset: bool = True


def linear_predictors(
    predictors: Mapping[Any, Predictor],
    estimate: Estimate,
    labels: Sequence[Label],
    names: Names,
    new: NewRows,
) -> Linearised:
    """x'beta plus any offset, uncentred and with no random effect, shaped (rows, 1, parts)."""
    used = [k for k, a in enumerate(labels) if a.role == "coefficient" and estimate.used[k]]
    value = np.zeros((len(new.x), 1, len(predictors)))
    slopes = np.zeros((*value.shape, len(used)))
    for place, (part, (formula, offset)) in enumerate(predictors.items()):
        x, terms = (new.extra[formula], names.extra[formula]) if formula else (new.x, names.terms)
        columns = dict(zip(terms, x.T, strict=True))
        value[:, 0, place] = new.offset if offset and new.offset is not None else 0.0
        # Column by column, so that equal rows get exactly equal values.
        for j, k in enumerate(used):
            if labels[k].part == part:
                slopes[:, 0, place, j] = columns[labels[k].term]
                value[:, 0, place] += columns[labels[k].term] * estimate.values[k]
    return Linearised(value, slopes, np.asarray(estimate.covariance)[np.ix_(used, used)])


def hazard_ratios(hazards: Hazards, reference: Hazards, times: np.ndarray, level: float) -> Curves:
    """Of each subject against the one of `reference`, at each time."""

    def ratios(block: Hazards) -> Curves:
        def curves(at: np.ndarray) -> Curves:
            return block.log_hazard_ratio(reference, at).curves(np.exp, level, hazards.causes)

        return at_origin(curves, times)

    return hazards.by_blocks(ratios, times.size * len(hazards.causes))
