"""How JAX is run: compiled, in double precision, and whatever the user's own settings."""

import contextlib
import functools
import operator
import time
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from jaxsurv.core import programs
from jaxsurv.core.blas import one_blas_thread
from jaxsurv.core.effort import Effort, wants_quick
from jaxsurv.core.errors import DataError
from jaxsurv.core.skeleton import Skeleton, split
from jaxsurv.core.waiting import announced
from jaxsurv.numerics import platform

P = ParamSpec("P")
T = TypeVar("T")

WORTH_COMPILING = 2.0
"""Seconds of running after which a call gets a full compilation, which takes about as long."""

# Watching the clock takes a thread, which would show in a run of fewer seconds than this.
_BRIEF = 0.01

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


class Shared(NamedTuple):
    """A call restated in shapes that other calls share.

    Attributes:
        restore: Takes its result to that of the original call.
    """

    arguments: tuple
    restore: Callable[[Any], Any] = lambda result: result


def compiled(
    function: Callable[..., Any],
    *,
    share: Callable[..., Shared | None] | None = None,
    brief: bool = False,
    short_steps: bool = False,
) -> Callable[..., Any]:
    """Jit `function` for the outer layers: double precision inside, NumPy arrays out.

    Arrays among the arguments are traced; everything else is static. A small call runs on a
    quickly compiled program, in shared shapes if it can, until it has earned a full one of its own.

    Args:
        share: Takes the arguments, and restates them if that costs little.
        brief: Whether it runs so briefly that compiling quickly always pays.
        short_steps: See `Effort`.
    """

    @functools.wraps(function)
    @double_precision
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        arrays, call = split((function, args, kwargs))
        effort, quick = Effort.of(arrays), brief or wants_quick()
        effort = effort._replace(quick=bool(quick), short_steps=short_steps and effort.small)
        if quick is False or any(isinstance(array, jax.core.Tracer) for array in arrays):
            return _result(call, arrays, effort)
        account = programs.account(call, arrays)
        if quick is None and account.seconds >= WORTH_COMPILING:
            return _result(call, arrays, effort)

        if share is None or not shares() or (shared := share(*args, **kwargs)) is None:
            return _result(call, arrays, effort._replace(quick=quick or effort.small), account)
        arrays, call = split((function, shared.arguments, {}))
        effort = Effort.of(arrays)._replace(quick=True, short_steps=True)
        return shared.restore(_result(call, arrays, effort, account))

    return wrapper


def shares() -> bool:
    """Whether calls may run in shared shapes: not if compiled fully or spread over devices."""
    return wants_quick() is not False and jax.sharding.get_abstract_mesh().empty


def _result(
    call: Skeleton, arrays: list, effort: Effort, account: programs.Account | None = None
) -> Any:
    """That of a split call, in NumPy. The time that it runs is charged to `account`."""
    program, start = programs.program(call, arrays, effort), time.perf_counter()
    with (
        announced("Computing") if program.may_be_long else contextlib.nullcontext(),
        one_blas_thread() if effort.short_steps or effort.quick else contextlib.nullcontext(),
    ):
        results, shell = program(arrays)
        on_cpu = platform.is_cpu()  # Elsewhere, all the copies should start at once.
        fetched = list(map(_fetched, results)) if on_cpu else jax.device_get(results)
    seconds = time.perf_counter() - start
    program.may_be_long = seconds > _BRIEF
    if account is not None:
        account.seconds += seconds
    return shell.filled(fetched)


def _fetched(array: Any) -> Any:
    """As `jax.device_get`, without its overhead on a plain array."""
    is_plain = isinstance(array.dtype, np.dtype) and not isinstance(array, jax.core.Tracer)
    return np.asarray(array) if is_plain else jax.device_get(array)
