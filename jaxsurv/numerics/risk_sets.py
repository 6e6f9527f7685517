"""Sums over risk sets, in time linear in the rows.

Rows ascend by stratum and then time, with padding last. Write R[i, j] for the weight of row j in
the risk set at row i's time. `RiskSets.sum` multiplies by R and `RiskSets.exposure` by its
transpose. Both take any trailing axes, and values that are zero for padding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics.running import (
    along_rows,
    later_sums,
    precise_running_sum,
    previous,
    running_sum,
)


class Entries(NamedTuple):
    """The rows' stops followed by their starts, merged into one order by stratum and time.

    Attributes:
        place: The inverse of `order`.
        opens: Where each stratum begins in that order.
    """

    order: Int[Array, " twice_rows"]
    place: Int[Array, " twice_rows"]
    opens: Bool[Array, " twice_rows"]


class Lingering(NamedTuple):
    """Rows that stay at risk after their time: R[i, j] = fade[i] @ weight[j] where t_j < t_i."""

    weight: Float[Array, "rows groups"]
    fade: Float[Array, "rows groups"]


class RiskSets(NamedTuple):
    """Who is at risk at each row's time: rows of its stratum with entry < time <= their own.

    Attributes:
        opens: True for the first row of each stratum, and of the padding.
        first: For each row, the first row of its stratum that has the same time.
        last: Likewise the last such row.
    """

    opens: Bool[Array, " rows"]
    first: Int[Array, " rows"]
    last: Int[Array, " rows"]
    entries: Entries | None = None
    lingering: Lingering | None = None

    @classmethod
    def of(
        cls, time: Array, mask: Array, stratum: Array | None = None, entry: Array | None = None
    ) -> "RiskSets":
        """Index rows that are already sorted. Only `entry` costs a sort of its own."""
        index = jnp.arange(time.size, dtype=jnp.int32)
        stratum = jnp.where(mask, 0 if stratum is None else stratum, time.size).astype(jnp.int32)
        opens = _changes(stratum)
        new_time = opens | _changes(time)
        first = running_sum(index, new_time, combine=jnp.minimum)
        last = jnp.zeros_like(index).at[first].max(index, indices_are_sorted=True)[first]
        if entry is None:
            return cls(opens, first, last)
        # The sort is stable, so a start follows the stops at its time and misses their risk set.
        both = jnp.arange(2 * time.size, dtype=jnp.int32)
        keys = (jnp.tile(stratum, 2), jnp.append(time, entry))
        stratum, _, order = jax.lax.sort((*keys, both), num_keys=2, is_stable=True)
        place = jnp.zeros_like(order).at[order].set(both, unique_indices=True)
        return cls(opens, first, last, Entries(order, place, _changes(stratum)))

    def sum(self, values: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
        """For each row, the total of `values` over those at risk at its time."""
        if self.entries is not None:
            order, place, opens = self.entries
            signed = take(jnp.concatenate([values, -values]), order)
            total, error = precise_running_sum(signed, jnp.roll(opens, -1), reverse=True)
            return take(total + error, place[self.first])
        total = running_sum(values, self.closes, reverse=True)
        if self.lingering is not None:
            weight, fade = (along_rows(a, values[:, None]) for a in self.lingering)
            gone = previous(running_sum(weight * values[:, None], self.opens), self.opens)
            total += (fade * gone).sum(axis=1)
        return take(total, self.first)

    def exposure(self, steps: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
        """For each row, the total of `steps` over the rows at whose times it is at risk."""
        if self.entries is not None:
            order, place, opens = self.entries
            merged = take(jnp.concatenate([steps, jnp.zeros_like(steps)]), order)
            total, error = precise_running_sum(merged, opens)
            stop, start = place[self.last], place[len(steps) :]
            return (take(total, stop) - take(total, start)) + (error[stop] - error[start])
        total = self.so_far(steps)
        if self.lingering is not None:
            weight, fade = (along_rows(a, steps[:, None]) for a in self.lingering)
            total += (weight * self.later(fade * steps[:, None])).sum(axis=1)
        return total

    def so_far(self, values: Array) -> Array:
        """Totals over the stratum's rows with a time up to and including each row's."""
        return take(running_sum(values, self.opens), self.last)

    def earlier(self, values: Array) -> Array:
        """Totals over the stratum's rows with a strictly earlier time."""
        return take(previous(running_sum(values, self.opens), self.opens), self.first)

    def later(self, values: Array) -> Array:
        """Totals over the stratum's rows with a strictly later time."""
        return take(later_sums(values, self.closes), self.last)

    def tied(self, values: Array) -> Array:
        """Totals over the stratum's rows with the same time."""
        totals = jax.ops.segment_sum(
            values, self.first, len(values), indices_are_sorted=True, mode="promise_in_bounds"
        )
        return take(totals, self.first)

    @property
    def closes(self) -> Bool[Array, " rows"]:
        """True for the last row of each stratum."""
        return jnp.roll(self.opens, -1)

    @property
    def leads(self) -> Bool[Array, " rows"]:
        """True for one row at each distinct time of each stratum: the first."""
        return self.first == jnp.arange(self.first.size)


def take(values: Array, index: Array) -> Array:
    """The rows of `values` at an `index` known to be in range."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _changes(key: Array) -> Array:
    return (key != jnp.roll(key, 1)) | (jnp.arange(key.size) == 0)
