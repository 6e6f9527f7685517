import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxsurv as js
from tests.families.aft.dense import breslow, frailty_round
from tests.reference import table

RATS = "Surv(time, status) ~ rx + (1 | litter)"
DENSITIES = {
    "gamma": lambda v: stats.gamma(1 / v, scale=v),
    "inverse-gaussian": lambda v: stats.invgauss(v, scale=1 / v),
    "lognormal": lambda v: stats.lognorm(np.sqrt(v)),
}


class OwnGamma(js.FrailtyLaw):
    log_variance: jax.Array

    def log_laplace(self, s):
        variance = jnp.exp(self.log_variance)
        return -jnp.log1p(variance * s) / variance


def on_a_grid(distribution):
    grid, step = np.linspace(-40, 6, 2000, retstep=True)

    def log_integral(events, hazard, variance):
        log_mass = DENSITIES[distribution](variance).logpdf(np.exp(grid)) + grid + np.log(step)
        return logsumexp(np.outer(events, grid) - np.outer(hazard, np.exp(grid)) + log_mass, axis=1)

    return log_integral


@pytest.fixture(scope="module")
def rats():
    return table("rats")


@pytest.fixture(scope="module")
def fit(rats):
    return js.aft_frailty(RATS, rats, resamples=20)


def assert_fixed_point(fit, rats, distribution):
    beta, variance, frailty = frailty_round(fit, rats, "rx", "litter", on_a_grid(distribution))
    assert fit.coef["rx"] == pytest.approx(beta, abs=1e-6)
    assert fit.variances["litter"] == pytest.approx(variance, abs=1e-4)
    np.testing.assert_allclose(fit.random_effects().frailty, frailty, rtol=1e-4)


def test_rats_and_kidney_match_the_thesis(fit):
    assert -fit.coef["rx"] == pytest.approx(0.179, abs=5e-4)
    kidney = js.aft_frailty("Surv(time, status) ~ female + (1 | id)", table("kidney"), resamples=20)
    assert kidney.coef["female"] == pytest.approx(1.544, abs=0.005)


def test_the_estimate_is_a_fixed_point_of_the_written_algorithm(fit, rats):
    assert_fixed_point(fit, rats, "gamma")
    assert fit.kendall_tau == pytest.approx(1 / (1 + 2 / fit.variances["litter"]))
    assert fit.random_effects().frailty.mean() == pytest.approx(1, abs=1e-5)


def test_the_thesis_update_reaches_the_same_point_in_more_rounds(fit, rats):
    slow = js.aft_frailty(RATS, rats, update="em", smoothing="identity", resamples=0)
    np.testing.assert_allclose(slow.tidy().estimate, fit.tidy().estimate, atol=1e-4)
    assert slow._record.estimate.iterations > 10 * fit._record.estimate.iterations
    assert slow.se.isna().all()


def test_baseline_and_predictions(fit, rats):
    effects = fit.random_effects().set_index("level").frailty
    residual, variance = fit.residuals("log_time").to_numpy(), fit.variances["litter"]
    expected = breslow(residual, rats.status.to_numpy(), effects[rats.litter].to_numpy())
    np.testing.assert_allclose(fit.baseline(residual).estimate, expected, rtol=1e-5)
    assert fit.baseline().estimate.iloc[-1] == pytest.approx(expected.max(), rel=1e-5)

    new, hazard = {"rx": [1], "litter": [3]}, fit.baseline(np.log(90) - fit.coef["rx"]).estimate[0]
    survival = {
        "zero": np.exp(-hazard),
        "cluster": np.exp(-effects[3] * hazard),
        "marginal": (1 + variance * hazard) ** (-1 / variance),
    }
    for frailty, value in survival.items():
        found = fit.predict(new, [90], frailty=frailty).iloc[0]
        assert found.estimate == pytest.approx(value)
        assert found.conf_low < value < found.conf_high
        quantile = fit.predict(new, kind="quantile", probabilities=0.99 - value, frailty=frailty)
        assert quantile.estimate[0] <= 90
    with pytest.warns(js.DataWarning, match="never saw"):
        unseen = fit.predict({"rx": [1], "litter": [2]}, [90], frailty="cluster")
    assert unseen.estimate[0] == pytest.approx(survival["marginal"])


def test_saved_fit_predicts_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.jaxsurv")
    loaded = js.load(tmp_path / "fit.jaxsurv")
    pd.testing.assert_frame_equal(loaded.predict({"rx": [1]}), fit.predict({"rx": [1]}))
    assert loaded.summary() == fit.summary()


def test_clusters_alike_put_the_variance_on_its_boundary(rats):
    dealt = rats.sort_values(["status", "time"]).assign(litter=np.arange(150) % 50)
    with pytest.warns(js.FitWarning, match="boundary"):
        fit = js.aft_frailty(RATS, dealt, resamples=20)
    assert (fit.status, fit.variances["litter"], fit.kendall_tau) == ("boundary", 0, 0)
    expected = js.aft_rank("Surv(time, status) ~ rx", dealt, cluster="litter", smoothing="identity")
    assert fit.coef["rx"] == pytest.approx(expected.coef["rx"], abs=1e-6)
    marginal, zero = (fit.predict(times=[90], frailty=f) for f in ("marginal", "zero"))
    pd.testing.assert_frame_equal(marginal, zero)


def test_a_variance_range_binds_and_says_so(rats):
    with pytest.warns(js.FitWarning, match="0.2, at an end of variance_range"):
        fit = js.aft_frailty(RATS, rats, resamples=20, variance_range=(0, 0.2))
    assert fit.status == "boundary"


def test_group_without_events_diverges(rats):
    with pytest.warns(js.FitWarning) as caught:
        fit = js.aft_frailty(RATS, rats.assign(status=rats.status * rats.rx), resamples=20)
    assert fit.status == "diverging"
    assert "'rx' is diverging" in str(caught[0].message)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, status) ~ rx", {}, "random term"),
        ("Surv(time, status) ~ rx + (1 | litter/rx)", {}, "more than 1"),
        ("Surv(time, status) ~ rx + (1 | row)", {}, "has one row"),
        (RATS, {"distribution": "positive-stable"}, "no mean"),
        (RATS, {"distribution": "lognormal", "update": "em"}, "use 'marginal'"),
        (RATS, {"distribution": "inverse-gaussian", "start": "gmm"}, "gamma frailty only"),
        (RATS, {"start": -1}, "variance above 0"),
        (RATS, {"variance_range": (2, 1)}, "a pair"),
        (RATS, {"resamples": 1}, "at least 2"),
    ],
)
def test_refusals(rats, formula, options, message):
    with pytest.raises(js.DataError, match=message):
        js.aft_frailty(formula, rats.assign(row=np.arange(150)), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distribution", "update"), [("inverse-gaussian", "em"), ("lognormal", "marginal")]
)
def test_other_laws_reach_their_fixed_points(rats, distribution, update):
    fit = js.aft_frailty(RATS, rats, distribution=distribution, update=update, resamples=0)
    assert_fixed_point(fit, rats, distribution)
    assert 0.5 < fit.predict(times=[90]).estimate[0] < 1


@pytest.mark.slow
def test_a_users_law_matches_the_built_in_one(fit, rats):
    own = js.aft_frailty(RATS, rats, distribution=OwnGamma(np.array(0.0)), resamples=20)
    assert own.variances["litter"] == pytest.approx(fit.variances["litter"], abs=1e-5)
    assert own.se["rx"] == pytest.approx(fit.se["rx"], rel=1e-2)
    pd.testing.assert_frame_equal(own.predict(times=[90]), fit.predict(times=[90]), rtol=0.05)


@pytest.mark.slow
def test_without_covariates_it_is_the_cox_gamma_frailty_model(rats):
    fit = js.aft_frailty("Surv(time, status) ~ 1 + (1 | litter)", rats, resamples=20)
    code = pd.factorize(rats.litter, sort=True)[0]
    frailty, variance = fit.random_effects().frailty.to_numpy(), fit.variances["litter"]
    hazard = np.bincount(code, breslow(rats.time.to_numpy(), rats.status.to_numpy(), frailty[code]))
    events = np.bincount(code, rats.status)
    np.testing.assert_allclose(
        frailty, (1 + variance * events) / (1 + variance * hazard), rtol=1e-5
    )
    assert fit.predict(times=[90]).conf_low[0] > 0


@pytest.mark.slow
def test_bootstrap_of_the_fit_agrees_with_its_own_errors(rats):
    fit = js.aft_frailty(RATS, rats)
    again = fit.bootstrap(200, method="multiplier", seed=1)
    assert again.se["rx"] == pytest.approx(fit.se["rx"], rel=3 / np.sqrt(200))
