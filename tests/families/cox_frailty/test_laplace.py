"""The fit against the plain likelihoods, and their derivatives against differences."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.core.runtime import compiled
from tests.families.cox_frailty.conftest import COMPETING, FORMULA

pytestmark = pytest.mark.xdist_group("cox_frailty")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@compiled
def at_estimates(estimator, design, estimate, restricted, beta_moves):
    """The method's own likelihood with its slope in the variances, and the other likelihood."""
    covariances, vector = estimate.details.covariances, estimate.details.vector
    coef = estimate.values[: len(estimator.causes) * design.x.shape[1]]

    def own(vector):
        held = None if beta_moves else coef
        return estimator.adjusted_loglik(design, held, covariances(vector), restricted=restricted)

    other = estimator.adjusted_loglik(design, coef, covariances(vector), restricted=not restricted)
    return *jax.value_and_grad(own)(vector), other


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        (FORMULA, {"distribution": "gamma"}),
        slow(COMPETING, {"covariance": "independent", "method": "exact"}),
        slow(FORMULA, {"method": "HL(1,1)"}),
        slow(FORMULA, {"method": "PPL", "ties": "efron"}),
        slow(FORMULA, {"method": "HL(0,2)"}),
        slow(FORMULA, {"method": "order0"}),
        slow(FORMULA, {"method": "HL(0,2)", "distribution": "gamma"}),
        slow(FORMULA, {"method": "HL(1,1)", "distribution": "gamma"}),
        slow(FORMULA, {"variances": 0.4}),
        slow(COMPETING, {"hazard": "subdistribution", "cause": 1}),
        slow(COMPETING, {"distribution": "gamma", "covariance": "independent"}),
        slow("Surv(time, status) ~ x + (1 | centre/doctor)", {"solver": "sparse"}),
        slow("Surv(time / 3, time, status) ~ x + strata(z) + offset(x) + (1 + x | centre)", {}),
        slow("Surv(time, status) ~ (1 | centre)", {}),
        slow("Surv(time, status) ~ x", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(boundary|zero|singular):jaxsurv.FitWarning")
def test_the_fit_reports_and_maximises_them(data, formula, options):
    job = js.cox_frailty.plan(formula, data, **options)
    estimator, estimate = job.estimator, job.estimate()
    method = estimator.method
    restricted = bool(method.restricted)
    value, slope, other = at_estimates(
        estimator, job.data.design, estimate, restricted, bool(method.beta_moves)
    )
    assert value == pytest.approx(estimate.loglik, abs=1e-8)
    reported = estimator.objective(estimate.details.likelihoods, not restricted)
    assert other == pytest.approx(reported, abs=1e-8)
    if method.effects_move and (estimator.gamma or not method.second):
        np.testing.assert_allclose(slope, 0, atol=1e-4)


@compiled
def along_a_line(estimator, design, ways, restricted):
    """Values at five points as everything moves at once, and two derivatives at the middle one."""

    def loglik(step):
        x, offset, weight = (step * way for way in ways)
        moved = replace(design, x=design.x + x, offset=offset, weight=1.5 + weight)
        coef = None if restricted else jnp.array([0.4, -0.3]) + step
        return estimator.adjusted_loglik(
            moved, coef, (jnp.eye(1) * (0.7 - step),), restricted=restricted
        )

    (_, slope), (forward, curvature) = jax.jvp(jax.value_and_grad(loglik), (0.0,), (1.0,))
    return jax.vmap(loglik)(0.005 * jnp.arange(-2, 3)), slope, forward, curvature


@pytest.mark.parametrize(
    ("options", "which"),
    [
        ({}, {}),
        slow({"ties": "efron"}, {"restricted": True}),
        slow({"distribution": "gamma"}, {"copies": True}),
        slow({"solver": "sparse", "distribution": "gamma", "method": "exact"}, {}),
        slow({}, {"restricted": True, "copies": True}),
    ],
)
def test_derivatives_pass_through_the_mode(data, options, which):
    job = js.cox_frailty.plan(FORMULA, data.assign(time=data.time.round() + 1), **options)
    design, rng = job.data.design, np.random.default_rng(0)
    rows = len(design.time)
    weight = rng.normal(size=rows)[design.groups[0].code if which.get("copies") else slice(None)]
    ways = rng.normal(size=(rows, 2)), rng.normal(size=rows), weight
    estimator, restricted = replace(job.estimator, copies="copies" in which), "restricted" in which
    values, slope, forward, curvature = along_a_line(estimator, design, ways, restricted)
    tolerance = 1e-6
    assert slope == pytest.approx(values @ [1, -8, 0, 8, -1] / 0.06, rel=tolerance)
    assert forward == pytest.approx(slope, rel=1e-9)
    assert curvature == pytest.approx(values @ [-1, 16, -30, 16, -1] / 3e-4, rel=tolerance)
