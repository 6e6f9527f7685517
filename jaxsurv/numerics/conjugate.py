"""Preconditioned conjugate gradients, for a matrix known only by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_MOST_PRODUCTS = 200


class _State(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    size: Array
    goal: Array
    products: Array


def conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Float[Array, "unknowns columns"],
    tolerance: Callable[[Array], Array | float],
) -> Float[Array, "unknowns columns"]:
    """Solve A x = target for each column, where A is positive definite.

    Each function appears once in the compiled program. With an exact `precondition`, one product
    is enough.

    Args:
        tolerance: Takes the squared size of each target, measured by `precondition`, to the share
            of it that may remain.
    """

    def iterate(state: _State) -> _State:
        guess = precondition(state.residual)
        size = (state.residual * guess).sum(axis=0)
        goal = jnp.where(state.products == 0, size * tolerance(size), state.goal)
        direction = guess + state.direction * size / jnp.where(state.size > 0, state.size, 1.0)

        def advance() -> tuple[Array, Array]:
            image = times(direction)
            curvature = (direction * image).sum(axis=0)
            length = jnp.where((size > goal) & (curvature > 0), size / curvature, 0.0)
            return state.solution + length * direction, state.residual - length * image

        solution, residual = jax.lax.cond((size > goal).any(), advance, lambda: state[:2])
        return _State(solution, residual, direction, size, goal, state.products + 1)

    def unfinished(state: _State) -> Array:
        return (state.size > state.goal).any() & (state.products < _MOST_PRODUCTS)

    zeros, ones = jnp.zeros_like(target), jnp.ones(target.shape[1])
    first = _State(zeros, target, zeros, ones, 0 * ones, jnp.int32(0))
    return jax.lax.while_loop(unfinished, iterate, first).solution
