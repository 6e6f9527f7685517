"""Put coded columns together as a padded `Design`, for real and for simulated tables alike."""

import math
from typing import Any

import jax
import numpy as np

from jaxsurv.core.design import Design, Grouping
from jaxsurv.data.padding import bucket, pad, row_bucket
from jaxsurv.data.transforms import namespace


def grouping(code: Any, count: int) -> Grouping:
    """`count` groups in a standard number of slots."""
    return Grouping(code.astype(np.int32), bucket(count, 16))


def row_order(design: Design) -> Any:
    """The order that sorts an unpadded design by stratum and then time; ties keep their order."""
    xp, strata = namespace(design.time), design.strata
    order = _time_order(np.asarray(design.time, float)) if xp is np else xp.argsort(design.time)
    if strata is None:
        return order
    code = xp.asarray(strata.code).astype(np.min_scalar_type(strata.size))  # Short codes sort fast.
    return order[xp.argsort(code[order], stable=True)]


def _time_order(time: np.ndarray) -> np.ndarray:
    """A stable argsort of non-negative times, in half the time of NumPy's unstable one.

    Their bits ascend with them, so a plain sort can carry each row's number in the lowest bits.
    """
    low = (1 << len(time).bit_length()) - 1
    order = (time + 0.0).view(np.int64) & ~low | np.arange(len(time))
    order.sort()
    order &= low
    ordered = time[order]
    if (ordered[1:] >= ordered[:-1]).all():
        return order
    return order[np.argsort(ordered, kind="stable")]  # Some differ in those bits alone.


def padded(design: Design, order: Any = None) -> Design:
    """An unpadded design with its rows in `order`, then padded. Padding has the last time."""
    size, last = row_bucket(len(design.time)), design.time.max()

    def fill(column: Any) -> Any:
        is_time = column is design.time or column is design.upper
        value = last if is_time else 0
        if order is None or namespace(column, order) is not np:
            return pad(column if order is None else column[order], size, value)
        # Gathering whole rows straight into their place saves two passes over a large matrix.
        out = _aligned((size, *column.shape[1:]), column.dtype)
        np.take(np.ascontiguousarray(column), order, axis=0, out=out[: len(order)], mode="clip")
        out[len(order) :] = value
        return out

    return jax.tree.map(fill, design)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that starts on a 64-byte boundary, so that JAX need not copy it."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    first = -memory.ctypes.data % 64
    return memory[first : first + size].view(dtype).reshape(shape)
