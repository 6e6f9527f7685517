"""One pass up the rows of a matrix that mixes each row with two running sums of the rows.

Taken in blocks that fit a CPU's cache, it needs no intermediate array as large as the matrix.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

_ROWS_PER_BLOCK = 1024


class Tail(NamedTuple):
    """The sum of weight * x from each row to the end of its segment, times `factor`."""

    weight: Float[Array, " rows"]
    closes: Bool[Array, " rows"]
    factor: Float[Array, " rows"]


def sweep(x: Float[Array, "rows columns"], tails: list[Tail]) -> Float[Array, "rows columns"]:
    """For each row, the total of the `tails`."""
    return _sweep([jnp.zeros(x.shape[1])] * len(tails), x, tails)[1]


def swept_product(
    x: Float[Array, "rows columns"], diagonal: Float[Array, " rows"], tails: list[Tail]
) -> Float[Array, "columns columns"]:
    """x' (own * x + sweep(x, tails))."""
    rows, columns = x.shape
    size = math.gcd(rows, _ROWS_PER_BLOCK)
    size = size if size >= 64 else rows

    def add(state: tuple, block: tuple) -> tuple[tuple, None]:
        (sums, product), (x, diagonal, tails) = state, block
        sums, mixed = _sweep(sums, x, tails)
        transposed = jax.lax.optimization_barrier(x.T)  # As in `gram`.
        return (sums, product + transposed @ (diagonal[:, None] * x + mixed)), None

    start = [jnp.zeros(columns)] * len(tails), jnp.zeros((columns, columns))
    blocks = jax.tree.map(
        lambda a: a.reshape(rows // size, size, *a.shape[1:]), (x, diagonal, tails)
    )
    return jax.lax.scan(add, start, blocks, reverse=True)[0][1]


def _sweep(sums: list[Array], x: Array, tails: list[Tail]) -> tuple[list[Array], Array]:
    def extend(sums: list[Array], row: tuple[Array, list[Tail]]) -> tuple[list[Array], Any]:
        x, tails = row
        pairs = zip(sums, tails, strict=True)
        sums = [jnp.where(tail.closes, 0.0, total) + tail.weight * x for total, tail in pairs]
        return sums, sum(tail.factor * total for total, tail in zip(sums, tails, strict=True))

    return jax.lax.scan(extend, sums, (x, tails), reverse=True)
