"""The root of a square system of smooth equations, whose Jacobian need not be symmetric.

Newton's method, damped by Deuflhard's test: a step is taken if the next one, with the same
Jacobian, would be shorter. That does not depend on the order or the units of the equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics.sandwich import jacobian

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]

_SINGULAR, _LEAST_DAMPING, _SMALLEST_STEP = 1e-13, 1e-12, 1e-12

# On an endless slope, this many undiminished steps flatten the equations by a factor of 1e11.
_ENDLESS_STEPS = 25


class Inverse(NamedTuple):
    """The pseudo-inverse of a Jacobian, taken after its rows and columns are scaled alike.

    Attributes:
        unit: The length of a step of one in each coordinate, on that common scale.
        undetermined: Which coordinates can move without changing the equations.
    """

    matrix: Matrix
    unit: Vector
    undetermined: Bool[Array, " size"]

    @classmethod
    def of(cls, slope: Matrix) -> "Inverse":
        """Scaled until rows and columns have nearly equal sums (Sinkhorn and Knopp 1967).

        Equal maxima would not do: they can leave the triangle of stacked steps all but singular.
        """
        slope = jnp.where(jnp.isfinite(slope), slope, 0.0)
        size = jnp.abs(slope)

        def usable(sums: Vector) -> Vector:
            return jnp.where(sums > 0, jnp.clip(sums, 1e-100, 1e100), 1.0)

        def balanced(state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            before, _, count = state
            columns = usable(1 / usable(size @ (1 / before)) @ size)
            return columns, jnp.abs(columns / before - 1).max(), count + 1

        first = jnp.ones(len(slope)), jnp.array(1.0), jnp.array(0)
        columns, *_ = jax.lax.while_loop(lambda s: (s[1] > 0.05) & (s[2] < 100), balanced, first)
        rows = usable(size @ (1 / columns))
        scaled = slope / rows[:, None] / columns
        left, values, right = jnp.linalg.svd(scaled)
        kept = values > _SINGULAR * values[0]
        pseudo = right.T * jnp.where(kept, 1 / values, 0.0) @ left.T
        # Elimination keeps small entries accurate, where the decomposition keeps only the large.
        inverse = jnp.where(kept.all(), jnp.linalg.inv(scaled), pseudo)
        return cls(inverse / columns[:, None] / rows, columns, ~kept @ right**2 > 1e-6)


class Root(NamedTuple):
    """Where the search stopped, with the equations' `value` and `slope` there.

    Attributes:
        step: The last one that was found, before any damping.
        outward: How many steps in a row took each coordinate away from zero, undiminished.
    """

    point: Vector
    value: Vector
    slope: Matrix
    inverse: Inverse
    step: Vector
    outward: Int[Array, " size"]
    iterations: Int[Array, ""]
    stopped: Bool[Array, ""]

    @property
    def diverging(self) -> Bool[Array, " size"]:
        """Which coordinates run off to infinity."""
        return self.outward >= _ENDLESS_STEPS

    def is_exact(self, noise: Vector) -> Bool[Array, ""]:
        """Whether the equations are zero, beside their standard deviations or else to rounding."""
        rounding = 1e-10 * jnp.abs(self.slope) @ jnp.abs(self.point)
        return jnp.all(jnp.abs(self.value) <= 1e-6 * noise + rounding)


def find_root(
    function: Callable[[Vector], Vector], start: Vector, max_iterations: int, width: int = 1
) -> Root:
    """Search from `start`. See `jacobian` for `width`."""

    def iterate(last: Root) -> Root:
        point, value = last.point, function(last.point)
        slope = jacobian(function, point, width)
        inverse = Inverse.of(slope)
        step = -inverse.matrix @ value

        def length(step: Vector) -> Array:
            """Less rounding error, which in one coordinate could hide the progress of another."""
            beyond = jnp.maximum(jnp.abs(step) - _SMALLEST_STEP * jnp.abs(point), 0.0)
            return jnp.linalg.norm(inverse.unit * beyond)

        def halved(trial: tuple[Array, Array]) -> tuple[Array, Array]:
            damping = trial[0] / 2
            later = inverse.matrix @ function(point + damping * step)
            return damping, length(later) < (1 - damping / 100) * length(step)

        is_over = (length(step) == 0) | (last.iterations == max_iterations) | last.diverging.any()
        is_over |= ~jnp.isfinite(value.sum() + slope.sum())
        # A short step that does not help has met rounding error, and no shorter one will.
        is_short = jnp.all(jnp.abs(step) <= 1e-7 * jnp.abs(point))
        least = jnp.where(is_short, 1.0, _LEAST_DAMPING)
        untried = jnp.array(2.0), jnp.array(False)
        damping, moves = jax.lax.while_loop(
            lambda trial: ~is_over & ~trial[1] & (trial[0] > least), halved, untried
        )
        goes_on = (step * point > 0) & (step * last.step > 0.9 * last.step**2) & (damping == 1)
        outward = jnp.where(moves, goes_on * (last.outward + 1), last.outward)
        point = jnp.where(moves, point + damping * step, point)
        return Root(point, value, slope, inverse, step, outward, last.iterations + moves, ~moves)

    zero, square = jnp.zeros_like(start), jnp.zeros((start.size,) * 2)
    counts = jnp.zeros(start.size, jnp.int32), jnp.int32(0)
    first = Root(start, zero, square, Inverse(square, zero, zero > 0), zero, *counts, jnp.bool(0))
    return jax.lax.while_loop(lambda root: ~root.stopped, iterate, first)
