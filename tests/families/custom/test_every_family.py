"""Tests, profiles and the bootstrap on every estimator: each agrees with its errors, or refuses."""

import warnings

import numpy as np
import pytest

import jaxsurv as js
from tests.contract.cases import all_cases, clustered_table

pytestmark = pytest.mark.slow

CASES = all_cases()
REPLICATES = 30


@pytest.fixture(scope="module", params=CASES)
def fit(request):
    fit = CASES[request.param].fit()
    if not len(fit.coef):
        pytest.skip("it has no coefficients")
    return fit


def last_coefficient(fit):
    name = fit.coef.index[-1]
    return name, fit.coef.iloc[-1], fit.se.iloc[-1]


def or_refusal(call):
    try:
        return call()
    except js.DataError as refusal:
        if any(words in str(refusal) for words in ("cannot give", "not allow", "cannot reproduce")):
            pytest.skip(str(refusal))
        raise


def test_walds_test_is_the_square_of_z(fit):
    name, value, error = last_coefficient(fit)
    assert fit.test({name: 0.1}).statistic == pytest.approx(((value - 0.1) / error) ** 2)


def test_the_profile_is_near_walds_interval_and_inverts_the_test(fit):
    name, value, error = last_coefficient(fit)
    row = or_refusal(lambda: fit.profile(name)).iloc[0]
    ends = (np.array([row.conf_low, row.conf_high]) - value) / error
    np.testing.assert_allclose(ends, [-1.96, 1.96], atol=0.4)
    assert fit.test({name: row.conf_high}, method="lr").p_value == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize("method", ["cluster", "multiplier", "parametric"])
def test_the_bootstrap_is_centred_and_of_the_right_size(fit, method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)
        result = or_refusal(lambda: fit.bootstrap(REPLICATES, method=method))
    assert len(result.coef) >= 0.8 * REPLICATES
    assert ((result.coef.median() - fit.coef).abs() < fit.se).all()
    # Monte Carlo error is 13%, and some tables have only 12 independent units.
    assert (result.se / fit.se).between(0.5, 2).all()


def test_a_plain_cox_fit_profiles_like_a_refit_and_simulates():
    table = clustered_table()
    fit = js.cox("Surv(time, status) ~ x + z", table)
    limit = fit.confint(method="profile").conf_low["x"]
    held = js.cox("Surv(time, status) ~ z + offset(o)", table.assign(o=limit * table.x))
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(3.841459, rel=1e-5)
    errors = fit.bootstrap(200, method="parametric").se
    np.testing.assert_allclose(errors, fit.se, rtol=3 / np.sqrt(400))
