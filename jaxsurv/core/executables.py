"""Compile a call, or load its machine code from the cache on disk.

An executable is filed under a digest of what it computes, which only tracing reveals, so changed
code is never served an old one. Where the call holds none of the user's code, a second, small file
leads to it from the names in the call, and spares the tracing too.
"""

import functools
import hashlib
import inspect
import io
import os
import pickle
import platform
import re
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.interpreters.partial_eval import dce_jaxpr
from jax.stages import Compiled, Traced

from jaxsurv.core.cache import Cache
from jaxsurv.core.digests import constants, is_ours
from jaxsurv.core.effort import Effort
from jaxsurv.core.skeleton import Skeleton, split

# Besides ours, the packages whose classes and functions a call may hold: those of plain values.
_PLAIN = ("builtins", "copyreg", "numpy")

_UNPICKLABLE = (pickle.PicklingError, AttributeError, TypeError, ValueError)


def flat_call(call: Skeleton, arrays: list) -> tuple[list, Skeleton]:
    """The split result of a split `(function, args, kwargs)`."""
    function, args, kwargs = call.filled(arrays)
    return split(function(*args, **kwargs))


def executable(
    call: Skeleton, arrays: list, effort: Effort, placement: tuple
) -> tuple[Compiled, Skeleton]:
    """A program from the arrays of `call` to those of its result, and the result's skeleton.

    Args:
        placement: The arrays' types and devices, and the devices in force.
    """
    # JAX consults the user's own cache, and cannot write out again what it has loaded from there.
    cache = None if jax.config.values["jax_compilation_cache_dir"] else Cache.opened()
    target = repr((effort, placement, _machine()))
    name = _name(call, arrays, target) if cache else None
    if cache and name and (lead := cache.read(name)):
        key, result = pickle.loads(lead)
        _set_up_lapack()
        if program := _loaded(cache, key):
            return program, result

    traced, result = _traced(call, arrays)
    lowered, options = traced.lower(), effort.options()
    # A callback is a Python object, which the text does not identify.
    if cache is None or "callback" in (text := lowered.as_text()):
        return lowered.compile(options), result
    key = _key(target, repr(options), text, *_beyond_text(traced))
    if (program := _loaded(cache, key)) is None:
        program = lowered.compile(options)
        _save(cache, key, program)
    if name:
        with suppress(*_UNPICKLABLE):
            cache.write(name, pickle.dumps((key, result)))
    return program, result


def _traced(call: Skeleton, arrays: list) -> tuple[Traced, Skeleton]:
    skeletons = []

    # JAX's caches hold a program for as long as its function lives, so each gets a new one.
    def program(arrays: list) -> list:
        results, skeleton = flat_call(call, arrays)
        skeletons.append(skeleton)
        return results

    return jax.jit(program).trace(arrays), skeletons[0]


def _beyond_text(traced: Traced) -> list:
    """The lowered text omits unused arguments, the kinds of keys, and in newer JAX constants."""
    closed = traced.jaxpr
    used = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))[1]
    return [repr((used, closed.out_avals)), *(a.tobytes() for a in constants(closed))]


def _save(cache: Cache, key: str, program: Compiled) -> None:
    """This must come before the first run, after which XLA cannot write out a sort."""
    with suppress(Exception):  # Not every backend can write out every program.
        devices = [device.id for device in program.runtime_executable().local_devices()]  # type: ignore[union-attr]
        cache.write(key, pickle.dumps((serialize_executable.serialize(program), devices)))


def _loaded(cache: Cache, key: str) -> Compiled | None:
    if (content := cache.read(key)) is None:
        return None
    with suppress(Exception):  # Whatever the backend refuses is compiled again, and replaced.
        (code, inputs, outputs), numbers = pickle.loads(content)
        by_number = {device.id: device for device in jax.local_devices()}
        devices = [by_number[number] for number in numbers]
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=devices
        )
    return None


@functools.cache
def _set_up_lapack() -> None:
    """JAX does so as it lowers a call of LAPACK. Without it, a loaded program would crash."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))


def _name(call: Skeleton, arrays: list, target: str) -> str | None:
    """A key that needs no tracing, unless the call holds code that may change under its name."""
    function, *arguments = call.filled(arrays)
    if not (inspect.isfunction(function) and is_ours(function)) or "<" in function.__qualname__:
        return None
    try:
        _OnlyOurs(options := io.BytesIO()).dump(split(arguments)[1])
    except _UNPICKLABLE:
        return None
    name = f"{function.__module__}.{function.__qualname__}"
    return _key(target, _sources(), name, options.getvalue())


class _OnlyOurs(pickle.Pickler):
    """Refuses any class or function that a user may have written."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # Equal values then give equal bytes, whether or not they are one object.

    def reducer_override(self, value: Any) -> Any:
        is_code = inspect.isclass(value) or inspect.isroutine(value)
        if is_code and not (is_ours(value) or str(value.__module__).split(".")[0] in _PLAIN):
            raise pickle.PicklingError
        return NotImplemented


def _key(*pieces: str | bytes) -> str:
    state = hashlib.sha256()
    for piece in pieces:
        state.update(piece.encode() if isinstance(piece, str) else piece)
    return state.hexdigest()


@functools.cache
def _sources() -> str:
    """All else that a trace depends on: our source files, the libraries and JAX's settings."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    stamps = [(str(path), (s := path.stat()).st_mtime_ns, s.st_size) for path in sources]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "EQX_")))
    libraries = [metadata.version(name) for name in ("equinox", "numpy", "optax", "jaxopt")]
    return repr((stamps, settings, libraries))


@functools.cache
def _machine() -> tuple:
    """What machine code depends on. The nodes of a cluster may share a cache but not a model."""
    try:
        described = Path("/proc/cpuinfo").read_text()
    except OSError:
        described = ""
    features = re.search(r"^(flags|Features)\s*:.*", described, re.MULTILINE)
    processor = features[0] if features else platform.node()
    devices = [(d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    versions = sys.version, jax.__version__, metadata.version("jaxlib")
    return processor, platform.platform(), devices, versions, os.environ.get("XLA_FLAGS")
