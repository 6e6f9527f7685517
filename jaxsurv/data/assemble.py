"""Put coded columns together as a padded `Design`, for real and for simulated tables alike."""

import math
from typing import Any

import jax
import numpy as np

from jaxsurv.core.design import Design, Grouping
from jaxsurv.data.formula.values import namespace
from jaxsurv.data.padding import bucket, pad, row_bucket


def grouping(code: Any, count: int, slopes: Any = None, intercept: bool = True) -> Grouping:
    """`count` groups in a standard number of slots."""
    return Grouping(code.astype(np.int32), bucket(count, 16), slopes, intercept)


def padded(design: Design, order: Any = None, ordered_time: Any = None) -> Design:
    """An unpadded design with its rows in `order`, then padded. Padding has the last time.

    Args:
        ordered_time: `design.time[order]`, if that is at hand.
    """
    size, last = row_bucket(len(design.time)), design.time.max()

    def fill(column: Any) -> Any:
        is_time = column is design.time or column is design.upper
        value = last if is_time else 0
        if order is None or not column.size:
            return pad(column, size, value)
        if namespace(column, order) is not np:
            return pad(column[order], size, value)
        # Gathering whole rows straight into their place saves two passes over a large matrix.
        out = _aligned((size, *column.shape[1:]), column.dtype)
        if column is design.time and ordered_time is not None:
            out[: len(order)] = ordered_time
        elif column is design.mask and column.all():
            out[: len(order)] = True
        else:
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
