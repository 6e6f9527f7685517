"""Small simulated tables, all of which fit the smallest padded size."""

import numpy as np
import pandas as pd


def competing(rows=150, seed=0, *, tied=True):
    """Two causes with constant hazards; `status` pools them."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=rows), rng.integers(2, size=rows)
    latent = rng.exponential(size=(3, rows)) / [
        np.full(rows, 0.4),
        np.exp(x / 2 - z / 2),
        np.exp(z - 1.0),
    ]
    time, cause = 10 * latent.min(axis=0), latent.argmin(axis=0)
    return pd.DataFrame(
        {
            "time": np.ceil(time) if tied else time,
            "cause": cause,
            "status": 1 * (cause > 0),
            "x": x,
            "z": z,
            "count": rng.integers(1, 4, rows),
            "weight": rng.uniform(0.2, 3, rows),
            "site": rng.integers(12, size=rows),
        }
    )


def repeated(data):
    """Each row as many times as its `count`."""
    return data.loc[data.index.repeat(data["count"])].reset_index(drop=True)


def errors(fit, data, times, kind, **options):
    """A prediction with the standard error that its interval implies."""
    level = 0.007978712629263207  # A hundredth of a standard error, so no interval is cut off.
    found = fit.predict(data, times, kind=kind, level=level, interval="plain", **options)
    return found.assign(se=50 * (found.conf_high - found.conf_low))
