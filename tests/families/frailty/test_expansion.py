"""The derivatives that pass through the clusters' totals, against autodiff of the likelihood."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.core.runtime import compiled
from jaxsurv.families.frailty.likelihood import marginal_likelihood
from jaxsurv.numerics import derivatives
from tests.families.frailty.test_laws import PowerVariance

CGD = js.datasets.load("cgd").assign(count=lambda d: 1 + d.index % 3)
PLAIN = "Surv(gap, status) ~ treat + age + offset(age / 50) + (1 | id)"
LATE = "Surv(I(gap / 3.1), gap, status) ~ treat + (1 | id)"
TWO_PARAMETERS = PowerVariance(jnp.array(-0.5), jnp.array(0.3))


def both_ways(estimator, design, move):
    solution = estimator.start(design)
    problem = marginal_likelihood(
        solution, solution.rows(design, truncated=estimator.truncated)
    ).problem()
    point = solution.point + move[: solution.point.size]
    return problem.expand(point), derivatives.expand(problem.objective, point)


def assert_fast_equals_plain(formula, **options):
    job, move = js.frailty.plan(formula, CGD, **options), np.random.default_rng(0).normal(size=20)
    traced_anew = compiled(partial(both_ways))  # A test may have changed the size of a block.
    fast, plain = traced_anew(job.estimator, job.data.design, move / 10)
    for found, expected in zip(fast, plain, strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (PLAIN, {"distribution": "gamma", "baseline": "weibull", "weights": "count"}),
        (PLAIN, {"distribution": "inverse-gaussian", "baseline": "spline"}),
        (PLAIN, {"distribution": "positive-stable", "baseline": "gompertz"}),
        (LATE, {"distribution": "gamma", "baseline": "weibull", "entry": "truncated"}),
    ],
)
def test_a_law_s_expansion_is_that_of_the_plain_likelihood(formula, options):
    assert_fast_equals_plain(formula, **options)


@pytest.mark.parametrize(
    "limits",
    [{}, {"_ELEMENTS_PER_PASS": 1, "_ROWS_PER_BLOCK": 32}],
    ids=["at once", "in blocks, a direction at a time"],
)
def test_so_is_that_of_a_user_s_law_with_two_parameters(limits, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(derivatives, name, value)
    assert_fast_equals_plain(PLAIN, distribution=TWO_PARAMETERS, baseline="weibull")


def test_so_is_that_of_a_law_with_no_parameters():
    class UnitExponential(js.FrailtyLaw):
        def log_laplace(self, s):
            return -jnp.log1p(s)

    assert_fast_equals_plain(PLAIN, distribution=UnitExponential(), baseline="weibull")
