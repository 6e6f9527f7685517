"""Every kind of interval covers, under every kind of variance. `-s` prints the rates.

Margins are exponential, with the hazard exp(x / 2), which two causes share as 3 to 2.
"""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

pytestmark = pytest.mark.slow

REPLICATES, TIME = 400, 0.8
NEW, REFERENCE, RATE = {"x": [1]}, {"x": [0]}, np.exp(0.5)


def draw(seed, variance, *, cured=0.0):
    """Clusters are 50 of 10, by Clayton's copula with Kendall's tau of a half."""
    rng, rows = np.random.default_rng(seed), 1000 if variance == "sampled" else 500
    unit, wait = np.arange(rows) // 10, rng.exponential(size=rows)
    if variance == "clustered":
        wait = np.log1p(wait / rng.gamma(0.5, size=50)[unit]) / 2
    x = rng.integers(2, size=rows)
    failure = np.where(rng.random(rows) < cured, np.inf, wait / np.exp(x / 2))
    time = np.minimum(failure, rng.uniform(0.5, 12 if cured else 4, rows))
    status = 1 * (failure == time)
    cause = status * (1 + (rng.random(rows) < 0.4))
    masked = np.where(status * (rng.random(rows) < 0.2), 9, cause)
    columns = {"time": time, "status": status, "cause": cause, "masked": masked}
    data = pd.DataFrame(columns | {"x": x, "unit": unit})
    if variance != "sampled":
        return data, {"cluster": "unit"} if variance == "clustered" else {}
    chance = np.where(time < 0.5, 0.8, 0.3)  # Sampling depends on the outcome.
    return data.assign(weight=1 / chance)[rng.random(rows) < chance], {"weights": "weight"}


def intervals(fit, outcome, cured):
    """By name, a table whose first row should cover the value beside it."""
    failed, share = (1 - cured) * -np.expm1(-RATE * TIME), 1.0 if outcome == "status" else 0.6
    quantile = -np.log1p(-0.4 / (1 - cured)) / RATE
    yield "survival", fit.predict(NEW, TIME), 1 - failed
    yield "incidence", fit.predict(NEW, TIME, kind="incidence"), share * failed
    yield "mean", fit.predict(NEW, TIME, kind="restricted_mean"), cured * TIME + failed / RATE
    yield "quantile", fit.quantiles(NEW, 0.4), quantile
    if not cured:
        yield "cumulative", fit.predict(NEW, TIME, kind="cumulative_hazard"), share * RATE * TIME
        with suppress(js.DataError):  # Some families have none.
            yield "ratio", fit.hazard_ratio(NEW, REFERENCE, TIME), RATE


ALL, WEIBULL = ("model", "clustered", "sampled"), {"baseline": "weibull"}
MODELS = [
    ("cox", "cause", {}, ALL),
    ("fine_gray", "status", {}, ALL),
    ("kaplan_meier", "status", {}, ALL),
    ("cumulative_incidence", "cause", {}, ALL),
    ("frailty", "cause", WEIBULL, ALL[:2]),
    ("aft_rank", "status", {}, ALL[:2]),
    ("missing_cause", "masked, unknown=9", {"method": "dr"}, ALL[:2]),
    ("missing_cause", "masked, unknown=9", {"method": "wcc"}, ALL[:2]),
    ("missing_cause", "masked, unknown=9", {"method": "mi", "imputations": 5}, ALL[:2]),
    ("missing_cause", "masked, unknown=9", {"method": "gr"}, ALL[:2]),
    ("missing_cause", "masked, unknown=9", {"method": "ml"}, ALL[:2]),
    ("missing_cause", "masked, unknown=9", {"method": "ml"} | WEIBULL, ALL[:2]),
    ("vertical", "masked, unknown=9", {}, ALL[:1]),
    ("cure", "status", {"starts": 1}, ALL[:1]),
    ("cure", "status", {"latency": "cox"}, ALL[:1]),
]
CASES = [(*model, variance) for *model, variances in MODELS for variance in variances]


@pytest.mark.parametrize(("model", "outcome", "options", "variance"), CASES, ids=str)
def test_intervals_cover(model, outcome, options, variance, request):
    if model in ("frailty", "missing_cause", "cure"):  # The others' time is mostly Python's.
        request.getfixturevalue("default_effort")
    hits, cured = {}, 0.3 * (model == "cure")
    for seed in range(REPLICATES):
        data, design = draw(seed, variance, cured=cured)
        with warnings.catch_warnings(action="ignore"):
            fit = getattr(js, model)(f"Surv(time, {outcome}) ~ x", data, **options, **design)
            for name, table, truth in intervals(fit, outcome, cured):
                low, high = table.conf_low[0], table.conf_high[0]
                hits.setdefault(name, []).append(low <= truth and not truth > high)
    rates = pd.DataFrame(hits).mean()
    print(model, options, variance, rates.round(3).to_dict())
    # A sandwich from 50 clusters is known to cover about one point less than it should.
    nominal = 0.94 if variance == "clustered" else 0.95
    assert (rates - nominal).abs().max() < 3.5 * np.sqrt(nominal * (1 - nominal) / REPLICATES)
