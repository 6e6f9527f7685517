"""Send a user's code to another process, of this machine or of a Dask cluster.

cloudpickle copies a class from a script or notebook by making an empty one and then filling it.
Equinox reads the fields only as a class is made, so JAX would see none in such a copy.
"""

import dataclasses
import inspect
import io
import pickle
import sys
import threading
from contextlib import ExitStack
from functools import lru_cache
from typing import Any

import cloudpickle
import equinox as eqx

from jaxsurv.studies.uncompiled import is_uncompiled

# cloudpickle's list of the modules to copy is shared by the whole process.
_packing = threading.Lock()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, cleanup: ExitStack) -> None:
        super().__init__(file)
        self._cleanup = cleanup

    def _copy_module(self, module: Any) -> None:
        """Importing the user's own module again would miss what has since been assigned in it."""
        if module is None or "-packages" in str(getattr(module, "__file__", "")):
            return
        listed = cloudpickle.list_registry_pickle_by_value()
        if module.__name__ not in listed and not module.__name__.startswith("jaxsurv."):
            cloudpickle.register_pickle_by_value(module)
            self._cleanup.callback(cloudpickle.unregister_pickle_by_value, module)

    def reducer_override(self, value: Any) -> Any:
        if inspect.isfunction(value) and is_uncompiled(value):
            self._copy_module(sys.modules.get(value.__module__))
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
    with _packing, ExitStack() as cleanup:
        _Pickler(file := io.BytesIO(), cleanup).dump(value)
    return file.getvalue()


@lru_cache(maxsize=64)
def unpacked(package: bytes) -> Any:
    """The same object for the same package, so that its compiled programs are found again."""
    return pickle.loads(package)
