"""Against cmprskPH and weighted coxph fits, on public tables with causes hidden by a fixed rule."""

import numpy as np
import pytest
from scipy.special import expit

import jaxsurv as js
from tests.reference import cases, table


def masked(name):
    """The table, its covariates, and those of its working models."""
    data = table(name)
    if name == "bmt":
        data = data.assign(years=data.t2 / 365.25, status=data.event)
        number, chance = np.arange(1, len(data) + 1), expit(1 - 0.7 * data.aml_high)
        terms = "aml_low + aml_high", "years + aml_high"
    else:
        data = data.assign(years=data.surtime / 365.25)
        number, chance = data.OBS, expit(1.2 - 0.8 * data.AGE + 0.1 * data.years)
        terms = "CHEMO + AGE", "years + CHEMO + AGE"
    hidden = (data.status > 0) & (number * 0.6180339887498949 % 1 >= chance)
    return data.assign(cause=np.where(hidden, 9, data.status)), *terms


@pytest.fixture(params=["bmt", pytest.param("bladder", marks=pytest.mark.slow)])
def case(request):
    data, covariates, working = masked(request.param)
    expected = cases("competing")[f"missing_cause_{request.param}"]["results"]
    assert (data.cause == 9).sum() == expected["n_hidden"]

    def fit(method, *models, **options):
        formula = f"Surv(years, cause, unknown=9) ~ {covariates}"
        options |= dict.fromkeys(models, working)
        return js.missing_cause(formula, data, method=method, **options)

    return fit, expected


def assert_close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def test_complete_cases(case):
    fit, expected = case[0]("cc"), case[1]["complete_case"]
    assert_close(fit.coef, expected["coef"])
    assert_close(fit.se, expected["se"])


def test_weighted_complete_cases(case):
    fit, expected = case[0]("wcc", "selection"), case[1]
    assert_close(fit.coef, expected["ipw"]["coef"])
    assert_close(fit.se, expected["check"]["ipw_se_estimated_weights"])
    known = case[0]("wcc", "selection", variance="known")
    assert_close(known.se, expected["check"]["ipw_se_known_weights"])


def test_doubly_robust(case):
    fit, expected = case[0]("dr", "selection", "cause_model", variance="known"), case[1]
    assert_close(fit.coef, expected["aipw_logistic"]["coef"])
    assert_close(fit.se, expected["aipw_logistic"]["se"], 1e-5)  # The tolerance for cmprskPH.
    estimates = fit.tidy().set_index("part").estimate
    assert_close(estimates["selection"], expected["missingness_model"]["coef"])
    assert_close(estimates["cause 1 against 2"], expected["cause1_model"]["coef"])
