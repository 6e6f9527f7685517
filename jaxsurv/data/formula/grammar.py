"""The grammar of one expression. R's operators and Python's each keep their own precedence."""

import ast
import re
from typing import Any

from jaxsurv.data.formula.scanner import NAME, QUOTED

_TOKEN = re.compile(
    rf"{QUOTED.pattern}|{NAME.pattern}|0[xX][0-9a-fA-F]+"
    r"|(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?"
    r"|%(?:in|/)?%|(?<=\s)%[^%\s]+%(?=\s)|\*\*|//|&&|\|\||[<>=!]=|\S"
)
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _PERCENT, _COLON, _SIGN, _POWER = range(1, 11)
_INFIX: dict[str, tuple[int, type]] = {
    **dict.fromkeys(("|", "||", "or"), (_OR, ast.Or)),
    **dict.fromkeys(("&", "&&", "and"), (_AND, ast.And)),
    "==": (_COMPARISON, ast.Eq),
    "!=": (_COMPARISON, ast.NotEq),
    "<": (_COMPARISON, ast.Lt),
    "<=": (_COMPARISON, ast.LtE),
    ">": (_COMPARISON, ast.Gt),
    ">=": (_COMPARISON, ast.GtE),
    "in": (_COMPARISON, ast.In),
    "not in": (_COMPARISON, ast.NotIn),
    "+": (_SUM, ast.Add),
    "-": (_SUM, ast.Sub),
    "*": (_PRODUCT, ast.Mult),
    "/": (_PRODUCT, ast.Div),
    "//": (_PRODUCT, ast.FloorDiv),
    "%": (_PRODUCT, ast.Mod),
    "%%": (_PERCENT, ast.Mod),
    "%/%": (_PERCENT, ast.FloorDiv),
    "%in%": (_PERCENT, ast.In),
    ":": (_COLON, ast.Call),
    **dict.fromkeys(("^", "**"), (_POWER, ast.Pow)),
}
_FIRST_INFIX = _INFIX | {"%%": _INFIX["%"], "%in%": _INFIX["in"]}
_PREFIX: dict[str, tuple[int, type]] = {
    **dict.fromkeys(("!", "~", "not"), (_NOT, ast.Not)),
    "-": (_SIGN, ast.USub),
    "+": (_SIGN, ast.UAdd),
}
_WORDS = {"True": True, "False": False, "None": None}
_HINTS = {
    "$": "Name the column alone, without its table and the '$'.",
    "[": "A formula cannot index with '['. Work that out as a column first.",
    "=": "Compare with '==', not with '='.",
    ":": "Only survival::, splines::, stats:: and base:: may stand before a function.",
}


def syntax_tree(text: str, *, first_edition: bool = False) -> ast.expr:
    """`text` in the nodes of Python's syntax, or a `SyntaxError` with a hint.

    A `Name` holds a name as it is spelled, with any dots or back quotes.

    Args:
        first_edition: Whether `%%` and `%in%` bind as Python's `%` and `in` do.
    """
    tokens = [match[0] for match in _TOKEN.finditer(text)]
    parser = _Parser(tokens, _FIRST_INFIX if first_edition else _INFIX)
    tree = parser.expression()
    parser.expect("")
    return tree


class _Parser:
    """Precedence climbing. The empty token marks the end."""

    def __init__(self, tokens: list[str], infix: dict[str, tuple[int, type]]) -> None:
        self.ahead, self.infix = ["", "", *reversed(tokens)], infix

    def expression(self, above: int = 0) -> ast.expr:
        """The longest expression whose operators bind more tightly than `above`."""
        left, previous = self.operand(), 0
        while True:
            if self.ahead[-1] in ("not", "!") and self.ahead[-2] in ("in", "%in%"):
                self.ahead[-2:] = ["not in"]
            rank, kind = self.infix.get(self.ahead[-1], (0, ast.AST))
            if rank <= above:
                return left
            self.ahead.pop()
            right = self.expression(rank - (rank == _POWER))
            left, previous = _joined(left, kind, right, previous == rank != _PERCENT), rank

    def operand(self) -> ast.expr:
        token = self.ahead.pop()
        if token in _PREFIX:
            rank, kind = _PREFIX[token]
            return ast.UnaryOp(kind(), self.expression(rank))
        if token == "[":
            return ast.List(self.items("]")[0], ast.Load())
        if token == "(":
            items, has_comma = self.items(")")
            return ast.Tuple(items, ast.Load()) if has_comma or not items else items[0]
        if token in _WORDS:
            return ast.Constant(_WORDS[token])
        if len(token) > 1 and token[0] in "'\"":
            return ast.Constant(ast.literal_eval(token) if "\\" in token else token[1:-1])
        if re.match(r"\.?[0-9]", token):
            return ast.Constant(_number(token.removesuffix("L")))
        if not _is_name(token) or token in self.infix:
            raise _unexpected(token)
        name = ast.Name(token, ast.Load())
        return self.call(name) if self.take("(") else name

    def items(self, closing: str) -> tuple[list[ast.expr], bool]:
        """The expressions up to a closing bracket, and whether there was a comma."""
        items, has_comma = [], False
        while not self.take(closing):
            items.append(self.expression())
            if self.ahead[-1] != closing:
                self.expect(",")
                has_comma = True
        return items, has_comma

    def call(self, function: ast.Name) -> ast.Call:
        call = ast.Call(function, [], [])
        while not self.take(")"):
            if self.ahead[-2] == "=" and _is_name(self.ahead[-1]):
                name, _ = self.ahead.pop(), self.ahead.pop()
                call.keywords.append(ast.keyword(name, self.expression()))
            else:
                call.args.append(self.expression())
            if self.ahead[-1] != ")":
                self.expect(",")
        return call

    def take(self, token: str) -> bool:
        if is_next := self.ahead[-1] == token:
            self.ahead.pop()
        return is_next

    def expect(self, token: str) -> None:
        if not self.take(token):
            raise _unexpected(self.ahead[-1])


def _joined(left: ast.expr, kind: type[Any], right: ast.expr, continues: bool) -> ast.expr:
    """`continues` says that `left` is an unbracketed chain of this rank, as in `1 < x < 2`."""
    if kind is ast.Call:
        return ast.Call(ast.Name("seq", ast.Load()), [left, right], [])
    if issubclass(kind, ast.operator):
        return ast.BinOp(left, kind(), right)
    if continues and isinstance(left, ast.BoolOp):
        return ast.BoolOp(left.op, [*left.values, right])
    if continues and isinstance(left, ast.Compare):
        return ast.Compare(left.left, [*left.ops, kind()], [*left.comparators, right])
    if issubclass(kind, ast.boolop):
        return ast.BoolOp(kind(), [left, right])
    return ast.Compare(left, [kind()], [right])


def _is_name(token: str) -> bool:
    return bool(NAME.fullmatch(token) or re.fullmatch("`[^`]*`", token))


def _number(token: str) -> float:
    if token[:2].lower() == "0x":
        return int(token, 16)
    return int(token) if token.replace("_", "").isdecimal() else float(token)


def _unexpected(token: str) -> SyntaxError:
    if len(token) > 2 and token[0] == "%" and token not in _INFIX:
        return SyntaxError(f"The operator {token} is not supported; %in%, %% and %/% are.")
    usual = "Put back quotes around a column name that has spaces or symbols, as in `body mass`."
    return SyntaxError(_HINTS.get(token, usual))
