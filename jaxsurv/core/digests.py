"""Tell when a user's code has changed, though the function or class is the same object.

JAX finds a compiled program by that object. But the code may read a global that has since been
given a new value, as is common in a notebook, and the old program would then give the old results.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxsurv.core.skeleton import split

_last_seen: dict[tuple, str] = {}


def digest(*pieces: Any) -> str:
    """A short text that changes when any of these arrays or values does."""
    state = hashlib.sha256()
    for piece in pieces:
        state.update(piece.tobytes() if isinstance(piece, np.ndarray) else repr(piece).encode())
    return state.hexdigest()[:16]


def code_digest(traced: ClosedJaxpr) -> str:
    """Changes with the computation, and with any outside value that it reads."""
    return digest(str(traced.jaxpr), *map(_numbers, traced.consts))


def is_ours(code: Any) -> bool:
    """Whether a function or class is part of this package, and so never changes."""
    home = str(getattr(code, "__module__", ""))  # A user's wrapper may have copied this.
    return home.startswith("jaxsurv.") and not hasattr(code, "__wrapped__")


def drop_stale_programs(use: Callable, module: eqx.Module) -> None:
    """Empty JAX's caches if `use(module)` computes something else than it did the last time.

    This is for modules that reach many programs with no room for a digest among their fields.
    """
    arrays, skeleton = split(module)
    key = (use, skeleton, *map(np.shape, arrays))
    code = code_digest(eqx.filter_make_jaxpr(use)(module)[0])
    if _last_seen.setdefault(key, code) != code:
        jax.clear_caches()
        _last_seen[key] = code


def _numbers(constant: Any) -> np.ndarray:
    is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant)
