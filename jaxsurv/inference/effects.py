"""The table of random effects that every family gives."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.levels import Groups
from jaxsurv.inference.wald import interval


def effects_table(
    groups: Groups, estimate: Any, error: Any, level: float, name: str | None = None, **more: Any
) -> pd.DataFrame:
    """One row for each of `groups`, from padded arrays. `more` gives further columns."""
    count = len(groups)
    estimate, error = np.asarray(estimate)[:count], np.asarray(error)[:count]
    low, high = interval(estimate, error, level=level)
    columns = {"group": name or groups.name, "level": pd.Series(groups.names(), dtype=object)}
    columns |= {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high}
    return pd.DataFrame(columns | {key: np.asarray(value)[:count] for key, value in more.items()})
