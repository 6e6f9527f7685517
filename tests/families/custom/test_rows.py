"""Every row is used, a method sees one row, and rows that read each other are noticed."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import logsumexp
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.families.custom.models import PLAIN, Lognormal, Weibull

AT_ZERO = {"y": [10.0, 10, 0, 0], "time": [0, 0, 1, 1], "status": [0, 0, 0, 1]}
KEY = jax.random.key(0)


class Normal(js.Model):
    mu: jax.Array

    def loglik(self, time, event, y):
        return -((y - self.mu) ** 2) / 2


@pytest.mark.parametrize("start", [0.0, 10.0])
def test_rows_censored_at_zero_count_when_the_likelihood_is_not_survival(start):
    fit = js.fit(Normal(start), "Surv(time, status) ~ 1", AT_ZERO)
    assert (fit.params.mu, fit.loglik) == pytest.approx((5, -50))


def test_a_likelihood_undefined_at_zero_is_taken_at_its_limit(table):
    zeros = table[table.status == 0].head(5).assign(time=0.0)
    with_zeros, without = (
        js.fit(Lognormal(), PLAIN, d) for d in (pd.concat([table, zeros]), table)
    )
    assert_allclose(with_zeros.tidy().estimate, without.tidy().estimate, atol=1e-9)
    assert with_zeros.loglik == pytest.approx(without.loglik)


@pytest.mark.slow
def test_an_undefined_row_whose_limit_is_not_zero_is_named():
    class Joint(Normal):
        def loglik(self, time, event, y):
            return event * jnp.log(time) - time - (y - self.mu) ** 2 / 2

    with pytest.raises(js.DataError, match=r"nan in rows 0, 1"):
        js.fit(Joint(0.0), "Surv(time, status) ~ 1", AT_ZERO)


@pytest.mark.slow
def test_a_left_censored_row_keeps_the_terms_that_are_not_survival():
    class Joint(Normal):
        def log_cumulative_hazard(self, time):
            return jnp.log(time)

        def loglik(self, time, event, y):
            return -time - (y - self.mu) ** 2 / 2

    data = {"y": AT_ZERO["y"], "low": [0, 0, 1, 1], "high": [1, 2, 1, np.inf]}
    fit = js.fit(Joint(0.0), "Surv(low, high, type='interval2') ~ 1", data)
    assert fit.params.mu == pytest.approx(5)


class TwoRisks(js.Model):
    a: jax.Array
    b: jax.Array

    def log_cumulative_hazard(self, time):
        return logsumexp(jnp.array([self.a + jnp.log(time), self.b + 2 * jnp.log(time)]))


class VectorOfRisks(js.Model):
    level: jax.Array
    powers: jax.Array

    def log_cumulative_hazard(self, time):
        return logsumexp(self.level + self.powers * jnp.log(time))


RISING, POWERS = np.linspace(-1, 1, 1000), np.array([1.0, 2.0])


@pytest.mark.parametrize(
    ("model", "shape", "a", "b"),
    [
        (TwoRisks(0.0, 0.0), (1000,), 0, 0),
        (TwoRisks(RISING, 0.0), None, RISING, 0),
        (TwoRisks(RISING, -RISING), None, RISING, -RISING),
        (TwoRisks(RISING, -RISING), (3, 1000), RISING, -RISING),
        (VectorOfRisks(0.0, POWERS), (1000,), 0, 0),
        (VectorOfRisks(RISING, POWERS), None, RISING, RISING),
        (VectorOfRisks(RISING, np.tile(POWERS, (1000, 1))), (1000,), RISING, RISING),
    ],
)
def test_each_draw_inverts_its_own_cumulative_hazard(x64, model, shape, a, b):
    time = np.asarray(model.sample(KEY, shape))
    assert time.shape == (shape or (1000,))
    expected = jax.random.exponential(KEY, time.shape)
    assert_allclose(np.exp(a) * time + np.exp(b) * time**2, expected, rtol=1e-10)


def test_fields_that_could_be_rows_or_vectors_draw_a_warning_and_a_mismatch_is_refused(x64):
    with pytest.warns(js.DataWarning, match=r"shape=\(2,\)"):
        assert VectorOfRisks(0.0, POWERS).sample(KEY).shape == ()
    with pytest.raises(js.DataError, match="one number for a row"):
        Weibull(RISING, 0.0).sample(KEY, (7,))


class SummedBaseline(js.Baseline):
    log_rates: jax.Array

    def log_cumulative_hazard(self, time):
        return logsumexp(self.log_rates + jnp.array([1.0, 2.0]) * jnp.log(time))


class BroadcastBaseline(js.Baseline):
    log_rates: jax.Array

    def log_cumulative_hazard(self, time):
        return logsumexp(self.log_rates + POWERS * jnp.log(time)[:, None], axis=1)


class TwoPoints(js.FrailtyLaw):
    points: jax.Array

    def log_laplace(self, s):
        return jnp.log(jnp.sum(jnp.exp(-s * self.points)) / 2)


def test_a_baseline_and_a_law_are_given_one_value_at_a_time(x64):
    time = np.array([0.5, 3.0])
    for kind in (SummedBaseline, BroadcastBaseline):
        logs = kind(jnp.zeros(2)).log_hazards(jnp.asarray(time))
        assert_allclose(np.exp(logs), [time + time**2, 1 + 2 * time])
    law = TwoPoints(jnp.array([0.5, 1.5]))
    assert_allclose(np.exp(law.log_laplace(time)), (np.exp(-time / 2) + np.exp(-1.5 * time)) / 2)
    # Two pairs differ in frailty half the time, and then concord by ((3 - 1) / (3 + 1)) ** 2.
    assert law.kendall_tau() == pytest.approx(0.125)


@pytest.mark.slow
def test_a_summed_baseline_fits_as_the_same_model_does(table):
    class Proportional(js.Model):
        level: jax.Array
        second: jax.Array

        def log_cumulative_hazard(self, time):
            return self.level + jnp.log(time + jnp.exp(self.second) * time**2)

    data = table.assign(time=table.time**0.5)
    own = js.frailty(PLAIN, data, baseline=SummedBaseline(jnp.array([-2.0, -2.0])))
    assert own.loglik == pytest.approx(js.fit(Proportional(-2.0, 0.0), PLAIN, data).loglik)


def partial_likelihood(beta, data):
    """Stratified by `stratum`."""
    at_risk = (data["time"] >= data["time"][:, None]) & (
        data["stratum"] == data["stratum"][:, None]
    )
    return data["status"] * (beta * data["x"] - jnp.log(at_risk @ jnp.exp(beta * data["x"])))


def test_a_sandwich_warns_of_rows_that_read_other_rows(table, tmp_path):
    data = table.assign(stratum=table.centre)
    with pytest.warns(js.FitWarning, match="depends on the data of other rows"):
        fit = js.maximize(partial_likelihood, 0.0, data, robust=True)
    fit.save(tmp_path / "fit")
    assert js.load(tmp_path / "fit").notes == fit.notes

    by_stratum = js.maximize(partial_likelihood, 0.0, data, cluster="centre")
    cox = js.cox("Surv(time, status) ~ x + strata(centre)", data, cluster="centre")
    assert_allclose(by_stratum.se, cox.se)
    with pytest.warns(js.FitWarning, match="other clusters"):
        js.maximize(partial_likelihood, 0.0, data.assign(stratum=data.z), cluster="centre")


@pytest.mark.slow
def test_a_bootstrap_warns_too_and_data_from_outside_are_seen(table):
    ordered = table.sort_values("time", ascending=False)
    x, status = ordered.x.to_numpy(), ordered.status.to_numpy()

    def running(beta, _):
        return status * (beta * x - jnp.log(jnp.cumsum(jnp.exp(beta * x))))

    fit = js.maximize(running, 0.0)
    with pytest.warns(js.FitWarning, match="The bootstrap takes the rows to be independent"):
        assert fit.bootstrap(5).notes


@pytest.mark.slow
def test_a_sandwich_from_too_few_clusters_is_reported(table):
    with pytest.warns(js.FitWarning, match="2 clusters for 4"):
        js.fit(Weibull(), PLAIN, table, cluster=table.centre % 2)
