"""Lognormal frailty fits against exact integration and lme4."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.reference import cases, table

CASES = cases("frailty_marginal")
FORMULAS = {
    "kidney": "Surv(time, status) ~ female + age + (1 | id)",
    "rats": "Surv(time, status) ~ rx + (1 | litter)",
    "retinopathy": "Surv(futime, status) ~ trt + adult + trt_adult + (1 | id)",
    "cgd_patient": "Surv(gap, status) ~ trt + (1 | id)",
    "cgd_nested": "Surv(gap, status) ~ trt + (1 | centre/id)",
    "eortc": "Surv(y, uncens) ~ trt + (1 | center)",
    "eortc_nested": "Surv(y, uncens) ~ trt + (1 | center/arm)",
}
EXACT = [name for name in CASES if name.startswith(("exact_weibull", "exact_exponential"))]
GLMER = [name for name in CASES if name.startswith("glmer")]

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")


@cache
def fitted(baseline, problem):
    options = {"knots": [6, 15, 30]} if baseline == "piecewise" else {}
    options |= {"quadrature": "laplace"} if problem.endswith("_laplace") else {"nodes": 50}
    formula = FORMULAS[problem.removesuffix("_laplace")]
    return js.frailty(formula, table(problem.split("_")[0]), baseline=baseline, **options)


def fit_and_results(name):
    return fitted(*name.split("_", 2)[1:]), CASES[name]["results"]


def part(fit, name):
    return fit.tidy().query("part == @name")


@pytest.mark.parametrize("name", EXACT)
def test_estimates_match_exact_integration(name):
    fit, expected = fit_and_results(name)
    close = {"rtol": 1e-6, "atol": 1e-6}
    assert fit.status == "converged"
    assert not fit.notes
    assert_allclose(fit.coef, expected["coef"], **close)
    assert_allclose(fit.se, expected["se"], **close)
    assert_allclose(fit.variances[::-1], expected["variance"], **close)
    assert_allclose(part(fit, "variance").std_error[::-1], expected["variance_se"], **close)
    assert_allclose(part(fit, "baseline").estimate, expected["baseline"], **close)
    assert_allclose(part(fit, "baseline").std_error, expected["baseline_se"], **close)
    assert_allclose([fit.loglik, fit.aic], [expected["loglik"], expected["aic"]], atol=2e-6, rtol=0)


@pytest.mark.parametrize("name", ["exact_weibull_kidney", "exact_weibull_cgd_nested"])
def test_effects_and_predictions_match_exact_integration(name):
    fit, expected = fit_and_results(name)
    effects, first = fit.random_effects().head(5), expected["frailties"][0]
    assert_allclose(effects["estimate"], first["log_frailty_mean"], atol=1e-6)
    assert_allclose(effects["std_error"], first["log_frailty_sd"], atol=1e-6)
    if "log_frailty_mode" in first:
        assert_allclose(effects["mode"], first["log_frailty_mode"], atol=1e-6)
    rows = pd.DataFrame([p["covariates"] for p in expected["predictions"]])
    for frailty, key in (
        ("zero", "survival_at_zero_log_frailty"),
        ("marginal", "survival_marginal"),
    ):
        curves = fit.predict(rows, expected["predictions"][0]["times"], frailty=frailty)
        assert_allclose(
            curves.estimate, np.ravel([p[key] for p in expected["predictions"]]), atol=1e-6
        )


@pytest.mark.parametrize("name", GLMER)
def test_estimates_match_glmer(name):
    fit, expected = fit_and_results(name)
    close = {"rtol": 1e-5, "atol": 1e-5}
    coefficients = pd.Series(expected["coef"], expected["coef_names"])
    baseline = expected.get("baseline", coefficients.drop(fit.coef.index))
    assert_allclose(fit.coef, coefficients[fit.coef.index], **close)
    assert_allclose(part(fit, "baseline").estimate, baseline, **close)
    assert_allclose(fit.variances[::-1], expected["variance"], **close)
    assert_allclose(fit.loglik, expected["loglik"], atol=1e-5, rtol=0)


def test_zero_frailty_interval_is_the_delta_method_on_the_log_cumulative_hazard():
    fit, expected = fit_and_results("exact_weibull_kidney")
    gradient = np.array([1, 45, 1, np.log(100), 0])
    centre = gradient[:4] @ [*expected["coef"], *expected["baseline"]]
    reach = 1.959964 * np.sqrt(gradient @ np.array(expected["vcov_all"]) @ gradient)
    row = fit.predict({"female": [1], "age": [45]}, [100], kind="cumulative_hazard", frailty="zero")
    assert_allclose(
        np.log([row.conf_low[0], row.conf_high[0]]), [centre - reach, centre + reach], atol=1e-5
    )


@pytest.mark.parametrize("frailty", ["marginal", "zero", "cluster"])
def test_hazard_is_the_slope_of_the_cumulative_hazard(frailty):
    fit = fitted("weibull", "cgd_nested")
    row, times = table("cgd").head(1), [99.99, 100, 100.01]
    cumulative = fit.predict(row, times, kind="cumulative_hazard", frailty=frailty).estimate
    hazard = fit.predict(row, times, kind="hazard", frailty=frailty).estimate
    assert_allclose(hazard[1], (cumulative[2] - cumulative[0]) / 0.02, rtol=1e-6)
    assert_allclose(fit.predict(row, times, frailty=frailty).estimate, np.exp(-cumulative))


def test_known_cluster_shifts_the_curve_and_an_unseen_one_is_averaged_over():
    fit, expected = fit_and_results("exact_weibull_kidney")
    rows = {"female": [1, 1], "age": [45, 45], "id": [4, 999]}
    with pytest.warns(js.DataWarning, match="never saw"):
        known, unseen = fit.predict(rows, [100], frailty="cluster").estimate
    at_100 = {key: values[1] for key, values in expected["predictions"][1].items() if "surv" in key}
    effect = expected["frailties"][0]["log_frailty_mean"][3]
    assert_allclose(known, at_100["survival_at_zero_log_frailty"] ** np.exp(effect), atol=1e-6)
    assert_allclose(unseen, at_100["survival_marginal"], atol=1e-6)


def test_variance_interval_is_symmetric_on_the_log_scale():
    fit, expected = fit_and_results("exact_weibull_kidney")
    variance, error = expected["variance"][0], expected["variance_se"][0]
    ends = variance * np.exp(np.array([-1, 1]) * 1.959964 * error / variance)
    assert_allclose(part(fit, "variance")[["conf_low", "conf_high"]].iloc[0], ends, rtol=1e-5)


def test_compare_halves_the_p_value_of_a_variance():
    from scipy.stats import chi2

    names = "exact_weibull_cgd_patient", "exact_weibull_cgd_nested"
    fits, results = zip(*map(fit_and_results, names), strict=True)
    statistic = 2 * (results[1]["loglik"] - results[0]["loglik"])
    test = js.compare(*fits).iloc[1]
    assert_allclose(
        [test.statistic, test.p_value], [statistic, chi2.sf(statistic, 1) / 2], atol=1e-5
    )
    with pytest.raises(js.DataError, match="different rows"):
        js.compare(fits[0], fitted("weibull", "kidney"))


def test_plots_show_the_fitted_numbers():
    import matplotlib.pyplot as plt

    fit = fitted("weibull", "cgd_nested")
    curves = fit.plot("survival", data={"trt": [0, 1]}, times=[100, 200, 300])
    expected = CASES["exact_weibull_cgd_nested"]["results"]["predictions"][1]["survival_marginal"]
    assert_allclose(curves.lines[1].get_ydata(), expected, atol=1e-6)
    assert len(curves.collections) == 2
    assert [label.get_text() for label in fit.plot("forest").get_yticklabels()] == ["trt"]
    assert len(fit.plot("caterpillar").get_yticklabels()) == 13
    plt.close("all")
