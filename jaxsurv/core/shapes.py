"""The roomy shapes that small tables share, and how arrays pass between them and tight ones.

Compiling a fit takes seconds, and running it on a small table takes milliseconds. So such a table
is first padded to a shape that one program serves for nearly every formula and subgroup.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from types import EllipsisType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxsurv.core.design import Design, Grouping

ROWS, COLUMNS, SLOTS = 2048, 16, 128
"""The smallest shared shape. Larger ones double its rows or columns."""

MOST_ROWS, MOST_COLUMNS = 16_384, 64
"""Beyond these, the padding would cost about as much as a compilation."""

LIGHT_WORK = 2**20
"""So would that of a likelihood whose terms times its parameters are more than this."""

Axis = int | Int[np.ndarray, " new"] | EllipsisType | None
"""A new length; or `places`; or None for an axis that stays, and `...` for any number of those."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class RoomyDesign(Design):
    """A design whose matrices end in spare columns of zeros, whose coefficients stay at zero.

    Attributes:
        widths: How many columns are in use in `x`, under "", and in matrices of `extra`.
    """

    widths: dict[str, Int[Array, ""]] = field(default_factory=dict)

    def used(self, name: str = "") -> Bool[Array, " columns"]:
        used = super().used(name)
        return jnp.arange(used.size) < self.widths[name] if name in self.widths else used


def roomy(
    design: Any, matrices: Collection[str] = ("",), neutral: Collection[str] = ()
) -> RoomyDesign | None:
    """`design` in the shape that it shares, or None if it is too large to share one.

    Args:
        matrices: Those that get spare columns: "" for `x`, and names in `extra`.
        neutral: Those of "weight", "offset", "strata" and "cluster" to fill in if they are lacking,
            with ones, zeros or a single group, so that formulas with and without them share too.
    """
    named = {name: a for name, a in ({"": design.x} | design.extra).items() if name in matrices}
    widths = {name: np.int32(matrix.shape[1]) for name, matrix in named.items()}
    if len(design.time) > MOST_ROWS or max(widths.values(), default=0) > MOST_COLUMNS:
        return None
    rows, last = _doubled(ROWS, len(design.time)), design.time.max()

    def widened(part: Any) -> Any:
        if isinstance(part, Grouping):
            part = replace(part, size=max(part.size, SLOTS))
        return jax.tree.map(lambda column: resized(column, rows), part)

    parts = {f.name: getattr(design, f.name) for f in fields(Design) if not f.metadata}
    parts = jax.tree.map(widened, parts, is_leaf=lambda part: isinstance(part, Grouping))
    parts |= {name: resized(getattr(design, name), rows, fill=last) for name in ("time", "upper")}
    one_group = Grouping(np.zeros(rows, np.int32), SLOTS)  # type: ignore[arg-type]
    numbers = {"weight": np.ones(rows), "offset": np.zeros(rows)}
    parts |= {name: numbers.get(name, one_group) for name in neutral if parts[name] is None}
    wide = {name: resized(a, rows, columns_for(a.shape[1])) for name, a in named.items()}
    parts |= {"x": wide.pop("", parts["x"]), "extra": parts["extra"] | wide, "key": design.key}
    return RoomyDesign(**parts, n_causes=design.n_causes, is_sorted=design.is_sorted, widths=widths)  # type: ignore[arg-type]


def columns_for(count: int) -> int:
    """How many columns a matrix with `count` of them has in a shared shape."""
    return _doubled(COLUMNS, count)


def resized(array: Any, *axes: Axis, fill: Any = 0) -> Any:
    """A NumPy array cut or filled to new leading axes. None stays None."""
    if array is None:
        return None
    array, position = np.asarray(array), 0
    for axis in axes:
        if axis is ...:
            position += array.ndim - len(axes)
        elif axis is not None:
            array = _along(array, position, axis, fill)
        position += 1
    return array


def places(*runs: tuple[int, int]) -> Int[np.ndarray, " new"]:
    """For an axis made of runs, each of an old and a new length: where each entry was, or -1."""
    starts = np.cumsum([0, *(old for old, _ in runs)])
    found = [
        np.where(np.arange(new) < old, start + np.arange(new), -1)
        for start, (old, new) in zip(starts, runs, strict=False)
    ]
    return np.concatenate([np.zeros(0, int), *found])


def _along(array: np.ndarray, position: int, axis: Any, fill: Any) -> np.ndarray:
    old, before = array.shape[position], (slice(None),) * position
    if isinstance(axis, np.ndarray):
        return _along(array, position, old + 1, fill).take(axis, position)
    if axis == old:
        return array
    found = np.full(
        (*array.shape[:position], axis, *array.shape[position + 1 :]), fill, array.dtype
    )
    kept = (*before, slice(min(old, axis)))
    found[kept] = array[kept]
    return found


def _doubled(size: int, least: int) -> int:
    while size < least:
        size *= 2
    return size
