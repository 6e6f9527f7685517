"""Simulated data with long-term survivors."""

import numpy as np
import pandas as pd


def simulated(rows=240, seed=0, cluster_sd=0.0):
    """Two causes with Weibull latencies of shape 1.5, about 30% cured, and late entry for half."""
    rng = np.random.default_rng(seed)
    x, centre = rng.normal(size=rows), np.arange(rows) // 15
    odds = np.exp(np.column_stack([0 * x, 0.3 + 0.6 * x, -0.4 * x]))
    fate = (rng.random((rows, 1)) * odds.sum(axis=1, keepdims=True) > odds.cumsum(axis=1)).sum(1)
    effect = cluster_sd * rng.normal(size=centre.max() + 1)[centre]
    log_rate = np.where(fate == 1, -1 + 0.5 * x, -1.5 - 0.3 * x) + effect
    failure = np.where(fate > 0, (rng.exponential(size=rows) / np.exp(log_rate)) ** (2 / 3), np.inf)
    censoring = rng.uniform(1, 20, rows)
    time, cause = np.minimum(failure, censoring), fate * (failure <= censoring)
    entry = time * rng.uniform(0, 0.5, rows) * (rng.random(rows) < 0.5)
    columns = {"time": time, "cause": cause, "status": 1 * (cause > 0), "x": x}
    return pd.DataFrame(columns | {"centre": centre, "entry": entry})
