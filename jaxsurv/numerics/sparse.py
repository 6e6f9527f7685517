"""Products with matrices that are mostly zero, in arrays of fixed shape."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

# Few enough that the rows which they gather stay in a CPU's cache.
_ENTRIES_PER_STEP = 32


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def sparse_times(
    height: int,
    value: Float[Array, " entries"],
    row: Int[Array, " entries"],
    column: Int[Array, " entries"],
    dense: Float[Array, "inner columns"],
) -> Float[Array, "height columns"]:
    """The matrix that sums these entries, times `dense`, at a cost of entries times columns.

    It has a gradient, but no forward mode.
    """

    def add(total: Array, entries: list[Array]) -> tuple[Array, None]:
        value, row, column = entries
        return total.at[row].add(value[:, None] * dense[column]), None

    return jax.lax.scan(add, jnp.zeros((height, dense.shape[1])), _steps(value, row, column))[0]


def _backward(_: int, factors: tuple, cotangent: Array) -> tuple[Array, None, None, Array]:
    """Autodiff would add a whole copy of `dense` at each step."""
    value, row, column, dense = factors

    def add(total: Array, entries: list[Array]) -> tuple[Array, Array]:
        value, row, column = entries
        reached = cotangent[row]
        return total.at[column].add(value[:, None] * reached), (reached * dense[column]).sum(1)

    of_dense, of_value = jax.lax.scan(add, jnp.zeros_like(dense), _steps(value, row, column))
    return of_value.ravel()[: value.size], None, None, of_dense


sparse_times.defvjp(lambda height, *factors: (sparse_times(height, *factors), factors), _backward)


def _steps(*arrays: Array) -> list[Array]:
    spare = (0, -arrays[0].size % _ENTRIES_PER_STEP)
    return [jnp.pad(a, spare).reshape(-1, _ENTRIES_PER_STEP) for a in arrays]
