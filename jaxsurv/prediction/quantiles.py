"""Quantiles of the failure time, by inverting a predicted cumulative hazard."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.coding import NewRows
from jaxsurv.prediction.curves import Curves, in_blocks

# Each pass cuts the bracket of the log time in nine, so these reach the precision of a double.
_REACH, _CUTS, _PASSES = 64.0, 8, 17


def quantile_table(
    log_curves: Callable, subjects: Any, new: NewRows, probabilities: Any, level: float
) -> pd.DataFrame:
    """One line for each row and probability, with an interval that is symmetric in log time."""
    shares = _checked(probabilities)
    rows = jax.tree.map(lambda a: a.repeat(shares.size, axis=0), subjects)
    target = np.tile(np.log(-np.log1p(-shares)), len(new.x))[:, None]
    low: np.ndarray = np.full(len(target), -_REACH)
    width = 2 * _REACH
    for _ in range(_PASSES):
        width /= _CUTS + 1
        times = np.exp(width * np.arange(1, _CUTS + 1))
        value, variance = in_blocks(log_curves, rows._replace(unit=np.exp(low)), times)
        low += width * np.cumprod(value[..., 0] < target, axis=1).sum(axis=1)
    with np.errstate(all="ignore"):
        slope = np.exp(low + value[:, 0, 1] - value[:, 0, 0])
        variance = variance[:, 0, 0] / slope**2
    never = (low > _REACH - 1e-6) | ~(value[:, 0, 0] > target[:, 0] - 1e-3)
    low, variance = np.where(never, np.inf, low), np.where(never, np.nan, variance)
    low, variance = (a.reshape(-1, shares.size) for a in (low, variance))
    curves = Curves.from_link(low, variance, np.exp, level)
    table = curves.table(new, shares).rename(columns={"time": "probability"})
    errors = curves._replace(estimate=curves.estimate * np.sqrt(variance)).table(new, shares)
    table.insert(3, "std_error", errors["estimate"])
    table.loc[np.isinf(table["estimate"]), ["conf_low", "conf_high"]] = np.nan
    return table


def _checked(probabilities: Any) -> np.ndarray:
    try:
        shares = np.atleast_1d(np.asarray(probabilities, float))
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.ndim > 1 or not shares.size or not np.all((shares > 0) & (shares < 1)):
        raise DataError(f"probabilities must lie between 0 and 1, not {probabilities!r}.")
    return shares
