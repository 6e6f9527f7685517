"""The only functions that a formula can call."""

import functools
import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.formula import factors, learned, logic
from jaxsurv.data.formula.arguments import by_name, by_place, count, flag, number
from jaxsurv.data.formula.penalised import PENALISED
from jaxsurv.data.formula.values import (
    MOST_ITEMS,
    Categories,
    constants,
    is_missing,
    namespace,
    numeric,
)


def _elementwise(name: str, x: Any) -> Any:
    x = numeric(x)
    return getattr(namespace(x), name)(x)


def _log(x: Any, base: Any = None) -> Any:
    if base is None:
        return _elementwise("log", x)
    if isinstance(base, int) and base in (2, 10):  # Exact at powers of the base.
        return _elementwise(f"log{base}", x)
    return _elementwise("log", x) / _elementwise("log", number("base", base))


def _round(x: Any, digits: Any = 0) -> Any:
    """To the nearer candidate as it is stored, or the even one, so 0.15 gives 0.1 as in R."""
    x, unit = numeric(x), 10.0 ** count("digits", digits, -15, 15)
    xp = namespace(x)
    steps = xp.floor(x * unit)
    down, up = steps / unit, xp.ceil(x * unit) / unit
    return xp.where((x - down < up - x) | ((x - down == up - x) & (steps % 2 == 0)), down, up)


def _extreme(name: str, *x: Any, na_rm: Any = False) -> Any:
    columns = [numeric(column) for column in x]
    function = f"f{name}" if flag("na.rm", na_rm) else f"{name}imum"
    return functools.reduce(getattr(namespace(*columns), function), columns)


def _clip(x: Any, lower: Any, upper: Any) -> Any:
    return _extreme("min", _extreme("max", x, lower), upper)


def _sequence(start: Any, to: Any, by: Any = None, length_out: Any = None) -> list:
    first, last = float(number("from", start)), float(number("to", to))
    if length_out is not None:
        if by is not None:
            raise DataError("seq() takes by= or length.out=, not both.")
        return np.linspace(first, last, count("length.out", length_out, 1, MOST_ITEMS)).tolist()
    step = (1.0 if last >= first else -1.0) if by is None else float(number("by", by))
    if not step or not 0 <= (last - first) / step < MOST_ITEMS:
        raise DataError(f"a sequence must reach its end within {MOST_ITEMS:,} steps.")
    values = first + step * np.arange(int((last - first) / step + 1e-10) + 1)
    return (np.minimum if step > 0 else np.maximum)(values, last).tolist()


def _first_factor(
    x: Any, *_: Any, contrasts: Any = None, levels: Any = None, ref: Any = None
) -> Any:
    return x if isinstance(x, Categories) else Categories(x)


def _first_cut(x: Any, breaks: Any, right: Any = True) -> pd.Categorical:
    return pd.cut(numeric(x), np.array(breaks, float), right=right).rename_categories(str)


_UNARY = ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tan", "tanh")

ELEMENTWISE: dict[str, Callable] = {
    **{name: partial(_elementwise, name) for name in (*_UNARY, "floor", "ceil", "trunc", "sign")},
    **dict.fromkeys(("minimum", "pmin"), partial(_extreme, "min")),
    **dict.fromkeys(("maximum", "pmax"), partial(_extreme, "max")),
    "log": _log,
    "ceiling": partial(_elementwise, "ceil"),
    "round": _round,
    "power": lambda x, y: numeric(x) ** numeric(y),
    "clip": _clip,
    "where": logic.where,
    "ifelse": logic.ifelse,
    "xor": logic.xor,
    "is.na": lambda x: is_missing(x),
    "numeric": lambda x: numeric(x),
    "as.numeric": factors.as_numeric,
    "as.integer": lambda x: _elementwise("trunc", factors.as_numeric(x)),
}

SUMMARIES: dict[str, Callable] = {
    **{
        name: partial(learned.statistic, name)
        for name in ("mean", "median", "sd", "var", "IQR", "min", "max", "range")
    },
    "quantile": learned.quantile,
    "center": learned.center,
    "scale": learned.scale,
    "poly": learned.poly,
    "bs": learned.bs,
    **dict.fromkeys(("ns", "cr"), learned.ns),
    **PENALISED,
}
"""Functions whose value in one row depends on the others."""

FUNCTIONS: dict[str, Callable] = {
    **ELEMENTWISE,
    **SUMMARIES,
    "I": lambda x: x,
    "c": constants,
    "seq": _sequence,
    "C": factors.with_contrast,
    "factor": factors.factor,
    "ordered": factors.ordered,
    "as.ordered": factors.ordered,
    "relevel": factors.relevel,
    "cut": factors.cut,
    "interaction": factors.interaction,
    "strata": factors.strata,
    "as.character": factors.as_character,
    **{name: partial(factors.contrast, name) for name in factors.CONTRASTS},
}
"""One that remembers anything about the fitted rows has `state` for its first argument."""

FIRST_EDITION: dict[str, Callable] = {
    **dict.fromkeys(factors.CATEGORY_FUNCTIONS, _first_factor),
    "as.numeric": ELEMENTWISE["numeric"],
    "ifelse": logic.where,
    "cut": _first_cut,
}
"""What these did for new rows in the first release, whose fits hold their levels and contrasts."""

_INSTEAD = {
    r"s|te": "Write pspline(x, df=0) for a penalised spline in one column",
    r"rcs": "Write ns(x, df=k - 1) for a restricted cubic spline with k knots",
    r"lsp": "Write bs(x, degree=1, knots=) for a linear spline",
    r"nsk": "Write ns(), which spans the same splines",
    r"pol": "Write poly(x, degree, raw=TRUE)",
    r"tt": (
        "For an effect that changes with time, give the option time_varying=, or split the rows "
        "and write Surv(start, stop, status)"
    ),
    r"frailty(\.\w+)?": "Write a random term, (1 | id), in js.cox_frailty or js.frailty",
    r"strat": "Write strata()",
    r"cut2|qcut|ntile": "Write cut(x, quantile(x, 0:4 / 4), include.lowest=TRUE)",
    r"cbind": "Join the columns with '+'",
    r"Q": "Put the name in back quotes",
}


def function_named(name: str, *, first_edition: bool = False) -> Callable:
    """The listed function of that name."""
    if name in FUNCTIONS:
        return FIRST_EDITION.get(name, FUNCTIONS[name]) if first_edition else FUNCTIONS[name]
    refuse_foreign(name)
    alike = [known for known in FUNCTIONS if known.casefold() == name.casefold()]
    hint = f"Did you mean {alike[0]!r}?" if alike else "Work it out as a column first."
    raise DataError(f"{name!r} is not a listed transform. {hint}")


def refuse_foreign(name: str) -> None:
    """Say what takes the place of a function that other packages' formulas have."""
    for pattern, instead in _INSTEAD.items():
        if re.fullmatch(pattern, name):
            raise DataError(f"{name}() is not a listed transform. {instead}.")


def matched(name: str, function: Callable, given: list, named: list) -> tuple[list, dict[str, Any]]:
    """The arguments of a call, but for `state`, as Python takes them."""
    parameters = [p for p in _parameters(function) if p.name != "state"]
    rest = any(p.kind == p.VAR_POSITIONAL for p in parameters)
    fixed = [p for p in parameters if p.kind != p.VAR_POSITIONAL]
    found = by_name(name, [p.name for p in fixed], named)
    if rest:
        return given, found
    free = [p.name for p in fixed if p.kind != p.KEYWORD_ONLY and p.name not in found]
    found |= by_place(name, free, given)
    if lacking := [p.name for p in fixed if p.default is p.empty and p.name not in found]:
        raise DataError(f"{name}() needs the argument {lacking[0]}.")
    return [], found


def remembers(function: Callable) -> bool:
    """Whether a function takes a `state`."""
    return _parameters(function)[0].name == "state"


@functools.cache
def _parameters(function: Callable) -> list[inspect.Parameter]:
    return list(inspect.signature(function).parameters.values())
