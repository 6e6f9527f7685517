"""How JAX is run: compiled, in double precision, and whatever the user's own settings."""

import contextlib
import functools
import operator
import os
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from jaxsurv.core import programs
from jaxsurv.core.errors import DataError
from jaxsurv.core.skeleton import split

P = ParamSpec("P")
T = TypeVar("T")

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

# JAX's defaults but for the first, each by the name of its context manager. Other values would
# change the draws or the precision, or refuse the broadcasts, copies and masked NaNs that we use.
_SETTINGS = {
    "enable_x64": True,
    "default_matmul_precision": None,
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "check_tracer_leaks": False,
    "debug_infs": False,
    "debug_key_reuse": False,
    "debug_nans": False,
    "disable_jit": False,
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
    "transfer_guard_host_to_device": "allow",
}
_current_settings = operator.attrgetter(*(f"jax_{name}" for name in _SETTINGS))

_prefers_quick = ContextVar("prefers_quick", default=False)


@contextlib.contextmanager
def preferring(*, quick: bool) -> Iterator[None]:
    """Choose how to compile within this block, unless `COMPILE_VARIABLE` has chosen already."""
    token = _prefers_quick.set(quick)
    try:
        yield
    finally:
        _prefers_quick.reset(token)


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
    def of(cls, arrays: Sequence, *, rows: int = 0, brief: bool = False) -> "Effort":
        """For a call with these arrays, which may itself make as many `rows`."""
        lengths = [n for array in arrays for n in array.shape]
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
    """Run `function` with 64-bit JAX and its other settings at their defaults, in this thread."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with contextlib.ExitStack() as stack:
            # Reading a setting costs far less than entering it. None stands for a default.
            for name, current in zip(_SETTINGS, _current_settings(jax.config), strict=True):
                if current not in (_SETTINGS[name], None):
                    stack.enter_context(getattr(jax, name)(_SETTINGS[name]))
            return function(*args, **kwargs)

    return wrapper


def require_double_precision(name: str) -> None:
    """Refuse to run in single precision, for a function that users may transform.

    `double_precision` cannot help there: the user's `jit` or `grad` has already rounded the inputs.
    """
    if not jax.enable_x64.value:
        raise DataError(
            f"{name} needs double precision, and JAX is in single precision. Call "
            'jax.config.update("jax_enable_x64", True) before making any array, or work inside '
            "`with jax.enable_x64(True):`."
        )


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
        effort = Effort.of(arrays, brief=brief)
        if short_steps and effort.small:
            effort = effort._replace(short_steps=True)
        results, shell = programs.run(call, arrays, effort)
        on_cpu = jax.default_backend() == "cpu"  # Elsewhere, all the copies should start at once.
        return shell.filled(map(_fetched, results) if on_cpu else jax.device_get(results))

    return wrapper


def _fetched(array: Any) -> Any:
    """As `jax.device_get`, without its overhead on a plain array."""
    is_plain = isinstance(array.dtype, np.dtype) and not isinstance(array, jax.core.Tracer)
    return np.asarray(array) if is_plain else jax.device_get(array)
