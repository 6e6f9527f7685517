"""Competing risks with no frailty, a shared one, or one for each cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec

import jaxsurv as js
from tests.families.frailty.brute_force import (
    assert_maximises,
    given,
    integrated,
    normal_grid,
    weibull,
)

FORMULA = "Surv(time, cause) ~ x + (1 | g)"


def competing(seed=5):
    rng = np.random.default_rng(seed)
    group, x = np.repeat(np.arange(30), 8), rng.normal(size=240)
    effects = rng.multivariate_normal([0, 0], [[0.8, 0.3], [0.3, 0.6]], 30)[group].T
    latent = (rng.exponential(size=(2, 240)) / np.exp([[0.5], [-0.3]] * x + effects)) ** [
        [0.6],
        [1.2],
    ]
    times = np.vstack([rng.uniform(0.5, 3, 240), latent])
    return pd.DataFrame(
        {"time": times.min(axis=0), "cause": times.argmin(axis=0), "x": x, "g": group}
    )


D = competing()


def row_logliks(betas, effects, baselines):
    x = D.x.to_numpy()[:, None]
    causes = enumerate(zip(betas, effects, np.reshape(baselines, (2, 2)), strict=True), 1)
    return sum(given(D.cause == k, *weibull(D.time, *own), b * x + u) for k, (b, u, own) in causes)


def assert_curves(fit, effects, log_weights):
    """Against adaptive integration over time, at x = 1."""
    estimates, times = fit.tidy().estimate.to_numpy(), [0.0, 0.3, 2.5]
    log_rate, shape = estimates[-4:].reshape(2, 2).T[..., None]
    frailty = np.exp(estimates[:2, None] + effects)

    def alive(time):
        return np.exp(log_weights - (weibull(time, log_rate, shape)[0] * frailty).sum(axis=0))

    def density(time):
        return np.exp(weibull(time, log_rate, shape)[1]) * frailty @ alive(time)

    def hazard(time):
        return density(time) / alive(time).sum()

    def predicted(kind):
        return fit.predict({"x": [1.0]}, times, kind=kind).estimate.to_numpy().reshape(3, -1)

    survival, incidence = predicted("survival")[:, 0], predicted("incidence")
    assert_allclose(survival, [alive(time).sum() for time in times], atol=2e-5)
    assert_allclose(survival + incidence.sum(axis=1), 1, atol=1e-12)
    assert_allclose(incidence[1:], [quad_vec(density, 0, t, 1e-7)[0] for t in times[1:]], atol=5e-5)
    assert_allclose(predicted("hazard")[1:], [hazard(t) for t in times[1:]], rtol=2e-3)
    cumulative = [quad_vec(hazard, 0, t, 1e-7)[0] for t in times[1:]]
    assert_allclose(predicted("cumulative_hazard")[1:], cumulative, rtol=5e-4)
    bands = fit.predict({"x": [1.0]}, times[1:], kind="incidence")
    assert ((bands.conf_low < bands.estimate) & (bands.estimate < bands.conf_high)).all()


def test_causes_without_a_frailty_are_separate_fits():
    both = js.frailty("Surv(time, cause) ~ x", D, baseline="weibull")
    assert_maximises(both, lambda *p: row_logliks(p[:2], (0, 0), p[2:]).sum())
    assert list(both.coef.index) == [(1, "x"), (2, "x")]
    assert_curves(both, np.zeros((2, 1)), np.zeros(1))


@pytest.mark.slow
def test_shared_frailty():
    (points,), log_weights = normal_grid()

    def loglik(*p):
        return integrated(row_logliks(p[:2], [p[2] ** 0.5 * points] * 2, p[3:]), D.g, log_weights)

    fit = js.frailty(FORMULA, D, baseline="weibull", nodes=25)
    assert_maximises(fit, loglik)
    assert_curves(fit, fit.variances["g"] ** 0.5 * points, log_weights)
    assert_allclose(fit.residuals().sum(), [0, 0], atol=1e-7)


@pytest.mark.slow
def test_correlated_frailties():
    points, log_weights = normal_grid(2, step=0.25, reach=6.5)

    def effects(first, second, correlation):
        covariance = correlation * np.sqrt(first * second)
        return np.linalg.cholesky([[first, covariance], [covariance, second]]) @ points

    def loglik(*p):
        return integrated(row_logliks(p[:2], effects(*p[2:5]), p[5:]), D.g, log_weights)

    fit = js.frailty(FORMULA, D, baseline="weibull", covariance="unstructured", nodes=20)
    assert list(fit.variances.index) == ["g[cause 1]", "g[cause 2]"]
    assert_maximises(fit, loglik, 1e-5)
    assert_curves(fit, effects(*fit.tidy().estimate[2:5]), log_weights)

    row, own = {"x": [0.0], "g": [3]}, fit.random_effects().query("level == 3").estimate
    known, zero = (fit.predict(row, [1], kind="hazard", frailty=f) for f in ("cluster", "zero"))
    assert_allclose(np.log(known.estimate / zero.estimate), own, atol=1e-7)


@pytest.mark.slow
def test_independent_frailties_are_separate_fits():
    options = {"baseline": "weibull", "nodes": 20}
    both = js.frailty(FORMULA, D, covariance="independent", **options)
    apart = [js.frailty(FORMULA.replace("cause", f"cause == {k}"), D, **options) for k in (1, 2)]
    assert_allclose(both.loglik, sum(fit.loglik for fit in apart), atol=1e-6, rtol=0)
    for member in ("coef", "se", "variances"):
        assert_allclose(
            getattr(both, member), [getattr(f, member).iloc[0] for f in apart], atol=1e-5
        )
    shared = js.frailty(FORMULA, D, baseline="weibull", nodes=25)
    assert np.isnan(js.compare(shared, both).p_value[1])
