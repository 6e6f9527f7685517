"""Guard against what tracing does to a user's code: it runs once, and its values are then frozen.

JAX finds a compiled program by the function or class. But the code may read a global that has since
been given a new value, as is common in a notebook, or draw random numbers that JAX cannot see.
"""

import inspect
import itertools
import pickle
import random
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import equinox as eqx
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr

from jaxsurv.core import programs
from jaxsurv.core.digests import code_digest, constants, digest
from jaxsurv.core.errors import DataError
from jaxsurv.core.skeleton import split

# Two draws may agree by chance, as a coin's do, so code that seems to draw is traced more often.
_MOST_TRACES = 20

_last_seen: dict[tuple, str] = {}
_repeatable: set[str] = set()
_probes = itertools.count()


class FrozenRandomnessError(DataError):
    """A user's code draws random numbers outside JAX."""

    def __init__(self, subject: str) -> None:
        super().__init__(
            f"{subject} draws random numbers outside JAX, as np.random, Python's random and a "
            "NumPy Generator do, or otherwise changes from call to call. It is run only once, to "
            "be compiled, so every replicate and iteration would get the same draws. In a study, "
            "draw with jax.random from the key; in a model, draw beforehand and pass the values in."
        )


def checked_digest(
    traced: ClosedJaxpr, trace: Callable[[], ClosedJaxpr], subject: str, function: Any = None
) -> str:
    """The `code_digest` of a user's code, which is refused unless every trace of it is the same.

    Args:
        trace: Makes `traced` anew. It is called only for a digest that has not passed before.
        subject: What the error calls the code.
        function: The code, if it is a function, which may hold generators of its own.
    """
    code = code_digest(traced)
    if code in _repeatable:
        return code
    generators, first = _generators(function), None
    for count in range(_MOST_TRACES):
        states = _states(generators)
        # A new context makes JAX trace the user's own `jit` functions and loops again too.
        with set_xla_metadata(jaxsurv_probe=next(_probes)):
            again = trace()
        # The text names callbacks by their addresses.
        found = digest(re.sub(r"0x[0-9a-f]+", "", str(again.jaxpr)), *constants(again))
        if found != (first := first or found):
            raise FrozenRandomnessError(subject)
        # A generator that has moved proves nothing, since another thread may have drawn from it.
        if count and states == _states(generators):
            break
    _repeatable.add(code)
    return code


def drop_stale_programs(use: Callable, part: Any, subject: str) -> None:
    """Drop our programs if `use(part)` computes something else than it did the last time.

    This is for code that reaches many programs with no room for a digest among their arguments.
    """

    def trace() -> ClosedJaxpr:
        return eqx.filter_make_jaxpr(use)(part)[0]

    try:
        traced = trace()
    except Exception:  # A method may be optional, and a mistake in one is the fit's to explain.
        return
    arrays, skeleton = split(part)
    key, code = (use, skeleton, *map(np.shape, arrays)), checked_digest(traced, trace, subject)
    if _last_seen.setdefault(key, code) != code:
        programs.forget()
        _last_seen[key] = code


def _generators(function: Any) -> list:
    """Those that `function` names as globals or closes over."""
    with suppress(TypeError, ValueError):  # It is not a plain function.
        named = inspect.getclosurevars(inspect.unwrap(function))
        values = (*named.globals.values(), *named.nonlocals.values())
        return [v for v in values if isinstance(v, np.random.Generator | np.random.RandomState)]
    return []


def _states(generators: list) -> bytes:
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate(), generators))
