"""Every stored result of R's crr, cifreg, finegray and multi-state coxph."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.reference import cases, table

BLADDER, UNTIED = "Surv(surtime, status) ~ CHEMO + AGE", "Surv(t, status) ~ CHEMO + AGE"
BMT = "Surv(t2, event) ~ aml_low + aml_high + z1"
MGUS = "Surv(etime, event) ~ age + male + mspike"
AS_FINEGRAY = {"censoring_variance": "none", "events_first": True}
CALLS = {
    "cifreg_bladder_untied": (UNTIED, {}),
    "cifreg_bladder_untied_cluster": (UNTIED, {"cluster": "center"}),
    "crr_bladder_cause1": (BLADDER, {}),
    "crr_bladder_cause2": (BLADDER, {"cause": 2}),
    "crr_bladder_untied": (UNTIED, {}),
    "crr_bmt_cause1": (BMT, {}),
    "crr_bmt_cengroup": (BMT, {"censoring_by": "z10", "censoring_variance": "crr"}),
    "crr_mgus2_cause1": (MGUS, {}),
    "crr_mgus2_cause2": (MGUS, {"cause": 2}),
    "finegray_bladder_untied_cluster": (UNTIED, {"cluster": "center", **AS_FINEGRAY}),
    "finegray_mgus2_cause1": (MGUS, AS_FINEGRAY),
}


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-10)


def rows(case):
    data = table(case["data"])
    if "OBS" in data:
        return data.assign(t=data.surtime + data.OBS / 1000)
    return data.dropna(subset="mspike") if "mspike" in data else data


def test_incidences_that_total_more_than_one_are_reported():
    fit = js.fine_gray(MGUS, rows(cases("competing")["crr_mgus2_cause1"]), cause=1)
    with pytest.warns(js.DataWarning, match="total up to 1.059"):
        fit.predict({"age": [80], "male": [1], "mspike": [2]}, 240, kind="incidence")


def test_no_case_is_left_out():
    elsewhere = ("aj_", "cuminc_", "missing_cause_", "cause_specific_cox_mgus2")
    assert {name for name in cases("competing") if not name.startswith(elsewhere)} == set(CALLS)


@pytest.mark.filterwarnings("ignore:.*the models cannot all hold")
@pytest.mark.parametrize("name", CALLS)
def test_fine_gray(name):
    case, (formula, options) = cases("competing")[name], CALLS[name]
    fit, results = js.fine_gray(formula, rows(case), **{"cause": 1, **options}), case["results"]
    members = {"se_naive": "model_se", "loglik_null": "null_loglik"}
    for key in results.keys() - {"coef_names", "converged", "predictions"}:
        close(getattr(fit, members.get(key, key)), results[key])
    for expected in results.get("predictions", ()):
        new = pd.DataFrame([expected["covariates"]])
        close(fit.predict(new, expected["times"], kind="incidence").estimate, expected["cif"])


def test_cause_specific_cox():
    case = cases("competing")["cause_specific_cox_mgus2"]
    fit, results = js.cox(MGUS, rows(case), ties="breslow"), case["results"]
    assert list(fit.coef.index) == [(k, term) for k in (1, 2) for term in ("age", "male", "mspike")]
    for member in ("coef", "se", "vcov", "loglik"):
        close(getattr(fit, member), results[member])
    for expected in results["predictions"]:
        new = pd.DataFrame([expected["covariates"]]), expected["times"]
        for form in ("product_limit", "matrix_exponential"):
            option = {"product_limit": form == "product_limit"}
            states = np.array(expected[f"probability_{form}"])
            close(fit.predict(*new, **option).estimate, states[:, 0])
            close(fit.predict(*new, kind="incidence", **option).estimate, states[:, 1:].ravel())
