"""Rank estimation of the accelerated failure time model against R's aftgee."""

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.findings import Measure
from benchmarks.peers import r_peer
from benchmarks.race import growth, race
from benchmarks.timing import Ours, process, warm

TITLE = "Semiparametric AFT and two-stage designs"

FORMULA = "Surv(time, status) ~ x0 + x1 + x2"
_AFTSRR = f'aftsrr({FORMULA}, data = d, rankWeights = "gehan", eqType = "is", se = "ISMB")'

_LARGE = """
import jaxsurv as js
from benchmarks.families.aft import FORMULA, table
assert js.aft_rank(FORMULA, table({rows})).converged
"""


def table(rows):
    """Three normal covariates and extreme-value errors, with about 40% censored."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 3))
    failure = rng.exponential(size=rows) * np.exp(x @ [0.5, -0.5, 0.25])
    censoring = rng.exponential(1.6, rows)
    columns = {"time": np.minimum(failure, censoring), "status": 1 * (failure <= censoring)}
    return pd.DataFrame(x, columns=["x0", "x1", "x2"]).assign(**columns)


def run(scale=1.0):
    rows, large = int(1000 * scale), int(30_000 * scale)
    data = table(rows)
    peer = r_peer(["aftgee", "survival"], _AFTSRR, data, name="aftgee::aftsrr", answer="coef(fit)")
    same = Ours(lambda: js.aft_rank(FORMULA, data, smoothing="identity"), lambda fit: fit.coef)
    yield race(f"`aft_rank` with errors, {rows:,} x 3, aftgee's smoothing", same, peer)
    default = Ours(lambda: js.aft_rank(FORMULA, data))
    yield race("The same with the default, iterated smoothing", default, peer)

    whole = process("-c", _LARGE.format(rows=large))
    yield Measure(f"`aft_rank`, {large:,} x 3: peak memory", whole.gigabytes, "GB")
    yield Measure(f"`aft_rank`, {large:,} x 3: the whole process", whole.seconds, "s")

    rats = js.datasets.load("rats").query("sex == 'f'")
    frailty = warm(lambda: js.aft_frailty("Surv(time, status) ~ rx + (1 | litter)", rats))
    yield Measure("`aft_frailty` on 150 rats, with 200 resamples", frailty, "s")

    cohorts = [table(int(n * scale)) for n in (20_000, 200_000)]
    yield growth("Two-stage sample and fit", _two_stage, *cohorts)
    yield (
        "`aftsrr` takes its standard errors from its default of 100 multiplier draws, and ours "
        "come from a sandwich. Rank estimation sets every event against every row, so ten times "
        "the rows take about a hundred times as long."
    )


def _two_stage(cohort):
    sample = js.two_stage_sample("log(time) ~ x0 + x1", cohort, size=len(cohort) // 5)
    return js.two_stage_fit("log(time) ~ x0 + x1 + x2", sample)
