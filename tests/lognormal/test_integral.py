"""The marginal likelihood against brute force, and its fast derivatives against autodiff."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, wrightomega
from scipy.stats import norm

from jaxsurv.components.parametric import Weibull
from jaxsurv.core.design import Grouping
from jaxsurv.core.runtime import compiled
from jaxsurv.likelihoods.lognormal_integral import Totals, log_integrals
from jaxsurv.likelihoods.marginal import Parameters, Rows, marginal_loglik
from jaxsurv.likelihoods.marginal_expansion import marginal_expansion
from jaxsurv.numerics.derivatives import expand
from jaxsurv.numerics.poisson_normal import mode

COUNT, RATE = np.array([0.0, 2.0, 5.0, 1.0, 9.0]), np.array([0.4, 1.5, 2.0, 3.0, 9.0])
PARENT, FILLED = np.array([0, 0, 1, 1, 0]), np.array([True] * 4 + [False])


def by_grid(sd, count=COUNT):
    """Each parent's integral by the trapezoid rule."""
    grid = np.linspace(-9, 9, 1201)
    log_weight = norm.logpdf(grid) + np.log(grid[1] - grid[0])
    effect = sd[0] * grid[:, None] + sd[1] * grid
    terms = count[:4, None, None] * effect - RATE[:4, None, None] * np.exp(effect)
    inner = logsumexp(terms + log_weight, axis=2)
    return logsumexp(inner.reshape(2, 2, -1).sum(axis=1) + log_weight, axis=1)


@compiled
def by_rule(sd, rule, nodes, count=COUNT):
    return log_integrals(Totals(count, jnp.log(RATE), FILLED, Grouping(PARENT, 3)), sd, rule, nodes)


@pytest.mark.parametrize("rule", ["adaptive", "tang-adaptive", "scaled", "tang-raw"])
def test_every_rule_tends_to_the_integral(rule):
    sd = np.array([0.9, 0.7])
    coarse, fine = (by_rule(sd, rule, nodes) - [*by_grid(sd), 0] for nodes in (5, 100))
    assert np.abs(fine).max() < 1e-6 < np.abs(coarse).max()


def test_adaptive_rule_holds_with_hundreds_of_events():
    sd, count = np.array([1.5, 1.0]), 100 * COUNT + 50
    assert_allclose(by_rule(sd, "adaptive", 10, count)[:2], by_grid(sd, count), atol=1e-5, rtol=0)


@pytest.mark.parametrize("sd", [0.0, 1e-7])
def test_vanishing_variances_leave_no_frailty(sd):
    assert_allclose(by_rule(np.full(2, sd), "adaptive", 10, COUNT), [-1.9, -5.0, 0], atol=1e-12)


def test_laplace_matches_a_hand_calculation():
    # With D = A = 3 the mode is zero, where the integrand is exp(-3) and its precision 1 + 3 sd^2.
    totals = Totals(np.array([3.0]), np.log([3.0]), np.array([True]), None)
    value = compiled(log_integrals)(totals, np.array([2.0]), "adaptive", 1)
    assert_allclose(value, -3 - np.log(13) / 2, rtol=1e-12)


@pytest.mark.parametrize("variance", [1e-9, 0.2, 30.0])
@pytest.mark.parametrize("count", [0.0, 3.0, 5000.0])
def test_mode_equals_lambert_s_function(variance, count):
    level = np.linspace(-40, 40, 4001)
    lambert = wrightomega(level + variance * count)
    # Each form is free of cancellation on its own side.
    expected = np.where(lambert > 1, np.log(lambert) - level, variance * count - lambert)
    found = compiled(mode)(level - np.log(variance), np.array(variance), np.array(count))
    assert_allclose(found, expected, rtol=1e-13, atol=1e-13)


def unpack(levels, point):
    return Parameters(Weibull(point[0], point[1]), point[2:3], point[3 : 3 + levels])


@pytest.mark.parametrize(("levels", "size", "nodes"), [(1, 64, 30), (2, 64, 25), (1, 20480, 30)])
def test_fast_derivatives_equal_autodiff(levels, size, nodes):
    rng = np.random.default_rng(0)
    real = np.arange(size) < size - 4
    rows = Rows(
        table=np.log(rng.exponential(size=size)),
        event=real & (rng.random(size) < 0.7),
        exposed=real,
        x=rng.normal(size=(size, 1)),
        clusters=Grouping(np.where(real, np.arange(size) % (size // 4 - 3), 0), size // 4),
        parents=Grouping(np.arange(16) % 3, 4) if levels == 2 else None,
    )

    @compiled
    def both(point, rows):
        parameters = partial(unpack, levels)
        plain = expand(lambda at: marginal_loglik(parameters(at), rows, "adaptive", nodes), point)
        return marginal_expansion(parameters, point, rows, nodes), plain

    fast, plain = both(np.array([-0.3, 0.1, 0.4, 0.8, 0.5])[: 3 + levels], rows)
    jax.tree.map(partial(assert_allclose, rtol=1e-7, atol=1e-7), fast, plain)
