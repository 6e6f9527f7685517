"""Fine and Gray's model against a hand calculation and identities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxsurv as js
from tests.families.cox.data import competing, repeated

FORMULA = "Surv(time, cause) ~ x + z"


def test_tied_case_by_hand():
    # One of five is censored at time 2, so at time 3 the competing failure has weight 4/5.
    data = {"time": [1, 2, 2, 3, 3, 4], "cause": [2, 1, 0, 1, 1, 0], "x": [1, 0, 1, 1, 0, 0]}
    r = brentq(lambda r: 1 - 3 * r / (3 * r + 3) - 2 * 1.8 * r / (1.8 * r + 2), 0.01, 9, xtol=1e-14)
    fit = js.fine_gray("Surv(time, cause) ~ x", data, cause=1)
    assert_allclose(fit.coef, np.log(r))
    found = fit.predict({"x": [0]}, 3, kind="incidence")
    assert_allclose(found.estimate, 1 - np.exp(-1 / (3 * r + 3) - 2 / (1.8 * r + 2)))
    assert list(found.cause) == [1]


@pytest.mark.slow
def test_without_censoring_it_is_a_cox_model_in_which_competing_failures_stay():
    data = competing().query("cause > 0")
    fit = js.fine_gray("Surv(time, cause, censored=0) ~ x + z", data, cause=1)
    staying = data.assign(time=data.time.where(data.cause == 1, 1e3))
    cox = js.cox("Surv(time, cause == 1) ~ x + z", staying, ties="breslow", robust=True)
    assert_allclose(fit.vcov, cox.vcov)
    assert_allclose(fit.overall_tests(), cox.overall_tests().loc[["Wald", "robust score"]])
    assert_allclose(fit.predict(data[:2], [2, 6]), cox.predict(data[:2], [2, 6]))


@pytest.mark.slow
def test_counts_match_repeated_rows_and_sampling_weights_have_no_scale():
    data = competing(100)
    fit = js.fine_gray(FORMULA, data, cause=2, weights="count")
    plain = js.fine_gray(FORMULA, repeated(data), cause=2)
    assert_allclose([fit.coef, fit.se], [plain.coef, plain.se])
    scaled = js.fine_gray(FORMULA, data, cause=2, weights=np.full(100, 2.5))
    assert_allclose(scaled.vcov, js.fine_gray(FORMULA, data, cause=2).vcov)


@pytest.mark.slow
def test_influences_give_the_covariance():
    fit = js.fine_gray(FORMULA, competing(), cause=1)
    influence = fit.residuals("dfbeta").to_numpy()
    assert_allclose(influence.T @ influence, fit.vcov, rtol=1e-6)


@pytest.mark.slow
def test_two_copies_as_strata_double_the_information():
    data = competing(100)
    one = js.fine_gray(FORMULA, data, cause=1)
    copies = pd.concat([data.assign(copy=0), data.assign(copy=1, time=data.time / 3)])
    two = js.fine_gray(f"{FORMULA} + strata(copy)", copies, cause=1)
    assert_allclose([two.coef, two.se * 2**0.5], [one.coef, one.se])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {}, "cause= as one of 1, 2"),
        (FORMULA, {"cause": 3}, "No row fails from 3"),
        (FORMULA, {"cause": 1, "censoring_by": "sit"}, "site"),
        ("Surv(time / 2, time, cause) ~ x", {"cause": 1}, "delayed entry"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(js.DataError, match=message):
        js.fine_gray(formula, competing(), **options)
