"""Expand `a * b` and the rest of the formula algebra, through formulaic."""

import functools
import re
from typing import Any

from jaxsurv.core.errors import DataError
from jaxsurv.data.expressions import QUOTED, as_python
from jaxsurv.data.scanner import call, closing, split

MOST_COLUMNS = 2_000

Term = tuple[str, ...]
"""The expressions that one term multiplies together; the intercept has none."""


def expand_terms(text: str) -> tuple[Term, ...]:
    """The terms of a right-hand side with no special terms, lowest order first."""
    import formulaic

    # Inside calls, R's operators must become Python's before formulaic normalises them.
    pieces, start = [], 0
    for match in re.finditer(r"(?<=[\w.])\(|\{", QUOTED.sub(lambda m: " " * len(m[0]), text)):
        if match.start() >= start:
            rest = text[match.start() :]
            end = match.start() + closing(rest)
            pieces += [text[start : match.end()], as_python(text[match.end() : end])]
            start = end
    source = re.sub(r"\bas\.(?=(factor|numeric)\()", "", "".join(pieces) + text[start:])
    _refuse_explosion(source)
    try:
        parsed = formulaic.Formula(source)
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        reason = str(error).splitlines()[0]
        raise DataError(f"Cannot read the terms {text.strip()!r}: {reason}") from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise DataError(f"Cannot read the terms {text.strip()!r}.")
    return tuple(tuple(_expression(f) for f in term.factors if f.expr != "1") for term in parsed)


def _expression(factor: Any) -> str:
    is_name = factor.eval_method.value == "lookup"
    awkward = is_name and not re.fullmatch(r"[^\W\d][\w.]*", factor.expr)
    return f"`{factor.expr}`" if awkward else factor.expr


def _refuse_explosion(text: str) -> None:
    if _most_terms(text) > 100 * MOST_COLUMNS:
        raise DataError(f"The formula expands to too many terms; the limit is {MOST_COLUMNS:,}.")


def _most_terms(text: str) -> float:
    """An upper bound on the work of expanding `text`, found without expanding it."""
    text = text.strip().lstrip("+-*:/^").strip()
    if len(pieces := split(text, "+-")) > 1:
        return sum(map(_most_terms, pieces))
    if len(pieces := split(text.replace("**", "^"), "*:/")) > 1:
        crossed = [_most_terms(piece) + (not piece.startswith(":")) for piece in pieces]
        return functools.reduce(lambda a, b: a * b, crossed)
    if len(pieces := split(text.replace("**", "^"), "^")) > 1:
        power = min(float(p) if (p := pieces[-1][1:].strip()).isdigit() else 1.0, 30.0)
        return min(max(_most_terms("".join(pieces[:-1])), 2.0), 1e9) ** power
    name, inside = call(text) or (None, "")
    return _most_terms(inside) if name == "" else 1.0
