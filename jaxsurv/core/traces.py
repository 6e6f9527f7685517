"""Keep traced programs on disk, so that a later command need not trace them again.

JAX's own cache spares only the compiling. A trace is found by the names of the classes and
functions in its arguments, which cannot tell that a user's code has changed. So only the command
line, which runs none, uses this.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from jaxsurv.core.skeleton import Skeleton, split

# A command may call one program many times, as prediction in blocks does.
_loaded: dict[tuple, tuple[Callable, Skeleton]] = {}


def call(function: Callable, arguments: tuple, folder: Path, options: dict[str, Any]) -> Any:
    """`function(*arguments)`, compiled with XLA's `options` from a trace kept in `folder`."""
    arrays, skeleton = split(arguments)
    shapes = [(a.shape, str(a.dtype)) for a in arrays]
    try:
        identity = pickle.dumps((_name(function), skeleton, shapes, _surroundings()))
    except (pickle.PicklingError, AttributeError, TypeError):  # It holds a local function.
        return eqx.filter_jit(function, compiler_options=options)(*arguments)  # type: ignore[call-overload]
    # The suffix is that of JAX's entries, so that clearing the cache takes both.
    path = folder / f"trace-{hashlib.sha256(identity).hexdigest()}-cache"
    key = (path, *options.items())
    if key not in _loaded:
        program, shell = _read(path) or _traced(function, arrays, skeleton, path)
        _loaded[key] = jax.jit(program.call, compiler_options=options), shell
    run, shell = _loaded[key]
    return shell.filled(run(arrays))


def _name(function: Callable) -> str:
    if "<" in function.__qualname__:
        raise TypeError("A local function's name does not say what it closes over.")
    return f"{function.__module__}.{function.__qualname__}"


@cache
def _surroundings() -> tuple:
    """All else that a trace depends on: our source files, the libraries and JAX's settings."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    stamps = [(str(path), (s := path.stat()).st_mtime_ns, s.st_size) for path in sources]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "EQX_")))
    return stamps, settings, sys.version, jax.__version__, eqx.__version__, jax.default_backend()


def _read(path: Path) -> tuple[jax.export.Exported, Skeleton] | None:
    try:
        digest, content = (stored := path.read_bytes())[:32], stored[32:]
    except OSError:
        return None
    if hashlib.sha256(content).digest() != digest:
        return None
    program, shell = pickle.loads(content)
    return jax.export.deserialize(program), shell


def _traced(
    function: Callable, arrays: list, skeleton: Skeleton, path: Path
) -> tuple[jax.export.Exported, Skeleton]:
    shells = []

    def flat(arrays: list) -> list:
        results, shell = split(function(*skeleton.filled(arrays)))
        shells.append(shell)
        return results

    program = jax.export.export(jax.jit(flat))(arrays).serialize()
    with suppress(OSError, pickle.PicklingError, AttributeError):  # Keeping it is optional.
        content = pickle.dumps((program, shells[0]))
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(hashlib.sha256(content).digest() + content)
        os.replace(draft.name, path)
    # Read back even now, so that this run compiles the very program that later ones look for.
    return jax.export.deserialize(program), shells[0]
