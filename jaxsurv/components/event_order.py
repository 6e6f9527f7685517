"""The sorted event times, at whose quantiles knots and cuts are placed."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.numerics.splines import quantile_knots


@dataclass(frozen=True)
class EventOrder:
    """Indexing by rank counts a row as often as its frequency weight says.

    Attributes:
        ordered: Each event's value once, then infinities.
        ends: With weights, the rank that follows each one's last copy.
    """

    ordered: Array
    count: Array
    ends: Array | None = None

    @classmethod
    def of(cls, values: Array, event: Array) -> "EventOrder":
        """`event` flags the events, or gives the number in each row."""
        values = jnp.where(event, values, jnp.inf)
        if event.dtype == bool:
            return cls(jnp.sort(values), event.sum())
        order = jnp.argsort(values)
        return cls(values[order], event.sum(), jnp.cumsum(event[order]))

    def __getitem__(self, rank: Array) -> Array:
        return self.ordered[
            rank if self.ends is None else jnp.searchsorted(self.ends, rank, side="right")
        ]

    def quantiles(self, wanted: Array | int, slots: int) -> Array:
        """`wanted` equally spaced quantiles, then infinities up to `slots`."""
        return quantile_knots(self, self.count, wanted, slots)  # type: ignore[arg-type]
