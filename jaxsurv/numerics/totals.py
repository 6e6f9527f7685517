"""Totals of rows by group, for rows in any order."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Real

from jaxsurv.numerics import platform
from jaxsurv.numerics.running import along_rows


def group_totals(
    values: Real[Array, "rows *rest"], code: Int[Array, " rows"], size: int
) -> Real[Array, "groups *rest"]:
    """The total of `values` for each `code` below `size`."""
    if platform.is_cpu():
        return jax.ops.segment_sum(values, code, size)
    return added_by_group(jnp.zeros((size, *values.shape[1:]), values.dtype), values, code)


def added_by_group(
    totals: Real[Array, "groups *rest"],
    values: Real[Array, "rows *rest"],
    code: Int[Array, " rows"],
) -> Real[Array, "groups *rest"]:
    """`totals` plus `group_totals`, with no second array as large as the totals."""
    if platform.is_cpu():
        return totals.at[code].add(values)
    # A GPU's additions to one slot queue up, and all padding has code 0. So that slot gets a sum.
    is_first = code == 0
    first = jnp.where(along_rows(is_first, values), values, 0).sum(axis=0, dtype=totals.dtype)
    others = jnp.where(is_first, len(totals), code)
    return totals.at[others].add(values, mode="drop").at[0].add(first)
