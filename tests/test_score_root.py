"""A root found through a cheap stand-in for the score is the exact score's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv.core.runtime import compiled
from jaxsurv.numerics.score_root import find_root

ROOT = np.array([0.5, -1.0])
INFORMATION = np.array([[40.0, 10.0], [10.0, 20.0]])


def solve(bias, spoil=0.0):
    """The state counts the calls of the exact score."""

    def score(point):
        return INFORMATION @ jnp.tanh(ROOT - point)

    def stand_in(point, calls, measuring):
        return score(point) + bias * jnp.cos(point), calls

    def exact(point, calls):
        return score(point) + spoil, calls + 1

    return find_root(stand_in, jnp.ones(2), jnp.int32(0), np.zeros(2, bool), 1e-6, 100, exact)


def test_the_exact_score_is_called_again_only_after_a_long_move():
    root = compiled(jax.vmap(solve))(np.array([0.0, 1e-3, 0.1, 5.0]))
    assert root.converged.all()
    error = root.point - ROOT
    assert np.einsum("ni,ij,nj->n", error, INFORMATION, error).max() < 1e-6**2
    assert root.state[:3].tolist() == [1, 1, 2]
    assert root.state[3] > 2


@pytest.mark.parametrize("spoil", [np.nan, np.inf])
def test_an_exact_score_that_is_not_finite_ends_the_search_unconverged(spoil):
    root = compiled(solve)(np.array(0.1), np.array(spoil))
    assert not root.converged
    assert root.state == 1
