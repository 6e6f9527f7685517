"""A fit as a document of plain data, and that document as JSON.

In a document each class instance is a `Stored` record, so a migration can reshape it with no need
of the classes that wrote it. In JSON, anything but a scalar or a list is an object with a `type`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError

_COLLECTIONS = {"tuple": tuple, "frozenset": frozenset}
_ARRAY_KINDS = "biufmMU"  # Never objects, whose bytes are addresses.


class Stored(NamedTuple):
    """An instance of a class, by its fields. A user's function has a name and None for those.

    Attributes:
        tag: One of `TAGS`; or with `module`, the name of a class of the user's.
    """

    tag: str
    fields: Any
    module: str | None = None


def mapped(function: Callable[[Stored], Any], value: Any) -> Any:
    """A document with `function` applied to each of its records, the innermost first."""
    if isinstance(value, Stored):
        return function(value._replace(fields=mapped(function, value.fields)))
    if isinstance(value, dict):
        return {key: mapped(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(mapped(function, item) for item in value)
    return value


def encode(value: Any, arrays: bytearray, where: str = "fit") -> Any:
    """A document as JSON. The bytes of its arrays are appended to `arrays`."""

    def each(items: Any) -> list:
        return [encode(item, arrays, where) for item in items]

    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _encode_array(value, arrays, where)
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Stored):
        if value.fields is None:
            return {"type": "function", "name": value.tag}
        fields = {k: encode(item, arrays, f"{where}.{k}") for k, item in value.fields.items()}
        home = {} if value.module is None else {"module": value.module}
        return {"type": "record", "name": value.tag, **home, "fields": fields}
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple):
        return {"type": "tuple", "items": each(value)}
    if isinstance(value, frozenset):
        return {"type": "frozenset", "items": each(sorted(value))}
    if isinstance(value, Mapping):
        return {"type": "dict", "keys": each(value), "values": each(value.values())}
    if isinstance(value, pd.Categorical):
        labels = _labels(value.categories)
        return {"type": "labels", "items": each([value.codes, labels, bool(value.ordered)])}
    if isinstance(value, pd.Index):
        levels = map(value.get_level_values, range(value.nlevels))
        return {"type": "index", "items": each([a.name, _labels(a), str(a.dtype)] for a in levels)}
    raise DataError(
        f"Cannot save {where}, whose type is {type(value).__name__}. A saved fit holds only "
        "arrays, numbers, text, and collections and dataclasses of them. Use pickle for this one."
    )


def decode(node: Any, arrays: bytes) -> Any:
    """The document that `encode` was given, with NumPy arrays for JAX's."""

    def each(items: list) -> list:
        return [decode(item, arrays) for item in items]

    if not isinstance(node, dict):
        return each(node) if isinstance(node, list) else node
    match node["type"]:
        case "array" | "scalar" as kind:
            array = _decode_array(node, arrays)
            return array if kind == "array" else array[()]
        case "float":
            return float(node["value"])
        case "record":
            fields = dict(zip(node["fields"], each(node["fields"].values()), strict=True))
            return Stored(node["name"], fields, node.get("module"))
        case "tuple" | "frozenset" as kind:
            return _COLLECTIONS[kind](each(node["items"]))
        case "dict":
            return dict(zip(each(node["keys"]), each(node["values"]), strict=True))
        case "labels":
            return pd.Categorical.from_codes(*each(node["items"]))
        case "index":
            levels = [pd.Index(v, name=name).astype(kind) for name, v, kind in each(node["items"])]
            return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
        case "function":
            return Stored(node["name"], None)
    raise ValueError(f"unknown type {node['type']!r}")


def _labels(index: pd.Index) -> list:
    return [v if isinstance(v, int | float) else str(v) for v in index.tolist()]


def _encode_array(value: Any, arrays: bytearray, where: str) -> dict[str, Any]:
    if getattr(value.dtype, "kind", "O") not in _ARRAY_KINDS:
        raise DataError(f"Cannot save {where}, which is an array of {value.dtype}.")
    array, start = np.asarray(value), len(arrays)
    arrays += array.tobytes()
    kind = "scalar" if isinstance(value, np.generic) else "array"
    return {"type": kind, "dtype": array.dtype.str, "shape": array.shape, "start": start}


def _decode_array(node: dict[str, Any], arrays: bytes) -> np.ndarray:
    dtype, shape = np.dtype(node["dtype"]), node["shape"]
    if dtype.kind not in _ARRAY_KINDS:
        raise ValueError(f"an array of {dtype}")
    flat = np.frombuffer(arrays, dtype, math.prod(shape), node["start"])
    return flat.reshape(shape).astype(dtype.newbyteorder("="))
