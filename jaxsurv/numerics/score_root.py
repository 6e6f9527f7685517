"""Solve estimating equations that are nearly, but not quite, the gradient of a function.

There is no value to search along, and each evaluation is costly. So the Jacobian comes from
differences of the exact score far from the root and from Broyden's update near it, and a trust
radius shrinks whenever a step overshoots. The score appears once in the compiled program.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.newton import Curvature, Optimum, ascent
from jaxsurv.numerics.optimize import damped

Score = Callable[[Array, Any, Array], tuple[Array, Any]]
"""Takes a point, the state left by a point nearby, and whether the call only serves to measure the
final curvature. Returns the score and the new state."""

Exact = Callable[[Array, Any], tuple[Array, Any]]
"""The costly score for which a `Score` stands in. It takes a point and the state left there."""

FARTHEST = 30.0

_FORWARD_STEP, _CENTRAL_STEP = 1e-5, 1e-4
_WIDEST_RADIUS = 0.7
_NEAR_ZERO = 0.01

# Keeps rounding error from driving steps along directions in which the score is flat.
_RIDGE = 1e-6


class Root(NamedTuple):
    """Where the search stopped.

    Attributes:
        state: What the score left at `point`.
        measured: For the leading coordinates, the score and minus its Jacobian there, from the
            calls that measure the final curvature.
        drift: What the exact score's function has gained on its stand-in's since the last call.
    """

    point: Float[Array, " coordinates"]
    state: Any
    measured: Expansion
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    drift: Float[Array, ""]


class _Search(NamedTuple):
    """`gap` is the exact score less its stand-in, at the point `checked`.

    `gap_error` is the longest squared step, in standard errors, that a change of the gap caused.
    """

    point: Array
    state: Any
    last_point: Array
    last_score: Array
    jacobian: Array
    scores: Array
    distance: Array
    radius: Array
    refresh: Array
    stage: Array
    iterations: Array
    checked: Array
    gap: Array
    gap_error: Array
    restarted: Array


_SEARCHING, _MEASURING, _CHECKING, _DONE = range(4)


def find_root(
    score: Score,
    start: Array,
    state: Any,
    roots: np.ndarray,
    tolerance: Array,
    limit: Array,
    exact: Exact | None = None,
    is_below_zero: Callable[[Any], Array] = lambda _: jnp.array(False),
) -> Root:
    """Climb to a root of `score`. The first call is at zero, and only prepares the state.

    Args:
        roots: For each leading coordinate, whether zero is a bound that it reaches as a stationary
            point. Any further coordinates t have scores g - t, where g hardly depends on t.
        tolerance: On the distance to the root, in standard errors.
        exact: If given, the root is this score's. It is called at the stand-in's root, and the gap
            between the two is added to the stand-in. The gap changes slowly, so the error left is
            below its size times the next move. It is called again while that exceeds `tolerance`.
        is_below_zero: Whether the state at a root shows it to be a lower maximum than the point
            zero. The search then begins once more, from close to zero.
    """
    size, leading = start.size, roots.size
    axes = np.eye(leading, size)
    offsets = np.concatenate([np.zeros((1, size)), axes, -axes])

    def iterate(search: _Search) -> _Search:
        measuring = search.stage == _MEASURING
        step = jnp.where(measuring, _CENTRAL_STEP, _FORWARD_STEP)

        def probe(k: Array, found: tuple[Array, Any]) -> tuple[Array, Any]:
            scores, state = found
            point = jnp.where(k < 0, 0.0, search.point + step * jnp.asarray(offsets)[k])
            value, new = score(point, state, measuring & (k > 0))
            keep = (k <= 0) & jnp.isfinite(value).all()
            state = jax.tree.map(lambda a, b: jnp.where(keep, a, b), new, state)
            return scores.at[k].set(value + search.gap), state

        first = jnp.where(search.iterations == 0, -1, 0)
        count = 1 + leading * jnp.where(measuring, 2, search.refresh)
        scores, state = jax.lax.fori_loop(first, count, probe, (search.scores, search.state))
        moved = _advance(search._replace(scores=scores), roots, tolerance, limit)
        if exact is not None:
            stage = jnp.where(_needs_check(moved, tolerance), _CHECKING, moved.stage)
            moved = moved._replace(stage=stage)
        stopped = search._replace(scores=scores, stage=jnp.int32(_DONE))
        again = is_below_zero(state) & ~search.restarted & (search.distance < tolerance**2)
        stopped = _choose(again, restart._replace(iterations=search.iterations), stopped)
        return _choose(measuring, stopped, moved)._replace(state=state)

    def climb(search: _Search) -> _Search:
        search = jax.lax.while_loop(lambda search: search.stage < _CHECKING, iterate, search)
        if exact is None:
            return search
        # Outside the inner loop, because `vmap` takes both branches.
        return jax.lax.cond(search.stage == _CHECKING, check, lambda search: search, search)

    def check(search: _Search) -> _Search:
        assert exact is not None
        point = search.last_point
        value, state = exact(point, search.state)
        search = search._replace(
            point=point,
            scores=search.scores.at[0].set(value),
            distance=jnp.array(jnp.inf),
            refresh=jnp.array(False),
            checked=point,
            gap=search.gap + value - search.scores[0],
        )
        search = _advance(search, roots, tolerance, limit)
        return search._replace(
            state=state, gap_error=jnp.clip(search.distance, search.gap_error, 1.0)
        )

    search = _Search(
        *(start, state, start, jnp.zeros(size), jnp.eye(size), jnp.zeros(offsets.shape)),
        *(jnp.array(jnp.inf), jnp.array(_WIDEST_RADIUS), jnp.array(True)),
        *(jnp.int32(_SEARCHING), jnp.int32(0)),
        checked=jnp.full(size, jnp.inf),
        gap=jnp.zeros(size),
        gap_error=jnp.zeros(()),
        restarted=jnp.array(False),
    )
    low = start * np.append(np.where(roots, _NEAR_ZERO, 1.0), np.ones(size - leading))
    restart = search._replace(point=low, last_point=low, restarted=jnp.array(True))
    if exact is None:
        search = climb(search)
    else:
        search = jax.lax.while_loop(lambda search: search.stage != _DONE, climb, search)
    above, below = search.scores[1:, :leading].reshape(2, leading, leading)
    information = (below - above) / (2 * _CENTRAL_STEP)
    middle = (above + below).sum(axis=0) / (2 * max(leading, 1))
    measured = Expansion(jnp.zeros(()), middle, (information + information.T) / 2)
    converged = (search.distance < tolerance**2) & jnp.isfinite(search.scores).all()
    move = jnp.nan_to_num(search.point - search.checked, neginf=0.0)
    drift = search.gap[:leading] @ move[:leading]
    return Root(search.point, search.state, measured, converged, search.iterations, drift)


def _choose(condition: Array, yes: _Search, no: _Search) -> _Search:
    """One search or the other, without its state."""
    pair = yes._replace(state=None), no._replace(state=None)
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), *pair)


def _needs_check(search: _Search, tolerance: Array) -> Array:
    """Whether a root has been found, but far from the last point where the exact score is known."""
    move = search.last_point - search.checked
    # Along a flat direction, a move that is short in standard errors can still change the gap.
    length = jnp.maximum(jnp.abs(move @ search.jacobian @ move), move @ move)
    is_near = length * jnp.maximum(search.gap_error, length) < tolerance**2
    return (search.distance < tolerance**2) & ~is_near


def _advance(search: _Search, roots: np.ndarray, tolerance: Array, limit: Array) -> _Search:
    """Take a step, given the scores at and around the current point."""
    point, score, leading = search.point, search.scores[0], roots.size
    move, change = point - search.last_point, search.last_score - score
    secant = jnp.outer(change - search.jacobian @ move, move) / jnp.maximum(move @ move, 1e-300)
    differences = (score - search.scores[1 : 1 + leading]).T / _FORWARD_STEP
    fresh = search.jacobian.at[:, :leading].set(differences)
    jacobian = jnp.where(search.refresh, fresh, search.jacobian + secant)
    step, distance = _newton_step(point, score, jacobian, roots)

    def length(step: Array) -> Array:
        return jnp.max(jnp.abs(step[:leading]) / (1 + jnp.abs(point[:leading])), initial=1e-300)

    # The trapezoid rule says whether the last step went uphill.
    overshot = ((search.last_score + score) @ move < 0) & (distance > 1e-4)
    radius = jnp.where(overshot, length(move) / 2, jnp.minimum(2 * search.radius, _WIDEST_RADIUS))
    is_root = np.append(roots, np.zeros(point.size - leading, bool))
    ahead = point + step * jnp.minimum(1.0, radius / length(step))
    # Beyond zero lies a mirror image, so a long leap over it could cycle for ever.
    ahead = jnp.where(is_root & (ahead * point < -(point**2) / 2), -point / 2, ahead)
    # Broyden's update can show a saddle that is not there. Measure again before leaping from it.
    ahead = jnp.where(~search.refresh & (distance > 10 * search.distance), point, ahead)

    found = distance < tolerance**2
    vanishes = is_root & (ahead**2 * jnp.abs(jnp.diag(jacobian)) < 1e-7) & (jnp.abs(ahead) < 1e-2)
    advanced = search._replace(
        point=jnp.where(found & vanishes, 0.0, ahead),
        last_point=point,
        last_score=score,
        jacobian=jacobian,
        distance=distance,
        radius=radius,
        refresh=distance > 0.5 * search.distance,
    )
    retreated = search._replace(point=point - move / 2, refresh=jnp.array(True))
    finite = jnp.isfinite(distance + jacobian.sum())
    search = _choose(finite, advanced, retreated)
    lost = (~finite & (search.iterations == 0)) | (jnp.abs(point[:leading]) > FARTHEST).any()
    lost |= ~jnp.isfinite(search.gap).all()
    ends = (found & finite) | lost | (search.iterations + 1 >= limit)
    stage = jnp.where(ends, _MEASURING, _SEARCHING).astype(jnp.int32)
    return search._replace(stage=stage, iterations=search.iterations + 1)


def _newton_step(
    point: Array, score: Array, jacobian: Array, roots: np.ndarray
) -> tuple[Array, Array]:
    """An uphill step, and the squared distance to the root. `jacobian` has its sign reversed."""
    n = roots.size
    leading, matrix, follow = score[:n], jacobian[:n, :n], jnp.zeros((0, n + 1))
    if point.size > n:  # Eliminate the further coordinates.
        follow = jnp.linalg.solve(jacobian[n:, n:], jnp.column_stack([jacobian[n:, :n], score[n:]]))
        leading -= jacobian[:n, n:] @ follow[:, n]
        matrix -= jacobian[:n, n:] @ follow[:, :n]
    step, distance = jnp.zeros(0), jnp.zeros(())
    if n:
        symmetric, free = (matrix + matrix.T) / 2, jnp.ones(n, bool)
        expansion = Expansion(distance, leading, symmetric + _RIDGE * np.eye(n))
        expansion = damped(
            Optimum(point[:n], expansion, jnp.int32(0)), roots & (leading * point[:n] < 0)
        )
        step, distance = ascent(expansion, free)
        # Near the root, allow for the part of the Jacobian that no function's Hessian could have.
        skew = Curvature.of(expansion.information, free).inverse() @ (matrix - symmetric)
        correction = skew @ (skew @ step - step)
        step += jnp.where((distance < 0.1) & (jnp.abs(skew).sum() < 1), correction, 0.0)
    rest = follow[:, n] - follow[:, :n] @ step
    return jnp.append(step, rest), distance + score[n:] @ score[n:]
