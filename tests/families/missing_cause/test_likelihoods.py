"""The baseline-ratio estimators and the full likelihood."""

import numpy as np
import pytest
from scipy.integrate import quad

import jaxsurv as js
from tests.families.missing_cause.dense import (
    FORMULA,
    NEW,
    Dense,
    aalen_johansen,
    differences,
    log_scale_se,
    three_causes,
)

DATA = three_causes()
DENSE = Dense(DATA)
CONSTANT, LINEAR = DENSE.working[:, :1], DENSE.working[:, :2]
slow = pytest.mark.slow


def score(function, point):
    return differences(function, point, 1e-4)


@pytest.fixture(scope="module")
def profile():
    return js.missing_cause(FORMULA, DATA, method="ml", baseline_ratio="~ time")


def test_goetghebeur_ryan_solves_its_equations_with_their_sandwich():
    centred = DATA.assign(x=DATA.x - DATA.x.mean(), z=DATA.z - DATA.z.mean())
    fit, dense = js.missing_cause(FORMULA, centred, method="gr"), Dense(centred)
    point = fit.tidy().estimate.to_numpy()
    np.testing.assert_allclose(js.missing_cause(FORMULA, DATA, method="gr").coef, fit.coef)

    def terms(point):
        own, pooled = score(lambda p: dense.ratio_terms(p, CONSTANT), point)
        return np.hstack([own[:, :6], pooled[:, 6:]])

    np.testing.assert_allclose(terms(point).sum(axis=0), 0, atol=1e-6)
    influence = np.linalg.solve(score(lambda p: terms(p).sum(axis=0), point), terms(point).T)
    np.testing.assert_allclose(fit.tidy().std_error, np.linalg.norm(influence, axis=1), rtol=1e-5)
    assert np.isnan(fit.loglik)


def test_profile_likelihood_is_at_its_maximum_with_the_observed_information(profile):
    def loglik(point):
        return DENSE.ratio_terms(point, LINEAR)[1].sum()

    point, information = profile.tidy().estimate.to_numpy(), profile.information()
    np.testing.assert_allclose(profile.loglik, loglik(point))
    np.testing.assert_allclose(score(loglik, point), 0, atol=1e-4)
    observed = -score(lambda p: score(loglik, p), point)
    np.testing.assert_allclose(information["observed"], observed, rtol=1e-5, atol=1e-4)

    # What is lost is the variance, over the causes that each unknown may have, of its covariates.
    lost = np.zeros((10, 10))
    for x, basis in zip(DENSE.x[DENSE.hidden], LINEAR[DENSE.hidden], strict=True):
        v = np.hstack([np.kron(np.eye(3), x), np.kron(np.eye(3)[:, 1:], basis)])
        share = np.exp(v @ point) / np.exp(v @ point).sum()
        lost += v.T @ (np.diag(share) - np.outer(share, share)) @ v
    np.testing.assert_allclose(information["missing"], lost, atol=1e-6)


def test_profile_likelihood_incidence_and_its_error(profile):
    point, steps = profile.tidy().estimate.to_numpy(), DENSE.by_time(3.0)

    def incidence(point, counts):
        ratio = np.exp(LINEAR @ np.vstack([[0, 0], point[6:].reshape(2, 2)]).T)
        beta = point[:6].reshape(3, 2)
        total = (ratio * (DENSE.at_risk @ np.exp(DENSE.x @ beta.T))).sum(axis=1)
        return aalen_johansen(
            steps @ (ratio * (counts / total)[:, None]) * np.exp(beta @ NEW.iloc[1])
        )

    counts = 1.0 * DENSE.failed
    by_point = differences(lambda p: incidence(p, counts), point)
    variance = differences(lambda c: incidence(point, c), counts) ** 2 @ counts
    variance += np.diag(by_point @ profile._record.estimate.covariance @ by_point.T)
    table = profile.predict(NEW[1:], 3.0, kind="incidence")
    np.testing.assert_allclose(table.estimate, incidence(point, counts), rtol=1e-9)
    np.testing.assert_allclose(log_scale_se(table), np.sqrt(variance), rtol=1e-6)


def test_em_reaches_the_same_fit(profile):
    em = js.missing_cause(FORMULA, DATA, method="ml", baseline_ratio="~ time", optimizer="em")
    np.testing.assert_allclose(em.tidy().iloc[:, 2:4], profile.tidy().iloc[:, 2:4], atol=1e-7)
    np.testing.assert_allclose(em.loglik, profile.loglik)


@slow
def test_a_constant_ratio_is_tested_against_a_changing_one(profile):
    constant = js.missing_cause(FORMULA, DATA, method="ml")
    test = js.compare(constant, profile).iloc[1]
    assert test.df == 2
    np.testing.assert_allclose(test.statistic, 2 * (profile.loglik - constant.loglik))
    np.testing.assert_allclose(constant.confint(method="profile"), constant.confint(), atol=0.1)


@slow
def test_with_no_unknown_cause_clustered_goetghebeur_ryan_is_clustered_cox():
    fit = js.missing_cause("Surv(time, cause) ~ x + z", DATA, method="gr", cluster="centre")
    plain = js.cox("Surv(time, cause) ~ x + z", DATA, ties="breslow", cluster="centre")
    np.testing.assert_allclose(fit.vcov, plain.vcov, atol=1e-9)


@pytest.fixture(scope="module")
def spline():
    return js.missing_cause(FORMULA, DATA, method="ml", baseline="spline", knots=0)


@pytest.mark.slow
def test_full_likelihood_is_that_of_its_own_predictions(spline):
    times, place = np.unique(DATA.time, return_inverse=True)

    def at_own_time(kind):
        values = spline.predict(DATA, times, kind=kind).estimate.to_numpy()
        return values.reshape(len(DATA), len(times), 3)[np.arange(len(DATA)), place]

    hazard = (at_own_time("hazard") * (DENSE.known | DENSE.hidden[:, None])).sum(axis=1)
    loglik = np.log(hazard[DENSE.failed]).sum() - at_own_time("cumulative_hazard").sum()
    np.testing.assert_allclose(spline.loglik, loglik, rtol=1e-10)
    robust = js.missing_cause(FORMULA, DATA)
    assert (abs(spline.coef - robust.coef) < 0.7 * robust.se).all()


def test_smooth_incidence_is_the_integral_of_hazard_times_survival(spline):
    def density(time):
        hazard = spline.predict(NEW[:1], time, kind="hazard").estimate[1]
        return hazard * spline.predict(NEW[:1], time).estimate[0]

    table = spline.predict(NEW[:1], [1.0, 4.0], kind="incidence").query("cause == 2").estimate
    np.testing.assert_allclose(np.diff(table), quad(density, 1, 4, epsrel=1e-6)[0], rtol=1e-5)


@slow
def test_with_no_unknown_cause_the_full_likelihood_splits_by_cause():
    fit = js.missing_cause("Surv(time, cause) ~ x + z", DATA, method="ml", baseline="weibull")
    each = [
        js.frailty(f"Surv(time, cause == {k}) ~ x + z", DATA, baseline="weibull") for k in (1, 2, 3)
    ]
    np.testing.assert_allclose(fit.loglik, sum(own.loglik for own in each))
    np.testing.assert_allclose(fit.se, np.concatenate([own.se for own in each]), rtol=1e-6)
    for kind in ("hazard", "cumulative_hazard"):
        ours = fit.predict(NEW, [1, 30], kind=kind).query("cause == 2").drop(columns="cause")
        np.testing.assert_allclose(ours, each[1].predict(NEW, [1, 30], kind=kind), rtol=1e-6)
