"""Adapters for BFGS from jaxopt and L-BFGS from optax. Both load on first use."""

import warnings

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.numerics.derivatives import Objective

_GRADIENT_TOLERANCE = 1e-6


def bfgs(loss: Objective, start: Array, max_iterations: int | Array) -> tuple[Array, Array]:
    """Minimise `loss`; returns the point and the number of iterations."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # It announces that it is unmaintained.
        import jaxopt

    solver = jaxopt.BFGS(
        loss,
        maxiter=max_iterations,
        tol=_GRADIENT_TOLERANCE,
        linesearch="backtracking",  # The zoom search prints through host callbacks.
        linesearch_init="max",
        implicit_diff=False,
    )
    point, state = solver.run(start)
    return point, state.iter_num


def lbfgs(loss: Objective, start: Array, max_iterations: int | Array) -> tuple[Array, Array]:
    """Minimise `loss`; returns the point and the number of iterations."""
    import optax

    solver = optax.lbfgs(memory_size=20)
    value_and_grad = optax.value_and_grad_from_state(loss)

    def iterate(carry: tuple) -> tuple:
        point, state, count = carry
        value, grad = value_and_grad(point, state=state)
        update, state = solver.update(grad, state, point, value=value, grad=grad, value_fn=loss)
        return point + update, state, count + 1

    def unfinished(carry: tuple) -> Array:
        _, state, count = carry
        steep = jnp.linalg.norm(optax.tree.get(state, "grad")) > _GRADIENT_TOLERANCE
        return (count == 0) | (steep & (count < max_iterations))

    first = (start, solver.init(start), jnp.int32(0))
    point, _, count = jax.lax.while_loop(unfinished, iterate, first)
    return point, count
