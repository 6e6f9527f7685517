"""Digests of arrays and of traced code, which tell when either has changed."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def digest(*pieces: Any) -> str:
    """A short text that changes when any of these arrays or values does."""
    state = hashlib.sha256()
    for piece in pieces:
        state.update(piece.tobytes() if isinstance(piece, np.ndarray) else repr(piece).encode())
    return state.hexdigest()[:16]


def code_digest(traced: ClosedJaxpr) -> str:
    """Changes with the computation, and with any outside value that it reads."""
    return digest(str(traced.jaxpr), *constants(traced))


def constants(traced: ClosedJaxpr | Jaxpr) -> Iterator[np.ndarray]:
    """The values built into traced code, at any depth. Its printed form leaves out arrays."""
    yield from map(_numbers, getattr(traced, "consts", ()))
    program = getattr(traced, "jaxpr", traced)
    read = [*program.outvars, *(variable for step in program.eqns for variable in step.invars)]
    yield from (_numbers(variable.val) for variable in read if isinstance(variable, Literal))
    for value in (value for step in program.eqns for value in step.params.values()):
        for inner in value if isinstance(value, tuple) else (value,):
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield from constants(inner)


def is_ours(code: Any) -> bool:
    """Whether a function or class is part of this package, and so never changes."""
    home = str(getattr(code, "__module__", ""))  # A user's wrapper may have copied this.
    return home.startswith("jaxsurv.") and not hasattr(code, "__wrapped__")


def _numbers(constant: Any) -> np.ndarray:
    is_key = isinstance(constant, jax.Array) and jax.dtypes.issubdtype(
        constant.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(constant) if is_key else constant)
