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

from jaxsurv.core.errors import DataError, DataWarning, listing, warn
from jaxsurv.data.columns import Column, is_labels, plain
from jaxsurv.data.dates import BadCells
from jaxsurv.data.formula import logic, transforms
from jaxsurv.data.formula.learned import fitted_range
from jaxsurv.data.formula.syntax import display_name, name_of, read_expression
from jaxsurv.data.formula.values import Categories, constants, is_column, is_missing, numeric
from jaxsurv.data.table import Table

State = dict[str, Any]
"""What an expression learned from the fitted rows. A saved fit keeps it.

Each call has an entry, such as "scale#0". The entry "factors" has the levels of the declared
factors that the expression reads. The first release wrote no such entry, and its coefficients
belong to the columns that it made. So without one, an expression keeps the *first edition* of its
meaning: `%%` and `%in%` bind as in Python, nothing is missing after a comparison, and
`transforms.FIRST_EDITION` applies.
"""

_ARITHMETIC: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda x: x * 1,
}
_MAY_FILL_GAPS = re.compile(r"\b(ifelse|is\.na|and|or|na\.rm|NA)\b")


@functools.lru_cache(maxsize=4096)
def variables(text: str) -> tuple[str, ...]:
    """The columns that an expression reads."""
    names, ahead = [], [read_expression(text).tree]
    while ahead:
        node = ahead.pop()
        if (name := name_of(node)) is not None:
            names.append(name)
        if isinstance(node, ast.Call):  # Before its arguments are looked for as columns.
            transforms.refuse_foreign(name_of(node.func) or "")
        ahead += list(ast.iter_child_nodes(node))[isinstance(node, ast.Call) :][::-1]  # type: ignore[arg-type]
    return tuple(dict.fromkeys(names))


def evaluate(
    text: str,
    data: Table | Mapping[str, Column],
    state: State | None = None,
    *,
    quiet: bool = False,
) -> Any:
    """The value of an expression. Given a `Table`, messages name the rows at fault.

    Args:
        state: From `learn`. Without one, `scale` and its like are refused.
        quiet: Whether a spline may be extrapolated without a warning.
    """
    # Whatever is worked out for new rows must not find its way into the fit.
    learned = (
        _blank(text, data) if state is None else {k: dict(entry) for k, entry in state.items()}
    )
    return _value(text, data, learned, is_kept=state is not None, quiet=quiet)


def learn(text: str, table: Table) -> tuple[Any, State]:
    """The value of an expression in the fitted rows, and what new rows will need."""
    state = _blank(text, table)
    return _value(text, table, state, is_kept=True, quiet=True), state


def levels_only(state: State) -> State:
    """A state with which another table keeps these levels, but has its own knots and scales."""
    kept = {
        key: {"levels": entry["levels"]}
        for key, entry in state.items()
        if "#" in key and "levels" in entry
    }
    return kept | ({"factors": state["factors"]} if "factors" in state else {})


def has_value(text: str, table: Table, state: State | None = None) -> np.ndarray:
    """The rows in which the missing values of its columns, if any, do not matter to an expression.

    An example is `ifelse(smokes, packs, 0)`. With no `state`, these are the rows to be fitted.
    """
    complete = np.ones(len(table), bool)
    for name in variables(text):
        complete &= ~is_missing(table.columns[name])
    is_first_edition = state is not None and "factors" not in state
    if complete.all() or is_first_edition or not _MAY_FILL_GAPS.search(read_expression(text).text):
        return complete
    try:
        value = learn(text, table)[0] if state is None else evaluate(text, table, state, quiet=True)
    except DataError:  # If the fault lies in a row that is kept, it is reported there.
        return complete
    missing = is_missing(value)
    if missing.shape[:1] != complete.shape:
        return complete
    return complete | ~missing.reshape(len(table), -1).any(axis=1)


def _blank(text: str, data: Table | Mapping[str, Column]) -> State:
    """A state that knows only the declared factors. A column on its own needs none."""
    factors = {}
    if isinstance(data, Table) and name_of(read_expression(text).tree) is None:
        for name in set(variables(text)) - data.text:
            if is_labels(column := data.columns.get(name)):
                factors[name] = ([plain(c) for c in column.categories], bool(column.ordered))  # type: ignore[union-attr]
    return {"factors": dict(sorted(factors.items()))}


def _value(text: str, data: Any, state: State, *, is_kept: bool, quiet: bool) -> Any:
    tree = read_expression(text, "factors" not in state).tree
    is_table = isinstance(data, Table)
    watched = display_name(text) if is_table and not quiet else None
    try:
        with np.errstate(all="ignore"):  # Callers report the rows that are not finite.
            return _Evaluator(
                tree, data.columns if is_table else data, state, is_kept, watched
            ).value(tree)
    except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError) as error:
        message = f"Cannot work out {text!r}: {error}"
        flagged = error.flagged if isinstance(error, BadCells) else None
        if is_table and flagged is not None and flagged.shape == (len(data),):
            message += f" See {data.at(flagged)}."
        raise DataError(message) from error


@dataclass(frozen=True)
class _Evaluator:
    """Works out the nodes of one `tree`.

    Attributes:
        is_kept: Whether new rows will be worked out with this `state`.
        watched: The expression's name in a warning of extrapolation, if there is to be one.
    """

    tree: ast.expr
    columns: Mapping[str, Column]
    state: State
    is_kept: bool
    watched: str | None

    @property
    def is_first_edition(self) -> bool:
        return "factors" not in self.state

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name():
                return self.column(name_of(node) or "")
            case ast.Constant():
                return node.value
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return constants(*map(self.value, items))
            case ast.UnaryOp(op=ast.Not()):
                return logic.negation(self.truth(node.operand))
            case ast.UnaryOp():
                return self.arithmetic(node.op, [self.flat(node.operand)])
            case ast.BinOp():
                return self.arithmetic(node.op, [self.flat(node.left), self.flat(node.right)])
            case ast.BoolOp():
                join = logic.both if isinstance(node.op, ast.And) else logic.either
                return functools.reduce(join, map(self.truth, node.values))
            case ast.Compare():
                sides = [self.flat(side) for side in (node.left, *node.comparators)]
                return functools.reduce(logic.both, map(self.compare, node.ops, sides, sides[1:]))
        assert isinstance(node, ast.Call)
        return self.call(re.sub(r"^(np|numpy)\.", "", name_of(node.func) or ""), node)

    def column(self, name: str) -> Any:
        if name not in self.state.get("factors", ()):
            return self.columns[name]
        levels, is_ordered = self.state["factors"][name]
        return Categories(self.columns[name], levels, is_ordered=is_ordered)

    def flat(self, node: ast.expr) -> Any:
        """A basis times a column would broadcast to rows by rows."""
        value = self.value(node)
        if getattr(value, "ndim", 1) > 1:
            raise DataError("a spline or polynomial must be a whole term; multiply it with ':'.")
        return value

    def truth(self, node: ast.expr) -> Any:
        value = self.flat(node)
        if isinstance(value, list):
            raise DataError("a list is neither true nor false.")
        return numeric(value) != 0 if self.is_first_edition else value

    def arithmetic(self, kind: ast.AST, operands: list) -> Any:
        return _like(operands, _ARITHMETIC[type(kind)](*map(logic.number_or_date, operands)))

    def compare(self, kind: ast.cmpop, left: Any, right: Any) -> Any:
        holds, missing = logic.compare(type(kind), left, right)
        if self.is_first_edition:
            return holds
        if isinstance(kind, ast.In | ast.NotIn) and is_column(right):
            raise DataError("%in% needs a list, such as c(1, 2). Compare two columns with ==.")
        return logic.truth(holds, missing)

    def call(self, name: str, node: ast.Call) -> Any:
        function = transforms.function_named(name, first_edition=self.is_first_edition)
        if name in transforms.SUMMARIES and not self.is_kept:
            raise DataError(f"{name}() depends on all the rows, so it suits only a covariate.")
        named = [(str(keyword.arg), self.flat(keyword.value)) for keyword in node.keywords]
        given, options = transforms.matched(name, function, [*map(self.flat, node.args)], named)
        if not transforms.remembers(function):
            value = function(*given, **options)
            is_elementwise = name in transforms.ELEMENTWISE
            return _like([*given, *options.values()], value) if is_elementwise else value
        # Calls are numbered by their place, which a saved fit relies on.
        place = [n for n in ast.walk(self.tree) if isinstance(n, ast.Call)].index(node)
        state = self.state.setdefault(f"{name}#{place}", {})
        if self.watched and (ends := fitted_range(state)):
            _warn_if_outside(self.watched, numeric(options["x"]), *ends)
        return function(state, *given, **options)


def _like(operands: list, value: Any) -> Any:
    """Arithmetic on lists gives a list. R would recycle one to the length of a column."""
    lengths = [len(operand) for operand in operands if isinstance(operand, list)]
    if not any(map(is_column, operands)):
        return constants(*value) if lengths else value
    if max(lengths, default=1) > 1:
        raise DataError("a column cannot be combined with a list of several values.")
    return value


def _warn_if_outside(name: str, x: np.ndarray, low: float, high: float) -> None:
    slack = 1e-9 * (high - low)
    if (outside := np.unique(x[(x < low - slack) | (x > high + slack)])).size:
        warn(
            f"{name} was fitted on values from {low:g} to {high:g}, so it is extrapolated at "
            f"{listing(float(f'{v:g}') for v in outside[:1000])}.",
            DataWarning,
        )
