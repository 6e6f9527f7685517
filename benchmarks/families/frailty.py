"""Closed-form frailties and parametric regression."""

from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.peers import python_peer, r_peer
from benchmarks.race import growth, race
from benchmarks.timing import Ours

TITLE = "Gamma frailty and parametric regression"

GAMMA = {"baseline": "weibull", "distribution": "gamma"}
TERMS = "x0 + x1 + x2"
BREAKS = [0.3, 0.8, 1.5]
FLEXIBLE = {
    "natural-spline": (2, "RoystonParmar(df=3)"),
    "piecewise": (BREAKS, f"PiecewiseExponential(breaks={BREAKS})"),
}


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
    own = Ours(
        lambda: js.frailty(f"{formula} + (1 | id)", kidney, **GAMMA),
        lambda fit: [*fit.variances, *fit.coef],
    )
    call = f"parfm({formula}, cluster = 'id', dist = 'weibull', frailty = 'gamma', data = d)"
    peer = r_peer(["parfm"], call, kidney, answer="fit[c('theta', 'female', 'age'), 1]")
    yield race("Weibull with a gamma frailty, kidney", own, peer)

    data, formula = simulated(rows), f"Surv(time, status) ~ {TERMS}"
    own = Ours(
        lambda: js.frailty(formula, data, baseline="weibull", aft=True), lambda fit: fit.coef
    )
    work = f"Weibull accelerated failure time, {rows:,} x 3"
    peers = {
        "lifelines": (
            "lifelines.WeibullAFTFitter().fit(d.drop(columns='g'), 'time', 'status')",
            "fit.params_['lambda_'][['x0', 'x1', 'x2']]",
        ),
        "survival": (f"survival.survreg({formula!r}, d)", "fit.coefficients[1:]"),
        "greenwood": (f"greenwood.AFT().fit({formula!r}, data=d)", "fit.coef_[1:]"),
    }
    for package, (call, answer) in peers.items():
        yield race(work, own, python_peer(package, call, data, answer=answer))
    peer = r_peer(["survival"], f"survreg({formula}, d)", data, answer="coef(fit)[-1]")
    yield race(work, own, peer)
    for baseline, (knots, model) in FLEXIBLE.items():
        fit = partial(js.frailty, formula, data, baseline=baseline, knots=knots)
        call = f"greenwood.{model}.fit({formula!r}, data=d)"
        peer = python_peer("greenwood", call, data, answer="fit.coef_[-3:]")
        yield race(f'`"{baseline}"` baseline, {rows:,} x 3', Ours(fit, lambda fit: fit.coef), peer)

    clustered = partial(js.frailty, f"{formula} + (1 | g)", **GAMMA)
    yield growth("Weibull with a gamma frailty", clustered, data, simulated(10 * rows))
