"""The exception and warnings that users see."""

import difflib
import warnings
from collections.abc import Collection, Iterable
from inspect import currentframe
from numbers import Integral, Real
from pathlib import Path
from statistics import NormalDist
from typing import Any

_PACKAGE_FOLDER = str(Path(__file__).parents[1])


class DataError(ValueError):
    """The data, formula or options cannot be used as given; the message says why."""


class DataWarning(UserWarning):
    """The data were usable, but something in them deserves a look, such as dropped rows."""


class FitWarning(UserWarning):
    """A fit was returned but is doubtful: on a boundary, diverging or not converged."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[Any], limit: int = 8) -> str:
    """The first few items, separated by commas, for use in a message."""
    shown = list(items)
    text = ", ".join(
        repr(str(item)) if isinstance(item, str) else str(item) for item in shown[:limit]
    )
    return text if len(shown) <= limit else f"{text} and {len(shown) - limit} more"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence offering the known name closest to `name`, or else all of them."""
    by_folded = {str(option).casefold(): option for option in known}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from {listing(by_folded.values(), limit=20)}."


def check_choice(option: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option's value unless it is one of `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise DataError(f"{option}={value!r} is not supported. {suggestion(value, choices)}")


def check_count(option: str, value: Any, low: int, high: int) -> int:
    """Return an option's value as an int, refusing anything but a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise DataError(f"{option} must be a whole number from {low} to {high}, not {value!r}.")
    return int(value)


def critical_value(level: float) -> float:
    """The normal quantile of a two-sided interval."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise DataError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + level / 2)
