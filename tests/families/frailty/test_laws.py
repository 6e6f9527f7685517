"""Frailty laws against integration of their densities, and users' laws against ours."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsurv as js
from jaxsurv.components.laws import LAWS, Gamma, InverseGaussian, PositiveStable
from jaxsurv.core.runtime import compiled

COUNT = np.array([0.0, 1, 2, 3, 7, 40, 400, 400, 400])
RATE = np.array([0.3, 1e-6, 2.0, 50.0, 0.5, 30.0, 380.0, 20.0, 3000.0])
LOG_Z = np.linspace(-60, 25, 170_001)

# The stable law with nu = 1/2, which is sd = 1, is Levy's.
DENSITIES = {
    "lognormal": (0.8, stats.lognorm(0.8)),
    "gamma": (0.8, stats.gamma(1 / 0.64, scale=0.64)),
    "inverse-gaussian": (0.8, stats.invgauss(0.64, scale=1 / 0.64)),
    "positive-stable": (1.0, stats.levy(scale=0.5)),
}


class PowerVariance(js.FrailtyLaw):
    """Mean one; index 1/2 is the inverse Gaussian law."""

    log_variance: jax.Array
    index: float = 0.5

    def log_laplace(self, s):
        scale = jnp.exp(self.log_variance) / (1 - self.index)
        return (1 - (1 + scale * s) ** self.index) / (scale * self.index)


class OwnGamma(js.FrailtyLaw):
    log_variance: jax.Array

    def log_laplace(self, s):
        variance = jnp.exp(self.log_variance)
        return -jnp.log1p(variance * s) / variance


class TwoPoints(js.FrailtyLaw):
    """Not infinitely divisible, so its series has terms of both signs."""

    points: jax.Array

    def log_laplace(self, s):
        return jnp.log(jnp.sum(jnp.exp(-s * self.points)) / 2)


@compiled
def derivatives(law):
    return law.log_derivative(COUNT, RATE, 400), law.posterior(COUNT, RATE, 400), law.kendall_tau()


def integrated(density, count):
    log_terms = density.logpdf(np.exp(LOG_Z)) + (count[:, None] + 1) * LOG_Z
    return special.logsumexp(log_terms - RATE[:, None] * np.exp(LOG_Z), axis=1) + np.log(5e-4)


@pytest.mark.parametrize("name", LAWS)
def test_derivatives_and_posterior_match_the_density(name):
    sd, density = DENSITIES[name]
    value, (mean, variance), _ = derivatives(LAWS[name](np.array(sd)))
    logs = [integrated(density, COUNT + k) for k in range(3)]
    np.testing.assert_allclose(value, logs[0], rtol=1e-10, atol=1e-9)
    np.testing.assert_allclose(mean, np.exp(logs[1] - logs[0]), rtol=1e-8)
    np.testing.assert_allclose(variance + mean**2, np.exp(logs[2] - logs[0]), rtol=1e-8)


@pytest.mark.parametrize("name", LAWS)
def test_no_spread_is_no_frailty(name):
    for sd in (0.0, 1e-9):
        value, (mean, _), tau = derivatives(LAWS[name](np.array(sd)))
        np.testing.assert_allclose(tau, 0, atol=1e-9)
        # The stable law's tail is so heavy that it explains 400 events against 20 expected.
        near = (COUNT < 10) if name == "positive-stable" else slice(None)
        np.testing.assert_allclose(value[near], -RATE[near], atol=1e-7)
        np.testing.assert_allclose(mean[near], 1, atol=1e-6)


@pytest.mark.parametrize("law", [Gamma, InverseGaussian])
def test_curvature_on_the_boundary_is_the_score_test_for_heterogeneity(law):
    bend = compiled(jax.hessian(lambda sd: law(sd).log_derivative(COUNT[:5], RATE[:5], 8)))
    for sd in (0.0, 1e-12, 1e-7):
        expected = ((COUNT - RATE) ** 2 - COUNT)[:5]
        np.testing.assert_allclose(bend(np.array(sd)), expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(("own", "law"), [(OwnGamma, Gamma), (PowerVariance, InverseGaussian)])
def test_a_users_laplace_transform_gives_hundreds_of_derivatives(own, law):
    for variance in (1e-3, 0.64, 5.0):
        actual = derivatives(own(np.log(np.array([variance]))[0, ...]))
        expected = derivatives(law(np.array(variance**0.5)))
        np.testing.assert_allclose(actual[0], expected[0], rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(actual[1][0], expected[1][0], rtol=1e-8)
        np.testing.assert_allclose(actual[2], expected[2], atol=1e-8)


def test_a_series_that_cancels_gives_nan_and_never_a_wrong_number():
    points = np.array([0.5, 1.5])
    value = compiled(lambda law: law.log_derivative(COUNT, RATE, 400))(TwoPoints(points))
    exact = special.logsumexp(np.outer(COUNT, np.log(points)) - np.outer(RATE, points), 1, b=0.5)
    assert np.isfinite(value[:5]).all()
    kept = np.isfinite(value)
    np.testing.assert_allclose(value[kept], exact[kept], rtol=1e-7)


def test_counts_beyond_the_bound_or_between_whole_numbers_give_nan():
    count = np.array([2.0, 2.5, 5.0])
    for law in (InverseGaussian(), PositiveStable()):
        value = compiled(lambda law: law.log_derivative(count, 1.0, 4))(law)
        np.testing.assert_array_equal(np.isnan(value), [False, True, True])


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_draws_have_the_laplace_transform_and_kendalls_tau(name):
    law, size = LAWS[name](np.array(0.8)), 100_000
    draw = compiled(lambda law: law.sample(jax.random.key(1), (2, size)))
    z = draw(law)
    value, _, tau = derivatives(law)
    for values, mean in (
        (np.exp(-RATE[0] * z[0]), np.exp(value[0])),
        ((np.diff(z, axis=0) / z.sum(0)) ** 2, tau),
    ):
        assert abs(values.mean() - mean) < 4 * values.std() / size**0.5
