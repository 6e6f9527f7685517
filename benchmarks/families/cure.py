"""Cure models against smcure and the Python peers, and their growth with the rows."""

from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.findings import Measure
from benchmarks.peers import python_peer, r_peer
from benchmarks.race import growth, race
from benchmarks.timing import Ours

TITLE = "Cure models"

TERMS = "a + b + c"
FORMULA = f"Surv(time, status) ~ {TERMS}"

# lifelines has no ready-made cure regression; its manual builds one from the cumulative hazard.
LIFELINES = """
import autograd.numpy as anp
from autograd.scipy.special import expit
from lifelines.fitters import ParametricRegressionFitter

class Cure(ParametricRegressionFitter):
    _fitted_parameter_names = ["uncured_", "rate_", "shape_"]

    def _cumulative_hazard(self, params, T, Xs):
        odds, rate, shape = (anp.dot(Xs[k], params[k]) for k in self._fitted_parameter_names)
        latency = anp.exp(-anp.exp(rate + anp.exp(shape) * anp.log(T)))
        return -anp.log(1 - expit(odds) * (1 - latency))
"""


def table(rows):
    """Three covariates, a Weibull latency, a third cured, and follow-up that reaches a plateau."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.integers(2, size=(rows, 2)), rng.normal(size=rows)])
    uncured = rng.logistic(size=rows) < 1 + x @ [-0.6, 0.1, 0.3]
    failure = (rng.exponential(size=rows) / np.exp(x @ [-0.2, 0.1, 0.3])) ** 0.8
    failure, end = np.where(uncured, failure, np.inf), rng.uniform(1, 10, rows)
    data = pd.DataFrame(x, columns=["a", "b", "c"])
    return data.assign(time=np.minimum(failure, end), status=1 * (failure <= end))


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


def timed(data, latency):
    return Ours(lambda: js.cure(FORMULA, data, latency=latency), lambda fit: fit.coef)


def against_smcure(data):
    call = f"smcure({FORMULA}, cureform = ~ {TERMS}, data = d, model = 'ph')"
    peer = r_peer(
        ["smcure", "survival"],
        f"capture.output(result <- {call}); result",
        data,
        answer="c(fit$b, fit$beta)",
    )
    work = f"Cox latency with standard errors, {len(data):,} rows"
    return race(work, timed(data, "cox"), peer, goal=50)


def against_greenwood(data):
    call = f"greenwood.MixtureCure().fit({FORMULA!r}, cure=['a', 'b', 'c'], data=d)"
    peer = python_peer("greenwood", call, data, answer="[*fit.cure_coef_, *fit.latency_coef_]")
    return race(f"Cox latency with standard errors, {len(data):,} rows", timed(data, "cox"), peer)


def against_lifelines(data):
    regressors = {"uncured_": TERMS, "rate_": TERMS, "shape_": "1"}
    peer = python_peer(
        "lifelines",
        f"Cure().fit(d, 'time', 'status', regressors={regressors})",
        data,
        setup=LIFELINES,
        answer="[*fit.params_['uncured_'], *fit.params_['rate_'].drop('Intercept')]",
    )
    return race(f"Weibull latency, {len(data):,} rows", timed(data, "weibull"), peer, goal=10)


def run():
    yield against_smcure(table(300))
    yield against_greenwood(table(300))
    yield against_lifelines(table(300))
    yield against_lifelines(table(5_000))
    for latency in ("weibull", "cox"):
        fit = partial(js.cure, FORMULA, latency=latency)
        yield growth(f"{latency.capitalize()} latency", fit, table(5_000), table(50_000))
        yield from with_many_levels(latency)
    yield (
        "smcure and greenwood run their default 100 bootstrap fits, and stop each EM short of the "
        "maximum. Our Weibull fit runs two starts, and lifelines one. The Python package survival "
        "is left out, since its `mixture_cure_model` kept the latency coefficients at zero."
    )
