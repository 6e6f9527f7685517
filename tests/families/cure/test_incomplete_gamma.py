"""The gamma law's cumulative hazard and its derivative rule, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import special

from jaxsurv.core.runtime import compiled
from jaxsurv.numerics.incomplete_gamma import log_gamma_cumulative_hazard

SHAPES = np.repeat([0.05, 0.7, 1.0, 2.0, 9.5, 300.0], 6)
QUANTILES = np.tile([1e-12, 1e-3, 0.5, 0.9, 0.999, 1 - 1e-14], 6)
POINTS = np.column_stack([SHAPES, np.log(special.gammaincinv(SHAPES, QUANTILES))])


def exact(points):
    shape, x = points[:, 0], np.exp(points[:, 1])
    lower, upper = special.gammainc(shape, x), special.gammaincc(shape, x)
    return np.log(np.where(lower < 0.5, -np.log1p(-np.minimum(lower, 0.5)), -np.log(upper)))


@compiled
def expansions(points):
    def function(point):
        return log_gamma_cumulative_hazard(*point)

    return jax.vmap(lambda p: (*jax.value_and_grad(function)(p), jax.hessian(function)(p)))(points)


def test_values_match_scipy_in_both_tails():
    np.testing.assert_allclose(expansions(POINTS)[0], exact(POINTS), rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("argument", [0, 1])
def test_derivatives_match_differences(argument):
    _, gradient, hessian = expansions(POINTS)
    size = 1e-5 * (np.minimum(SHAPES, np.sqrt(SHAPES)) if argument == 0 else np.ones(len(SHAPES)))
    step = size[:, None] * np.eye(2)[argument]
    slope = (exact(POINTS + step) - exact(POINTS - step)) / (2 * size)
    bend = (expansions(POINTS + step)[1] - expansions(POINTS - step)[1]) / (2 * size[:, None])
    np.testing.assert_allclose(gradient[:, argument], slope, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(hessian[:, argument], bend, rtol=1e-5, atol=1e-5)
