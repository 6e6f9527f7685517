"""A user's pytree of parameters as one vector, with a name for each entry."""

import dataclasses
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxsurv.core.errors import DataError, suggestion


def as_parameters(tree: Any) -> Any:
    """`tree` with its numbers as double-precision arrays.

    A whole number counts too, unless it is in a module's field that is declared as an `int`.
    """
    if isinstance(tree, Real) or hasattr(tree, "__array__"):
        array = np.asarray(tree)
        return array.astype(float) if array.dtype.kind in "iuf" else tree
    if jax.tree_util.all_leaves([tree]):
        return tree
    fields = dataclasses.fields(tree) if isinstance(tree, eqx.Module) else ()
    constants = {field.name for field in fields if field.type in (int, "int")}

    def convert(path: Any, child: Any) -> Any:
        return child if getattr(path[0], "name", None) in constants else as_parameters(child)

    return jax.tree.map_with_path(convert, tree, is_leaf=lambda node: node is not tree)


def to_vector(tree: Any) -> Array:
    """The real numbers in `tree`, in the order of `element_names`."""
    return ravel_pytree(eqx.filter(tree, eqx.is_inexact_array))[0]


def with_vector(tree: Any, vector: Any) -> Any:
    """`tree` with its real numbers taken from `vector`, which may be a NumPy array."""
    leaves, structure = jax.tree.flatten(tree)
    at = 0
    for k, leaf in enumerate(leaves):
        if eqx.is_inexact_array(leaf):
            leaves[k] = vector[at : at + leaf.size].reshape(leaf.shape)
            at += leaf.size
    return jax.tree.unflatten(structure, leaves)


def taken(places: Any, values: Array) -> Any:
    """A pytree of places in `values`, written as real numbers, with each replaced by its value."""
    return jax.tree.map(lambda a: values[a.astype(int)] if eqx.is_inexact_array(a) else a, places)


def element_names(tree: Any, root: str = "params") -> list[str]:
    """Such as "rate", "beta[0]" and "cure.logit". `root` names a bare array or sequence."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(eqx.filter(tree, eqx.is_inexact_array)):
        steps = (
            f"[{key.idx}]"
            if hasattr(key, "idx")
            else f".{jax.tree_util.keystr((key,), simple=True)}"
            for key in path
        )
        name = "".join(steps)
        name = name[1:] if name.startswith(".") else root + name
        indices = (",".join(map(str, index)) for index in np.ndindex(leaf.shape))
        names += [f"{name}[{index}]" if index else name for index in indices]
    return names


def select(option: str, name: Any, names: Sequence[str]) -> list[int]:
    """The positions of `name` in `names`: one entry, or all those of an array or a subtree."""
    found = [k for k, n in enumerate(names) if n == name or n.startswith((f"{name}[", f"{name}."))]
    if not found:
        raise DataError(
            f"{option} names {name!r}, which is no parameter. {suggestion(name, names)}"
        )
    return found


def free_entries(fixed: str | Iterable[str], names: Sequence[str]) -> tuple[bool, ...]:
    """Which of `names` are not among the `fixed`."""
    if isinstance(fixed, dict) or not np.iterable(fixed):
        raise DataError("fixed is a list of names. Those parameters keep their start values.")
    listed = [fixed] if isinstance(fixed, str) else fixed
    held = {k for name in listed for k in select("fixed", name, names)}
    return tuple(k not in held for k in range(len(names)))
