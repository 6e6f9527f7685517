"""A damped Newton maximiser that needs one value-score-information pass per iteration."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics.derivatives import Expansion

# On the squared distance to the optimum, measured in standard errors.
TOLERANCE = 1e-12

_SMALLEST_EIGENVALUE = 1e-14
_SMALLEST_FRACTION = 1e-10
_SAFE_PIVOT = 1e-3
_MANY_PARAMETERS = 100


class Curvature(NamedTuple):
    """Eigendecomposition of an information matrix scaled to a unit diagonal.

    `directions` are in the original coordinates, and zero for parameters held fixed.
    """

    eigenvalues: Float[Array, " parameters"]
    directions: Float[Array, "parameters parameters"]

    @classmethod
    def of(cls, information: Array, free: Array) -> "Curvature":
        """Decompose the block of `information` that belongs to the `free` parameters."""
        block, scale = _scaled(information, free)
        eigenvalues, vectors = jnp.linalg.eigh(block)
        return cls(eigenvalues, vectors * scale[:, None])

    def inverse(self) -> Float[Array, "parameters parameters"]:
        """The inverse, with eigenvalues made positive so that it always points uphill."""
        positive = jnp.maximum(jnp.abs(self.eigenvalues), _SMALLEST_EIGENVALUE)
        return (self.directions / positive) @ self.directions.T

    @property
    def is_saddle(self) -> Bool[Array, ""]:
        """Whether the function clearly curves upwards in some direction."""
        return jnp.min(self.eigenvalues, initial=1.0) < -1e-7


def _scaled(information: Array, free: Array) -> tuple[Array, Array]:
    """The free block with a unit diagonal, and each parameter's scale: zero if it is held."""
    identity = jnp.eye(free.size)
    block = jnp.where(free[:, None] & free & jnp.isfinite(information), information, identity)
    size = jnp.abs(jnp.diag(block))
    scale = jax.lax.rsqrt(jnp.where(size > 1e-280, size, 1.0))
    return block * scale[:, None] * scale, jnp.where(free, scale, 0.0)


class Optimum(NamedTuple):
    """Where a maximiser stopped, with the objective's expansion there.

    Attributes:
        nearby: The information one Newton step before or after `point`, if that is known.
    """

    point: Float[Array, " parameters"]
    expansion: Expansion
    iterations: Int[Array, ""]
    nearby: Float[Array, "parameters parameters"] | None = None

    @classmethod
    def unseen(cls, start: Array) -> "Optimum":
        """The state of a search before its first pass."""
        zeros = jnp.zeros_like(start)
        lowest = Expansion(jnp.array(-jnp.inf, start.dtype), zeros, jnp.outer(zeros, zeros))
        return cls(start, lowest, jnp.int32(0), lowest.information)

    @classmethod
    def at(
        cls, expand: Callable[[Array], Expansion], point: Array, free: Array, iterations: Array
    ) -> "Optimum":
        """For a point that some other method than Newton's has reached."""

        def visit(point: Array, _: None) -> tuple[Array, Expansion]:
            expansion = expand(point)
            return point + ascent(expansion, free)[0], expansion

        both = jax.lax.scan(visit, point, length=2)[1]
        return cls(point, jax.tree.map(lambda a: a[0], both), iterations, both.information[1])


class _State(NamedTuple):
    best: Optimum
    step: Array
    distance: Array
    fraction: Array
    done: Array


def ascent(expansion: Expansion, free: Array) -> tuple[Array, Array]:
    """The Newton step in the `free` parameters, and the squared distance still to go."""
    block, scale = _scaled(expansion.information, free)
    score = jnp.where(free, expansion.score, 0.0)
    factor = jnp.linalg.cholesky(block)

    def concave() -> tuple[Array, Array]:
        step = scale * cho_solve((factor, True), scale * score)
        return step, score @ step

    def otherwise() -> tuple[Array, Array]:
        return _uphill(Curvature.of(expansion.information, free), score)

    # Eigenvalues cost several times as much, and matter only if some are small or negative.
    return jax.lax.cond(jnp.all(jnp.diag(factor) > _SAFE_PIVOT), concave, otherwise)


def is_concave(information: Array, free: Array) -> Bool[Array, ""]:
    """Whether the function curves downwards in every direction of the `free` parameters."""
    return jnp.all(jnp.diag(jnp.linalg.cholesky(_scaled(information, free)[0])) > 0)


def _uphill(curvature: Curvature, score: Array) -> tuple[Array, Array]:
    step = curvature.inverse() @ score
    distance = score @ step
    # Close to a saddle the Newton step is tiny, so leave along the direction that curves up.
    escape = curvature.directions[:, :1].sum(axis=1)
    escape *= jnp.where(escape @ score < 0, -1.0, 1.0)
    stuck = curvature.is_saddle & (distance < 0.1)
    return jnp.where(stuck, step + 0.5 * escape, step), jnp.where(stuck, 0.1, distance)


def newton(
    expand: Callable[[Array], Expansion],
    start: Array,
    free: Array | None = None,
    *,
    max_iterations: int | Array = 100,
    always_step: bool | Array = False,
    slack: float = 0.0,
    propose: Callable[[Optimum, Array], tuple[Array, Array]] | None = None,
    move: Callable[[Array, Array], Array] = jnp.add,
) -> Optimum:
    """Maximise by Newton's method, shortening any step that does not ascend.

    The objective appears once in the compiled program: a trial point gets a full expansion,
    which the next step reuses whenever the trial is accepted.

    Args:
        expand: The objective's `Expansion` at a point.
        free: Which parameters to move; the others keep their start values.
        max_iterations: Limit on calls of `expand`.
        always_step: Whether to take a step even from a start at the maximum. Without one,
            `Optimum.nearby` cannot show that the start lies on a ridge.
        slack: How far a trial may fall and still be accepted, for an objective whose quadrature
            nodes move between calls.
        propose: Replaces `ascent`. Takes the best point so far and `free`.
        move: Takes a point and a step to the trial point, for steps that bend or are projected.
    """
    free = jnp.ones(start.size, bool) if free is None else free

    def iterate(state: _State) -> _State:
        best = state.best
        point = move(best.point, state.fraction * state.step)
        expansion, is_first = expand(point), best.iterations == 0
        nearby = jnp.where(is_first, expansion.information, best.expansion.information)
        trial = Optimum(point, expansion, best.iterations + 1, nearby)
        accept = is_first | _is_finite(expansion, free) & _ascends(best.expansion, expansion, slack)
        best = jax.tree.map(lambda new, old: jnp.where(accept, new, old), trial, best)
        best = best._replace(iterations=trial.iterations)

        def proposal() -> tuple[Array, Array]:
            return ascent(best.expansion, free) if propose is None else propose(best, free)

        if start.size < _MANY_PARAMETERS:
            step, distance = proposal()
        else:  # A rejected trial would repeat the last proposal, at a cost cubic in the parameters.
            step, distance = jax.lax.cond(accept, proposal, lambda: (state.step, state.distance))
        # Far from the optimum the quadratic model can ask for absurd moves.
        stretch = jnp.max(jnp.abs(step) / (3 + jnp.abs(best.point)), initial=1.0)
        fraction = jnp.where(accept, 1 / stretch, 0.4 * state.fraction)
        stalled = (fraction * stretch < _SMALLEST_FRACTION) | ~_is_finite(best.expansion, free)
        step = jnp.where(accept, step, state.step)
        arrived = (distance < TOLERANCE) & ~(is_first & always_step)
        return _State(best, step, distance, fraction, arrived | stalled)

    def unfinished(state: _State) -> Array:
        return ~state.done & (state.best.iterations < max_iterations)

    whole = jnp.ones((), start.dtype)
    first = _State(Optimum.unseen(start), jnp.zeros_like(start), whole, whole, jnp.array(False))
    return jax.lax.while_loop(unfinished, iterate, first).best


def _ascends(old: Expansion, new: Expansion, slack: float) -> Array:
    # The last steps gain less than the rounding error of a long sum.
    return new.value >= old.value - slack - 1e-12 * (1 + jnp.abs(old.value))


def _is_finite(expansion: Expansion, free: Array) -> Array:
    score = jnp.where(free, expansion.score, 0.0)
    information = jnp.where(free[:, None] & free, expansion.information, 0.0)
    return jnp.isfinite(expansion.value + score.sum() + information.sum())
