"""Whether each value of a user's bare function belongs to its own row or cluster alone.

A sandwich and a bootstrap both suppose so. The terms of a partial likelihood do not: each reads its
whole risk set. So the data of half the units are changed, and the other half's values are watched.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Int

from jaxsurv.core.design import Design, Grouping
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.runtime import compiled
from jaxsurv.data.arrays import has_rows
from jaxsurv.families.custom.bare_estimator import PytreeEstimator

_TRIALS = 8


def dependence(
    estimator: PytreeEstimator,
    estimate: Estimate,
    design: Design,
    units: Grouping | None,
    supposer: str,
) -> list[str]:
    """A note if some value depends on the data of other `units`, which by default are the rows.

    Args:
        supposer: What relies on their independence, such as "The robust covariance".
    """
    if are_independent(estimator, estimate, design, units):
        return []
    unit = "rows" if units is None or units.code.max() + 1 == design.mask.size else "clusters"
    return [
        f"A row's log-likelihood depends on the data of other {unit}, as in a partial likelihood. "
        f"{supposer} takes the {unit} to be independent, so its standard errors are wrong. Give "
        "cluster= groups that share nothing, or use the model-based errors; js.cox has a valid "
        "sandwich for a partial likelihood."
    ]


def are_independent(
    estimator: PytreeEstimator, estimate: Estimate, design: Design, units: Grouping | None
) -> bool:
    """Whether each row's terms read the data of its own unit alone."""
    rows = np.arange(design.mask.size)
    code = rows if units is None else np.asarray(units.code)
    rng, sources, watched = np.random.default_rng(0), [], []
    for _ in range(_TRIALS):
        changed = (rng.permutation(code.max() + 1) % 2 == 0)[code]
        # Drawn from the changed half, so that every value is possible and no row joins a watched
        # cluster.
        sources.append(np.where(changed, rng.choice(rows[changed], rows.size), rows))
        watched.append(~changed)
    plain, *others = rearranged(estimator, estimate.values, design, np.stack([rows, *sources]))
    same = np.isclose(others, plain, rtol=1e-9, atol=1e-10, equal_nan=True)
    return bool(same[np.array(watched)].all())


@compiled
def rearranged(
    estimator: PytreeEstimator,
    vector: Array,
    design: Design,
    sources: Int[Array, "trials rows"],
    summed: bool = False,
) -> Array:
    """The rows' terms, or their sums, when each row takes the data of its source."""
    # Every array but the parameters is then a constant, including any from outside `data`.
    traced = jax.make_jaxpr(lambda v: estimator.terms(design, v))(vector)

    def taken(array: Any, source: Array) -> Any:
        if np.shape(array) == source.shape * 2:  # Such as who is in whose risk set.
            array = jnp.asarray(array)[:, source]
        return jnp.asarray(array)[source] if has_rows(array, source.size) else array

    def values(source: Array) -> Array:
        arrays = [taken(array, source) for array in traced.consts]
        terms = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, arrays))(vector)[0]
        return terms.sum(axis=0) if summed else terms

    return jax.lax.map(values, sources)
