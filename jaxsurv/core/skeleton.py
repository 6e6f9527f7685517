"""Split a pytree into its arrays, which JAX traces, and the rest, which selects the program."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax


class _Slot:
    """Stands in the place of an array."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Skeleton:
    """A pytree less its arrays. It passes into and out of `jit` as a static value."""

    structure: Any
    leaves: tuple

    def filled(self, arrays: Iterable) -> Any:
        """The pytree with these arrays."""
        remaining = iter(arrays)
        return self.structure.unflatten(next(remaining) if a is _Slot else a for a in self.leaves)

    def __reduce__(self) -> tuple:
        # An Equinox module survives pickling, but its structure alone does not.
        return _skeleton, (self.structure.unflatten(self.leaves),)


def split(tree: Any) -> tuple[list, Skeleton]:
    """The arrays of `tree` and its skeleton, from one walk over it."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(_Slot if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, kept in zip(leaves, rest, strict=True) if kept is not leaf]
    return arrays, Skeleton(structure, rest)


def _skeleton(tree: Any) -> Skeleton:
    return split(tree)[1]
