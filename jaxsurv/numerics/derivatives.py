"""Autodiff arranged for speed and bounded memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.numerics import platform

Objective = Callable[[Array], Array]

# Intermediate arrays of a Hessian pass are kept to about this many elements.
_ELEMENTS_PER_PASS = 2**22

_ROWS_PER_BLOCK = 8192

# Few enough for a CPU's cache, and still enough to share among its cores.
_ELEMENTS_IN_CACHE = 2**16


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
    hessian = along(lambda way: tangent(way)[1], jnp.eye(point.size, dtype=point.dtype), width)
    return Expansion(value, score, -(hessian + hessian.T) / 2)


def along(tangent: Callable[[Array], Any], directions: Array, width: int) -> Any:
    """`tangent` of each direction, stacked: all at once, unless its arrays' `width` is large."""
    at_once = width * len(directions) <= _ELEMENTS_PER_PASS
    return jax.vmap(tangent)(directions) if at_once else jax.lax.map(tangent, directions)


def pulled_back(inner: Callable[[Array], Array], point: Array, outer: Expansion) -> Expansion:
    """The expansion of f(inner(point)), given that of f about inner(point)."""
    jacobian = jax.jacfwd(inner)(point)
    _, score, curvature = expand(lambda at: outer.score @ inner(at), point)
    return Expansion(outer.value, score, jacobian.T @ outer.information @ jacobian + curvature)


def gram(matrix: Float[Array, "rows columns"], weight: Float[Array, " rows"]) -> Array:
    """The sum of each row's outer product with itself, times its weight."""
    if len(matrix) >= _ELEMENTS_IN_CACHE:  # A transpose would read memory once for each column.
        return matrix.T @ (weight[:, None] * matrix)
    # Left to itself XLA folds the transpose into the product, which is then several times slower.
    # The weights stay outside, so that a loop transposes a fixed matrix only once.
    return (jax.lax.optimization_barrier(matrix.T) * weight) @ matrix


@jax.custom_vjp
def product(left: Array, right: Array) -> Array:
    """The product of two matrices, with a gradient that avoids the same trap as `gram`."""
    return left @ right


def _product_backward(factors: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    left, right = factors
    return cotangent @ right.T, jax.lax.optimization_barrier(left.T) @ cotangent


product.defvjp(lambda left, right: (left @ right, (left, right)), _product_backward)


def recomputed(step: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """A step of a loop, which derivatives work out again rather than store for every step."""
    # The loop itself prevents the reuse, and a barrier would keep shared work from leaving it.
    return jax.checkpoint(step, prevent_cse=False)


def over_row_blocks(function: Callable[[Any, Any], Any], by_row: Any, by_column: Any) -> Any:
    """The total of `by_row_block`."""
    return jax.tree.map(lambda a: a.sum(axis=0), by_row_block(function, by_row, by_column))


def by_row_block(function: Callable[[Any, Any], Any], by_row: Any, by_column: Any) -> Any:
    """`function` of each block of rows, stacked. Many rows are cut to fit a CPU's cache.

    It takes two pytrees, whose arrays have the rows on their first axis and on their last. If any
    array has another layout, as a user's may, the rows are taken all at once.
    """
    lengths = {jnp.shape(a)[:1] for a in jax.tree.leaves(by_row)}
    rows = math.prod(lengths.pop()) if len(lengths) == 1 else 0
    size = math.gcd(rows, _ROWS_PER_BLOCK)
    if rows <= 2 * _ROWS_PER_BLOCK or 4 * size < _ROWS_PER_BLOCK or not platform.is_cpu():
        return jax.tree.map(lambda a: a[None], function(by_row, by_column))

    def block(first: Array | int) -> tuple:
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=size)
        return jax.tree.map(cut, by_row), jax.tree.map(partial(cut, axis=-1), by_column)

    # Each step cuts the next one's block, since XLA does not vectorise a loop fused with a slice.
    def step(carried: tuple, first: Array) -> tuple[tuple, Any]:
        return block(first + size), function(*carried)

    return jax.lax.scan(step, block(0), jnp.arange(0, rows, size))[1]


def scan_row_blocks(step: Callable, carry: Any, by_row: Any, width: int) -> tuple[Any, Any]:
    """`jax.lax.scan` over blocks of rows, whose results are joined up again. A GPU takes one block.

    Args:
        width: Elements for each row in the arrays that `step` works on most.
    """
    rows = size = len(jax.tree.leaves(by_row)[0])
    most = _ELEMENTS_IN_CACHE if jax.sharding.get_abstract_mesh().empty else _ELEMENTS_PER_PASS
    while platform.is_cpu() and size % 2 == 0 and size * width > most:
        size //= 2
    if size == rows:
        return step(carry, by_row)
    blocks = jax.tree.map(lambda a: a.reshape(rows // size, size, *a.shape[1:]), by_row)
    carry, results = jax.lax.scan(step, carry, blocks)
    return carry, jax.tree.map(lambda a: a.reshape(rows, *a.shape[2:]), results)
