"""Autodiff arranged for speed and bounded memory."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Objective = Callable[[Array], Array]

# Intermediate arrays of a Hessian pass are kept to about this many elements.
_ELEMENTS_PER_PASS = 2**22


class Expansion(NamedTuple):
    """A function's value, gradient and negative Hessian at a point."""

    value: Float[Array, ""]
    score: Float[Array, " parameters"]
    information: Float[Array, "parameters parameters"]


def expand(objective: Objective, point: Array, width: int = 1) -> Expansion:
    """Value, score and information of `objective` in one pass.

    Args:
        width: Size of the objective's largest intermediate array. When it is large, the Hessian
            is taken a column at a time, so that memory does not grow with the parameters.
    """
    (value, score), tangent = jax.linearize(jax.value_and_grad(objective), point)
    basis = jnp.eye(point.size, dtype=point.dtype)

    def column(direction: Array) -> Array:
        return tangent(direction)[1]

    at_once = width * point.size <= _ELEMENTS_PER_PASS
    hessian = jax.vmap(column)(basis) if at_once else jax.lax.map(column, basis)
    return Expansion(value, score, -(hessian + hessian.T) / 2)
