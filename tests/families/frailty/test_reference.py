"""Fits against exact integration, parfm, frailtypack, rstpm2 and survreg."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.reference import cases, table

CASES = cases("frailty_marginal") | cases("aft")
KIDNEY = "Surv(time, status) ~ female + age"
EYES = "Surv(futime, status) ~ trt + adult + trt_adult"
NATURAL = {"baseline": "natural-spline", "knots": 2}
LAWS = {"gamma": "gamma", "ingau": "inverse-gaussian", "possta": "positive-stable"}

CALLS = {
    "exact_spline_cgd_nested": (
        "Surv(gap, status) ~ trt + (1 | centre/id)",
        NATURAL | {"nodes": 50},
    ),
    "exact_spline_eortc": ("Surv(y, uncens) ~ trt + (1 | center)", NATURAL | {"knots": 3}),
    "rstpm2_spline_gamma_retinopathy": (f"{EYES} + (1 | id)", NATURAL | {"distribution": "gamma"}),
    "rstpm2_spline_lognormal_kidney": (f"{KIDNEY} + (1 | id)", NATURAL | {"nodes": 50}),
    "rstpm2_spline_lognormal_retinopathy": (f"{EYES} + (1 | id)", NATURAL | {"nodes": 50}),
    "rstpm2_spline_no_frailty_retinopathy": (EYES, NATURAL),
    "rstpm2_weibull_lognormal_kidney": (
        f"{KIDNEY} + (1 | id)",
        NATURAL | {"knots": 0, "nodes": 50},
    ),
    "parfm_exponential_gamma_kidney": (
        f"{KIDNEY} + (1 | id)",
        {"baseline": "exponential", "distribution": "gamma"},
    ),
    "parfm_weibull_lognormal_kidney": (
        f"{KIDNEY} + (1 | id)",
        {"baseline": "weibull", "quadrature": "laplace"},
    ),
    "survreg_retinopathy_weibull_cluster": (
        EYES,
        {"baseline": "weibull", "aft": True, "cluster": "id"},
    ),
}
for law, distribution in LAWS.items():
    for name, formula in (("kidney", KIDNEY), ("retinopathy", EYES)):
        options = {"baseline": "weibull", "distribution": distribution}
        CALLS[f"parfm_weibull_{law}_{name}"] = f"{formula} + (1 | id)", options
for baseline in ("exponential", "weibull", "lognormal", "loglogistic"):
    options = {"baseline": baseline, "aft": True}
    CALLS[f"survreg_kidney_{baseline}"] = "Surv(time, status) ~ age + female", options

# Each case is a program of its own, so the default run takes one of each kind.
QUICK = {
    "exact_spline_cgd_nested",
    "rstpm2_spline_gamma_retinopathy",
    *(f"parfm_weibull_{law}_kidney" for law in LAWS),
    "survreg_kidney_lognormal",
    "survreg_retinopathy_weibull_cluster",
}

close = partial(assert_allclose, rtol=1e-6, atol=1e-6)


def named(*prefixes, but=""):
    chosen = [name for name in CASES if name.startswith(prefixes) and name != but]
    return [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in chosen]


@cache
def fitted(name):
    formula, options = CALLS[name]
    results = CASES[name]["results"]
    fit = js.frailty(formula, table(CASES[name]["data"]), **options)
    return fit, results | results.get("refined", {})


def part(fit, name):
    return fit.tidy().query("part == @name")


def weibull_as_parfm(fit):
    """Shape then rate, with their standard errors."""
    (log_rate, *shape), (error, *shape_error) = part(fit, "baseline").iloc[:, 2:4].to_numpy().T
    return [*shape, np.exp(log_rate)], [*shape_error, np.exp(log_rate) * error]


@pytest.mark.parametrize("name", named("exact_spline", "rstpm2"))
def test_natural_splines(name):
    fit, expected = fitted(name)
    assert fit.status == "converged"
    close(fit._record.solution.baseline.knots, expected["log_time_knots"])
    close([*fit.coef, *fit.se], [*expected["coef"], *expected["se"]])
    close(fit.variances[::-1], expected.get("variance", []))
    close(part(fit, "variance").std_error[::-1], expected.get("variance_se", []))
    assert_allclose([fit.loglik, fit.aic], [expected["loglik"], expected["aic"]], atol=1e-5, rtol=0)

    predictions = expected["predictions"]
    rows = pd.DataFrame([p["covariates"] for p in predictions])
    for frailty, key in {"zero": "at_zero_log_frailty", "marginal": "marginal"}.items():
        if f"survival_{key}" in predictions[0]:
            curves = fit.predict(rows, predictions[0]["times"], frailty=frailty)
            close(curves.estimate, np.ravel([p[f"survival_{key}"] for p in predictions]))
    for first in expected.get("frailties", []):
        effects = fit.random_effects().head(5)
        close(effects.estimate, first["log_frailty_mean"])
        close(effects.std_error, first["log_frailty_sd"])


@pytest.mark.parametrize("name", named("parfm", but="parfm_weibull_lognormal_kidney"))
def test_closed_form_laws(name):
    fit, expected = fitted(name)
    close([*fit.coef, *fit.se], [*expected["coef"], *expected["se"]])
    close(weibull_as_parfm(fit), [expected["baseline"], expected["baseline_se"]])
    close(fit.variances, expected["variance"])
    close(part(fit, "variance").std_error, expected["variance_se"])
    assert_allclose(fit.loglik, expected["loglik"], atol=1e-6, rtol=0)
    # These are parfm's own figures, at its less exact maximum.
    assert_allclose(fit.aic, expected["aic"], atol=1e-4, rtol=0)
    assert_allclose(fit.kendall_tau().estimate, expected["kendall_tau"], atol=1e-4)
    effects = fit.random_effects().head(5)
    assert_allclose(effects.frailty, expected["frailties"][0]["frailty_mean"], atol=1e-4)
    assert_allclose(np.exp(effects.estimate), effects.frailty)


@pytest.mark.slow
def test_parfms_lognormal_frailty_is_laplaces_approximation():
    with pytest.warns(js.FitWarning, match="too coarse"):
        fit, expected = fitted("parfm_weibull_lognormal_kidney")
    actual = [*fit.coef, *fit.variances, *weibull_as_parfm(fit)[0], fit.loglik]
    wanted = [*expected["coef"], *expected["variance"], *expected["baseline"], expected["loglik"]]
    assert_allclose(actual, wanted, atol=1e-4, rtol=0)


def test_frailtypack_weibull_gamma():
    fit, _ = fitted("parfm_weibull_gamma_kidney")
    expected = CASES["frailtypack_weibull_gamma_kidney"]["results"]
    shape, rate = weibull_as_parfm(fit)[0]
    actual = [*fit.coef, *fit.variances, shape, rate ** (-1 / shape), fit.loglik]
    wanted = [*expected["coef"], *expected["variance"], *expected["baseline"], expected["loglik"]]
    assert_allclose(actual, wanted, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", named("survreg"))
def test_accelerated_failure_time(name):
    fit, expected = fitted(name)
    (location, *scale), (error, *scale_error) = part(fit, "baseline").iloc[:, 2:4].to_numpy().T
    close([location, *fit.coef, *np.log(scale)], expected["coef"])
    close([error, *fit.se, *np.divide(scale_error, scale)], expected["se"])
    own = slice(1, 1 + len(fit.coef))
    close(fit.vcov, np.array(expected["vcov"])[own, own])
    assert_allclose([fit.loglik, fit.aic], [expected["loglik"], expected["aic"]], atol=1e-6, rtol=0)

    predictions = expected["predictions"]
    rows = pd.DataFrame([p["covariates"] for p in predictions])
    quantiles = fit.quantiles(rows, predictions[0]["probabilities"])
    close(quantiles.estimate, np.ravel([p["quantile"] for p in predictions]))
    close(quantiles.std_error, np.ravel([p["quantile_se"] for p in predictions]))


def test_residuals_are_events_less_the_posterior_mean_hazard():
    fit, expected = fitted("parfm_weibull_gamma_kidney")
    data, (shape, rate), (variance,) = table("kidney"), expected["baseline"], expected["variance"]
    hazard = rate * data.time**shape * np.exp(data[["female", "age"]] @ expected["coef"])
    events, total = (a.groupby(data.id).transform("sum") for a in (data.status, hazard))
    mean = hazard * (1 + variance * events) / (1 + variance * total)
    close(fit.residuals(), data.status - mean)
    close(fit.residuals("cox_snell"), mean)
    deviance = np.sqrt(-2 * (data.status - mean + data.status * np.log(mean)))
    close(fit.residuals("deviance"), np.sign(data.status - mean) * deviance)


def test_profile_interval_of_a_gamma_variance_is_where_the_likelihood_falls():
    from scipy.optimize import minimize
    from scipy.special import gammaln

    (fit, expected), data = fitted("parfm_weibull_gamma_kidney"), table("kidney")
    x = np.column_stack([data.female, (data.age - 45) / 15, np.ones(76)])
    log_time, events = np.log(data.time / 100), data.status.groupby(data.id).sum()

    def loss(point, variance):
        value, a = x @ point[:3] + np.exp(point[3]) * log_time, 1 / variance
        total = np.exp(value).groupby(data.id).sum()
        integrals = (
            gammaln(a + events) - gammaln(a) + a * np.log(a) - (a + events) * np.log(a + total)
        )
        return -data.status @ (value + point[3] - np.log(data.time)) - integrals.sum()

    for end in fit.profile("id").iloc[0][["conf_low", "conf_high"]]:
        lowest = minimize(loss, np.zeros(4), (end,)).fun
        assert_allclose(2 * (expected["loglik"] + lowest), 3.841459, atol=1e-4)
