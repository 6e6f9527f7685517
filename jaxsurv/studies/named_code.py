"""Let a config name the functions in a file of the user's, which only an explicit option runs."""

import inspect
import os
import runpy
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx

from jaxsurv.core.errors import DataError, suggestion
from jaxsurv.core.mistakes import explain
from jaxsurv.fitting.fit import Fit

_OBJECTS = ("model", "baseline", "distribution", "latency", "fit")
_FUNCTIONS = ("generator", "estimator", "function", "test", "equations", "loglik")


def with_code(config: Any, path: str | os.PathLike) -> Any:
    """The config with the file's own objects in place of their names, where code can stand."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"There is no code file {str(file)!r}.")
    if (folder := str(file.resolve().parent)) not in sys.path:  # For the modules beside it.
        sys.path.append(folder)
    try:
        # Under a name that cannot be imported, its functions go whole to other processes.
        defined = runpy.run_path(str(file.resolve()), run_name="study_code")
    except Exception as error:
        raise DataError(f"Cannot run {str(file)!r}: {explain(error)}") from error

    def resolved(value: Any, keys: tuple) -> Any:
        if isinstance(value, Mapping):
            return {key: resolved(item, (*keys, key)) for key, item in value.items()}
        if isinstance(value, list):
            return [resolved(item, (*keys, None)) for item in value]
        if not isinstance(value, str) or not keys or "terms" in keys[2:]:
            return value
        name = value.removeprefix(f"{file.stem}.").removeprefix(f"{file.stem}:")
        found = defined.get(name)
        if found is None and keys[-1] in ("generator", "estimator") and "." not in name:
            own = [key for key, item in defined.items() if inspect.isfunction(item)]
            hint = suggestion(name, own) if own else "It defines no function."
            raise DataError(f"There is no {keys[-1]} {name!r} in {str(file)!r}. {hint}")
        if isinstance(found, eqx.Module | Fit) and keys[-1] in (*_OBJECTS, "generator"):
            return found
        takes_function = keys[-1] in _FUNCTIONS or (keys[0] == "methods" and len(keys) == 2)
        is_for_code = keys[0] in ("generator", "methods", "estimands")
        return found if takes_function and is_for_code and callable(found) else value

    return resolved(config, ())
