"""The compiled programs that this process holds, of which the least recently used make room.

Each takes hundreds of memory maps. Linux usually allows a process 65,530, and XLA aborts when they
run out.
"""

import gc
import itertools
import os
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsurv.core.effort import Effort
from jaxsurv.core.executables import executable, flat_call
from jaxsurv.core.skeleton import Skeleton
from jaxsurv.core.waiting import announced
from jaxsurv.numerics import platform

MOST_PROGRAMS = 256
MOST_SHARE_OF_MAPS = 0.5

# These stay even if others have taken the maps, or a study would load its programs at every step.
_FEWEST_PROGRAMS = 8

_ON_HOST = (np.ndarray, np.generic)


class Program:
    """Takes the arrays of a split call to its split result, which stays on its device.

    Attributes:
        may_be_long: False once it is known to run briefly.
    """

    def __init__(self) -> None:
        self.run: Any = None
        self.may_be_long = True
        self.last_used = next(_clock)
        self.compiling = threading.Lock()

    def __call__(self, arrays: list) -> tuple[list, Skeleton]:
        return self.run(arrays)


@dataclass
class Account:
    """How long calls of one function, with one set of options and shapes, have run."""

    seconds: float = 0.0


_held: dict[tuple, Program] = {}
_clock = itertools.count()
_started_in: int | None = None


def run(call: Skeleton, arrays: list, effort: Effort) -> tuple[list, Skeleton]:
    """Evaluate a split `(function, args, kwargs)`. The result is split, and stays on its device."""
    return program(call, arrays, effort)(arrays)


def program(call: Skeleton, arrays: list, effort: Effort) -> Program:
    """The one for this call: from memory, from disk or from the compiler."""
    check_process()
    devices = jax.sharding.get_abstract_mesh(), jax.config.jax_default_device  # type: ignore[attr-defined]
    placement = (platform.target(), *devices, *map(_kind, arrays))
    key = call, effort, placement
    found = _held.get(key) or _held.setdefault(key, Program())
    found.last_used = next(_clock)
    if found.run is None:
        with found.compiling:  # Threads that meet a new program together compile it once.
            if found.run is None:
                _make_room()
                with announced(_activity(call, effort)):
                    found.run = _built(call, arrays, effort, placement)
    return found


def account(call: Skeleton, arrays: list) -> Account:
    """That of this call. It is found by a hash, so that it keeps no user's function alive."""
    return _account(hash((call, *(array.shape for array in arrays))))


@lru_cache(16 * MOST_PROGRAMS)
def _account(key: int) -> Account:
    return Account()


def forget() -> None:
    """Drop every program. JAX's own caches, which hold the user's programs, stay as they are."""
    _held.clear()


def check_process() -> None:
    """Refuse to go on in the fork of a process that has run JAX, where it would hang."""
    global _started_in
    _started_in = _started_in or os.getpid()
    if _started_in != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already run JAX, whose threads do not "
            "survive a fork. Start workers by spawning, as in "
            "multiprocessing.get_context('spawn').Pool(), or with joblib."
        )


def _kind(array: Any) -> tuple:
    if isinstance(array, _ON_HOST):
        return array.shape, array.dtype
    if isinstance(array, jax.core.Tracer):
        return ()
    return jax.typeof(array), array.sharding


def _built(call: Skeleton, arrays: list, effort: Effort, placement: tuple) -> Callable:
    if any(isinstance(array, jax.core.Tracer) for array in arrays):  # As under the user's `vmap`.
        return jax.jit(partial(flat_call, call))
    code, result = executable(call, arrays, effort, placement)
    return lambda arrays: (code(arrays), result)


def _activity(call: Skeleton, effort: Effort) -> str:
    """Such as "Compiling cox frailty estimator", from the first of our models in the call."""
    function, arguments, _ = call.filled(itertools.repeat(None))
    names = [type(a).__name__ for a in (function, *arguments) if isinstance(a, eqx.Module)]
    name = names[0] if names else getattr(function, "__name__", "a function")
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name).strip().lower()
    return f"Compiling {words}" + ("" if effort.quick else " for speed")


def _make_room() -> None:
    while len(_held) > _FEWEST_PROGRAMS and (
        len(_held) > MOST_PROGRAMS or _share_of_maps() > MOST_SHARE_OF_MAPS
    ):
        ages = sorted((program.last_used, key) for key, program in _held.copy().items())
        # A quarter at a time, since collecting garbage and counting maps are slow.
        for _, key in ages[: min(len(ages) // 4, len(ages) - _FEWEST_PROGRAMS)]:
            _held.pop(key, None)
        gc.collect()


def _share_of_maps() -> float:
    """How much of its allowance the whole process has used. Only Linux sets one."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / allowed
    except OSError:
        return 0.0
