"""Standardised risks and scores of predictions against riskRegression, and their growth."""

from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.peers import r_peer
from benchmarks.race import growth, race
from benchmarks.timing import Ours

TITLE = "Standardisation and validation"

TERMS, TIMES = "arm + x1 + x2 + x3", np.linspace(0.2, 2, 10)
PACKAGES = ["riskRegression", "survival", "prodlim"]
R_FITS = {
    "status": f"coxph(Surv(time, status) ~ {TERMS}, d, x = TRUE)",
    "cause": f"CSC(Hist(time, cause) ~ {TERMS}, data = d[names(d) != 'status'])",
}
WORDS = {"status": "Cox", "cause": "two causes"}


def table(rows):
    """A confounded treatment, three continuous covariates, two causes and no ties."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 3))
    arm = 1 * (rng.logistic(size=rows) < x[:, 0])
    rates = 0.2 * np.exp(x @ [[0.5, 0.1], [0.3, -0.2], [0, 0.4]] - np.outer(arm, [0.5, 0]))
    failures, end = rng.exponential(1 / rates), rng.uniform(0, 5, rows)
    status = 1 * (failures.min(axis=1) <= end)
    outcome = {"time": np.minimum(failures.min(axis=1), end), "status": status}
    data = pd.DataFrame(x, columns=["x1", "x2", "x3"])
    return data.assign(arm=arm, **outcome, cause=status * (1 + failures.argmin(axis=1)))


def fitted(data, status):
    return js.cox(f"Surv(time, {status}) ~ {TERMS}", data)


def standardised(fit):
    found = fit.standardize({"arm": [0, 1]}, TIMES, "incidence", contrast="difference")
    return found.query("cause == 1") if "cause" in found else found


def scored(fit, data):
    return js.validate(fit, data, TIMES, cause=1).tidy()


def against_risk_regression(data, status):
    fit, work = fitted(data, status), f"{WORDS[status]}, {len(data):,} rows, 10 times"
    setup = f"d$arm <- factor(d$arm); model <- {R_FITS[status]}; at <- seq(0.2, 2, length.out = 10)"
    peer = partial(r_peer, PACKAGES, data=data, setup=setup)
    call = "ate(model, data = d, treatment = 'arm', times = at, cause = 1, verbose = FALSE)"
    ours = Ours(partial(standardised, fit), lambda found: found.estimate)
    yield race(f"Risk difference, {work}", ours, peer(call, answer="fit$diffRisk$estimate"))
    call = f"Score(list(model), Hist(time, {status}) ~ 1, d, times = at, cause = 1)"
    ours = Ours(partial(scored, fit, data), lambda found: found.query("metric == 'auc'").estimate)
    yield race(f"Scores, {work}", ours, peer(call, answer="fit$AUC$score$AUC"))


def growths(status):
    tables = table(10_000), table(100_000)
    fits = {len(data): fitted(data, status) for data in tables}
    yield growth(f"Risk difference, {WORDS[status]}", lambda d: standardised(fits[len(d)]), *tables)
    yield growth(f"Scores, {WORDS[status]}", lambda d: scored(fits[len(d)], d), *tables)


def run():
    for status in R_FITS:
        yield from against_risk_regression(table(3_000), status)
    for status in R_FITS:
        yield from growths(status)
    yield (
        "All calls give standard errors, and none includes the fit. `Score` gives the AUC and Brier "
        "score; `js.validate` adds both concordances and the integrated Brier score."
    )
