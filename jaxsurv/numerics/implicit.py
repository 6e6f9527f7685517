"""Derivatives of a root in whatever its equations depend on, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.numerics.sandwich import bread

Vector = Float[Array, " unknowns"]


def implicit_root(
    equations: Callable[[Vector], Vector],
    start: Vector,
    free: Bool[Array, " unknowns"] | bool,
    solve: Callable[[Vector], Vector] = lambda root: root,
) -> Vector:
    """`solve(start)`, with the derivatives, of any order, of the root that it finds.

    The search is never differentiated. Unknowns that are not `free` follow `start`.
    """

    def residual(point: Vector) -> Vector:
        return jnp.where(free, equations(point), point - start)

    def solve_linear(linear: Callable[[Vector], Vector], target: Vector) -> Vector:
        return bread(jax.jacfwd(linear)(jnp.zeros(start.shape))) @ target

    return jax.lax.custom_root(residual, start, lambda _, guess: solve(guess), solve_linear)


def held(leaf: Any) -> Any:
    """With no derivative. A constant stays one, so that it can still decide a shape."""
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
