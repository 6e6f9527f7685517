"""The marginal likelihood against brute force, and its fast derivatives against autodiff."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, wrightomega
from scipy.stats import norm

from jaxsurv.components.location_scale import LogLogistic
from jaxsurv.components.parametric import Weibull
from jaxsurv.components.spline import Spline
from jaxsurv.core.design import Grouping
from jaxsurv.core.runtime import compiled
from jaxsurv.families.frailty.conditional import Parameters, Rows
from jaxsurv.families.frailty.derivatives import marginal_expansion
from jaxsurv.families.frailty.effects.lognormal import LognormalFrailties
from jaxsurv.families.frailty.effects.lognormal_integral import Totals, log_integrals
from jaxsurv.families.frailty.row_derivatives import is_log_linear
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


def clustered_rows(levels, size):
    rng = np.random.default_rng(0)
    real = np.arange(size) < size - 4
    member = np.where(real, np.arange(size) % (size // 4 - 3), 0)
    clusters = Grouping(member, size // 4)
    return Rows(
        table=np.log(rng.exponential(size=size)),
        event=real & (rng.random(size) < 0.7),
        exposed=real,
        x=rng.normal(size=(size, 1)),
        clusters=clusters,
        groups=(Grouping(member % 3, 4), clusters) if levels == 2 else (clusters,),
        parents=Grouping(np.arange(16) % 3, 4) if levels == 2 else None,
    )


def assert_fast_equals_plain(unpack, point, rows, nodes):
    @compiled
    def both(point, rows):
        frailties = LognormalFrailties(1 if rows.parents is None else 2, nodes=nodes)
        plain = expand(lambda at: frailties.contributions(unpack(at), rows).sum(), point)
        return marginal_expansion(unpack, point, rows, nodes), plain

    fast, plain = both(point, rows)
    assert all(np.isfinite(part).all() for part in plain)
    jax.tree.map(partial(assert_allclose, rtol=1e-7, atol=1e-7), fast, plain)


SIZES = [(1, 64, 30), (2, 64, 25), (1, 20480, 30)]


@pytest.mark.parametrize("family", [Weibull, LogLogistic], ids=["closed form", "autodiff"])
@pytest.mark.parametrize(("levels", "size", "nodes"), SIZES)
def test_fast_derivatives_equal_autodiff(family, levels, size, nodes):
    def unpack(point):
        return Parameters(family(point[0], point[1]), point[2:3], point[3:])

    point = np.array([-0.3, 0.1, 0.4, 0.8, 0.5])[: 3 + levels]
    assert_fast_equals_plain(unpack, point, clustered_rows(levels, size), nodes)


@pytest.mark.parametrize("sd", [(0.8, 0.0), (0.0, -0.5), (0.0, 0.0)])
def test_so_do_they_with_a_variance_at_zero(sd):
    def unpack(point):
        return Parameters(Weibull(point[0], point[1]), point[2:3], point[3:])

    assert_fast_equals_plain(unpack, np.array([-0.3, 0.1, 0.4, *sd]), clustered_rows(2, 64), 25)


def test_so_do_they_for_clusters_taken_in_blocks(monkeypatch):
    def unpack(point):
        return Parameters(Weibull(point[0], point[1]), point[2:3], point[3:])

    # Two clusters to a block, so that each parent's members lie in several.
    monkeypatch.setattr("jaxsurv.numerics.derivatives._ELEMENTS_IN_CACHE", 50)
    point = np.array([-0.3, 0.1, 0.4, 0.8, 0.5])
    assert_fast_equals_plain(unpack, point, clustered_rows(2, 64), 25)


@pytest.mark.parametrize(("levels", "size", "nodes"), SIZES)
def test_a_spline_s_closed_derivatives_equal_autodiff(levels, size, nodes):
    spline = replace(Spline.with_knots(np.array([0.6]), size), bounds=np.log([0.05, 3.0]))
    rows, rng = clustered_rows(levels, size), np.random.default_rng(1)
    rows = replace(
        rows,
        table=compiled(Spline.tabulate)(spline, np.exp(rows.table)),
        weight=rng.integers(1, 3, size) * 1.0,
        offset=rng.normal(0, 0.3, size),
    )

    def unpack(point):
        steps = jnp.append(point[0], point[1:5] ** 2)
        return Parameters(spline.with_vector(steps), point[5:6], point[6:])

    point = np.array([-3.0, 0.9, 1.1, 1.0, 0.7, 0.4, 0.8, 0.5])[: 6 + levels]
    assert is_log_linear(unpack(point), rows)
    assert_fast_equals_plain(unpack, point, rows, nodes)
