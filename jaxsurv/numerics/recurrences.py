"""Recurrences in small matrices, solved in a depth that is logarithmic in their length.

Each step is a map from a family that is closed under composition, so `associative_scan` can join
neighbours pairwise. That is several times a loop's arithmetic, and suits a GPU.
Every recurrence starts from zero, and every function returns the state after each step.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def affine(
    factor: Float[Array, "steps states states"],
    shift: Float[Array, "steps states columns"],
    *,
    reverse: bool = False,
) -> Float[Array, "steps states columns"]:
    """X -> factor X + shift."""

    def join(first: tuple, then: tuple) -> tuple:
        return _dot(then[0], first[0]), _dot(then[0], first[1]) + then[1]

    return jax.lax.associative_scan(join, (factor, shift), reverse=reverse)[1]


def congruent(
    factor: Float[Array, "steps states states"], shift: Float[Array, "steps states states"]
) -> Float[Array, "steps states states"]:
    """X -> factor X factor' + shift, as a covariance follows `affine`."""

    def join(first: tuple, then: tuple) -> tuple:
        return _dot(then[0], first[0]), _dot(_dot(then[0], first[1]), then[0].mT) + then[1]

    return jax.lax.associative_scan(join, (factor, shift))[1]


def fractional(
    damping: Float[Array, "steps states states"], shift: Float[Array, "steps states states"]
) -> Float[Array, "steps states states"]:
    """X -> X (I + damping X)^-1 + shift, from the last step to the first. All are symmetric.

    Compositions have the form X -> F' X (I + C X)^-1 F + J.
    """
    identity = jnp.broadcast_to(jnp.eye(shift.shape[-1]), shift.shape)

    def join(first: tuple, then: tuple) -> tuple:
        (f1, c1, j1), (f2, c2, j2) = first, then
        inverse = _inverse(jnp.eye(shift.shape[-1]) + _dot(c2, j1))
        passed = _dot(inverse, f2)
        c = _dot(_dot(f1, _dot(inverse, c2)), f1.mT) + c1
        return _dot(f1, passed), c, _dot(f2.mT, _dot(j1, passed)) + j2

    return jax.lax.associative_scan(join, (identity, damping, shift), reverse=True)[2]


def _dot(left: Array, right: Array) -> Array:
    """Stacked products, in a form that fuses: a library call would dominate such small ones."""
    return (left[..., None] * right[..., None, :, :]).sum(axis=-2)


def _inverse(matrices: Float[Array, "steps states states"]) -> Array:
    """By Gauss-Jordan elimination with partial pivoting, which likewise fuses."""
    size = matrices.shape[-1]
    if size == 1:
        return 1 / matrices
    row = jnp.arange(size)[:, None]
    both = jnp.concatenate([matrices, jnp.broadcast_to(jnp.eye(size), matrices.shape)], axis=2)
    for k in range(size):
        is_largest = row == k + jnp.abs(both[:, k:, k, None]).argmax(axis=1, keepdims=True)
        lead = jnp.where(is_largest, both, 0.0).sum(axis=1, keepdims=True)
        lead /= lead[..., k, None]
        both = jnp.where(is_largest, both[:, k, None], both)
        both = jnp.where(row == k, lead, both - both[..., k, None] * lead)
    return both[..., size:]
