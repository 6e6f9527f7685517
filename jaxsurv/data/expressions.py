"""Evaluate the expressions in a formula, such as `log(age)`, without running anyone's code.

Python parses an expression, but only the operators here and the functions in `transforms` can
act. The same code runs on NumPy columns and on the traced columns of a simulation study.
"""

import ast
import functools
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv.core.errors import DataError, suggestion
from jaxsurv.data import transforms
from jaxsurv.data.table import Column, is_labels

QUOTED = re.compile(r"""("[^"]*"|'[^']*'|`[^`]*`)""")

_CONSTANTS = {"TRUE": True, "FALSE": False, "NA": None}
_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_R_HABITS = [
    (r"\^", "**"),
    (r"%in%", " in "),
    (r"%%", "%"),
    (r"&&?", " and "),
    (r"\|\|?", " or "),
    (r"!(?!=)|~", " not "),
    (r"\bas\.(?=factor|numeric)", ""),
]


def as_python(text: str) -> str:
    """Rewrite R's operators as Python's, keeping their precedence, outside quotes."""
    pieces = QUOTED.split(text)
    for pattern, replacement in _R_HABITS:
        pieces[::2] = [re.sub(pattern, replacement, piece) for piece in pieces[::2]]
    return "".join(pieces).strip()


@dataclass(frozen=True)
class _Parsed:
    tree: ast.expr
    quoted: dict[str, str]

    def name(self, node: ast.AST) -> str | None:
        """The dotted or back-quoted name that `node` spells, if it is one."""
        if isinstance(node, ast.Name):
            return self.quoted.get(node.id, node.id)
        if isinstance(node, ast.Attribute) and (parent := self.name(node.value)):
            return f"{parent}.{node.attr}"
        return None


def variables(text: str) -> tuple[str, ...]:
    """The columns that an expression reads."""
    parsed = _parse(text)

    def visit(node: ast.AST) -> list[str]:
        if (name := parsed.name(node)) is not None:
            return [] if name in _CONSTANTS or name in transforms.CONTRASTS else [name]
        children = list(ast.iter_child_nodes(node))
        return [name for child in children[isinstance(node, ast.Call) :] for name in visit(child)]

    return tuple(dict.fromkeys(visit(parsed.tree)))


def evaluate(text: str, columns: Mapping[str, Column], state: dict | None = None) -> Any:
    """The value of an expression.

    Args:
        state: What transforms such as `scale` learn from the data. They fill an empty one, and
            reuse a filled one.
    """
    try:
        with np.errstate(all="ignore"):  # Callers report the rows that are not finite.
            return _Evaluator(_parse(text), columns, {} if state is None else state).result()
    except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError) as error:
        raise DataError(f"Cannot work out {text!r}: {error}") from error


@functools.lru_cache(maxsize=1024)
def _parse(text: str) -> _Parsed:
    quoted: dict[str, str] = {}

    def stand_in(name: str) -> str:
        quoted[f"_column_{len(quoted)}"] = name
        return f"_column_{len(quoted) - 1}"

    # Any plain name is a column, even `class` or `x.1`, which Python would refuse.
    source = f"`{text}`" if re.fullmatch(r"[^\W\d][\w.]*", text) else as_python(text)
    source = QUOTED.sub(lambda m: stand_in(m[0][1:-1]) if m[0][0] == "`" else m[0], source)
    try:
        return _Parsed(ast.parse(source, mode="eval").body, quoted)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise DataError(
            f"Cannot read {text!r} in the formula. Put back quotes around a column name that has "
            "spaces or symbols, as in `body mass`."
        ) from None


@dataclass(frozen=True)
class _Evaluator:
    parsed: _Parsed
    columns: Mapping[str, Column]
    state: dict

    def result(self) -> Any:
        return self.value(self.parsed.tree)

    def value(self, node: ast.expr) -> Any:
        if (name := self.parsed.name(node)) is not None:
            if name in self.columns:
                return self.columns[name]
            return transforms.Contrast(name) if name in transforms.CONTRASTS else _CONSTANTS[name]
        match node:
            case ast.Constant(value=str() | int() | float() | None):
                return node.value
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self.value(item) for item in items]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return self.number(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
            case ast.UnaryOp(op=ast.Not()):
                return self.number(node.operand) == 0
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return _OPERATORS[type(node.op)](self.number(node.left), self.number(node.right))
            case ast.BoolOp():
                join = operator.and_ if isinstance(node.op, ast.And) else operator.or_
                return functools.reduce(join, (self.number(item) != 0 for item in node.values))
            case ast.Compare():
                sides = [self.value(side) for side in (node.left, *node.comparators)]
                return functools.reduce(operator.and_, map(_compare, node.ops, sides, sides[1:]))
            case ast.Call() if function := self.parsed.name(node.func):
                return self.call(function, node)
        raise DataError("a formula may use only columns, arithmetic and the listed transforms.")

    def number(self, node: ast.expr) -> Any:
        value = self.value(node)
        return value if transforms.is_date(value) else transforms.numeric(value)

    def call(self, name: str, node: ast.Call) -> Any:
        name = re.sub(r"^(np|numpy)\.", "", name)
        known = transforms.PLAIN | transforms.LEARNED
        if name not in known:
            raise DataError(f"{name!r} is not a listed transform. {suggestion(name, known)}")
        arguments = [self.value(argument) for argument in node.args]
        options = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        if name in transforms.LEARNED:
            arguments.insert(0, self.state.setdefault(f"{name}@{node.col_offset}", {}))
        return known[name](*arguments, **options)


def _compare(comparison: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(comparison, ast.In | ast.NotIn):
        found = functools.reduce(operator.or_, (_compare(ast.Eq(), left, item) for item in right))
        return found if isinstance(comparison, ast.In) else ~found
    if _is_text(left) != _is_text(right) and not any(map(transforms.is_date, (left, right))):
        raise DataError("it compares text with a number.")
    left, right = (_comparable(left, right), _comparable(right, left))
    return _OPERATORS[type(comparison)](left, right)


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (
        is_labels(value) and value.categories.dtype.kind not in "bifu"
    )


def _comparable(value: Any, other: Any) -> Any:
    if is_labels(value):
        return value if value.ordered else np.asarray(value)
    if isinstance(value, str):
        return np.datetime64(value) if transforms.is_date(other) else value
    return value if transforms.is_date(value) else transforms.numeric(value)
