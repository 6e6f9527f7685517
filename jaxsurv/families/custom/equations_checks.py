"""Whether the sandwich of a user's equations has the right influences and the right Jacobian."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.core.design import Design, Grouping
from jaxsurv.core.errors import listing
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.runtime import compiled
from jaxsurv.families.custom.equations_estimator import (
    NEGLIGIBLE_WEIGHT,
    EquationsEstimator,
    Values,
)
from jaxsurv.families.custom.independence import are_independent, rearranged
from jaxsurv.numerics.root import Inverse
from jaxsurv.numerics.sandwich import jacobian

# As shares of a typical influence. The second is wide, since a copy of an event is a tie for
# Efron's rule; it need only catch weights that are applied twice.
_TERMS_TOLERANCE, _WEIGHTS_TOLERANCE = 0.05, 0.35

# As a share of a move of `_STEP` standard errors.
_SLOPE_TOLERANCE, _STEP = 0.2, 0.2


def has_true_influence(
    estimator: EquationsEstimator, estimate: Estimate, design: Design, units: Grouping | None
) -> bool:
    """Whether what the sandwich takes for a unit's part in the total is what it does to it."""
    if not estimator.takes_weights and are_independent(estimator, estimate, design, units):
        return True
    influence, inverse, _ = _linearised(estimator, design, estimate.values, estimate.covariance)

    def totals(design: Design, sources: np.ndarray) -> np.ndarray:
        return rearranged(estimator, estimate.values, design, sources, True) @ inverse.T

    influence = influence @ inverse.T
    if not estimator.takes_weights:
        return _exchanges_agree(totals, design, influence, _TERMS_TOLERANCE)
    return _ignores_weightless(totals, design, units, influence) and _exchanges_agree(
        totals, design, influence, _WEIGHTS_TOLERANCE
    )


def _exchanges_agree(
    totals: Callable, design: Design, influence: Float[np.ndarray, "rows free"], tolerance: float
) -> bool:
    """If a copy of row j replaces row i, the total moves by about j's influence less i's.

    The opposite exchange errs on the other side, so the two bracket the truth.
    """
    rows = np.arange(len(influence))
    count = min(rows.size // 2, np.clip(2**21 // rows.size, 8, 64))
    first, second = np.random.default_rng(0).permutation(rows)[: 2 * count].reshape(2, -1)
    exchanges = zip([0, *first, *second], [0, *second, *first], strict=True)
    # Sorting keeps the rows in their order, on which a running sum may rely.
    found = totals(design, np.stack([np.sort(np.where(rows == i, j, rows)) for i, j in exchanges]))
    ends = np.sort((found[1:] - found[0]).reshape(2, count, -1) * [[[1]], [[-1]]], axis=0)
    claimed = influence[second] - influence[first]
    excess = (claimed - claimed.clip(*ends))[np.isfinite(ends).all(axis=(0, 2))]
    allowed = 2 * len(excess) * tolerance**2 * np.mean(influence**2, axis=0)
    return bool(np.all(np.sum(excess**2, axis=0) <= allowed + 1e-25))


def _ignores_weightless(
    totals: Callable, design: Design, units: Grouping | None, influence: np.ndarray
) -> bool:
    """Whether the data of units with no weight can change, and leave the total as it is."""
    rows = np.arange(len(influence))
    code = rows if units is None else np.asarray(units.code)
    gone = (np.random.default_rng(0).permutation(code.max() + 1) % 3 > 0)[code]
    sources = np.stack([rows, rows - (gone & np.append(False, gone[:-1]))])
    for nothing in (0.0, NEGLIGIBLE_WEIGHT):  # Zeros may empty a risk set.
        weight: Any = np.where(gone, nothing, 1.0 if design.weight is None else design.weight)
        before, after = totals(replace(design, weight=weight), sources)
        if np.isfinite([before, after]).all():
            allowed = 1e-6 * np.linalg.norm(influence, axis=0) + 1e-12
            return bool(np.all(np.abs(after - before) <= allowed))
    return True


def roughness(
    estimator: EquationsEstimator, estimate: Estimate, design: Design, names: list[str]
) -> list[str]:
    """A note if the equations move otherwise than autodiff says, as an indicator makes them."""
    *_, missed = _linearised(estimator, design, estimate.values, estimate.covariance)
    error = np.sqrt(np.diag(estimate.covariance))[estimate.used]
    is_random = error > 1e-10 * np.abs(estimate.values[estimate.used])
    rough = (np.abs(missed) > _SLOPE_TOLERANCE * _STEP * error)[:, is_random].any(axis=1)
    if not rough.any():
        return []
    return [
        f"The equations are not smooth in {listing(np.array(names)[estimate.used][rough])} near "
        "the root, so the standard errors are unreliable. Autodiff cannot see a jump, such as a "
        "comparison with a parameter; smooth it."
    ]


@compiled
def _linearised(
    estimator: EquationsEstimator, design: Design, values: Values, covariance: Array
) -> tuple[Float[Array, "rows free"], Float[Array, "free free"], Float[Array, "free free"]]:
    """The influences, the inverse Jacobian, and what that misses of a step in each parameter."""
    moving = np.flatnonzero(estimator.free)

    def total(shift: Array) -> Array:
        return estimator.total(design, values.at[moving].add(shift))

    inverse = Inverse.of(jacobian(total, jnp.zeros(moving.size), design.mask.size)).matrix
    # The others follow each parameter as their estimates would, which keeps the step likely.
    block = covariance[np.ix_(moving, moving)]
    steps = _STEP * block / jnp.sqrt(jnp.diag(block))[:, None]
    ahead, behind = jnp.split(jax.lax.map(total, jnp.vstack([steps, -steps])), 2)
    return estimator.influence(design, values), inverse, (ahead - behind) / 2 @ inverse.T - steps
