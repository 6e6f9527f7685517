"""Restricted maximum likelihood, as an adjusted profile likelihood (Cox and Reid 1987).

The variances maximise l - log det(I / 2 pi) / 2, with every other parameter at its maximum for
those variances. I is the information on the coefficients and on the level of each baseline. In a
linear mixed model this is the usual restricted likelihood.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.components.location_scale import LocationScale
from jaxsurv.estimation.likelihood import Likelihood
from jaxsurv.families.frailty.solution import FrailtySolution, moved
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.implicit import implicit_root
from jaxsurv.numerics.newton import Curvature
from jaxsurv.numerics.optimize import optimize

_STEP = 1e-4
_LEAST_START = 0.1
_SLACK = 1e-7


def restricted(
    plain: Likelihood, solution: FrailtySolution, maximum: Array, profiled_out: bool = True
) -> Likelihood:
    """The function whose stationary point is the REML estimate, started from the ML `maximum`.

    For a search, the adjustment's derivatives are central differences along the profile. They
    need only the information, where autodiff needs a program for the fourth derivative.

    Args:
        profiled_out: If false, the value also falls as the likelihood does when the other
            parameters leave their maximum, which gives them profile intervals too.
    """
    fixed = _fixed_directions(replace(solution, point=maximum))
    variances = _variance_positions(solution)
    profiled = plain.free.at[variances].set(False)
    spare = jnp.pad(~plain.free[: solution.splits[0]], (0, fixed.shape[1] - solution.splits[0]))
    constant = (~spare).sum() * np.log(2 * np.pi) / 2 - jnp.log(solution.units()).sum()
    count = variances.size
    steps = jnp.vstack([np.zeros((2, count)), _STEP * np.eye(count), -_STEP * np.eye(count)])

    def of_fixed(information: Array) -> Array:
        return fixed.T @ information @ fixed + jnp.diag(spare)

    def expand(point: Array) -> Expansion:
        def visit(state: tuple, step: Array) -> tuple[tuple, tuple]:
            """The first visit is to `point`; the others use its expansion to find the profile."""
            at_point, is_first = state
            inverse = Curvature.of(at_point.information, profiled).inverse()
            correction = inverse @ at_point.score
            # The other parameters follow a variance more nearly than they follow its root.
            root = point[variances] * plain.roots[variances]
            followed = step + step**2 * root / (2 * root**2 + 1e-12)
            target = point + correction - inverse @ at_point.information[:, variances] @ followed
            here = plain.expand(target.at[variances].add(step))
            at_point = jax.tree.map(lambda a, b: jnp.where(is_first, a, b), here, at_point)
            root_information = jnp.linalg.cholesky(of_fixed(here.information))
            adjustment = -jnp.log(jnp.diag(root_information)).sum()
            return (at_point, False), (here.value, adjustment)

        unseen = Expansion(jnp.zeros(()), jnp.zeros_like(point), jnp.eye(point.size))
        (at_point, _), (values, adjustments) = jax.lax.scan(visit, (unseen, True), steps)
        # A quadratic guess at the profile could be too high, and then no step would improve on it.
        value = jnp.fmax(values[0], values[1]) if profiled_out else at_point.value
        _, centre, above, below = jnp.split(adjustments, [1, 2, 2 + count])
        curvature = (above + below - 2 * centre) / _STEP**2
        return Expansion(
            value + centre[0] + constant,
            at_point.score.at[variances].add((above - below) / (2 * _STEP)),
            at_point.information.at[variances, variances].add(-curvature),
        )

    def profiled_maximum(start: Array) -> Array:
        held = replace(plain, point=start, free=profiled, variances=None)
        return held.assess(optimize(held.problem(), always_step=False)).point

    def definition(point: Array) -> Array:
        best = implicit_root(lambda at: plain.expand(at).score, point, profiled, profiled_maximum)
        value, _, information = plain.expand(best)
        adjustment = -jnp.linalg.slogdet(of_fixed(information))[1] / 2
        return jnp.array([(value if profiled_out else plain.loglik(point)) + adjustment + constant])

    # Zero is a stationary point of a standard deviation, whether or not it is the maximum.
    start = jnp.where(plain.deviations & (jnp.abs(maximum) < 1e-3), _LEAST_START, maximum)
    return replace(
        plain, point=start, contributions=definition, quicker=expand, slack=max(plain.slack, _SLACK)
    )


def _fixed_directions(solution: FrailtySolution) -> Float[Array, "parameters fixed"]:
    """The moves of a point that change one coefficient, or the level of one baseline."""
    (terms, first), baseline = solution.splits, solution.parameters(solution.point).baseline
    coefficients = jnp.eye(solution.point.size, terms)
    levels = jnp.zeros(solution.causes * solution.strata)
    if moved(baseline, levels, solution.accelerated) is None:
        return coefficients

    def vector(amounts: Array) -> Array:
        return (moved(baseline, amounts, solution.accelerated) or baseline).vector()

    return jnp.hstack([coefficients, jnp.pad(jax.jacfwd(vector)(levels), ((first, 0), (0, 0)))])


def _variance_positions(solution: FrailtySolution) -> np.ndarray:
    """The frailties' parameters and, on log time, the scale of the error: a variance like them."""
    terms, first = solution.splits
    positions = np.arange(terms, first)
    member = solution.member
    if solution.accelerated and isinstance(member, LocationScale):
        is_scale = np.tile([label.term == "scale" for label in member.labels()], solution.strata)
        positions = np.append(positions, first + np.flatnonzero(is_scale))
    return positions
