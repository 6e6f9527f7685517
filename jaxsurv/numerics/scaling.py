"""Centring and scaling, so that solvers and their tolerances never see the user's units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# The core of a column is found in so many rows, by so many passes that keep 1.5 deviations.
_SAMPLED, _TRIMMINGS = 256, 3

# In standard deviations of the core. Anything nearer does the solvers no harm.
_OUTLYING = 100.0


class Scaling(NamedTuple):
    """The centre and scale of each column of a matrix."""

    centre: Float[Array, " columns"]
    scale: Float[Array, " columns"]

    @classmethod
    def of(cls, x: Array, mask: Array, *, centred: bool = True) -> "Scaling":
        """Mean and standard deviation over the rows in `mask`. A constant column has scale 1."""
        rows = mask.reshape(mask.shape + (1,) * (x.ndim - mask.ndim))
        count = jnp.maximum(rows.sum(axis=0), 1)
        centre = jnp.where(rows, x, 0.0).sum(axis=0) / count
        centre = centre if centred else jnp.zeros_like(centre)
        variance = (jnp.where(rows, x - centre, 0.0) ** 2).sum(axis=0) / count
        return cls(centre, jnp.sqrt(jnp.where(variance > 1e-26 * centre**2, variance, 1.0)))

    @classmethod
    def of_bulk(cls, x: Array, mask: Array, *, centred: bool = True) -> "Scaling":
        """As `of`, leaving out any values that lie far from the rest of their column.

        One such value would set the scale, and an ordinary coefficient would then look infinite.
        """
        return cls.of(x, mask[:, None] & ~_outlying(x, mask), centred=centred)

    def resized(self, columns: int) -> "Scaling":
        """In NumPy, for the first `columns`, or with further ones of zeros."""
        more = (0, max(columns - self.scale.size, 0))
        centre, scale = np.pad(self.centre, more), np.pad(self.scale, more, constant_values=1.0)
        return Scaling(centre[:columns], scale[:columns])  # type: ignore[arg-type]

    def apply(self, x: Array, mask: Array) -> Array:
        """Standardised columns, zero outside `mask`."""
        return jnp.where(mask[:, None], (x - self.centre) / self.scale, 0.0)


def _outlying(x: Float[Array, "rows columns"], mask: Array) -> Bool[Array, "rows columns"]:
    """Judged by a trimmed mean and deviation, which unlike a median need no sort."""
    # The stride leaves out the padding, so that the sample is the same in any shape.
    extent = jnp.max(jnp.arange(1, len(x) + 1), where=mask, initial=1)
    rows = jnp.arange(min(len(x), _SAMPLED)) * -(-extent // _SAMPLED)
    sample, present = (jnp.take(a, rows, axis=0, mode="clip") for a in (x, mask[:, None]))
    present &= (rows < extent)[:, None]

    def trim(_: Array, core: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = present & (jnp.abs(sample - core[0]) <= 1.5 * core[1])
        centre = jnp.mean(sample, axis=0, where=kept)
        sd = jnp.sqrt(jnp.mean((sample - centre) ** 2, axis=0, where=kept))
        # An indicator is trimmed to a constant, beside which its other value is no outlier.
        varies = sd > 1e-12 * (jnp.abs(centre) + jnp.nan_to_num(core[1], posinf=0.0))
        return jnp.where(varies, centre, core[0]), jnp.where(varies, sd, core[1])

    everything = jnp.zeros(x.shape[1]), jnp.full(x.shape[1], jnp.inf)
    centre, sd = jax.lax.fori_loop(0, 1 + _TRIMMINGS, trim, everything)
    return jnp.abs(x - centre) > _OUTLYING * sd
