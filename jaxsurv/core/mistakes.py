"""The usual mistakes in a function that JAX is to compile, in plain words."""

import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxsurv.core.errors import DataError

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("purelib", "stdlib")),
    str(Path(__file__).parents[1]),
)

# By a piece of the exception's name or message; the first match wins.
_ADVICE = {
    "TracerBoolConversionError": (
        "it decides on a parameter or on the data with Python's `if`, `while`, `and`, `or`, `min` "
        "or `max`. JAX runs the function once, on placeholders that have no value yet. Write "
        "jnp.where(condition, a, b), & and |, or jnp.minimum and jnp.maximum"
    ),
    "TracerArrayConversionError": (
        "it passes a parameter or the data to NumPy, SciPy or pandas, which JAX cannot "
        "differentiate. Use jax.numpy and jax.scipy: jnp.exp for np.exp, and so on"
    ),
    "TracerIntegerConversionError": (
        "it uses a parameter or the data as a Python integer, as in range(n) or a list's index. "
        "Index a JAX array instead, and take sizes from .shape"
    ),
    "NonConcreteBooleanIndexError": (
        "it picks rows by a mask, as in x[event == 1], but shapes must not depend on the data. "
        "Keep every row, and write jnp.where(event == 1, a, b)"
    ),
    "ConcretizationTypeError": (
        "it needs the value of a parameter or of the data, as float(), int(), the math module and "
        "jnp.unique do, but JAX runs it on placeholders. Use jax.numpy, with fixed shapes"
    ),
    "immutable": "it assigns to part of an array. Write x = x.at[i].set(y)",
    "Reverse-mode differentiation does not work": (
        "it has a loop of unknown length, which JAX cannot differentiate. Use jax.lax.scan, or "
        "jax.lax.fori_loop with fixed ends"
    ),
    "ifferentiation rule": (
        "it calls a function that JAX cannot differentiate twice, as standard errors need; "
        "gammainc and gammaincc in their shape are examples. Give it a rule with jax.custom_jvp"
    ),
    "ncompatible shapes": "the shapes of two arrays do not match",
    "Tracer has no attribute": (
        "it treats a column as a pandas object, but columns arrive as JAX arrays"
    ),
}


class MistakeError(DataError):
    """A user's function cannot be used as it is written."""


def explain(error: Exception) -> str:
    """What went wrong in a user's function, and on which of its lines."""
    kind, text = type(error).__name__, str(error).strip().split("\n")[0]
    advice = next((words for sign, words in _ADVICE.items() if sign in f"{kind} {text}"), None)
    sentence = f"it raises {kind}: {text.rstrip('.')}" if advice is None else advice
    if isinstance(error, DataError):
        sentence = text.rstrip(".")
    elif advice is not None and not kind.endswith(("ConversionError", "IndexError", "nTypeError")):
        sentence += f" ({text.rstrip('.')})"
    frames = traceback.extract_tb(error.__traceback__)
    users = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    if not users:
        return f"{sentence}."
    place = f"line {users[-1].lineno} of {Path(users[-1].filename).name}"
    return f"{sentence}. See {place}" + (f": {users[-1].line}" if users[-1].line else ".")


@contextmanager
def explained(subject: str) -> Iterator[None]:
    """Turn any error from tracing a user's function into a `DataError` that explains it."""
    try:
        yield
    except Exception as error:
        raise MistakeError(f"{subject} cannot be used: {explain(error)}") from error
