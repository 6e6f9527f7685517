"""How JAX is run: in double precision, compiled, with compiled code kept on disk."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
import platformdirs

from jaxsurv.core import traces
from jaxsurv.core.skeleton import Skeleton, split

P = ParamSpec("P")
T = TypeVar("T")

CACHE_VARIABLE = "JAXSURV_CACHE"
COMPILE_VARIABLE = "JAXSURV_COMPILE"

# About a quarter of the time to compile, and six times the time to run.
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_LOOP_PASSES = ("while-loop-invariant-code-motion", "simplify-while-loops")

# This pass makes three kernels of each sum. Only a long sum needs it, to limit rounding error.
_LONG_SUM_PASS, _LONG_SUM = "tree_reduction_rewriter", 4096

# This pass drops `optimization_barrier` before loops are fused, which is when ours matter most.
_BARRIER_PASS = "cse_barrier_expander"

# This pass splits each loop among the cores.
_SPLITTING_PASS = "cpu-parallel-task-assigner"

# The usual schedule runs independent steps side by side.
_IN_ORDER = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}

# XLA otherwise uses half of a vector register where the processor has AVX-512.
_WIDE = {"xla_cpu_prefer_vector_width": 512}

keeps_traces = ContextVar("keeps_traces", default=False)
"""Set by the command line; see `traces`."""

_prefers_quick = ContextVar("prefers_quick", default=False)


@contextlib.contextmanager
def preferring(*, quick: bool) -> Iterator[None]:
    """Choose how to compile within this block, unless `COMPILE_VARIABLE` has chosen already."""
    token = _prefers_quick.set(quick)
    try:
        yield
    finally:
        _prefers_quick.reset(token)


def cache_folder() -> Path | None:
    """Where compiled programs are kept, or None if the user has turned that off."""
    setting = os.environ.get(CACHE_VARIABLE, "")
    if setting.lower() in ("0", "off", "false", "no"):
        return None
    return Path(setting).expanduser() if setting else platformdirs.user_cache_path("jaxsurv")


@functools.cache
def enable_cache() -> Path | None:
    """Point JAX's compilation cache at our folder and return it, unless the user has their own."""
    folder = cache_folder()
    if folder is None or jax.config.values["jax_compilation_cache_dir"] is not None:
        return None
    programs = folder / "programs"
    try:
        # The folder holds machine code, so nobody else may write to it.
        programs.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    if not os.access(programs, os.W_OK):
        return None
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.set_cache_dir(str(programs))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    compilation_cache.reset_cache()  # An earlier compilation may have found the cache off.
    return programs


class Effort(NamedTuple):
    """How much to spend on compiling a program.

    Attributes:
        quick: Whether to spend less on compiling and more on running, which suits one small fit.
        small: Whether every axis of its arrays is short.
        one_core: Whether to leave the other cores alone, since they have work of their own.
        short_steps: Whether its steps are so short that sharing them out costs more than it saves.
    """

    quick: bool
    small: bool
    one_core: bool = False
    short_steps: bool = False

    @classmethod
    def of(cls, arguments: Any, *, rows: int = 0, brief: bool = False) -> "Effort":
        """For a call with this pytree of arguments, which may itself make as many `rows`."""
        lengths = (n for a in jax.tree.leaves(arguments) if eqx.is_array(a) for n in a.shape)
        setting = os.environ.get(COMPILE_VARIABLE, "").lower()
        quick = brief or (setting == "quick" if setting else _prefers_quick.get())
        return cls(quick, max([rows, *lengths]) <= _LONG_SUM)

    def options(self) -> dict[str, Any]:
        """XLA's options."""
        if jax.default_backend() != "cpu":
            return {}
        skipped = _LOOP_PASSES * self.quick + (_BARRIER_PASS,) * (not self.quick)
        skipped += (_LONG_SUM_PASS,) * self.small
        skipped += (_SPLITTING_PASS,) * (self.one_core or self.short_steps)
        options = {"xla_disable_hlo_passes": ",".join(skipped)}
        wanted = _QUICK if self.quick else _WIDE | (_IN_ORDER if self.short_steps else {})
        return options | _known(*wanted.items())


@functools.cache
def _known(*options: tuple[str, Any]) -> dict[str, Any]:
    """XLA's versions differ, so the options that it lacks are left out."""
    known = {}
    for name, value in options:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
    return known


def double_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with 64-bit JAX, leaving the global switch alone."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper


def compiled(
    function: Callable[..., Any], *, brief: bool = False, short_steps: bool = False
) -> Callable[..., Any]:
    """Jit `function` for the outer layers: double precision inside, NumPy arrays out.

    Arrays among the arguments are traced; everything else is static.

    Args:
        brief: Whether it runs so briefly that compiling quickly always pays.
        short_steps: See `Effort`.
    """

    @functools.wraps(function)
    @double_precision
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        arrays, call = split((function, args, kwargs))
        programs, effort = enable_cache(), Effort.of(arrays, brief=brief)
        effort = effort._replace(short_steps=short_steps and effort.small)
        if (
            programs
            and keeps_traces.get()
            and not kwargs
            and jax.sharding.get_abstract_mesh().empty
        ):
            return jax.device_get(traces.call(function, args, programs, effort.options()))
        results, shell = _program(effort)(call, arrays)
        on_cpu = jax.default_backend() == "cpu"  # Elsewhere, all the copies should start at once.
        return shell.filled(map(_fetched, results) if on_cpu else jax.device_get(results))

    return wrapper


@functools.cache
def _program(effort: Effort) -> Callable:
    """Equinox's filtered jit would do, but its many walks over the pytrees show in a small fit."""
    return jax.jit(_flat_call, compiler_options=effort.options())


def _flat_call(call: Skeleton, arrays: list) -> tuple[list, Skeleton]:
    function, args, kwargs = call.filled(arrays)
    return split(function(*args, **kwargs))


def _fetched(array: Any) -> Any:
    """As `jax.device_get`, without its overhead on a plain array."""
    is_plain = isinstance(array.dtype, np.dtype) and not isinstance(array, jax.core.Tracer)
    return np.asarray(array) if is_plain else jax.device_get(array)
