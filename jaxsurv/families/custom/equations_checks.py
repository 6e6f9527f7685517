"""Whether the sandwich of a user's equations has the right influences and the right Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.core.design import Design, Grouping
from jaxsurv.core.errors import listing
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.runtime import compiled
from jaxsurv.families.custom.equations_estimator import EquationsEstimator, Values
from jaxsurv.families.custom.independence import are_independent, rearranged
from jaxsurv.numerics.root import Inverse
from jaxsurv.numerics.sandwich import jacobian

# As shares of a typical influence, and of a move of `_STEP` standard errors.
_INFLUENCE_TOLERANCE, _SLOPE_TOLERANCE, _STEP = 0.05, 0.2, 0.2


def has_true_influence(
    estimator: EquationsEstimator, estimate: Estimate, design: Design, units: Grouping | None
) -> bool:
    """Whether what the sandwich takes for a row's part in the total is what the row does to it.

    If a copy of row j takes the place of row i, the total moves by about j's influence less i's.
    The opposite exchange errs on the other side, so the two bracket the truth.
    """
    if not estimator.takes_weights and are_independent(estimator, estimate, design, units):
        return True
    rows = np.arange(design.mask.size)
    count = min(rows.size // 2, np.clip(2**21 // rows.size, 8, 64))
    first, second = np.random.default_rng(0).permutation(rows)[: 2 * count].reshape(2, -1)
    exchanges = zip([0, *first, *second], [0, *second, *first], strict=True)
    # Sorting keeps the rows in their order, on which a running sum may rely.
    sources = np.stack([np.sort(np.where(rows == i, j, rows)) for i, j in exchanges])
    totals = rearranged(estimator, estimate.values, design, sources, True)
    influence, inverse, _ = _linearised(estimator, design, estimate.values, estimate.covariance)
    forward, backward = ((totals[1:] - totals[0]) @ inverse.T).reshape(2, count, -1)
    claimed = (influence[second] - influence[first]) @ inverse.T
    excess = claimed - np.clip(
        claimed, np.minimum(forward, -backward), np.maximum(forward, -backward)
    )
    is_finite = np.isfinite(excess).all(axis=1)
    typical = 2 * np.mean((influence @ inverse.T) ** 2, axis=0)
    allowed = is_finite.sum() * _INFLUENCE_TOLERANCE**2 * typical
    return bool(np.all(np.sum(excess[is_finite] ** 2, axis=0) <= allowed + 1e-25))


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
