"""Every stored result of R's coxph."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.reference import cases, table

KIDNEY, CGD = "Surv(time, status) ~ age + female", "Surv(tstart, tstop, status) ~ trt + age"
MGUS = "Surv(futime, death) ~ age + male + mspike"
CALLS = {
    "cox_bmt_strata": ("Surv(t2, d3) ~ aml_low + aml_high + z1 + z8 + strata(z10)", {}),
    "cox_cgd_startstop_breslow": (f"{CGD} + autosomal", {"cluster": "id"}),
    "cox_cgd_startstop_efron": (f"{CGD} + autosomal + cluster(id)", {}),
    "cox_cgd_strata_weights_cluster": (
        f"{CGD} + strata(`hos.cat`)",
        {"weights": "w", "cluster": "id"},
    ),
    "cox_kidney_breslow": (KIDNEY, {}),
    "cox_kidney_efron": (KIDNEY, {}),
    "cox_kidney_offset": ("Surv(time, status) ~ female + offset(age / 100)", {}),
    "cox_kidney_weights_breslow": (KIDNEY, {"weights": "w"}),
    "cox_kidney_weights_efron": (KIDNEY, {"weights": "w"}),
    "cox_mgus2_breslow": (MGUS, {}),
    "cox_mgus2_efron": (MGUS, {}),
    "cox_rats_cluster_breslow": ("Surv(time, status) ~ rx", {"cluster": "litter"}),
    "cox_retinopathy_cluster": (
        "Surv(futime, status) ~ trt + adult + trt_adult",
        {"cluster": "id"},
    ),
}
RESULTS = {name: cases("cox")[name]["results"] for name in CALLS}
# Residuals compile two more programs for each shape, so the default run takes the hardest cases.
QUICK = ("cox_cgd_strata_weights_cluster", "cox_kidney_efron")


def having(key, quick=CALLS):
    names = [name for name in CALLS if key in RESULTS[name]]
    return [pytest.param(n, marks=() if n in quick else pytest.mark.slow) for n in names]


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-10)


@cache
def fitted(name):
    formula, options = CALLS[name]
    data = table(cases("cox")[name]["data"])
    data = data.dropna(subset="mspike") if "mspike" in formula else data
    return js.cox(formula, data, ties="breslow" if "breslow" in name else "efron", **options)


def test_no_case_is_left_out():
    assert set(cases("cox")) == {*CALLS, "km_bmt", "km_kidney_loglog"}


@pytest.mark.parametrize("name", CALLS)
def test_estimates_and_tests(name):
    fit, expected = fitted(name), RESULTS[name]
    assert list(fit.coef.index) == expected["coef_names"]
    for member in ("coef", "se", "vcov", "loglik", "aic"):
        close(getattr(fit, member), expected[member])
    close(fit.model_se, expected.get("se_naive", expected["se"]))
    close(fit.null_loglik, expected["loglik_null"])
    tests = fit.overall_tests()["statistic"]
    close(tests["likelihood ratio"], 2 * (expected["loglik"] - expected["loglik_null"]))
    close(tests[["Wald", "score"]], [expected["wald_test"], expected["score_test"]])
    close(tests.get("robust score", 0), expected.get("robust_score_test", 0))


@pytest.mark.parametrize("name", CALLS)
def test_concordance(name):
    expected = RESULTS[name]["concordance"]
    close(
        fitted(name).concordance(),
        [expected["value"], expected["se"], *expected["counts"].values()],
    )


@pytest.mark.parametrize("name", having("predictions"))
def test_predictions(name):
    for expected in RESULTS[name]["predictions"]:
        new = pd.DataFrame([expected["covariates"]]), expected["times"]
        survival = fitted(name).predict(*new)[["estimate", "conf_low", "conf_high"]]
        close(survival.estimate, expected["survival"])
        close(fitted(name).predict(*new, kind="cumulative_hazard").estimate, expected["cumhaz"])
        if "se_naive" in RESULTS[name]:
            # R's robust intervals keep the model's variance for the baseline. Ours are held to
            # the infinitesimal jackknife, in tests/prediction/test_clusters.py.
            continue
        close(survival[["conf_low", "conf_high"]].T, [expected["lower"], expected["upper"]])
        plain = fitted(name).predict(*new, interval="plain", level=0.2)
        close((plain.conf_high - plain.estimate) / 0.2533471031358, expected["survival_se"])


@pytest.mark.parametrize("name", having("residuals_first5_rows", QUICK))
def test_residuals(name):
    for kind, expected in RESULTS[name]["residuals_first5_rows"].items():
        close(fitted(name).residuals(kind)[:5], expected)


@pytest.mark.parametrize("name", having("zph", QUICK))
def test_proportional_hazards(name):
    for transform, expected in RESULTS[name]["zph"].items():
        found = fitted(name).ph_test(transform, robust=False)
        assert list(found.index) == expected["terms"]
        close(found.T, [expected["chisq"], expected["df"], expected["p"]])
