"""Comparisons and truth values. As in R, what depends on a missing value is missing."""

import ast
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, suggestion
from jaxsurv.data.columns import is_labels, label_numbers, plain
from jaxsurv.data.dates import as_dates, looks_like_dates
from jaxsurv.data.formula.factors import as_character
from jaxsurv.data.formula.values import (
    Categories,
    as_list,
    is_column,
    is_date,
    is_flag,
    is_missing,
    labels_of,
    namespace,
    numeric,
)

_COMPARISONS: dict[type, Callable] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def number_or_date(value: Any) -> Any:
    """A value as arithmetic takes it."""
    value = labels_of(value)
    if looks_like_dates(value):
        return as_dates(value)
    return value if is_date(value) else numeric(value)


def truth(holds: Any, missing: Any) -> Any:
    """Truth values, with NaN where they are `missing`."""
    xp = namespace(holds, missing)
    return holds if xp is np and not np.any(missing) else xp.where(missing, np.nan, holds)


def negation(x: Any) -> Any:
    """`!x`."""
    x = numeric(x)
    return truth(x == 0, is_missing(x))


def both(x: Any, y: Any) -> Any:
    """`x & y`, which is false if either is, whatever the other may be."""
    x, y = numeric(x), numeric(y)
    holds = (x != 0) & (y != 0)
    return truth(holds, holds & (is_missing(x) | is_missing(y)))


def either(x: Any, y: Any) -> Any:
    """`x | y`."""
    return negation(both(negation(x), negation(y)))


def xor(x: Any, y: Any) -> Any:
    """One or the other, but not both."""
    return both(either(x, y), negation(both(x, y)))


def compare(kind: type, left: Any, right: Any) -> tuple[Any, Any]:
    """Where a comparison holds, and where it is unknown. `kind` is such as `ast.Lt`."""
    if kind in (ast.In, ast.NotIn):
        found = (_member(left, item) for item in as_list(right))
        holds = functools.reduce(operator.or_, found, np.False_)
        is_listed = any(item is None for item in as_list(right))
        return holds if kind is ast.In else ~holds, not is_listed and is_missing(left)
    if left is None or right is None or isinstance(left, list) or isinstance(right, list):
        raise DataError("compare a column with one value, or write x in [1, 2] for several.")
    is_order = kind not in (ast.Eq, ast.NotEq)
    sides = _by_place(left, right, is_order) or _by_place(right, left, is_order)[::-1]
    if not sides:
        left, right = labels_of(left), labels_of(right)
        sides = (_comparable(left, right, is_order), _comparable(right, left, is_order))
    return _COMPARISONS[kind](*sides), is_missing(sides[0]) | is_missing(sides[1])


def where(condition: Any, x: Any, y: Any) -> Any:
    """The number `x` where the condition holds, and otherwise `y`."""
    condition, x, y = numeric(condition), numeric(x), numeric(y)
    xp = namespace(condition, x, y)
    return xp.where(xp.isnan(condition), np.nan, xp.where(condition != 0, x, y))


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """As `where`, but it can also choose between words, or between truth values."""
    if isinstance(yes, Categories) or isinstance(no, Categories):
        raise DataError(
            "R's ifelse() takes a factor's codes for its labels. Say which you mean, with "
            "as.character() or as.numeric()."
        )
    if not _has_words(yes) and not _has_words(no):
        chosen = where(test, yes, no)
        is_truth = all(is_flag(v) or getattr(v, "dtype", None) == np.bool_ for v in (yes, no))
        return truth(chosen != 0, is_missing(chosen)) if is_truth else chosen
    test = np.asarray(numeric(test))
    if test.ndim != 1:
        raise DataError("ifelse() needs a test with a value for each row.")
    return pd.Categorical(
        np.where(np.isnan(test), np.array(None), np.where(test != 0, _words(yes), _words(no)))
    )


def _has_words(value: Any) -> bool:
    return isinstance(value, str) or (is_labels(value) and np.isnan(label_numbers(value)).any())


def _words(value: Any) -> np.ndarray:
    if is_column(value):
        return np.asarray(as_character(value), object)
    return np.array(None if value is None else str(plain(value)), object)


def _member(value: Any, item: Any) -> Any:
    return is_missing(value) if item is None else compare(ast.Eq, value, item)[0]


def _by_place(factor: Any, other: Any, is_order: bool) -> tuple:
    """Both sides as places among the levels of `factor`, if that is how they compare."""
    if not isinstance(factor, Categories) or factor.levels is None:
        return ()
    if is_column(other):
        if not (is_order and factor.is_ordered and isinstance(other, Categories)):
            return ()
        if other.levels != factor.levels:
            raise DataError("two factors can be put in order only if they have the same levels.")
        return _places(factor), _places(other)
    if not (factor.is_ordered if is_order else factor.is_coded):
        return ()
    if (place := factor.place_of(other)) >= 0:
        return _places(factor), place
    if isinstance(other, str) and not looks_like_dates(pd.Categorical([other])):
        raise DataError(f"{other!r} is not a level. {suggestion(other, factor.levels)}")
    return ()


def _places(factor: Categories) -> Any:
    place = factor.places(factor.levels or [])
    return namespace(place).where(place < 0, np.nan, place)


def _comparable(value: Any, other: Any, is_order: bool) -> Any:
    """Text is compared with text by its spelling, and with a number by the number it spells."""
    if isinstance(value, str) and (is_date(other) or looks_like_dates(other)):
        return np.datetime64(value)
    is_text = all(isinstance(side, str) or is_labels(side) for side in (value, other))
    if not is_text or looks_like_dates(value):
        return number_or_date(value)
    if isinstance(value, str) or (is_order and value.ordered):
        return value
    if is_order:
        raise DataError("these labels have no order. Declare one, or use == or in.")
    return np.array([*(str(plain(c)) for c in value.categories), None], object)[value.codes]
