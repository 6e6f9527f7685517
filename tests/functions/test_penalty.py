"""`penalty=`, held to the plain likelihood's own derivatives."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.contract.cases import clustered_table
from tests.contract.cases.cure import simulated
from tests.functions.checks import check_derivatives, quickly

DATA, CURED = clustered_table(), simulated()
slow = partial(pytest.param, marks=pytest.mark.slow)


def ridge(params):
    return 10 * jnp.sum(params["coef"] ** 2)


def fused(params):
    return 20 * jnp.sum(jnp.log(jnp.cosh(jnp.diff(params["coef"]))))


class Exponential(js.Model):
    log_rate: float

    def log_cumulative_hazard(self, time):
        return self.log_rate + jnp.log(time)


def exponential(params, data):
    eta = params["a"] + params["b"] * data.x
    return data.status * eta - data.time * jnp.exp(eta)


def on(model, formula, data=DATA, **options):
    return partial(model, formula, data, **options)


ONE, TWO, MASKED = (f"Surv(time, {s}) ~ x + z" for s in ("status", "cause", "masked, unknown=9"))


@pytest.mark.parametrize(
    ("model", "penalty"),
    [
        (on(js.cox, TWO), fused),
        (on(js.frailty, f"{ONE} + (1 | doctor)", baseline="weibull", nodes=20), ridge),
        (on(js.cure, "Surv(time, status) ~ x", CURED), fused),
        (on(js.vertical, MASKED), ridge),
        (on(partial(js.fit, Exponential(-2.0)), ONE), ridge),
        (partial(js.maximize, exponential, {"a": -2.0, "b": 0.0}, DATA), ridge),
        slow(on(js.cox, TWO, formulas={2: "~ z"}), fused),
        slow(on(js.frailty, TWO, optimizer="bfgs", baseline="weibull"), fused),
        slow(on(js.frailty, f"{ONE} + (1 | doctor)", distribution="gamma"), ridge),
        slow(on(js.cure, "Surv(time, status) ~ x", CURED, latency="cox"), fused),
        slow(on(js.cure, "Surv(time, cause) ~ x", CURED, by_cause=False), fused),
        slow(on(js.cure, "Surv(time, status) ~ x", CURED, method="em"), ridge),
        slow(on(js.vertical, MASKED, baseline="weibull"), ridge),
        slow(on(partial(js.fit, Exponential(-2.0)), f"{ONE} + (1 | doctor)", nodes=25), ridge),
    ],
)
def test_estimates_errors_and_degrees_of_freedom_are_those_of_the_formula(model, penalty, x64):
    fit = model(penalty=penalty)
    likelihood, count = fit.likelihood(), len(fit.coef)
    point, unravel = ravel_pytree(likelihood.params)
    places = unravel(1.0 * np.arange(point.size))["coef"].astype(int)
    (information, curvature), (score, slope) = (
        [quickly(derivative(lambda at, f=f: f(unravel(at))))(point) for f in (likelihood, penalty)]
        for derivative in (jax.hessian, jax.grad)
    )
    inverse = np.linalg.inv(curvature - information)
    assert np.abs(slope).max() > 0.1
    assert_allclose(likelihood(likelihood.params), fit.loglik, rtol=1e-9)
    assert_allclose(inverse @ (score - slope), 0, atol=1e-5)
    assert_allclose(fit.vcov, inverse[np.ix_(places, places)].reshape(count, count), atol=1e-6)
    assert_allclose(fit.effective_df, -np.trace(inverse @ information), atol=1e-4)
    assert_allclose(fit.aic, 2 * fit.effective_df - 2 * fit.loglik)
    assert "posterior" in str(fit)


@pytest.mark.slow
def test_a_robust_covariance_keeps_the_priors_share(x64):
    fit = js.fine_gray(TWO, DATA, cause=1, cluster="doctor", penalty=ridge)
    likelihood, ones = fit.likelihood(), np.ones(len(DATA))
    information = -jax.hessian(likelihood)(likelihood.params)["coef"]["coef"]
    inverse = np.linalg.inv(information + 20 * np.eye(2))
    influence = (
        quickly(jax.jacrev(lambda w: fit.refit(weights=w).coef))(ones) @ np.eye(48)[DATA.doctor]
    )
    assert_allclose(fit.vcov, influence @ influence.T + 20 * inverse @ inverse, rtol=2e-3)


def test_a_penalty_reads_any_parameter_by_name():
    """A gamma prior on the standard deviation keeps it off zero."""
    data = pd.concat([DATA[:80].assign(none=copy) for copy in range(3)])
    model = on(js.frailty, f"{ONE} + (1 | none)", data, baseline="weibull")
    with pytest.warns(js.FitWarning):
        assert model().variances.iloc[0] == 0
    assert model(penalty=lambda params: -jnp.log(params["none"]) / 2).variances.iloc[0] > 1e-3


def test_a_penalty_mends_separation_and_follows_its_globals():
    data = DATA.assign(z=1 - DATA.status)
    found = []
    for strength in (1.0, 50.0):
        fit = js.cox(ONE, data, penalty=lambda params: strength * params["z"] ** 2)  # noqa: B023
        found.append(fit.coef["z"])
    assert found[0] < 2 * found[1] < 0


def test_a_saved_fit_predicts_without_its_penalty_and_refits_with_it(tmp_path):
    fit = js.cox("Surv(time, status) ~ pspline(x) + z", DATA, penalty=ridge)
    fit.save(path := tmp_path / "a.fit", include_data=True)
    assert str(js.load(path)) == str(fit)
    assert js.load(path).predict(times=5).equals(fit.predict(times=5))
    with pytest.raises(js.DataError, match=r"definitions=\[ridge\]"):
        js.load(path).refit()
    assert_allclose(js.load(path, definitions=[ridge]).refit().coef, fit.coef, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("model", [on(js.cox, TWO), on(js.frailty, ONE, baseline="weibull")])
def test_a_penalised_refit_is_differentiable(model, x64):
    check_derivatives(model(penalty=fused), DATA)


def test_likelihood_ratios_are_refused():
    fit, plain = js.cox(ONE, DATA, penalty=ridge), js.cox("Surv(time, status) ~ x", DATA)
    for call in (fit.profile, fit.ph_test, lambda: fit.test("x = 0", method="lr")):
        with pytest.raises(js.DataError, match="penalised"):
            call()
    assert js.compare(plain, fit).p_value.isna().all()
    assert "likelihood ratio" not in fit.overall_tests().index


def test_a_kink_is_reported():
    with pytest.warns(js.FitWarning) as caught:
        js.cox(ONE, DATA, penalty=lambda params: 100 * jnp.abs(params["coef"]).sum())
    assert any("two derivatives" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("model", "penalty", "message"),
    [
        (on(js.cox, ONE), 3.0, "penalty is a function"),
        (on(js.cox, ONE), lambda p: p["coef"] ** 2, "one number, not shape"),
        (on(js.cox, ONE), lambda p: np.exp(p["coef"]).sum(), "NumPy"),
        (on(js.cox, ONE), lambda p: max(p["x"], 0.0), "Python's `if`"),
        (on(js.cox, ONE), lambda p: p["age"] ** 2, "age"),
        (on(js.cox, ONE, firth=True), ridge, "firth=True"),
        (on(js.frailty, f"{ONE} + (1 | doctor)", reml=True), ridge, "reml=True"),
        (on(js.cure, ONE, latency="bounded"), ridge, "penalty="),
        (on(js.vertical, MASKED), fused, "fitted apart"),
        (on(js.cox_frailty, f"{ONE} + (1 | doctor)"), ridge, "no option 'penalty'"),
    ],
)
def test_refusals(model, penalty, message):
    with pytest.raises(js.DataError, match=message):
        model(penalty=penalty)
