"""Find a term by its name as it was typed in the formula, whatever spelling the tables gave it."""

import contextlib
import re
from collections.abc import Collection
from typing import Any

from jaxsurv.core.errors import DataError
from jaxsurv.data.formula.scanner import masked, split
from jaxsurv.data.formula.syntax import (
    SHORTHANDS,
    display_name,
    read_expression,
    without_packages,
    without_shorthands,
)


def known_name(typed: Any, known: Collection[Any]) -> Any:
    """The one of `known` that `typed` spells, as "ns(age,3)" spells "ns(age, 3)"; or `typed`."""
    if not isinstance(typed, str) or typed in known:
        return typed
    wanted = _meaning(typed)
    alike = {name for name in known if isinstance(name, str) and _meaning(name) == wanted}
    return alike.pop() if len(alike) == 1 else typed


def _meaning(name: str) -> Any:
    """A name's part, and its factors in any order, each with its level."""
    try:
        *part, term = split(without_packages(name), "/")
        factors = [factor.removeprefix(":").strip() for factor in split(term.lstrip("/"), ":")]
        return "".join(part).strip(), sorted(map(_factor, factors))
    except DataError:  # A label such as (40, 50] has brackets that do not match.
        return re.sub(r"\s", "", name)


def _factor(text: str) -> tuple[str, str]:
    ends = re.search(r"\[[^\[\]()]*\]$", masked(text))
    expression, level = (text[: ends.start()], text[ends.start() :]) if ends else (text, "")
    with contextlib.suppress(DataError):  # A column's name loses its back quotes in tables.
        inner = expression[1:-1] if expression.startswith("{") else expression
        spelled = inner if inner in SHORTHANDS else without_shorthands(inner, SHORTHANDS)
        expression = display_name(read_expression(spelled).text)
    return expression, level
