"""The profile h-likelihood on bare arrays, against the fit and the textbook's matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from tests.families.cox_frailty.textbook import indicators, per_cause, slopes, textbook

slow = pytest.mark.slow


@slow
def test_both_likelihoods_are_the_textbooks_with_crossed_levels_and_slopes(data):
    x, matrix = data[["x", "z"]].to_numpy(), np.array([[0.5, -0.1], [-0.1, 0.2]])
    z = np.hstack([indicators(data.centre, np.ones(240), data.x), indicators(data.doctor % 5)])
    covariance = jax.scipy.linalg.block_diag(np.kron(np.eye(12), matrix), 0.3 * np.eye(5))
    truth = textbook(data.time, data.status, x, [z], np.asarray(covariance), data.site.to_numpy())
    model = data.time, data.status, [data.centre, data.doctor % 5], [matrix, 0.3]
    options = {"strata": data.site, "slopes": [data.x, None], "nested": False}
    marginal = js.loglik.hierarchical(x @ truth.point[-2:], *model, **options)
    assert marginal == pytest.approx(truth.marginal, abs=1e-8)
    restricted = js.loglik.hierarchical(np.zeros(240), *model, restricted=x, **options)
    assert restricted == pytest.approx(truth.restricted, abs=1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "ours"),
    [
        (
            "Surv(start, time, status) ~ x + strata(z) + (1 | centre/doctor)",
            {"ties": "efron"},
            lambda d: {"groups": [d.centre, d.doctor % 4], "entry": d.start, "strata": d.z},
        ),
        pytest.param(
            "Surv(time, cause) ~ x + (1 | centre)",
            {"hazard": "subdistribution", "cause": 2},
            lambda d: {"groups": d.centre, "event": d.cause, "subdistribution": 2},
            marks=slow,
        ),
        pytest.param(
            "Surv(time, status) ~ x + (1 | doctor)",
            {"solver": "sparse"},
            lambda d: {"groups": [d.doctor], "solver": "sparse"},
            marks=slow,
        ),
    ],
)
def test_the_exact_method_maximises_the_restricted_one(data, formula, options, ours):
    fit = js.cox_frailty(formula, data, method="exact", **options)
    given = {"time": data.time, "event": data.status, "ties": options.get("ties", "breslow")}

    def loglik(variances):
        return js.loglik.hierarchical(
            np.zeros(240), variances=variances, restricted=data.x, **(given | ours(data))
        )

    value, slope = jax.jit(jax.value_and_grad(loglik))(fit.variances.to_numpy())
    assert value == pytest.approx(fit.loglik, abs=1e-7)
    np.testing.assert_allclose(slope, 0, atol=1e-4)


@slow
def test_each_cause_may_have_its_own_effect(data):
    x, matrix = data[["x"]].to_numpy(), np.array([[0.5, -0.1], [-0.1, 0.2]])
    z = per_cause(indicators(data.centre), 2)
    truth = textbook(data.time, data.cause, x, z, np.kron(np.eye(12), matrix))
    value = js.loglik.hierarchical(x * truth.point[-2:], data.time, data.cause, data.centre, matrix)
    assert value == pytest.approx(truth.marginal, abs=1e-8)


@slow
def test_a_gamma_frailty_shared_by_two_causes(data):
    fit = js.cox_frailty("Surv(time, cause) ~ x + (1 | doctor)", data, distribution="gamma")

    def loglik(point):
        eta = jnp.outer(data.x.to_numpy(), point[:2])
        model = data.time, data.cause, [data.doctor], point[2:]
        return js.loglik.hierarchical(eta, *model, distribution="gamma")

    value, slope = jax.jit(jax.value_and_grad(loglik))(np.append(fit.coef, fit.variances))
    assert value == pytest.approx(fit.loglik, abs=1e-7)
    np.testing.assert_allclose(slope, 0, atol=1e-4)


def test_weights_are_copies_of_rows_and_no_variance_is_the_partial_likelihood(data):
    def loglik(variance, weights, d=data):
        return js.loglik.hierarchical(d.x, d.time, d.status, d.centre, variance, weights=weights)

    both = jax.jit(jax.value_and_grad(loglik, (0, 1)))
    weights = np.where(data.centre == 3, 0, 2 * data.w - 1)
    value, (_, by_weight) = both(0.4, weights)
    rows = data.iloc[np.repeat(np.arange(240), weights.astype(int))]
    assert value == pytest.approx(float(loglik(0.4, None, rows)), abs=1e-9)
    way = 1e-7 * (data.centre == 3).to_numpy()
    assert by_weight @ way == pytest.approx(float(both(0.4, weights + way)[0] - value), rel=1e-4)

    value, (slope, by_weight) = both(0.0, weights)
    plain = js.loglik.partial(data.x, data.time, data.status, weights=weights, ties="breslow")
    assert value == pytest.approx(float(plain), abs=1e-10)
    assert slope == pytest.approx(float(both(1e-8, weights)[0] - value) / 1e-8, rel=1e-4)
    assert np.isfinite(by_weight).all()
    value, derivatives = both(0.4, np.where(data.status, 0.0, 1.0))
    assert value == derivatives[0] == 0
    assert np.isfinite(derivatives[1]).all()


@slow
def test_everything_may_be_traced_batched_and_differentiated_twice(data):
    def loglik(point, x, time, event, centre, doctor):
        return js.loglik.hierarchical(point[0] * x, time, event, [centre, doctor], point[1:])

    names, point = ["x", "time", "status", "centre", "doctor"], np.array([0.3, 0.5, 0.2])
    columns = [data[name].to_numpy().reshape(2, 120) for name in names]
    hessians = jax.jit(jax.vmap(jax.hessian(loglik), (None, 0, 0, 0, 0, 0)))(point, *columns)
    second = [column[1] for column in columns]
    score = jax.jit(jax.grad(lambda at: loglik(at, *second)))
    np.testing.assert_allclose(hessians[1], slopes(score, point, 1e-5), rtol=1e-6)
