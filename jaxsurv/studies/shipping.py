"""Send a user's code to another process, as a study on a Dask cluster must.

cloudpickle copies a class from a script or notebook by making an empty one and then filling it.
Equinox reads the fields only as a class is made, so JAX would see none in such a copy.
"""

import dataclasses
import io
import pickle
from functools import lru_cache
from typing import Any

import cloudpickle
import equinox as eqx


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        recipe = super().reducer_override(value)
        if recipe is NotImplemented or not isinstance(value, type(eqx.Module)):
            return recipe
        make, (metaclass, name, bases, namespace, _, *more), *filling = recipe
        fields = {
            field.name: eqx.field(static=field.metadata.get("static", False), kw_only=True)
            for field in dataclasses.fields(value)  # type: ignore[arg-type]
        }
        namespace = namespace | fields | {"__annotations__": dict.fromkeys(fields, Any)}
        # Without an identity, the copy cannot pass for an earlier one that read other values.
        return make, (metaclass, name, bases, namespace, None, *more), *filling


def packed(value: Any) -> bytes:
    """`value` with any code that the other process could not import."""
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


@lru_cache(maxsize=64)
def unpacked(package: bytes) -> Any:
    """The same object for the same package, so that its compiled programs are found again."""
    return pickle.loads(package)
