"""The times by which given shares have failed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsurv.core.errors import DataError
from jaxsurv.data.coding import NewRows
from jaxsurv.prediction.curves import Curves, check_times
from jaxsurv.prediction.hazards import Hazards, Linearised

# Log times are sought within this reach of zero, to the precision of a double.
_REACH, _HALVINGS = 64.0, 54
_LOG_STEP = 1e-5

# A continuous incidence is interpolated between these multiples of the follow-up.
_GRID = np.concatenate([np.geomspace(1e-7, 0.01, 128), np.geomspace(0.0101, 10, 768)])
_GRID = np.append(_GRID, np.geomspace(10.1, 1e6, 128))


def quantile_table(
    hazards: Hazards, new: NewRows, probabilities: Any, level: float, cause: int | None
) -> pd.DataFrame:
    """One line for each row and probability."""
    try:
        shares = np.atleast_1d(np.asarray(probabilities, float))
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.ndim > 1 or not shares.size or not np.all((shares > 0) & (shares < 1)):
        raise DataError(
            f"probabilities must lie between 0 and 1, such as 0.5, not {probabilities!r}."
        )
    curves, errors = hazards.quantiles(check_times(shares, new.total), level, cause)
    table = curves.table(new, shares).rename(columns={"time": "probability"})
    table.insert(3, "std_error", curves._replace(estimate=errors).table(new, shares)["estimate"])
    return table


def inverted(
    log_cumulative_hazard: Callable[[np.ndarray], Linearised],
    rows: int,
    shares: Float[np.ndarray, " shares"],
    level: float,
) -> tuple[Curves, np.ndarray]:
    """Of continuous curves, with intervals symmetric in log time; infinite if never reached."""
    target = np.log(-np.log1p(-shares))

    def excess(log_time: np.ndarray) -> np.ndarray:
        return log_cumulative_hazard(np.exp(log_time)).value[..., 0] - target

    low = np.full((rows, shares.size), -_REACH)
    for width in _REACH / 2.0 ** np.arange(_HALVINGS):
        low += width * (excess(low + width) < 0)
    found = log_cumulative_hazard(np.exp(low))
    slope = (excess(low + _LOG_STEP) - excess(low - _LOG_STEP)) / (2 * _LOG_STEP)
    reached = (low < _REACH - 1e-6) & (found.value[..., 0] > target - 1e-3)
    variance = np.where(reached, found.variance[..., 0] / slope**2, np.nan)
    curves = Curves.from_link(low, variance, np.exp, level)
    errors = curves.estimate * np.sqrt(variance)
    return curves._replace(estimate=np.where(reached, curves.estimate, np.inf)), errors


def crossings(
    hazards: Hazards, shares: Float[np.ndarray, " shares"], level: float, cause: int | None
) -> tuple[Curves, np.ndarray]:
    """Where an incidence and the edges of its band reach each share; NaN if they never do.

    The interval is that of Brookmeyer and Crowley (1982), and has no standard error.
    """
    jumps = hazards.jump_times()
    times = hazards.last_time * _GRID if jumps is None else jumps[0]
    ends = np.append(times, hazards.last_time)

    def of_block(block: Hazards) -> Curves:
        if cause is None:
            estimate, high, low = (1 - a for a in block.curves("survival", ends, level)[:3])
        else:
            estimate, low, high = (
                a[..., cause] for a in block.curves("incidence", ends, level)[:3]
            )
        # Once everyone has failed, the band says nothing.
        sooner, later = (np.where(estimate < 1, edge, np.nan) for edge in (high, low))
        find = _interpolated if jumps is None else _first_times
        return Curves(estimate, sooner, later).mapped(
            lambda curve: np.column_stack([find(ends, curve, share) for share in shares])
        )

    curves = hazards.by_blocks(of_block, ends.size)
    return curves, np.full_like(curves.estimate, np.nan)


def _first_times(
    times: np.ndarray, incidence: Float[np.ndarray, "rows times"], share: float
) -> Any:
    """When step curves reach `share`. One that rests on it gives the middle of that stretch."""
    reached, passed = incidence >= share - 1e-9, incidence > share + 1e-9
    end = np.where(passed.any(axis=1), times[passed.argmax(axis=1)], times[-1])
    return np.where(reached.any(axis=1), (times[reached.argmax(axis=1)] + end) / 2, np.nan)


def _interpolated(times: np.ndarray, incidence: np.ndarray, share: float) -> np.ndarray:
    reached, rows = incidence[:, :-1] >= share, np.arange(len(incidence))
    after = np.maximum(reached.argmax(axis=1), 1)
    low, high = incidence[rows, after - 1], incidence[rows, after]
    time = times[after - 1] + (times[after] - times[after - 1]) * (share - low) / (high - low)
    return np.where(reached.any(axis=1), time, np.nan)
