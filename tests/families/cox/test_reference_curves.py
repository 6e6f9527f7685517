"""Every stored result of R's survfit, survdiff and cuminc."""

import numpy as np
import pytest

import jaxsurv as js
from tests.families.cox.data import errors
from tests.reference import cases, table

BMT, MGUS = "Surv(t2, event) ~ group", "Surv(etime, event) ~ male"


def close(actual, expected):
    expected = np.array(expected, float)
    np.testing.assert_allclose(np.ravel(actual), expected.ravel(), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "formula", "interval"),
    [
        ("km_bmt", "Surv(t2, d3) ~ group", "log"),
        ("km_kidney_loglog", "Surv(time, status) ~ female", "log-log"),
    ],
)
def test_kaplan_meier(name, formula, interval):
    case = cases("cox")[name]
    results, groups = case["results"], case["results"]["groups"]
    times, horizon = groups[0]["times"], groups[0]["rmst_horizon"]
    fit = js.kaplan_meier(formula, table(case["data"]), interval=interval, horizon=horizon)
    survival, means = fit.predict(times=times), fit.tidy().query("part == 'restricted_mean'")
    hazard, median = errors(fit, None, times, "cumulative_hazard"), fit.median()
    found = {
        "n_risk": fit.at_risk(times),
        "survival": survival.estimate,
        "survival_se": errors(fit, None, times, "survival").se,
        "lower": survival.conf_low,
        "upper": survival.conf_high,
        "nelson_aalen": hazard.estimate,
        "nelson_aalen_se": hazard.estimate * 50 * np.log(hazard.conf_high / hazard.conf_low),
        "median": median.estimate,
        "median_lower": median.conf_low,
        "median_upper": median.conf_high,
        "rmst": means.estimate,
        "rmst_se": means.std_error,
    }
    for key, values in found.items():
        close(values, [group[key] for group in groups])
    predicted = errors(fit, None, [horizon], "restricted_mean")
    close(predicted[["estimate", "se"]], means[["estimate", "std_error"]])
    close(fit.log_rank()["statistic"], results["logrank"]["chisq"])
    close(fit.expected_events().T, [results["logrank"][k] for k in ("observed", "expected")])
    close(fit.log_rank(rho=1)["statistic"], results["peto_peto_chisq"])


@pytest.mark.parametrize(("name", "formula"), [("aj_bmt", BMT), ("aj_mgus2", MGUS)])
def test_aalen_johansen(name, formula):
    case = cases("competing")[name]
    fit, results = js.cumulative_incidence(formula, table(case["data"])), case["results"]
    for kind, states in (("survival", slice(1)), ("incidence", slice(1, None))):
        found = errors(fit, None, results["times"], kind)
        for column, key in (("estimate", "probability"), ("se", "probability_se")):
            close(found[column], np.array([g[key] for g in results["groups"]])[..., states])


@pytest.mark.parametrize(
    ("name", "formula", "strata"),
    [
        ("cuminc_bmt", BMT, ""),
        ("cuminc_mgus2", MGUS, ""),
        ("cuminc_bladder_stratified", "Surv(surtime, status) ~ CHEMO", " + strata(AGE)"),
    ],
)
def test_cuminc(name, formula, strata):
    case = cases("competing")[name]
    data, results = table(case["data"]), case["results"]
    fit = js.cumulative_incidence(formula, data, variance="aalen")
    found = errors(fit, None, results["times"], "incidence")
    for curve in results["curves"]:
        own = found[(found.group == int(curve["group"])) & (found.cause == curve["cause"])]
        close([own.estimate, own.se**2], [curve["cif"], curve["cif_variance"]])
    test = js.cumulative_incidence(formula + strata, data, variance="aalen").gray_test()
    close(test.T, [results["gray_test"][key] for key in ("statistic", "df", "p")])
