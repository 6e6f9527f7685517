"""The Newton step, by both of its routes, against plain linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv.core.runtime import compiled
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.newton import ascent

RNG = np.random.default_rng(0)
AXES, SCORE = np.linalg.qr(RNG.normal(size=(5, 5)))[0], RNG.normal(size=5)
UNITS = 10.0 ** np.arange(-6, 9, 3)


def step_and_distance(information, score, free):
    return compiled(ascent)(Expansion(np.zeros(()), score, information), free)


@pytest.mark.parametrize("smallest", [1.0, 1e-4, 1e-9])
@pytest.mark.parametrize("held", [[], [1], [0, 1, 2, 3, 4]])
def test_a_concave_function_gets_the_exact_step_in_any_units(smallest, held):
    information = AXES * [smallest, 1, 2, 3, 4] @ AXES.T
    free, wanted = ~np.isin(np.arange(5), held), np.zeros(5)
    wanted[free] = np.linalg.solve(information[np.ix_(free, free)], SCORE[free])
    information[held] = np.nan
    step, distance = step_and_distance(information * np.outer(UNITS, UNITS), SCORE * UNITS, free)
    assert_allclose(step * UNITS, wanted, rtol=1e-13 / smallest)
    assert_allclose(distance, SCORE @ wanted, rtol=1e-13 / smallest)


def test_upward_curvature_is_turned_over():
    # The eigenvalues are 3 along (1, 1) and -1 along (1, -1).
    information, score = np.array([[1.0, 2.0], [2.0, 1.0]]), np.array([4.0, 2.0])
    step, distance = step_and_distance(information, score, np.ones(2, bool))
    assert_allclose([*step, distance], [2, 0, 8], atol=1e-14)
