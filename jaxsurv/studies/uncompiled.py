"""The mark of a study's generator or method that is ordinary Python."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jaxsurv.core.errors import DataError

C = TypeVar("C", bound=Callable)


def uncompiled(function: C) -> C:
    """Mark a study's generator or method as ordinary Python, which is run and not traced.

    A generator is given a NumPy `Generator`, and returns a DataFrame or a dict of columns. A method
    is given a DataFrame, and a `Generator` if its second parameter is named `rng`. It returns a
    `Fit`, or a dict from terms to `(estimate, std_error)`. An exception fails that replicate alone.
    """
    if not callable(function):
        raise DataError(f"uncompiled marks a function, not {function!r:.60}.")

    @functools.wraps(function)
    def marked(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    marked.is_uncompiled = True  # type: ignore[attr-defined]
    return marked  # type: ignore[return-value]


def is_uncompiled(function: Any) -> bool:
    """Whether `function` has the mark."""
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "is_uncompiled", False) is True
