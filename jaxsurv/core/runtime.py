"""How JAX is run: compiled, in double precision, and whatever the user's own settings."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxsurv.core import programs
from jaxsurv.core.effort import Effort
from jaxsurv.core.errors import DataError
from jaxsurv.core.skeleton import split
from jaxsurv.numerics import platform

P = ParamSpec("P")
T = TypeVar("T")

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
        on_cpu = platform.is_cpu()  # Elsewhere, all the copies should start at once.
        return shell.filled(map(_fetched, results) if on_cpu else jax.device_get(results))

    return wrapper


def _fetched(array: Any) -> Any:
    """As `jax.device_get`, without its overhead on a plain array."""
    is_plain = isinstance(array.dtype, np.dtype) and not isinstance(array, jax.core.Tracer)
    return np.asarray(array) if is_plain else jax.device_get(array)
