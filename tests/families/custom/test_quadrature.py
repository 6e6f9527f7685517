"""The generic quadrature against closed forms and brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

import jaxsurv as js
from jaxsurv.core.design import Grouping
from jaxsurv.core.runtime import compiled
from jaxsurv.likelihoods import normal_effects as effects
from jaxsurv.likelihoods.normal_effects import Integrand, Nesting


def test_three_levels_with_a_correlated_slope_match_the_linear_mixed_model():
    rng = np.random.default_rng(0)
    inner = np.sort(rng.integers(0, 12, 40))
    codes = [inner // 6, inner // 2, inner]
    x, y, mask = rng.normal(size=40), rng.normal(size=40), np.arange(40) < 37
    loading = np.stack([np.full(40, 0.7), np.full(40, 0.4), 0.9 + 0.3 * x, 0.5 * x])

    @compiled
    def integrate(codes, y, loading, mask):
        top, middle, leaves = (Grouping(jnp.where(mask, code, 0), 16) for code in codes)
        nesting = Nesting.of((top, middle, leaves, leaves), mask)
        integrand = Integrand(lambda shift: jax.scipy.stats.norm.logpdf(y, shift[0]), loading[None])
        placement = effects.place(integrand, nesting, 3)
        arguments = (integrand, nesting, 3, placement)
        return effects.log_integrals(*arguments), effects.posterior(*arguments)

    values, posterior = integrate(codes, y, loading, mask)
    by_effect = zip([*codes, inner], loading, strict=True)
    z = np.hstack([np.eye(16)[code] * column[:, None] for code, column in by_effect])[mask]
    exact = multivariate_normal(cov=np.eye(37) + z @ z.T).logpdf(y[mask])
    covariance = np.linalg.inv(np.eye(64) + z.T @ z)
    leaf = inner[20]
    path = np.array([leaf // 6, 16 + leaf // 2, 32 + leaf, 48 + leaf])
    np.testing.assert_allclose(values.sum(), exact, rtol=1e-11)
    np.testing.assert_array_equal(values[2:], 0)
    np.testing.assert_allclose(posterior.mean[:, leaf], (covariance @ z.T @ y[mask])[path])
    np.testing.assert_allclose(posterior.covariance[..., leaf], covariance[np.ix_(path, path)])


def test_many_small_skewed_clusters_match_brute_force_with_derivatives():
    # Here the outer effect's joint mode is several standard deviations from its marginal mean.
    rng = np.random.default_rng(1)
    time = rng.exponential(size=300) / np.exp(rng.normal(size=300))
    event, time = 1.0 * (time < 1), np.minimum(time, 1)

    def brute_force(point):
        u, v = np.linspace(-1.5, 1.5, 121), np.linspace(-7, 7, 71)
        predictor = (point[0] + point[1] * u[:, None] + point[2] * v)[..., None]
        rows = event * predictor - time * np.exp(predictor) + norm.logpdf(v)[:, None]
        inner = logsumexp(rows, axis=1, b=v[1] - v[0]).sum(axis=1)
        return logsumexp(inner + norm.logpdf(u), b=u[1] - u[0])

    @compiled
    def expansion(point):
        groups = (Grouping(jnp.zeros(300, int), 1), Grouping(jnp.arange(300), 300))

        def integrand(point):
            def row_loglik(shift):
                return event * (point[0] + shift[0]) - time * jnp.exp(point[0] + shift[0])

            return Integrand(row_loglik, point[None, 1:, None])

        return effects.expansion(integrand, point, Nesting.of(groups, jnp.ones(300, bool)), 25)

    point, step = np.array([0.1, 0.8, 1.1]), 1e-3 * np.array([1.0, -2.0, 1.5])
    value, score, information = expansion(point)
    below, at, above = (brute_force(point + k * step) for k in (-1, 0, 1))
    assert value == pytest.approx(at, abs=1e-4)
    assert score @ step == pytest.approx((above - below) / 2, rel=1e-3)
    assert step @ information @ step == pytest.approx(2 * at - above - below, rel=1e-3)


def test_a_grid_too_large_or_too_coarse_is_refused():
    with pytest.raises(js.DataError, match="quadrature points"):
        effects.check_grid(100_000, 3, 10)
    with pytest.raises(js.DataError, match="at least 3"):
        effects.check_grid(100, 1, 1)


def test_many_rows_taken_a_point_at_a_time_match_the_closed_kernel():
    rng = np.random.default_rng(2)
    inner = np.arange(6000) // 5
    effect = 0.7 * rng.normal(size=120)[inner // 10] + 0.5 * rng.normal(size=1200)[inner]
    x = rng.normal(size=6000)
    time = rng.exponential(size=6000) / np.exp(0.5 * x + effect)
    data = {"t": time.clip(max=2), "s": time < 2, "x": x, "a": inner // 10, "b": inner}

    class Exponential(js.Model):
        log_rate: jax.Array = 0.0

        def log_cumulative_hazard(self, time):
            return self.log_rate + jnp.log(time)

    formula = "Surv(t, s) ~ x + (1 | a/b)"
    generic = js.fit(Exponential(), formula, data)
    closed = js.frailty(formula, data, baseline="exponential")
    for name in ("coef", "se", "variances"):
        np.testing.assert_allclose(getattr(generic, name), getattr(closed, name), rtol=1e-4)
