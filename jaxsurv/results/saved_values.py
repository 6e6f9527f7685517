"""Plain data as JSON and back. Anything but a scalar or a list is an object with a `type`."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.results.saved_classes import Definitions, build, field_names, identify, is_record

_COLLECTIONS = {"tuple": tuple, "frozenset": frozenset}
_ARRAY_KINDS = "biufmMU"  # Never objects, whose bytes are addresses.


def encode(value: Any, arrays: bytearray, where: str = "fit") -> Any:
    """`value` as JSON. The bytes of its arrays are appended to `arrays`."""

    def each(items: Any) -> list:
        return [encode(item, arrays, where) for item in items]

    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _encode_array(value, arrays, where)
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if is_record(type(value)):
        names = field_names(type(value))
        fields = {name: encode(getattr(value, name), arrays, f"{where}.{name}") for name in names}
        return {"type": "record", **identify(type(value)), "fields": fields}
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple):
        return {"type": "tuple", "items": each(value)}
    if isinstance(value, frozenset):
        return {"type": "frozenset", "items": each(sorted(value))}
    if isinstance(value, Mapping):
        return {"type": "dict", "keys": each(value), "values": each(value.values())}
    if isinstance(value, pd.Categorical):
        labels = [v if isinstance(v, int | float) else str(v) for v in value.categories.tolist()]
        return {"type": "labels", "items": each([value.codes, labels, bool(value.ordered)])}
    if callable(value) and not inspect.isclass(value):
        return {"type": "function", "name": getattr(value, "__name__", type(value).__name__)}
    raise DataError(
        f"Cannot save {where}, whose type is {type(value).__name__}. A saved fit holds only "
        "arrays, numbers, text, and collections and dataclasses of them. Use pickle for this one."
    )


def decode(node: Any, arrays: bytes, known: Definitions) -> Any:
    """The value that `encode` was given, with NumPy arrays for JAX's."""

    def each(items: list) -> list:
        return [decode(item, arrays, known) for item in items]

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
            return build(known.record(node["name"], node.get("module")), fields)
        case "tuple" | "frozenset" as kind:
            return _COLLECTIONS[kind](each(node["items"]))
        case "dict":
            return dict(zip(each(node["keys"]), each(node["values"]), strict=True))
        case "labels":
            return pd.Categorical.from_codes(*each(node["items"]))
        case "function":
            return known.function(node["name"])
    raise ValueError(f"unknown type {node['type']!r}")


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
