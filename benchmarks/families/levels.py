"""Factors and random terms with hundreds or thousands of levels."""

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.findings import Measure
from benchmarks.peers import r_peer
from benchmarks.race import race
from benchmarks.timing import Ours

TITLE = "Many levels"

CROSSED = "Surv(time, status) ~ x + (1 | a) + (1 | b)"


def crossed_table(levels):
    """Two crossed terms, of variances 0.5 and 0.25, with ten rows to a level on average."""
    rng, rows = np.random.default_rng(0), 10 * levels
    (a, b), x = rng.integers(levels, size=(2, rows)), rng.normal(size=rows)
    effect = 0.5**0.5 * rng.normal(size=levels)[a] + 0.5 * rng.normal(size=levels)[b]
    failure = rng.exponential(size=rows) / np.exp(0.5 * x + effect)
    censoring = rng.exponential(3, rows)
    time, status = np.minimum(failure, censoring), 1 * (failure < censoring)
    return pd.DataFrame({"time": time, "status": status, "x": x, "a": a, "b": b})


def wide_table(rows=5_000, levels=300):
    """A factor that acts on both the incidence and the latency. Some levels have nobody cured."""
    rng = np.random.default_rng(0)
    level, x = rng.integers(levels, size=rows), rng.normal(size=rows)
    on_incidence, on_latency = 0.3 * x + 0.3 * rng.normal(size=(2, levels))[:, level]
    uncured = rng.logistic(size=rows) < 0.5 + on_incidence
    failure = (rng.exponential(size=rows) / np.exp(on_latency)) ** 0.8
    failure, end = np.where(uncured, failure, np.inf), rng.uniform(1, 10, rows)
    data = pd.DataFrame({"x": x, "g": [f"g{k}" for k in level]})
    return data.assign(time=np.minimum(failure, end), status=1 * (failure <= end))


def with_many_levels(latency):
    data = wide_table()
    call = Ours(lambda: js.cure("Surv(time, status) ~ x + g", data, latency=latency))
    work = f"{latency.capitalize()} latency, 300 levels in both formulas, {len(data):,} rows"
    yield Measure(f"{work}: first call", call.first, "s")
    yield Measure(f"{work}: warm", call(), "s")


def run():
    data = crossed_table(2000)
    own = Ours(lambda: js.cox_frailty(CROSSED, data, method="PPL"))
    peer = r_peer(["coxme"], f"coxme({CROSSED}, d)", data)
    yield race("PPL, 2,000 by 2,000 crossed levels, 20,000 rows", own, peer)
    for latency in ("weibull", "cox"):
        yield from with_many_levels(latency)
