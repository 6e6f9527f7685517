"""Expand `a * b` and the rest of the formula algebra (Wilkinson and Rogers 1973).

From the loosest to the tightest, as in R, the operators are + and -, * and /, %in%, : and ^.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from jaxsurv.core.errors import DataError
from jaxsurv.data.formula.scanner import NAME, call, closing, outside_quotes, split
from jaxsurv.data.formula.syntax import column_expression, read_expression

MOST_COLUMNS = 2_000

Term = tuple[str, ...]
"""The expressions that one term multiplies together; the intercept has none."""

_MOST_PRODUCTS = 100 * MOST_COLUMNS
_TOO_MANY = f"The formula expands to too many terms; the limit is {MOST_COLUMNS:,}."


def expand_terms(
    text: str, dot: Sequence[str] | None = None, spell: Callable[[str], str] = str
) -> tuple[Term, ...]:
    """The terms of a right-hand side, lowest order first.

    Args:
        dot: The columns that a dot stands for, if there may be one.
        spell: Applied to each expression before it is read.
    """
    text = outside_quotes(text.strip(), lambda piece: piece.replace("**", "^"))
    algebra = _Algebra(text, dot, spell)
    is_comparison = len(split(text, "<>=")) > 1 and len(split(text, "+")) == 1
    terms = algebra.atom(f"({text})") if is_comparison else algebra.sum(text)
    terms = [()] * algebra.intercept + [term for term in terms if term]
    if len(terms) > MOST_COLUMNS + 1:
        raise DataError(_TOO_MANY)
    return tuple(sorted(terms, key=len))


@dataclass
class _Algebra:
    """Each method gives the terms of a piece of `text`, in which () marks a written 1."""

    text: str
    dot: Sequence[str] | None
    spell: Callable[[str], str]
    intercept: bool = True
    is_removing: bool = False
    products: int = 0

    def sum(self, text: str) -> list[Term]:
        terms: dict[frozenset[str], Term] = {}
        signs, outer = "", self.is_removing
        for piece in map(str.strip, split(text, "+-")):
            signs += piece[:1] if piece.startswith(("+", "-")) else ""
            if not (body := piece.lstrip("+-").strip()):
                continue
            if signs[1:].strip("+") and body not in ("0", "1"):  # R would ignore the term.
                raise self.unreadable()
            is_minus = signs.count("-") % 2 == 1
            self.is_removing, signs = outer != is_minus, ""
            for term in self.crossing(body):
                if is_minus:
                    terms.pop(frozenset(term), None)
                else:
                    terms.setdefault(frozenset(term), term)
        if signs or not text.strip():
            raise self.unreadable()
        self.is_removing = outer
        return _distinct(terms.values())

    def crossing(self, text: str) -> list[Term]:
        first, *rest = split(text, "*/")
        left = self.nesting(first)
        for piece in rest:
            left, right = self.without_one(left), self.without_one(self.nesting(piece[1:]))
            if piece[0] == "*":
                left = _distinct([*left, *right, *self.product(left, right)])
            else:
                left = _distinct([*left, *self.product([_joined(left)] if left else [], right)])
        return left

    def nesting(self, text: str) -> list[Term]:
        first, *rest = split(text, "%")
        if len(rest) % 2 or any(piece != "%in" for piece in rest[::2]):
            raise self.unreadable()
        left = self.interaction(first)
        for piece in rest[1::2]:
            left = self.product([_joined(self.interaction(piece[1:]))], left)
        return left

    def interaction(self, text: str) -> list[Term]:
        first, *rest = split(text, ":")
        left = self.power(first)
        for piece in rest:
            left = self.product(left, self.power(piece[1:]))
        return left

    def power(self, text: str) -> list[Term]:
        first, *rest = split(text, "^")
        base = self.atom(first.strip())
        if not rest:
            return base
        exponent = rest[0].strip("^() ").removesuffix("L")
        if len(rest) > 1 or not re.fullmatch(r"[1-9][0-9]?", exponent):
            is_number = re.fullmatch(r"[1-9][0-9]*", exponent)
            raise DataError(_TOO_MANY) if is_number else self.unreadable()
        terms = base = self.without_one(base)
        for _ in range(min(int(exponent), len(base)) - 1):
            terms = self.product(terms, base)
        return terms

    def atom(self, text: str) -> list[Term]:
        if text in ("0", "1"):
            self.intercept = (text == "1") != self.is_removing
            return [()]
        if text == ".":
            if self.dot is None:
                raise DataError(
                    f"A dot stands for columns only in the main formula, not in {self.text!r}."
                )
            if len(self.dot) > 2 * MOST_COLUMNS:
                raise DataError(
                    f"A dot stands for {len(self.dot):,} columns; the limit is {MOST_COLUMNS:,}."
                )
            self.spend(len(self.dot))
            return [(column_expression(name),) for name in self.dot]
        if NAME.fullmatch(text) or re.fullmatch("`[^`]*`", text):
            return [(column_expression(text.strip("`")),)]
        name, inside = call(text) or (None, text)
        if text.startswith("{") and closing(text, 0) == len(text) - 1:
            text = text[1:-1]
        elif name == "" and not _is_expression(inside):
            return self.sum(inside)
        elif name is None and not (text.startswith("!") and text == self.text):
            raise self.unreadable()
        return [(read_expression(self.spell(text)).text,)]

    def product(self, left: list[Term], right: list[Term]) -> list[Term]:
        if () in left or () in right:  # R and formulaic differ on (1 + a):b.
            raise self.unreadable()
        self.spend(len(left) * len(right))
        return _distinct(_joined([first, second]) for first in left for second in right)

    def spend(self, products: int) -> None:
        self.products += products
        if self.products > _MOST_PRODUCTS:
            raise DataError(_TOO_MANY)

    def without_one(self, terms: list[Term]) -> list[Term]:
        if terms == [()]:
            raise self.unreadable()
        return [term for term in terms if term]

    def unreadable(self) -> DataError:
        return DataError(
            f"Cannot read the terms {self.text!r}. Join terms with + - * : / and ^, write "
            "arithmetic inside I(), and put back quotes around a name that has spaces or symbols."
        )


def _is_expression(inside: str) -> bool:
    """Whether brackets hold an operator that the algebra lacks, as in (age > 60)."""
    has_remainder = any(piece in ("%", "%/") for piece in split(inside, "%"))
    return has_remainder or len(split(inside, "<>=!&")) > 1


def _joined(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(text for term in terms for text in term))


def _distinct(terms: Iterable[Term]) -> list[Term]:
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    if len(first) > 2 * MOST_COLUMNS:
        raise DataError(_TOO_MANY)
    return list(first.values())
