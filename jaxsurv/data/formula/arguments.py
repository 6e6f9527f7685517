"""Match and check the arguments of a call in a formula, by R's rules."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxsurv.core.errors import DataError, check_count, suggestion
from jaxsurv.data.formula.values import constants, is_flag, numeric

_SYNONYMS = {"values": "x", "object": "x", "from": "start"}


def by_name(
    function: str, names: Sequence[str], named: Iterable[tuple[str, Any]]
) -> dict[str, Any]:
    """The named arguments under their full `names`. An unambiguous beginning will do."""
    matched: dict[str, Any] = {}
    for key, value in named:
        spelled = _SYNONYMS.get(key, key).strip("`").replace(".", "_").lower()
        found = [spelled] if spelled in names else [n for n in names if n.startswith(spelled)]
        if len(found) != 1:
            shown = [name.replace("_", ".") for name in found or names]
            hint = f" {suggestion(key, shown)}" if shown else ""
            raise DataError(f"{function}() does not support the argument {key}=.{hint}")
        if found[0] in matched:
            raise DataError(f"{function}() is given {found[0]}= twice.")
        matched[found[0]] = value
    return matched


def by_place(function: str, free: Sequence[str], given: Sequence[Any]) -> dict[str, Any]:
    """The unnamed arguments, which fill the places that the named ones leave `free`."""
    if len(given) > len(free):
        raise DataError(f"{function}() has too many arguments without a name.")
    return dict(zip(free, given, strict=False))


def flag(name: str, value: Any) -> bool:
    """An argument that is TRUE or FALSE."""
    if not is_flag(value) and not (isinstance(value, int) and value in (0, 1)):
        raise DataError(f"{name} must be TRUE or FALSE.")
    return bool(value)


def number(name: str, value: Any) -> Any:
    """An argument that is one number, which may be traced."""
    if value is None or np.size(found := numeric(value)) != 1:
        raise DataError(f"{name} must be one number.")
    return found.reshape(())


def numbers(value: Any) -> Any:
    """An argument that is one number or several."""
    return numeric(constants(value))


def count(name: str, value: Any, low: int, high: int) -> int:
    """An argument that is a whole number. In R, 3 and 3.0 are the same."""
    is_whole = isinstance(value, float) and value.is_integer()
    return check_count(name, int(value) if is_whole else value, low, high)
