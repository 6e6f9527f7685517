"""Closed-form frailties and parametric regression."""

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.findings import Measure, Race
from benchmarks.timing import in_turn, ours, python_peer, r_peer

TITLE = "Gamma frailty and parametric regression"

GAMMA = {"baseline": "weibull", "distribution": "gamma"}
TERMS = "x0 + x1 + x2"


def simulated(rows):
    rng = np.random.default_rng(1)
    x, group = rng.normal(size=(rows, 3)), np.arange(rows) // 5
    rate = rng.gamma(2, 0.5, rows)[group] * np.exp(x @ [0.5, -0.3, 0.0])
    failure, censoring = (rng.exponential(size=rows) / rate) ** 0.7, rng.uniform(0, 5, rows)
    data = pd.DataFrame(x, columns=TERMS.split(" + "))
    return data.assign(
        time=np.minimum(failure, censoring), status=1 * (failure < censoring), g=group
    )


def run(rows=20_000):
    kidney = js.datasets.load("kidney").assign(female=lambda d: 1 * (d.sex == 2))
    formula = "Surv(time, status) ~ female + age"
    own = ours(
        lambda: js.frailty(f"{formula} + (1 | id)", kidney, **GAMMA),
        lambda fit: [*fit.variances, *fit.coef],
        repeats=60,
    )
    call = f"parfm({formula}, cluster = 'id', dist = 'weibull', frailty = 'gamma', data = d)"
    peer = r_peer(["parfm"], call, kidney, answer="fit[c('theta', 'female', 'age'), 1]", repeats=2)
    yield Race("Weibull with a gamma frailty, kidney", own, peer, 100)

    data, formula = simulated(rows), f"Surv(time, status) ~ {TERMS}"
    own = ours(
        lambda: js.frailty(formula, data, baseline="weibull", aft=True), lambda fit: fit.coef
    )
    work = f"Weibull accelerated failure time, {rows:,} x 3"
    peer = python_peer(
        "lifelines",
        "WeibullAFTFitter().fit(d.drop(columns='g'), 'time', 'status')",
        data,
        setup="from lifelines import WeibullAFTFitter",
        answer="fit.params_['lambda_'][['x0', 'x1', 'x2']]",
        repeats=2,
    )
    yield Race(work, own, peer, 1)
    yield Race(
        work, own, r_peer(["survival"], f"survreg({formula}, d)", data, answer="coef(fit)[-1]")
    )

    tables, clustered = (data, simulated(10 * rows)), f"{formula} + (1 | g)"
    small, large = in_turn([lambda d=d: js.frailty(clustered, d, **GAMMA) for d in tables])
    yield Measure(f"Weibull with a gamma frailty, {10 * rows:,} rows", large, "s")
    yield Measure(f"Against {rows:,} rows", large / small, "times", at_most=12)
