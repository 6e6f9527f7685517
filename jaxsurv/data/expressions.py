"""Evaluate the expressions in a formula, such as `log(age)`, without running anyone's code.

Only the operators here and the functions in `transforms` can act. The same code runs on NumPy
columns and on the traced columns of a simulation study.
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
from jaxsurv.data.columns import Column, is_labels, plain
from jaxsurv.data.dates import BadCells, as_dates, looks_like_dates
from jaxsurv.data.syntax import Expression, read_expression
from jaxsurv.data.table import Table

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
_UNLISTED = "a formula may use only columns, arithmetic and the listed transforms."


@functools.lru_cache(maxsize=4096)
def variables(text: str) -> tuple[str, ...]:
    """The columns that an expression reads."""
    parsed = read_expression(text)

    def visit(node: ast.AST) -> list[str]:
        if (name := parsed.name(node)) is not None:
            return [name]
        children = list(ast.iter_child_nodes(node))
        return [name for child in children[isinstance(node, ast.Call) :] for name in visit(child)]

    return tuple(dict.fromkeys(visit(parsed.tree)))


def evaluate(text: str, data: Table | Mapping[str, Column], state: dict | None = None) -> Any:
    """The value of an expression. Given a `Table`, messages name the rows at fault.

    Args:
        state: What transforms such as `scale` learn from the data. They fill an empty one, and
            reuse a filled one. Without one they are refused, since new data would change them.
    """
    parsed = read_expression(text)
    columns = data.columns if isinstance(data, Table) else data
    try:
        with np.errstate(all="ignore"):  # Callers report the rows that are not finite.
            return _Evaluator(parsed, columns, state).value(parsed.tree)
    except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError) as error:
        message = f"Cannot work out {text!r}: {error}"
        flagged = error.flagged if isinstance(error, BadCells) else None
        if isinstance(data, Table) and flagged is not None and flagged.shape == (len(data),):
            message += f" See {data.at(flagged)}."
        raise DataError(message) from error


@dataclass(frozen=True)
class _Evaluator:
    parsed: Expression
    columns: Mapping[str, Column]
    state: dict | None

    def value(self, node: ast.expr) -> Any:
        if (name := self.parsed.name(node)) is not None:
            return self.columns[name]
        match node:
            case ast.Constant(value=str() | int() | float() | None):
                return node.value
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return transforms.constants(*map(self.value, items))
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
                sides = [self.flat(side) for side in (node.left, *node.comparators)]
                return functools.reduce(operator.and_, map(_compare, node.ops, sides, sides[1:]))
            case ast.Call() if function := self.parsed.name(node.func):
                return self.call(function, node)
        raise DataError(_UNLISTED)

    def flat(self, node: ast.expr) -> Any:
        """A basis times a column would broadcast to rows by rows."""
        value = self.value(node)
        if getattr(value, "ndim", 1) > 1:
            raise DataError("a spline or polynomial must be a whole term; multiply it with ':'.")
        return value

    def number(self, node: ast.expr) -> Any:
        return _number_or_date(self.flat(node))

    def call(self, name: str, node: ast.Call) -> Any:
        name = re.sub(r"^(np|numpy)\.", "", name)
        known = transforms.PLAIN | transforms.LEARNED
        if name not in known:
            raise DataError(f"{name!r} is not a listed transform. {suggestion(name, known)}")
        arguments = [self.flat(argument) for argument in node.args]
        options = {str(keyword.arg): self.flat(keyword.value) for keyword in node.keywords}
        if name in transforms.LEARNED:
            if self.state is None:
                raise DataError(f"{name}() depends on all the rows, so it suits only a covariate.")
            # Calls are numbered by their place, which a saved fit relies on.
            place = [n for n in ast.walk(self.parsed.tree) if isinstance(n, ast.Call)].index(node)
            arguments.insert(0, self.state.setdefault(f"{name}#{place}", {}))
        return known[name](*arguments, **options)


def _number_or_date(value: Any) -> Any:
    if looks_like_dates(value):
        return as_dates(value)
    return value if transforms.is_date(value) else transforms.numeric(value)


def _compare(comparison: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(comparison, ast.In | ast.NotIn):
        items = right if isinstance(right, list) else [right]
        found = functools.reduce(operator.or_, (_compare(ast.Eq(), left, item) for item in items))
        return found if isinstance(comparison, ast.In) else np.logical_not(found)
    if type(comparison) not in _OPERATORS:
        raise DataError(_UNLISTED)
    if left is None or right is None or isinstance(left, list) or isinstance(right, list):
        raise DataError("compare a column with one value, or write x in [1, 2] for several.")
    is_order = not isinstance(comparison, ast.Eq | ast.NotEq)
    sides = (_comparable(left, right, is_order), _comparable(right, left, is_order))
    return _OPERATORS[type(comparison)](*sides)


def _comparable(value: Any, other: Any, is_order: bool) -> Any:
    """Text is compared with text by its spelling, and with a number by the number it spells."""
    if isinstance(value, str) and (transforms.is_date(other) or looks_like_dates(other)):
        return np.datetime64(value)
    is_text = all(isinstance(side, str) or is_labels(side) for side in (value, other))
    if not is_text or looks_like_dates(value):
        return _number_or_date(value)
    if isinstance(value, str) or (is_order and value.ordered):
        return value
    if is_order:
        raise DataError("these labels have no order. Declare one, or use == or in.")
    return np.array([*(str(plain(c)) for c in value.categories), None], object)[value.codes]
