"""From new rows and the `frailty=` option to what the compiled predictions take."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsurv.core.errors import DataWarning, check_choice, warn
from jaxsurv.data.coding import Coding, NewRows
from jaxsurv.families.frailty.effects.base import Effects
from jaxsurv.families.frailty.hazards import Subjects
from jaxsurv.families.frailty.solution import FrailtySolution


def subjects(
    new: NewRows,
    frailty: str,
    solution: FrailtySolution,
    coding: Coding,
    effects: Callable[[], tuple[Effects, ...]],
) -> Any:
    """`Subjects` of NumPy arrays. `effects` is called only if the rows name their clusters."""
    check_choice("frailty", frailty, ("marginal", "zero", "cluster"))
    count, frailties = len(new.x), solution.frailties
    columns = np.asarray(frailties.columns(new.slopes, count))
    averaged, predictors = columns * (frailty != "zero"), frailties.predictors
    mean, covariance = np.zeros((count, predictors)), np.zeros((count, predictors, predictors))
    slopes = np.zeros((count, predictors, solution.point.size))
    seen = np.ones(count, bool)
    for k, code in enumerate(new.groups):
        if (unseen := seen & (code < 0)).any():
            name = coding.random[k].groups.name
            message = f"The fit never saw the {name!r} of {new.table.at(unseen)}"
            warn(f"{message}, so its frailty is averaged over.", DataWarning)
        seen, level = code >= 0, effects()[k]
        own, loading = code[seen], columns[seen, :, : level.known.shape[1]]
        mean[seen] = (loading @ level.known[own, :, None])[..., 0]
        slopes[seen] = loading @ level.known_slopes[own]
        covariance[seen] = loading @ level.known_covariance[own] @ loading.mT
        averaged[seen, :, : sum(frailties.sizes[: k + 1])] = 0.0
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance))
    root = vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
    strata = new.strata if solution.strata > 1 else None
    return Subjects._make((new.x, new.offset, strata, np.ones(count), mean, slopes, root, averaged))
