"""Pad arrays to a few standard sizes, so that similar data sets share compiled code."""

from typing import Any

from jaxsurv.data.formula.values import namespace


def bucket(size: int, smallest: int = 8) -> int:
    """The standard size that holds `size`: a power of two up to 2,048, then at most 25% more."""
    power = max(smallest, 1 << (max(size, 1) - 1).bit_length())
    step = power if power <= 2048 else power // 8
    return -(-max(size, 1) // step) * step


def row_bucket(rows: int) -> int:
    """The padded number of rows. Small data sets cost little, so they all share one size."""
    return bucket(rows, smallest=256)


def pad(values: Any, size: int, fill: Any = 0) -> Any:
    """`values` with rows of `fill` added, up to `size` rows. None stays None."""
    if values is None:
        return None
    xp = namespace(values)
    filler = xp.full((size - len(values), *values.shape[1:]), fill, values.dtype)
    return xp.concatenate([values, filler])
