"""One table for every family, and the changes of units that a fit must follow."""

import numpy as np
import pandas as pd

TIMES = np.array([0.4, 2.0, 6.0])
NEW = pd.DataFrame({"x": [0.5, 2.0], "z": [1, 0], "s": [0, 1], "o": [0.2, -0.1]})


def table(cured=0.0):
    """192 rows in 32 clusters `g`, within 8 clusters `a`. The covariate x is not centred."""
    rng, g = np.random.default_rng(5), np.arange(192) // 6
    x, (z, s), o = rng.normal(1, 1, 192), rng.integers(2, size=(2, 192)), rng.normal(0, 0.2, 192)
    inner, slope = rng.normal(size=(2, 32))[:, g]
    effect = 0.5 * rng.normal(size=8)[g // 4] + 0.6 * inner + 0.4 * slope * (x - 1)
    failure = 5 * (rng.exponential(size=192) / np.exp(0.4 * x - 0.5 * z + o + effect)) ** 0.8
    failure[rng.random(192) < cured * (0.7 + 0.6 * z)] = np.inf
    time = np.minimum(failure, rng.uniform(4, 20 + 100 * cured, 192))
    status, visit = 1 * (time == failure), rng.uniform(0.4, 1.2, 192)
    cause = status * (1 + (rng.logistic(size=192) + z + rng.normal(size=32)[g] > 0.6))
    closed = (status == 1) & (rng.random(192) < 0.7)
    lower = np.where(closed, visit * np.floor(time / visit), time)
    return pd.DataFrame(
        {
            "start": time * rng.uniform(0, 0.4, 192) * (rng.random(192) < 0.4),
            "time": time,
            "lower": lower,
            "upper": np.where(closed, lower + visit, np.where(status, time, np.inf)),
            "status": status,
            "cause": cause,
            "masked": np.where((status == 1) & (rng.random(192) < 0.25), 9, cause),
            **{"x": x, "z": z, "s": s, "o": o, "g": g, "a": g // 4},
            "w": 1 + (rng.random(192) < 0.3),
        }
    )


def moved(data, unit, scale, shift):
    """`data` with its times multiplied by `unit`, and x * scale + shift in place of x."""
    times = data.columns.intersection(["start", "time", "lower", "upper"])
    return data.assign(x=data.x * scale + shift, **{name: data[name] * unit for name in times})


def predicted(fit, kind, unit=1.0, scale=1.0, shift=0.0):
    """For `NEW` and `TIMES` in these units, by row, time and cause."""
    found = fit.predict(moved(NEW, unit, scale, shift), TIMES * unit, kind=kind)
    return found.estimate.to_numpy().reshape(len(NEW), len(TIMES), -1)
