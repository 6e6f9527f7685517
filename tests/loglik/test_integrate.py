"""Adaptive quadrature against exact normal integrals and against a fine grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm

import jaxsurv as js

RNG = np.random.default_rng(0)
OUTER, INNER, X = RNG.integers(5, size=60), RNG.integers(3, size=60), RNG.normal(size=60)
Y = X + 2 * RNG.normal(size=5)[OUTER] + RNG.normal(size=60)
Z = np.column_stack([np.ones(60), X])


def matrix(point):
    return jnp.array([[point[0], point[1]], [point[1], point[2]]])


def mixed_model(point, groups=(OUTER, INNER), nodes=3):
    """Random intercepts and slopes, with intercepts nested in them."""

    def given(u, v):
        return norm.logpdf(Y, point[4] * X + (Z * u).sum(axis=1) + v, point[5])

    return js.integrate(given, groups, [matrix(point), point[3]], nodes=nodes)


def exactly(point):
    within = Z @ matrix(point) @ Z.T + point[3] * (INNER[:, None] == INNER)
    covariance = (OUTER[:, None] == OUTER) * within + point[5] ** 2 * np.eye(60)
    return multivariate_normal.logpdf(Y, point[4] * X, covariance)


def test_a_linear_mixed_model_is_exact_even_with_singular_covariances():
    points = np.array(
        [[2, 0.3, 0.5, 0.4, 0.8, 1.1], [0, 0, 0.5, 0, 0.8, 1.1], [4, 1, 0.25, 0.4, 0.8, 1.1]]
    )
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f)))(points) for f in (mixed_model, exactly)
    )
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-11)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_its_hessian_is_exact_too_with_traced_groups():
    point = np.array([2, 0.3, 0.5, 0.4, 0.8, 1.1])
    found = jax.jit(jax.hessian(mixed_model))(point, (OUTER, INNER))
    np.testing.assert_allclose(found, jax.jit(jax.hessian(exactly))(point), atol=1e-8)


def logistic(coef, u):
    return jax.nn.log_sigmoid(np.sign(Y) * (coef * X + u))


def test_a_logistic_model_nears_a_fine_grid_as_nodes_are_added():
    def on_a_grid(point):
        u, step = np.linspace(-15, 15, 3001, retstep=True)
        terms = logistic(point[0], u[:, None]) @ np.eye(5)[OUTER]
        terms += norm.logpdf(u[:, None], 0, point[1] ** 0.5)
        return jax.nn.logsumexp(terms, axis=0, b=step)

    def terms(point, nodes=40):
        return js.integrate(
            lambda u: logistic(point[0], u), OUTER, point[1], nodes=nodes, total=False
        )

    point = np.array([0.7, 2.0])
    errors = [
        np.abs(jax.jit(terms, static_argnums=1)(point, n) - on_a_grid(point)).max()
        for n in (3, 10, 40)
    ]
    assert errors[0] > 30 * errors[1] > 900 * errors[2]
    assert errors[2] < 1e-9
    found, expected = (jax.jit(jax.hessian(f))(point) for f in (terms, on_a_grid))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_it_takes_the_rows_of_another_likelihood(data):
    cured = (data.doctor % 3 == 0).to_numpy()
    data = data.assign(status=data.status * ~cured, time=data.time + 40 * cured)
    formula = "Surv(time, status) ~ x + (1 | centre)"
    fit = js.cure(formula, data, incidence="~ 1", latency="exponential")
    values = fit.tidy().set_index("term").estimate[["Intercept", "x", "log_rate", "centre"]]

    def loglik(point):
        def given(u):
            eta = point[1] * data.x.to_numpy() + point[2] + u
            hazard = jnp.exp(eta) * data.time.to_numpy()
            return js.loglik.cure(point[0], eta, hazard, data.status, total=False)

        return js.integrate(given, [data.centre], point[3:])

    value, slope = jax.value_and_grad(loglik)(values.to_numpy())
    assert value == pytest.approx(fit.loglik, abs=1e-7)
    np.testing.assert_allclose(slope, 0, atol=1e-4)
