"""Running sums that start afresh in each segment, so no segment's rounding reaches another."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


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
            lambda own, joined: jnp.where(along_rows(fresh, own), own, joined),
            value,
            combine(total, value),
        )

    if jax.default_backend() != "cpu":
        return jax.lax.associative_scan(
            lambda a, b: (extend(a[0], b), a[1] | b[1]), (values, restart), reverse=reverse
        )[0]
    # On a CPU a plain loop compiles sooner and runs faster than XLA's own cumulative sum.
    zero = jax.tree.map(lambda a: jnp.zeros(a.shape[1:], a.dtype), values)
    return jax.lax.scan(
        lambda total, row: (extend(total, row),) * 2, zero, (values, restart), reverse=reverse
    )[1]


def accumulate(values: Any, restart: Any, *, reverse: bool = False, product: bool = False) -> Any:
    """`running_sum`, or the running product, in the library of `values`: NumPy or JAX.

    NumPy takes the segments one by one, so it suits a few thousand at most.
    """
    if not isinstance(values, np.ndarray):
        combine = jnp.multiply if product else jnp.add
        return running_sum(values, restart, reverse=reverse, combine=combine)
    totals, way = np.empty_like(values), slice(None, None, -1 if reverse else 1)
    ufunc = np.multiply if product else np.add
    for first, end in pairwise([*np.flatnonzero(restart[way]), len(values)]):
        ufunc.accumulate(values[way][first:end], out=totals[way][first:end])
    return totals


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


def previous(values: Array, restart: Array, fill: float = 0.0) -> Array:
    """Each row's predecessor in its segment, and `fill` for a segment's first row."""
    if not isinstance(values, np.ndarray):
        return jnp.where(along_rows(restart, values), fill, jnp.roll(values, 1, axis=0))
    earlier = np.roll(values, 1, axis=0)
    earlier[np.flatnonzero(restart)] = fill
    return earlier
