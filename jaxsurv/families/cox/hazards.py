"""What a fit by partial likelihood says about new subjects."""

from typing import Any

import numpy as np

from jaxsurv.data.coding import NewRows
from jaxsurv.prediction.steps import StepSubjects


def subjects(estimate: Any, formulas: tuple[str | None, ...], new: NewRows) -> StepSubjects:
    """New rows against the baselines' reference subject.

    Args:
        formulas: For each hazard, the name of its own formula if it has one.
    """
    centre, offset = estimate.details.centre, estimate.details.offset
    x = np.zeros((len(new.x), *centre.shape))
    for which, formula in enumerate(formulas):
        columns = new.x if formula is None else new.extra[formula]
        x[:, which, : columns.shape[1]] = columns
    x -= centre
    log_risk = (x * estimate.values.reshape(centre.shape)).sum(axis=2) - offset
    return StepSubjects.of(new, log_risk + (0 if new.offset is None else new.offset[:, None]), x)
