"""The derivatives for wide designs against those for narrow ones."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.core.runtime import compiled
from jaxsurv.families.cure.objective import MixtureLikelihood
from jaxsurv.families.cure.parameters import CureCovariates
from jaxsurv.numerics.scaling import Scaling
from jaxsurv.numerics.wide import Columns
from tests.families.cure.tables import simulated

FORMULA = "Surv(start, time, cause) ~ x + C(g) + offset(o)"


def planned(formula=FORMULA, **options):
    """Two causes, delayed entry, weights, and a factor with 52 levels."""
    rng, data = np.random.default_rng(0), simulated().rename(columns={"entry": "start"})
    data = data.assign(g=data.index % 52, o=0.1 * rng.normal(size=len(data)))
    job = js.cure.plan(formula, data, **options)
    design = job.data.design
    return job.estimator, replace(design, weight=rng.exponential(size=len(design.time)))


def assert_alike(wide, narrow):
    for found, expected in zip(*map(jax.tree.leaves, (wide, narrow)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@compiled
def cross_product(x, mask, weight):
    standard = Scaling.of(x, mask).apply(x, mask)
    left, right = (Columns.of(standard[:, k:], x[:, k:] == 0, mask) for k in (0, 5))
    return left.cross(right, weight * mask), standard, left.most


@pytest.mark.parametrize(("filled", "most"), [(0, 1), (2, 3), (12, 13)])
def test_cross_products_are_exact_however_many_columns_are_filled(filled, most):
    rng, mask = np.random.default_rng(0), np.arange(200) < 190
    x, weight = np.eye(40)[rng.integers(40, size=200)], rng.normal(size=200)
    x[:, 40 - filled :] = 1e6 + rng.normal(size=(200, filled))
    found, standard, departures = cross_product(x, mask, weight)
    assert departures == most
    np.testing.assert_allclose(found, (standard.T * weight) @ standard[:, 5:], atol=1e-10)


@compiled
def smooth_both_ways(estimator, design, move, fates, are_known):
    solution = estimator.start(design)
    wide, start = MixtureLikelihood.of(solution, design), solution.parameters.vector()
    assert wide.wide is not None
    fates = jnp.where(design.event, design.cause == jnp.arange(1, 4)[:, None], fates)
    point = start + move[: start.size]
    return [way.expand(fates, are_known, point) for way in (wide, wide._replace(wide=None))]


@pytest.mark.parametrize(
    "options",
    [
        {"shape": "~ x"},
        pytest.param({"latency": "spline"}, marks=pytest.mark.slow),
        pytest.param({"latency": "gamma", "form": "boundary"}, marks=pytest.mark.slow),
        pytest.param(
            {"formula": "Surv(time, cause) ~ 1", "incidence": "~ x * C(g)"}, marks=pytest.mark.slow
        ),
    ],
)
def test_a_smooth_latency_has_the_same_expansion(options):
    (estimator, design), rng = planned(**options), np.random.default_rng(1)
    move, fates = 0.05 * rng.normal(size=300), rng.dirichlet(np.ones(3), len(design.time)).T
    for are_known in map(np.array, (False, True)):
        assert_alike(*smooth_both_ways(estimator, design, move, fates, are_known))


@compiled
def cox_both_ways(estimator, design, move):
    scalings = CureCovariates.of(design.x, design.extra).scalings(design.mask, True, True)
    wide = estimator._joint(design, scalings)
    assert wide.wide is not None
    point, log_jumps = move[: wide.like.vector().size], jnp.full(design.mask.size, -5.0)
    return [way.profile(point, log_jumps) for way in (wide, wide._replace(wide=None))]


def test_a_cox_latency_has_the_same_profile():
    move = 0.05 * np.random.default_rng(1).normal(size=300)
    assert_alike(*cox_both_ways(*planned(latency="cox"), move))
