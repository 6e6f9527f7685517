"""Compare a maximum with the maxima at which some of the variances are zero.

Large clusters that hardly differ give the likelihood a peak at a variance of zero, and small ones
may give it another further out. A climb finds only one of them. So each submodel with variances
at zero gets a climb of its own, which gives up once it clearly cannot win: nearly always after
one pass. If it does win, the full model climbs on from there.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv.numerics.newton import Optimum, ascent

Climb = Callable[[Array, Array, Array], Optimum]
"""Takes a start, the parameters to move, and a value to beat: minus infinity if there is none."""

# A submodel this far below the best log-likelihood rules out the submodels within it too.
_FAR_BELOW = 20.0
_ROUNDING = 1e-8
_ZERO = 1e-4


class Variances(NamedTuple):
    """How to take each variance out of a model.

    Attributes:
        members: The parameters that belong to each.
        vanishing: The values at which those make it vanish.
    """

    members: Bool[np.ndarray, "variances parameters"]
    vanishing: Float[Array, " parameters"] | float = 0.0


class _Search(NamedTuple):
    """`is_stationary` is false while `best` has yet to be climbed from with every parameter."""

    best: Optimum
    is_stationary: Bool[Array, ""]
    untried: Bool[Array, " submodels"]


def highest(
    climb: Climb,
    start: Array,
    free: Array,
    roots: Array,
    variances: Variances,
    limit: int | Array,
    found: Optimum | None = None,
) -> Optimum:
    """The maximum from `start`, or a higher one from a submodel. `climb` has one call site.

    Its `iterations` are those of the climbs that led to it.

    Args:
        roots: Which parameters enter only through their squares.
        limit: A first climb that takes this many passes was cut short, and ends the search.
        found: The maximum from `start`, if another method has found it.
    """
    count = len(variances.members)
    subsets = [set(s) for size in range(count) for s in combinations(range(count), size + 1)]
    held_in = np.array([variances.members[sorted(s)].any(axis=0) for s in subsets])
    is_within = np.array([[inner > outer for inner in subsets] for outer in subsets])

    def visit(search: _Search) -> _Search:
        best, is_submodel, which = search.best, search.is_stationary, jnp.argmax(search.untried)
        held = jnp.asarray(held_in)[which] & is_submodel
        near = _without(best, held, free, roots, variances, start)
        to_beat = jnp.where(is_submodel, best.expansion.value, -jnp.inf)
        new = climb(jnp.where(is_submodel, near, best.point), free & ~held, to_beat)

        wins = ~is_submodel | (new.expansion.value > to_beat + _ROUNDING)
        cut_short = (best.iterations == 0) & (new.iterations >= limit)
        new = new._replace(iterations=best.iterations + new.iterations)
        best = jax.tree.map(lambda a, b: jnp.where(wins, a, b), new, best)
        reach = new.expansion.value + ascent(new.expansion, free & ~held)[1]
        settled = jnp.arange(len(subsets)) == which
        settled |= jnp.asarray(is_within)[which] & (reach < to_beat - _FAR_BELOW)
        untried = search.untried & ~(settled & is_submodel) & ~lies_in(best) & ~cut_short
        return _Search(best, ~(wins & is_submodel), untried)

    def lies_in(best: Optimum) -> Bool[Array, " submodels"]:
        is_zero = jnp.abs(best.point - variances.vanishing) < _ZERO
        return (is_zero | ~held_in).all(axis=1)

    untried = (free | ~held_in).all(axis=1)
    if found is not None:
        untried &= ~lies_in(found) & (found.iterations < limit)
    first = _Search(found or Optimum.unseen(start), jnp.array(found is not None), untried)
    return jax.lax.while_loop(lambda s: ~s.is_stationary | s.untried.any(), visit, first).best


def _without(
    best: Optimum, held: Array, free: Array, roots: Array, variances: Variances, start: Array
) -> Array:
    """A guess at the submodel's maximum: the other parameters follow the variances to zero."""
    point, information = best.point, best.expansion.information
    # They are linear in a small variance, which the tangent takes to zero in half its root, and
    # nearly linear in the root of a large one.
    share = (1 + point**2 / (1 + point**2)) / 2
    move = jnp.where(roots, -point * share, jnp.clip(variances.vanishing - point, -1.0, 1.0))
    gradient = -jnp.where(held, information * move, 0.0).sum(axis=1)
    is_zero = roots & (jnp.abs(point) < _ZERO)
    step = ascent(best.expansion._replace(score=gradient), free & ~held & ~is_zero)[0]
    step /= jnp.max(jnp.abs(step) / (3 + jnp.abs(point)), initial=1.0)
    squares = jnp.maximum(point**2 + 2 * point * step, point**2 / 4)
    point = jnp.where(roots, jnp.sign(point) * jnp.sqrt(squares), point + step)
    # Zero is stationary for a root, so one that is there must leave it to show where it belongs.
    point = jnp.where(is_zero, jnp.where(variances.members.any(axis=0), start, start / 20), point)
    return jnp.where(held, variances.vanishing, point)
