"""One expression of a formula as a syntax tree, and the standard spelling that names it."""

import ast
import functools
import re
from collections.abc import Collection
from dataclasses import dataclass

from jaxsurv.core.errors import DataError
from jaxsurv.data.formula.factors import CATEGORY_FUNCTIONS, CONTRASTS
from jaxsurv.data.formula.grammar import syntax_tree
from jaxsurv.data.formula.scanner import NAME, QUOTED, call, outside_quotes

_MOST_NODES = 600
_CONSTANTS = {"TRUE": True, "FALSE": False, "NA": None, "Inf": float("inf")}
_CONSTANTS |= {"np.pi": 3.141592653589793, "np.inf": float("inf")}
_PYTHON_WORDS = {"and", "or", "not", "in", "True", "False", "None"}

SHORTHANDS = {"T": "TRUE", "F": "FALSE", "pi": "np.pi", "NULL": "None"}
"""Names that are constants unless the table has such a column, with spellings that always are."""


@dataclass(frozen=True)
class Expression:
    """A parsed expression, and its standard spelling."""

    tree: ast.expr
    text: str


def name_of(node: ast.AST) -> str | None:
    """The column or function that `node` names, if it is a name."""
    return node.id.strip("`") if isinstance(node, ast.Name) else None


def column_expression(name: str) -> str:
    """The expression for a column: its name, in back quotes if it needs them."""
    is_plain = NAME.fullmatch(name) and name not in _CONSTANTS and name not in _PYTHON_WORDS
    return name if is_plain else f"`{name}`"


def display_name(text: str) -> str:
    """An expression as tables show it: a column needs no back quotes there."""
    if re.fullmatch(r"`[^`]*`", text):
        return text[1:-1]
    return outside_quotes(text, lambda piece: re.sub(r"\bas\.(?=numeric\()", "", piece))


def given_by_place(text: str) -> list[str]:
    """The unnamed arguments of the call that is the whole of `text`, as tables show them."""
    tree = read_expression(text).tree
    return [display_name(ast.unparse(a)) for a in tree.args] if isinstance(tree, ast.Call) else []


def as_term(text: str) -> str:
    """An expression as it can stand among terms, where `a * b` would be an interaction."""
    is_whole = NAME.fullmatch(text) or QUOTED.fullmatch(text) or (call(text) or [""])[0]
    return text if is_whole else f"{{{text}}}"


def without_packages(text: str) -> str:
    """`text` without the R packages in `survival::strata` and the like."""
    prefix = r"(?<![\w.])(survival|splines|stats|base)\s*:::?\s*"
    return outside_quotes(text, lambda piece: re.sub(prefix, "", piece))


def without_shorthands(text: str, free: Collection[str]) -> str:
    """`text` with those of `SHORTHANDS` that are `free` spelled out."""

    def spelled(match: re.Match) -> str:
        is_value = not re.match(r"\s*(\(|=(?!=))", match.string[match.end() :])
        return SHORTHANDS[match[0]] if match[0] in free and is_value else match[0]

    return outside_quotes(text, lambda piece: NAME.sub(spelled, piece))


@functools.lru_cache(maxsize=4096)
def read_expression(text: str, first_edition: bool = False) -> Expression:
    """Parse `text`; nothing here or elsewhere compiles or runs it.

    Args:
        first_edition: Whether it comes from a fit saved by the first release; see `State`.
    """
    source = outside_quotes(text, lambda piece: re.sub(r"\bas\.(?=factor\s*\()", "", piece))
    try:
        tree = syntax_tree(source, first_edition=first_edition)
        if sum(1 for _ in ast.walk(tree)) > _MOST_NODES:
            raise RecursionError
        standard = ast.unparse(tree)
        return Expression(_Literals(first_edition).visit(tree), standard)
    except RecursionError:
        raise DataError(
            f"The expression that starts {text[:40]!r} is too long. Work it out as a column first."
        ) from None
    except (SyntaxError, ValueError) as error:
        raise DataError(f"Cannot read {text!r} in the formula. {error.args[0]}") from None


@dataclass
class _Literals(ast.NodeTransformer):
    """Replace the bare names that are not columns. `Treatment` is one, except as a contrast."""

    first_edition: bool

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(_CONSTANTS[node.id]) if node.id in _CONSTANTS else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        def called(item: ast.expr) -> ast.expr:
            if isinstance(item, ast.Name) and f"contr.{item.id}" in CONTRASTS and function == "C":
                item = ast.Name(f"contr.{item.id}")
            is_contrast = isinstance(item, ast.Name) and item.id in CONTRASTS
            return ast.Call(item, [], []) if is_contrast else item

        function, third = name_of(node.func), node.args[2] if len(node.args) == 3 else None
        # The third argument of cut is `labels` in R, and `right` in pandas, which spells it False.
        if function == "cut" and third and (self.first_edition or _is_python_flag(third)):
            node.keywords.insert(0, ast.keyword("right", node.args.pop()))
        if function in CATEGORY_FUNCTIONS:
            node.args[1:] = map(called, node.args[1:])
            for option in node.keywords:
                if option.arg not in ("x", "object", "values"):
                    option.value = called(option.value)
        return self.generic_visit(node)


def _is_python_flag(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, int)
