"""`js.fit` against the built-in frailty model, closed forms and brute force."""

from types import SimpleNamespace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxsurv as js
from tests.families.custom.models import NESTED, PLAIN, Lognormal, Weibull

NEW = pd.DataFrame({"x": [0.5, -1.0], "z": [1, 0], "centre": [2, 5], "doctor": [9, 21]})
TIMES = [0.0, 0.01, 5.0, 60.0]


@pytest.fixture(scope="module")
def built_in(table):
    return js.frailty(NESTED, table, baseline="weibull")


def test_nested_effects_match_the_built_in_model(nested, built_in):
    assert nested.status == "converged"
    assert nested.loglik == pytest.approx(built_in.loglik, abs=1e-4)
    for member in ("coef", "se", "variances"):
        pd.testing.assert_series_equal(
            getattr(nested, member), getattr(built_in, member), rtol=1e-4
        )
    own, other = nested.random_effects(), built_in.random_effects()
    pd.testing.assert_frame_equal(own, other[own.columns], atol=1e-4)


@pytest.mark.parametrize("kind", ["survival", "hazard"])
@pytest.mark.parametrize("frailty", ["marginal", "zero", "cluster"])
def test_predictions_match_the_built_in_model(nested, built_in, kind, frailty):
    own, other = (f.predict(NEW, TIMES, kind=kind, frailty=frailty) for f in (nested, built_in))
    np.testing.assert_allclose(own.estimate, other.estimate, rtol=2e-3)
    # The built-in model moves a cluster's mode with the parameters, and this one its mean.
    np.testing.assert_allclose(own.conf_high, other.conf_high, rtol=0.02)


def test_an_unseen_cluster_is_averaged_over(nested):
    with pytest.warns(js.DataWarning, match="never saw"):
        unseen = nested.predict(NEW.assign(centre=99), TIMES, frailty="cluster")
    pd.testing.assert_frame_equal(unseen, nested.predict(NEW, TIMES))


def test_a_saved_fit_predicts_without_its_data(nested, tmp_path):
    nested.save(tmp_path / "fit")
    loaded = js.load(tmp_path / "fit", definitions=[Weibull])
    arguments = {"data": NEW, "times": TIMES, "frailty": "cluster"}
    pd.testing.assert_frame_equal(loaded.predict(**arguments), nested.predict(**arguments))
    assert loaded.summary() == nested.summary()


def test_no_true_effect_ends_on_the_boundary_at_the_plain_fit(table):
    # Every doctor has the same patients, so nothing varies between doctors.
    same = table.iloc[np.tile(np.arange(0, 240, 48), 48)].reset_index(drop=True)
    same = same.assign(centre=table.centre, doctor=table.doctor)
    with pytest.warns(js.FitWarning, match="boundary"):
        fit = js.fit(Weibull(), NESTED, same)
    without = js.fit(Weibull(), PLAIN, same)
    assert list(fit.variances) == [0, 0]
    np.testing.assert_allclose([*fit.coef, fit.loglik], [*without.coef, without.loglik], 1e-6)


def weibull_loglik(table, log_rate, shape, entry=0.0):
    rate = np.exp(log_rate)
    hazard = np.log(rate * shape * table.time ** (shape - 1))
    return table.status * hazard - rate * (table.time**shape - entry**shape)


def test_formulas_on_two_fields_with_entry_offset_and_weights_match_scipy(table):
    data = table.assign(start=table.time * (table.index % 3) / 4, w=1 + table.index % 2)
    formula = "Surv(start, time, status) ~ x + offset(0.2 * z)"
    fit = js.fit(Weibull(), formula, data, formulas={"log_shape": "~ z"}, weights="w")

    def loss(p):
        log_rate, shape = p[2] + p[0] * data.x + 0.2 * data.z, np.exp(p[3] + p[1] * data.z)
        return -data.w @ weibull_loglik(data, log_rate, shape, data.start)

    best = optimize.minimize(loss, [0, 0, -2, 0])
    assert list(fit.coef.index) == [("log_rate", "x"), ("log_shape", "z")]
    np.testing.assert_allclose(fit.tidy().estimate, best.x, atol=1e-5)
    assert fit.loglik == pytest.approx(-best.fun)
    assert fit.params.log_shape == pytest.approx(best.x[3], abs=1e-5)
    exact = np.exp(best.x[2] + 0.5 * best.x[0] + 0.2) * 5 ** np.exp(best.x[3] + best.x[1])
    cumulative = fit.predict(NEW[:1], [5], kind="cumulative_hazard").estimate[0]
    assert cumulative == pytest.approx(exact, rel=1e-4)
    assert data.w @ fit.residuals() == pytest.approx(0, abs=1e-8)


def test_interval_censoring_with_a_fixed_field_matches_scipy(table):
    lower = np.where(table.index % 2, table.time, np.floor(table.time))
    upper = np.where(table.status == 0, np.inf, np.where(table.index % 2, lower, lower + 1))
    data = table.assign(lower=lower, upper=upper)
    fit = js.fit(Weibull(), "Surv(lower, upper, type='interval') ~ 1", data, fixed="log_shape")

    def loss(log_rate):
        law = stats.expon(scale=np.exp(-log_rate))
        return -np.log(
            np.where(upper == lower, law.pdf(lower), law.sf(lower) - law.sf(upper))
        ).sum()

    best = optimize.minimize_scalar(loss, (-3, -2))
    assert (fit.params.log_rate, fit.params.log_shape) == (pytest.approx(best.x, 1e-6), 0)
    assert fit.aic == pytest.approx(2 * best.fun + 2)


class TwoCauses(js.Model):
    first: jax.Array
    second: jax.Array
    causes: ClassVar[int] = 2

    def loglik(self, time, event, exposure):
        log_rates = jnp.stack([self.first, self.second]) + jnp.log(exposure)
        return jnp.append(0.0, log_rates)[event] - time * jnp.exp(log_rates).sum()


def test_causes_further_columns_and_robust_errors_match_closed_forms(table):
    data = table.assign(exposure=1 + table.z)
    fit = js.fit(TwoCauses(0, 0), "Surv(time, cause) ~ 1", data, cluster="centre")
    events, at_risk = np.eye(3)[data.cause][:, 1:], (data.time * data.exposure).to_numpy()
    rates = events.sum(axis=0) / at_risk.sum()
    scores = pd.DataFrame(events - np.outer(at_risk, rates)).groupby(data.centre).sum()
    np.testing.assert_allclose(fit.tidy().estimate, np.log(rates))
    robust = np.sqrt((scores**2).sum()) / events.sum(axis=0)
    np.testing.assert_allclose(fit.tidy().std_error, robust, rtol=1e-5)
    with pytest.raises(js.DataError, match="log_cumulative_hazard"):
        fit.predict()


def test_uncensored_lognormal_times_with_a_random_slope_match_the_linear_mixed_model(table):
    rng = np.random.default_rng(2)
    effects = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.4]], 48)[table.doctor]
    x = 2 + 3 * table.x.to_numpy()
    y = 1 + 0.5 * x + effects[:, 0] + effects[:, 1] * x + 0.7 * rng.normal(size=240)
    data = table.assign(time=np.exp(y), x=x)
    fit = js.fit(Lognormal(), "Surv(time) ~ x + (1 + x | doctor)", data, nodes=3)
    together = table.doctor.to_numpy()[:, None] == table.doctor.to_numpy()

    def loglik(p):
        slope, v0, v1, correlation, mean, log_sd = p
        shared = v0 + v1 * np.outer(x, x) + correlation * np.sqrt(v0 * v1) * (x[:, None] + x)
        covariance = together * shared + np.exp(2 * log_sd) * np.eye(240)
        gap = y - mean - slope * x
        form = gap @ np.linalg.solve(covariance, gap)
        return -(form + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2 - y.sum()

    tidy = fit.tidy()
    assert list(tidy.term[1:4]) == ["doctor", "doctor[x]", "doctor[intercept, x]"]
    assert fit.loglik == pytest.approx(loglik(tidy.estimate), abs=1e-8)
    scores = [
        (loglik(tidy.estimate + h) - loglik(tidy.estimate - h)) / 2e-5 for h in 1e-5 * np.eye(6)
    ]
    np.testing.assert_allclose(scores * tidy.std_error, 0, atol=1e-5)
    predicted = fit.random_effects().query("group == 'doctor[x]'").estimate
    assert np.corrcoef(predicted, effects[::5, 1])[0, 1] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["recurrent", "truncated"])
def test_each_meaning_of_entry_matches_brute_force(table, entry):
    data = table.assign(start=np.minimum(table.time / 2, 0.1 * (table.index % 3)))
    fit = js.fit(Weibull(), "Surv(start, time, status) ~ x + (1 | centre)", data, entry=entry)
    shape, sd, total = np.exp(fit.params.log_shape), np.sqrt(fit.variances.iloc[0]), 0.0
    u = np.linspace(-10, 10, 1001)[:, None]
    for _, rows in data.groupby("centre"):
        rows = SimpleNamespace(**{name: column.to_numpy() for name, column in rows.items()})
        log_rate = fit.params.log_rate + fit.coef["x"] * rows.x + sd * u
        whole = weibull_loglik(rows, log_rate, shape).sum(axis=1)
        entered = -np.exp(log_rate) @ rows.start**shape
        terms = [whole - entered, 0.0] if entry == "recurrent" else [whole, entered]
        above, below = (special.logsumexp(t - u[:, 0] ** 2 / 2) for t in terms)
        total += above - below
    assert fit.loglik == pytest.approx(total, abs=1e-4)


@pytest.mark.slow
def test_correlated_effects_on_two_fields_recover_the_truth():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(128), 16)
    u = rng.multivariate_normal([0, 0], [[0.5, 0.1], [0.1, 0.1]], 128)[group]
    time = (rng.exponential(size=2048) / np.exp(u[:, 0])) ** np.exp(-u[:, 1])
    data = {"time": time, "g": group}
    fit = js.fit(Weibull(), "Surv(time) ~ (1 | g)", data, random=["log_rate", "log_shape"], nodes=7)
    tidy = fit.tidy()
    assert list(fit.variances.index) == ["g[log_rate]", "g[log_shape]"]
    assert (abs(tidy.estimate - [0.5, 0.1, 0.2**0.5, 0, 0]) < 3 * tidy.std_error).all()
    survival = fit.predict(times=[0.5, 2]).estimate
    np.testing.assert_allclose(survival, (time[:, None] > [0.5, 2]).mean(axis=0), atol=0.02)


def test_sampling_inverts_the_cumulative_hazard(x64):
    class Gompertz(js.Model):
        slope: jax.Array

        def log_cumulative_hazard(self, time):
            return jnp.log(jnp.expm1(self.slope * time) / self.slope)

    times = np.array(jax.jit(Gompertz.sample)(Gompertz(jnp.full(4000, -1.0)), jax.random.key(0)))
    cured = np.isinf(times)
    assert abs(cured.mean() - np.exp(-1)) < 3 * np.sqrt(0.25 / 4000)
    uniform = np.expm1(np.expm1(-times[~cured])) / np.expm1(-1)
    assert stats.kstest(uniform, "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (f"{PLAIN} + strata(centre)", {}, "strata"),
        (f"{PLAIN} + (1 | centre) + (1 | cause)", {}, "crossed"),
        ("Surv(time, cause) ~ x", {}, "one kind of event"),
        (NESTED, {"entry": "truncated"}, "applies only"),
        (PLAIN, {"formulas": {"shape": "~ z"}}, "Did you mean 'log_shape'"),
        (PLAIN, {"formulas": {"log_shape": "~ (1 | centre)"}}, "random='log_shape'"),
        (PLAIN, {"random": "log_shape"}, "has none"),
        (NESTED, {"nodes": 1}, "at least 3"),
        (NESTED, {"cluster": "centre"}, "not both"),
    ],
)
def test_what_cannot_be_fitted_is_refused(table, formula, options, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(Weibull(), formula, table, **options)


def test_an_unknown_option_of_predict_is_refused(plain):
    with pytest.raises(js.DataError, match="Did you mean 'frailty'"):
        plain.predict(frailties="zero")


def test_a_class_in_place_of_an_instance_is_refused(table):
    with pytest.raises(js.DataError, match="instance"):
        js.fit(Weibull, PLAIN, table)
