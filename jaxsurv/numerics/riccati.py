"""Maximise a quadratic in many steps that are coupled only through their running sums.

Step k moves a small state by a_k v_k, so that s_k = a_1 v_1 + ... + a_k v_k. With a few further
variables z, the quadratic is

    -sum_k [ c_k v_k^2 / 2 + v_k b_k' z + s_k' A_k s_k / 2 + s_k' B_k z ]

Its matrix in v is dense, but eliminating the steps from the last to the first (Riccati's
recursion) costs time linear in their number. A CPU loops over the steps, and a GPU solves the same
recursions by `recurrences`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.numerics import platform, recurrences

_SMALLEST_PIVOT = 1e-6
_FIRST_RIDGE, _LAST_RIDGE = 2.0**-4, 2.0**20


class Elimination(NamedTuple):
    """The best step, given earlier ones: v_k = -(on_state_k' s_(k-1) + on_others_k' z) / pivot_k.

    Attributes:
        concave: False if a pivot had to be made positive, so the quadratic has no maximum.
    """

    direction: Float[Array, "steps states"]
    pivot: Float[Array, " steps"]
    on_state: Float[Array, "steps states"]
    on_others: Float[Array, "steps others"]
    concave: Bool[Array, ""]

    @classmethod
    def of(cls, a: Array, c: Array, b: Array, big_a: Array, big_b: Array) -> "Elimination":
        """From the coefficients above, each with one entry per step. Every c must be positive."""
        if not platform.is_cpu():
            return cls._in_parallel(a, c, b, big_a, big_b)

        def eliminate(later: Array, step: tuple) -> tuple[Array, tuple]:
            a, c, big_a = step
            curvature = later + big_a
            on_state = _times(a, curvature)
            true_pivot = c + (a * on_state).sum()
            # Like a modified Cholesky factor, a positive pivot keeps the solution pointing uphill.
            pivot = jnp.where(true_pivot > _SMALLEST_PIVOT * c, true_pivot, c - true_pivot)
            earlier = curvature - on_state[:, None] / pivot * on_state
            return earlier, (pivot, on_state, pivot == true_pivot)

        def follow(later: Array, step: tuple) -> tuple[Array, Array]:
            a, b, big_b, gain = step
            cross = later + big_b
            on_others = b + _times(a, cross)
            return cross - gain[:, None] * on_others, on_others

        # XLA compiles a loop to one kernel only if its step is small, so these are kept apart.
        pivot, on_state, kept = _upwards(eliminate, big_a, (a, c, big_a))
        on_others = _upwards(follow, big_b, (a, b, big_b, on_state / pivot[:, None]))
        return cls(a, pivot, on_state, on_others, kept.all())

    @classmethod
    def _in_parallel(
        cls, a: Array, c: Array, b: Array, big_a: Array, big_b: Array
    ) -> "Elimination":
        """Pivots cannot be mended one by one here, so every c is raised until all are positive."""

        def attempt(search: _Ridge) -> _Ridge:
            raised = c * (1 + search.ridge)
            damping = jnp.roll(_outer(a, a / raised[:, None]), -1, axis=0)
            on_state = jax.vmap(_times)(a, recurrences.fractional(damping, big_a))
            pivot = raised + (a * on_state).sum(axis=1)
            return _Ridge(jnp.maximum(4 * search.ridge, _FIRST_RIDGE), pivot, on_state)

        def is_positive(search: _Ridge) -> Array:
            return jnp.all(search.pivot > _SMALLEST_PIVOT * c)

        def unfinished(search: _Ridge) -> Array:
            is_finite = jnp.isfinite(a.sum() + c.sum() + big_a.sum())
            return ~is_positive(search) & (search.ridge < jnp.where(is_finite, _LAST_RIDGE, 1e-9))

        untried = _Ridge(jnp.zeros(()), jnp.zeros_like(c), jnp.zeros_like(a))
        found = jax.lax.while_loop(unfinished, attempt, untried)
        gain = found.on_state / found.pivot[:, None]
        factor = jnp.roll(jnp.eye(a.shape[1]) - _outer(gain, a), -1, axis=0)
        cross = recurrences.affine(factor, big_b - _following(_outer(gain, b)), reverse=True)
        concave = is_positive(found) & (found.ridge == _FIRST_RIDGE)
        return cls(a, found.pivot, found.on_state, b + jax.vmap(_times)(a, cross), concave)

    def gain(self) -> Float[Array, "others others"]:
        """The matrix G for which the maximum over the steps is z' G z / 2."""
        return self.on_others.T @ (self.on_others / self.pivot[:, None])

    def steps(self, others: Float[Array, " others"]) -> Float[Array, " steps"]:
        """The steps that maximise the quadratic at z = `others`."""
        push = self.on_others @ others
        if not platform.is_cpu():
            states = recurrences.affine(self._transition, -_outer(self._reach, push[:, None]))
            earlier = jnp.pad(states[:-1, :, 0], ((1, 0), (0, 0)))
            return -((self.on_state * earlier).sum(axis=1) + push) / self.pivot

        def advance(state: Array, step: tuple) -> tuple[Array, Array]:
            direction, pivot, on_state, push = step
            size = -((on_state * state).sum() + push) / pivot
            return state + size * direction, size

        rows = (self.direction, self.pivot, self.on_state, push)
        return jax.lax.scan(advance, jnp.zeros(self.direction.shape[1]), rows)[1]

    def states(self) -> tuple[Float[Array, "steps states others"], Float[Array, "steps states s"]]:
        """Each best state's slope in z, and its covariance if the quadratic is a log density."""
        if not platform.is_cpu():
            slope = recurrences.affine(self._transition, -_outer(self._reach, self.on_others))
            noise = _outer(self._reach, self.direction)
            return slope, recurrences.congruent(self._transition, noise)
        size, others = self.direction.shape[1], self.on_others.shape[1]

        def advance(earlier: tuple, step: tuple) -> tuple[tuple, tuple]:
            (slope, covariance), (direction, pivot, on_state, on_others) = earlier, step
            reach = direction[:, None] / pivot
            slope -= reach * (_times(on_state, slope) + on_others)
            covariance -= reach * _times(on_state, covariance)
            covariance = covariance.T - reach * (_times(on_state, covariance.T) - direction)
            return (slope, covariance), (slope, covariance)

        nothing = jnp.zeros((size, others)), jnp.zeros((size, size))
        return jax.lax.scan(advance, nothing, self[:4])[1]

    @property
    def _reach(self) -> Float[Array, "steps states"]:
        return self.direction / self.pivot[:, None]

    @property
    def _transition(self) -> Float[Array, "steps states states"]:
        """The slope of each best state in the one before."""
        return jnp.eye(self.direction.shape[1]) - _outer(self._reach, self.on_state)


class _Ridge(NamedTuple):
    """The share by which to raise c next, and what the last attempt gave."""

    ridge: Float[Array, ""]
    pivot: Float[Array, " steps"]
    on_state: Float[Array, "steps states"]


def _outer(left: Array, right: Array) -> Array:
    """Each step's outer product."""
    return left[:, :, None] * right[:, None]


def _following(values: Array) -> Array:
    """The next step's values, and zeros for the last step."""
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])


def _upwards(step: Callable, like: Array, inputs: tuple) -> Any:
    """Scan from the last step to the first, from zeros shaped as one step of `like`."""
    return jax.lax.scan(step, jnp.zeros(like.shape[1:]), inputs, reverse=True)[1]


def _times(vector: Array, matrix: Array) -> Array:
    """vector @ matrix, in a form that fuses: a library call would dominate so small a product."""
    return (vector[:, None] * matrix).sum(axis=0)
