"""The sandwich covariance of the root of estimating equations, which may be stacked in steps.

covariance = meat(terms @ bread(-J)'),   with J the `jacobian` of the rows' summed terms
"""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.numerics.derivatives import along


class Clusters(Protocol):
    """Independent units, such as a design's `Grouping`."""

    def sum(self, values: Array) -> Array:
        """Totals of `values` over each unit's rows."""


def jacobian(function: Callable[[Array], Array], point: Array, width: int = 1) -> Array:
    """Of a vector function, by autodiff.

    Args:
        width: Rows in the function's intermediate arrays. When there are many, columns are
            taken one at a time, so that memory does not grow with the parameters.
    """
    column = jax.linearize(function, point)[1]
    basis = jnp.eye(point.size, dtype=point.dtype)
    return along(column, basis, width * point.size).T


def bread(information: Array, free: Array | None = None) -> Float[Array, "parameters parameters"]:
    """The inverse of minus the equations' Jacobian, which need not be symmetric.

    `terms @ bread.T` is each row's influence on the estimate.
    """
    free = jnp.ones(len(information), bool) if free is None else free
    both = free[:, None] & free
    block = jnp.where(both, information, jnp.eye(free.size))
    size = jnp.abs(jnp.diag(block))
    scale = jax.lax.rsqrt(jnp.where(size > 1e-280, size, 1.0))
    scale = scale[:, None] * scale
    return jnp.where(both, jnp.linalg.inv(block * scale) * scale, 0.0)


def meat(
    influence: Float[Array, "rows parameters"], clusters: Clusters | None = None
) -> Float[Array, "parameters parameters"]:
    """The sum of outer products over independent units: rows, unless they are in `clusters`."""
    units = influence if clusters is None else clusters.sum(influence)
    return units.T @ units
