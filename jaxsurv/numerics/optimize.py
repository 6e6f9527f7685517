"""One entry point for every optimiser and every way of keeping increments non-negative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.numerics import quasi_newton
from jaxsurv.numerics.derivatives import Expansion, Objective, expand
from jaxsurv.numerics.isotonic import pool_adjacent_violators
from jaxsurv.numerics.newton import Curvature, Optimum, ascent, is_concave, newton
from jaxsurv.numerics.zero_variances import Variances, highest

OPTIMIZERS = ("newton", "gauss-seidel", "bfgs", "lbfgs")
CONSTRAINTS = ("reparametrize", "pava", "barrier")

_BARRIER_WEIGHTS = (1e-1, 1e-4, 1e-7, 1e-10)

# A step may always move a standard deviation this far, so that it can arrive at zero or leave it.
_LEAST_REACH = 0.2


class Problem(NamedTuple):
    """A function to maximise.

    Attributes:
        objective: Takes a vector in which the `increments` are given by their square roots.
        start: In those same coordinates.
        free: Which parameters to move.
        increments: Which parameters are non-negative steps of a sequence. A run of them
            follows the sequence's first value.
        deviations: Which parameters are standard deviations, whose sign does not matter.
            Gauss-Seidel updates them in turn with the others.
        expand: Value, score and information of the objective; see `derivatives.expand`.
        expand_linear: The same in the increments themselves. Only PAVA needs it.
        slack: See `newton`.
        variances: If given, the result is no lower than the maxima with any of these at zero.
    """

    objective: Objective
    start: Float[Array, " parameters"]
    free: Bool[Array, " parameters"]
    increments: Bool[Array, " parameters"]
    deviations: Bool[Array, " parameters"]
    expand: Callable[[Array], Expansion]
    expand_linear: Callable[[Array], Expansion] | None = None
    slack: float = 0.0
    variances: Variances | None = None

    @property
    def roots(self) -> Bool[Array, " parameters"]:
        """Which parameters enter the objective only through their squares."""
        return self.increments | self.deviations


def optimize(
    problem: Problem,
    optimizer: str = "newton",
    constraint: str = "reparametrize",
    max_iterations: int | Array | None = None,
    always_step: bool = True,
) -> Optimum:
    """Maximise `problem` with one of `OPTIMIZERS`, under one of `CONSTRAINTS`.

    Args:
        always_step: See `newton`. Only an optimum that will be assessed needs it.
    """
    usual = 100 if optimizer == "newton" else 1000
    limit = usual if max_iterations is None else max_iterations
    found = None
    if constraint != "reparametrize" or optimizer not in ("newton", "gauss-seidel"):
        solve = {"pava": _with_pava, "barrier": _with_barrier}.get(constraint, _unconstrained)
        point, iterations = solve(problem, optimizer, limit)
        found = Optimum.at(problem.expand, point, problem.free, jnp.asarray(iterations, jnp.int32))
    if problem.variances is None:
        return found or _newton_family(problem, optimizer, limit, always_step=always_step)

    def climb(start: Array, free: Array, to_beat: Array) -> Optimum:
        submodel = problem._replace(start=start, free=free)
        method = "newton" if found else optimizer
        is_assessed = always_step & jnp.isneginf(to_beat)
        return _newton_family(submodel, method, limit, always_step=is_assessed, to_beat=to_beat)

    start, free, roots = problem.start, problem.free, problem.roots
    return highest(climb, start, free, roots, problem.variances, limit, found)


def _newton_family(
    problem: Problem,
    optimizer: str,
    limit: int | Array,
    pava: bool = False,
    always_step: bool | Array = False,
    to_beat: Array | None = None,
) -> Optimum:
    roots = problem.deviations if pava else problem.roots

    def propose(best: Optimum, free: Array) -> tuple[Array, Array]:
        best = best._replace(expansion=damped(best, roots, problem.deviations))
        at_zero = problem.increments & (best.point <= 0)
        if pava:  # Hold an increment at zero while the score or the step pushes it below.
            free &= ~(at_zero & (best.expansion.score <= 0))
        step, distance = ascent(best.expansion, free)
        if to_beat is not None:  # Give up if twice the expected gain would not be enough.
            value, _, information = best.expansion
            is_lost = (value + distance < to_beat) & is_concave(information, free)
            distance = jnp.where(is_lost, 0.0, distance)
        if optimizer == "gauss-seidel":
            free &= problem.deviations == (best.iterations % 2 == 0)
            step, _ = ascent(best.expansion, free)
        if pava:
            step, _ = ascent(best.expansion, free & ~(at_zero & (step < 0)))
        return _within_reach(best.point, step, problem.deviations), distance

    def move(point: Array, step: Array) -> Array:
        point = along_squares(point, step, roots & ~(problem.deviations & (point * step > 0)))
        if not pava:
            return point
        ordered = problem.increments & problem.free
        pooled = pool_adjacent_violators(jnp.cumsum(point), ordered)
        projected = jnp.diff(pooled, prepend=0.0)
        in_sequence = ordered | jnp.roll(ordered, -1)
        projected = jnp.where(ordered & (projected < 1e-10), 0.0, projected)
        return jnp.where(in_sequence, projected, point)

    return newton(
        problem.expand,
        problem.start,
        problem.free,
        max_iterations=limit,
        always_step=always_step,
        slack=problem.slack,
        propose=propose,
        move=move,
    )


def damped(best: Optimum, roots: Array, deviations: Array | bool = False) -> Expansion:
    """Curvature for a growing root as if in its square, and for a shrinking one as if in its log.

    In those coordinates the objective is close to concave, which halves the iterations. The
    added term vanishes at a maximum, on a boundary too, so convergence stays quadratic.

    Args:
        deviations: Roots that are standard deviations. With the usual damping they would creep up,
            or leap past zero, so they get half as much while growing and twice as much otherwise.
    """
    value, score, information = best.expansion
    outward = score * best.point
    strength = jnp.where(outward > 0, outward, -outward * jnp.minimum(1.0, -outward))
    strength *= jnp.where(deviations, jnp.where(outward > 0, 0.5, 2.0), 1.0)
    extra = jnp.where(roots, strength / jnp.maximum(best.point**2, 1e-200), 0.0)
    return Expansion(value, score, information + jnp.diag(extra))


def _within_reach(point: Array, step: Array, deviations: Array) -> Array:
    """Shorten a step that moves a standard deviation far: the objective is no quadratic in one."""
    reach = jnp.maximum(jnp.abs(point) / 2, _LEAST_REACH)
    return step / jnp.max(deviations * jnp.abs(step) / reach, initial=1.0)


def along_squares(point: Array, step: Array, roots: Array) -> Array:
    """Take a root's step in its square, unless the step heads for zero."""
    square = point**2 + 2 * point * step
    is_curved = roots & (square > 0.4 * point**2)
    return jnp.where(is_curved, jnp.sign(point) * jnp.sqrt(square), point + step)


def _unconstrained(problem: Problem, optimizer: str, limit: int | Array) -> tuple[Array, Array]:
    if optimizer in ("newton", "gauss-seidel"):
        optimum = _newton_family(problem, optimizer, limit)
        return optimum.point, optimum.iterations

    # Measuring moves in standard errors at the start frees the gradient tolerance from units.
    curvature = Curvature.of(problem.expand(problem.start).information, problem.free)
    axes = curvature.directions * jax.lax.rsqrt(jnp.maximum(jnp.abs(curvature.eigenvalues), 1e-2))

    def loss(move: Array) -> Array:
        value = problem.objective(problem.start + axes @ move)
        return jnp.where(jnp.isfinite(value), -value, jnp.inf)

    minimize = quasi_newton.bfgs if optimizer == "bfgs" else quasi_newton.lbfgs
    move, iterations = minimize(loss, jnp.zeros_like(problem.start), limit)
    return problem.start + axes @ move, iterations


def _with_barrier(problem: Problem, optimizer: str, limit: int | Array) -> tuple[Array, Array]:
    bounded = problem.increments & problem.free

    def solve(start: Array, weight: Array) -> tuple[Array, Array]:
        def barrier(point: Array) -> Array:
            return weight * jnp.log(jnp.where(bounded, point**2, 1.0)).sum()

        def expand_both(point: Array) -> Expansion:
            return jax.tree.map(jnp.add, problem.expand(point), expand(barrier, point))

        stage = problem._replace(
            objective=lambda point: problem.objective(point) + barrier(point),
            start=start,
            expand=expand_both,
        )
        return _unconstrained(stage, optimizer, limit)

    point, iterations = jax.lax.scan(solve, problem.start, jnp.array(_BARRIER_WEIGHTS))
    return point, iterations.sum()


def _with_pava(problem: Problem, optimizer: str, limit: int | Array) -> tuple[Array, Array]:
    assert problem.expand_linear is not None
    start = jnp.where(problem.increments, problem.start**2, problem.start)
    linear = problem._replace(expand=problem.expand_linear, start=start)
    point, _, iterations, _ = _newton_family(linear, optimizer, limit, pava=True)
    return jnp.where(problem.increments, jnp.sqrt(jnp.abs(point)), point), iterations
