"""Centring and scaling, so that solvers and their tolerances never see the user's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Scaling(NamedTuple):
    """The centre and scale of each column of a matrix."""

    centre: Float[Array, " columns"]
    scale: Float[Array, " columns"]

    @classmethod
    def of(cls, x: Array, mask: Array, *, centred: bool = True) -> "Scaling":
        """Mean and standard deviation over the rows in `mask`. A constant column has scale 1."""
        rows = mask.reshape(mask.shape + (1,) * (x.ndim - 1))
        count = jnp.maximum(mask.sum(), 1)
        centre = jnp.where(rows, x, 0.0).sum(axis=0) / count
        centre = centre if centred else jnp.zeros_like(centre)
        spread = jnp.sqrt((jnp.where(rows, x - centre, 0.0) ** 2).sum(axis=0) / count)
        return cls(centre, jnp.where(spread > 1e-13 * jnp.abs(centre), spread, 1.0))

    def apply(self, x: Array, mask: Array) -> Array:
        """Standardised columns, zero outside `mask`."""
        return jnp.where(mask[:, None], (x - self.centre) / self.scale, 0.0)
