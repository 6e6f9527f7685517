"""Expand `a * b` and the rest of the formula algebra, through formulaic.

formulaic sees a stand-in name for each column and call, so it never reads or runs the user's text.
"""

import math
import re

from jaxsurv.core.errors import DataError
from jaxsurv.data.scanner import NAME, call, closing, masked, split
from jaxsurv.data.syntax import column_expression, read_expression

MOST_COLUMNS = 2_000

Term = tuple[str, ...]
"""The expressions that one term multiplies together; the intercept has none."""

_TOKEN = re.compile(rf"%in%|`[^`]*`|{NAME.pattern}(?:\s*\()?|[({{]")
_SUM = re.compile(r"\s*(1|f\d+)(\s*\+\s*(1|f\d+))*\s*")
_TOO_MANY = f"The formula expands to too many terms; the limit is {MOST_COLUMNS:,}."


def expand_terms(text: str) -> tuple[Term, ...]:
    """The terms of a right-hand side with no special terms, lowest order first."""
    source, expressions = _with_stand_ins(text)
    if _SUM.fullmatch(source):  # The commonest case spares the import of formulaic.
        terms = [(), *((expression,) for expression in expressions.values())]
    else:
        terms = [tuple(expressions[name] for name in term) for term in _expanded(source, text)]
    if len(terms) > MOST_COLUMNS + 1:
        raise DataError(_TOO_MANY)
    return tuple(terms)


def _with_stand_ins(text: str) -> tuple[str, dict[str, str]]:
    """The algebra alone, and the expression for which each name in it stands."""
    names: dict[str, str] = {}
    source, done = "", 0
    while match := _TOKEN.search(text, done):
        token, start, end = match[0], match.start(), match.end()
        close = closing(text, end - 1) + 1 if token[-1] in "({" else end
        inside = text[end : close - 1]
        if token == "%in%" or (token == "(" and len(split(inside, "<>=")) == 1):
            source, done = source + text[done:end], end
            continue
        if token[-1] in "({":
            expression = read_expression(inside if len(token) == 1 else text[start:close]).text
        else:
            expression = column_expression(token.strip("`"))
        source += f"{text[done:start]} {names.setdefault(expression, f'f{len(names)}')} "
        done = close
    return source + text[done:], {name: expression for expression, name in names.items()}


def _expanded(source: str, text: str) -> list[list[str]]:
    import formulaic

    unreadable = DataError(
        f"Cannot read the terms {text.strip()!r}. Join terms with + - * : / and ^, write "
        "arithmetic inside I(), and put back quotes around a name that has spaces or symbols."
    )
    if not re.fullmatch(r"[\sf\d+\-*:/^()]*", masked(source).replace("%in%", ":")):
        raise unreadable
    if _most_terms(source.replace("**", "^").replace("%in%", ":")) > 10 * MOST_COLUMNS:
        raise DataError(_TOO_MANY)
    try:
        parsed = formulaic.Formula(source)
    except Exception as error:  # Its parser also lets through errors that are not its own.
        raise unreadable from error
    terms = [[f.expr for f in term.factors if f.expr != "1"] for term in parsed]
    if not all(re.fullmatch(r"f\d+", name) for term in terms for name in term):
        raise unreadable
    return terms


def _most_terms(text: str) -> float:
    """An upper bound on the work of expanding `text`, found without expanding it."""
    text = text.strip().lstrip("+-*:/^ ")
    if len(pieces := split(text, "+-")) > 1:
        return sum(map(_most_terms, pieces))
    if len(pieces := split(text, "*:/")) > 1:
        crossed = any(piece.startswith("*") for piece in pieces)
        return math.prod(_most_terms(piece) + crossed for piece in pieces) + len(pieces)
    if len(pieces := split(text, "^")) > 1:
        exponent = pieces[1].strip("^() ")
        if len(pieces) > 2 or not exponent.isdecimal() or len(exponent) > 2:
            return math.inf
        return min(max(_most_terms(pieces[0]), 2.0), 1e3) ** int(exponent)
    name, inside = call(text) or (None, "")
    return _most_terms(inside) if name == "" else 1.0
