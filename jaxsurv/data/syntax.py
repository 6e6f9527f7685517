"""Read one expression of a formula, written with Python's operators or R's, as a syntax tree."""

import ast
import functools
import keyword
import re
import unicodedata
from dataclasses import dataclass

from jaxsurv.core.errors import DataError
from jaxsurv.data.scanner import NAME, QUOTED
from jaxsurv.data.transforms import CATEGORY_FUNCTIONS, CONTRASTS

_MOST_NODES = 600
_CONSTANTS = {"TRUE": True, "FALSE": False, "NA": None, "Inf": float("inf")}
_PYTHON_WORDS = {"and", "or", "not", "in", "True", "False", "None"}
_R_HABITS = [
    (r"\^", "**"),
    (r"%in%", " in "),
    (r"%%", "%"),
    (r"&&?", " and "),
    (r"\|\|?", " or "),
    (r"!(?!=)|~", " not "),
    (r"\bas\.(?=(factor|numeric)\s*\()", ""),
]


@dataclass(frozen=True)
class Expression:
    """A parsed expression.

    Attributes:
        text: Its standard spelling, which names its coefficients.
        quoted: The column for which each stand-in name in `tree` stands.
    """

    tree: ast.expr
    text: str
    quoted: dict[str, str]

    def name(self, node: ast.AST) -> str | None:
        """The dotted or back-quoted name that `node` spells, if it is one."""
        if isinstance(node, ast.Name):
            return self.quoted.get(node.id, node.id)
        if isinstance(node, ast.Attribute) and (parent := self.name(node.value)):
            return f"{parent}.{node.attr}"
        return None


def column_expression(name: str) -> str:
    """The expression for a column: its name, in back quotes if it needs them."""
    is_plain = NAME.fullmatch(name) and name not in _CONSTANTS and name not in _PYTHON_WORDS
    return name if is_plain else f"`{name}`"


def display_name(text: str) -> str:
    """An expression as tables show it: a column needs no back quotes there."""
    return text[1:-1] if re.fullmatch(r"`[^`]*`", text) else text


@functools.lru_cache(maxsize=4096)
def read_expression(text: str) -> Expression:
    """Parse `text`. Python only parses it: nothing here or elsewhere compiles or runs it."""
    spellings: dict[str, str] = {}

    def stand_in(spelling: str) -> str:
        return spellings.setdefault(spelling, f"_column_{len(spellings)}_")

    def unquoted(piece: str) -> str:
        for pattern, replacement in _R_HABITS:
            piece = re.sub(pattern, replacement, piece)
        return NAME.sub(lambda m: stand_in(m[0]) if _misleads_python(m[0]) else m[0], piece)

    pieces = QUOTED.split(text)
    pieces[::2] = map(unquoted, pieces[::2])
    pieces[1::2] = [f" {stand_in(piece)} " if piece[0] == "`" else piece for piece in pieces[1::2]]
    try:
        if any("#" in piece for piece in pieces[::2]):
            raise SyntaxError("Python would skip what follows as a comment")
        tree = ast.parse("".join(pieces).strip(), mode="eval").body
        if sum(1 for _ in ast.walk(tree)) > _MOST_NODES:
            raise RecursionError
        written = {name: spelling for spelling, name in spellings.items()}
        standard = re.sub(r"_column_\d+_", lambda m: written.get(m[0], m[0]), ast.unparse(tree))
        tree = _Literals().visit(tree)
    except (RecursionError, MemoryError):
        raise DataError(
            f"The expression that starts {text[:40]!r} is too long. Work it out as a column first."
        ) from None
    except (SyntaxError, ValueError):
        raise DataError(
            f"Cannot read {text!r} in the formula. Put back quotes around a column name that has "
            "spaces or symbols, as in `body mass`."
        ) from None
    return Expression(tree, standard, {name: s.strip("`") for name, s in written.items()})


def _misleads_python(name: str) -> bool:
    """Python refuses `class` and `x.1`, and would read the micro sign as the letter mu."""
    if name in _PYTHON_WORDS:
        return False
    refused = any(keyword.iskeyword(p) or not p.isidentifier() for p in name.split("."))
    return refused or not unicodedata.is_normalized("NFKC", name)


class _Literals(ast.NodeTransformer):
    """Replace the bare names that are not columns. `Treatment` is one, except as a contrast."""

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(_CONSTANTS[node.id]) if node.id in _CONSTANTS else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        def called(item: ast.expr) -> ast.expr:
            return ast.Call(item, [], []) if ast.unparse(item) in CONTRASTS else item

        if ast.unparse(node.func) in CATEGORY_FUNCTIONS:
            node.args[1:] = map(called, node.args[1:])
            for option in node.keywords:
                option.value = called(option.value)
        return self.generic_visit(node)
