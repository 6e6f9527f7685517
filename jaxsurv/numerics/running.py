"""Running sums that start afresh in each segment, so no segment's rounding reaches another."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv.numerics import platform


def along_rows(column: Array, values: Array) -> Array:
    """`column` shaped to broadcast over the trailing axes of `values`."""
    return column.reshape(column.shape + (1,) * (values.ndim - column.ndim))


@partial(jax.jit, static_argnames=("reverse", "combine"))
def running_sum(
    values: Any,
    restart: Bool[Array, " rows"],
    *,
    reverse: bool = False,
    combine: Callable[[Any, Any], Any] = jnp.add,
) -> Any:
    """Inclusive sums down the first axis, or up it with `reverse`.

    Args:
        restart: True where a sum begins: a segment's first row, or its last with `reverse`.
        combine: Replaces addition; any associative function of a total and the next value.
    """

    def extend(total: Any, row: tuple[Any, Array]) -> Any:
        value, fresh = row
        return jax.tree.map(
            lambda alone, joined: jnp.where(along_rows(fresh, alone), alone, joined),
            value,
            combine(total, value),
        )

    if not platform.is_cpu():
        return jax.lax.associative_scan(
            lambda a, b: (extend(a[0], b), a[1] | b[1]), (values, restart), reverse=reverse
        )[0]
    # On a CPU a plain loop compiles sooner and runs faster than XLA's own cumulative sum.
    zero = jax.tree.map(lambda a: jnp.zeros(a.shape[1:], a.dtype), values)
    return jax.lax.scan(
        lambda total, row: (extend(total, row),) * 2, zero, (values, restart), reverse=reverse
    )[1]


def later_sums(values: Float[Array, "rows ..."], closes: Bool[Array, " rows"]) -> Array:
    """For each row, the total of the rows after it in its segment, whose last row `closes` it."""
    return overwrite(jnp.roll(running_sum(values, closes, reverse=True), -1, axis=0), closes, 0.0)


def accumulate(values: Any, restart: Any, *, reverse: bool = False, product: bool = False) -> Any:
    """`running_sum`, or the running product, in the library of `values`: NumPy or JAX.

    NumPy takes the segments one by one, so it suits a few thousand at most.
    """
    if not isinstance(values, np.ndarray):
        combine = jnp.multiply if product else jnp.add
        return running_sum(values, restart, reverse=reverse, combine=combine)
    totals, way = np.empty_like(values), slice(None, None, -1 if reverse else 1)
    _by_segment(np.multiply if product else np.add, values[way], restart[way], totals[way])
    return totals


def accumulate_both(first: Any, second: Any, restart: Any) -> tuple[Any, Any]:
    """`accumulate` for two arrays of one shape.

    In NumPy each addition waits for the last, so two sums take the time of one as a complex sum.
    """
    if not isinstance(first, np.ndarray):
        return running_sum(first, restart), running_sum(second, restart)
    both = np.empty_like(first, complex)
    both.real, both.imag = first, second
    _by_segment(np.add, both, restart, both)
    return both.real, both.imag


@dataclass(frozen=True)
class FewSums:
    """Stands for `accumulate(values, restart)` in NumPy, where only a few rows will be read.

    A total is several times as quick as a running sum, so it totals the stretches between them.
    """

    values: Any
    restart: Any

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        cuts = np.union1d(self.restart.nonzero()[0], rows[rows < len(self.values) - 1] + 1)
        sums = accumulate(np.add.reduceat(self.values, cuts), self.restart[cuts])
        return sums[cuts.searchsorted(rows, side="right") - 1]


def _by_segment(ufunc: np.ufunc, values: np.ndarray, restart: Any, out: np.ndarray) -> None:
    for first, end in pairwise([*restart.nonzero()[0], len(values)]):
        ufunc.accumulate(values[first:end], out=out[first:end])


def precise_running_sum(
    values: Float[Array, "rows ..."], restart: Array, *, reverse: bool = False
) -> tuple[Array, Array]:
    """`running_sum` and its rounding error, which together hold about 32 digits.

    A large term can then be added and taken away again without loss of the small ones.
    """
    pair = (values, jnp.zeros_like(values))
    return running_sum(pair, restart, reverse=reverse, combine=_two_sum)


def _two_sum(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    """Knuth's error-free addition."""
    total = a[0] + b[0]
    share = total - a[0]
    return total, (a[0] - (total - share)) + (b[0] - share) + a[1] + b[1]


def changes(column: Any) -> Any:
    """In NumPy: whether each value differs from the one before, as the first does."""
    return np.concatenate([[True], column[1:] != column[:-1]])


def previous(values: Array, restart: Array, fill: float = 0.0) -> Array:
    """Each row's predecessor in its segment, and `fill` for a segment's first row."""
    if not isinstance(values, np.ndarray):
        return overwrite(jnp.roll(values, 1, axis=0), restart, fill)
    earlier = np.empty_like(values)
    earlier[1:] = values[:-1]
    return overwrite(earlier, restart, fill)


def overwrite(values: Any, rows: Any, fill: float) -> Any:
    """`values` with `fill` in the flagged rows. A NumPy array is changed in place."""
    if not isinstance(values, np.ndarray):
        return jnp.where(along_rows(rows, values), fill, values)
    values[rows.nonzero()[0]] = fill
    return values
