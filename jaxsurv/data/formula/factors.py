"""The functions of a formula that make factors. `state` keeps their levels for new rows."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, listing, suggestion
from jaxsurv.data.codes import factorize
from jaxsurv.data.columns import is_labels, plain
from jaxsurv.data.formula.arguments import count, flag, numbers
from jaxsurv.data.formula.values import (
    MOST_ITEMS,
    Categories,
    Contrast,
    as_categories,
    constants,
    namespace,
    numeric,
)

CATEGORY_FUNCTIONS = ("C", "factor", "relevel")
CONTRASTS = {
    **{f"contr.{name}": name for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")},
    **{name.title(): name for name in ("treatment", "sum", "helmert", "diff", "poly")},
}
_POLYNOMIAL = Contrast("contr.poly")


def factor(
    state: dict,
    x: Any,
    levels: Any = None,
    labels: Any = None,
    *,
    ordered: Any = None,
    ref: Any = None,
    contrasts: Any = None,
) -> Categories:
    """R's `factor`. It also takes the arguments of `with_contrast`."""
    if isinstance(levels, Contrast):
        return with_contrast(x, levels, labels, ref)
    found = with_contrast(x, contrasts, levels, ref)
    if levels is None and (state or namespace(found.values) is np):
        if not state:
            state["levels"] = found.ranked()[1]
            texts = [str(label) for label in state["levels"]] if is_labels(x) else []
            if not texts == sorted(texts) == sorted(texts, key=str.casefold):
                found = replace(found, is_doubtful=True)
        found = _with_levels(found, state["levels"])
    if labels is not None:
        found = _labelled(found, labels)
    if ordered is not None:
        found = replace(found, is_ordered=flag("ordered", ordered))
    return replace(found, contrast=_POLYNOMIAL) if ordered and contrasts is None else found


def ordered(state: dict, x: Any, levels: Any = None, labels: Any = None) -> Categories:
    """A factor whose levels can be compared, with polynomial contrasts."""
    return factor(state, x, levels, labels, ordered=True)


def with_contrast(
    x: Any, contrasts: Any = None, levels: Any = None, ref: Any = None, *, base: Any = None
) -> Categories:
    """`C`, of R and of formulaic. `ref` is a label, and `base` a place among the levels."""
    found = as_categories(x)
    if contrasts is not None and isinstance(levels, int):
        raise DataError("C() does not support the argument how.many.")
    if levels is not None:
        listed = [plain(level) for level in constants(levels) if level is not None]
        found = replace(_with_levels(found, listed), is_doubtful=False)
    if isinstance(contrasts, str) and contrasts in CONTRASTS:
        contrasts = Contrast(contrasts)
    if contrasts is not None and not isinstance(contrasts, Contrast):
        raise DataError(f"the contrast must be one of {listing(CONTRASTS, 20)}.")
    if contrasts is None and ref is None and base is None:
        return found
    chosen = contrasts or Contrast()
    if chosen.size is not None:
        is_r = chosen.name.startswith("contr.") and isinstance(x, Categories)
        if is_r and chosen.size == len(x.levels or ()):
            base, chosen = chosen.base or base, Contrast(chosen.name)
        elif chosen.base is None:
            chosen = Contrast(chosen.name, base=chosen.size)
        else:
            raise DataError(f"its contrast is for a factor() of {chosen.size} levels.")
    if sum(given is not None for given in (chosen.base, ref, base)) > 1:
        raise DataError("give the reference level once, in the contrast or as ref=.")
    if base is not None:
        ref = _counted(found)[count("base", base, 1, len(_counted(found))) - 1]
    return replace(found, contrast=chosen if ref is None else replace(chosen, base=ref))


def contrast(name: str, n: Any = None, base: Any = None, *, reference: Any = None) -> Contrast:
    """A lone whole number is the number of levels in R, and the reference in formulaic."""
    if isinstance(n, int):
        return Contrast(name, base, n)
    return Contrast(name, next((v for v in (n, base, reference) if v is not None), None))


def relevel(state: dict, x: Any, ref: Any, *, levels: Any = None) -> Categories:
    """A factor with `ref` first. As in R, a number that can be a place among the levels is one."""
    if isinstance(ref, Contrast):
        return with_contrast(x, ref, levels)
    is_factor = isinstance(x, Categories) and x.levels is not None and levels is None
    found = x if is_factor else factor(state, x, levels)
    known, (ref,) = found.levels or [], constants(ref)
    if is_factor and type(ref) in (int, float) and 1 <= ref <= len(known):
        ref = _counted(found)[int(ref) - 1]
    if (place := found.place_of(ref)) < 0:
        raise DataError(f"it cannot have the reference {ref!r}. {suggestion(ref, known)}")
    order = [known[place], *known[:place], *known[place + 1 :]]
    return replace(_with_levels(found, order), contrast=Contrast())


def cut(
    state: dict,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
) -> Any:
    """The interval that holds each value. One number for `breaks` asks for so many equal ones."""
    x, edges = numeric(x), numbers(breaks)
    xp, right, closed = namespace(x), flag("right", right), flag("include.lowest", include_lowest)
    if x.ndim != 1:
        raise DataError("cut takes a column.")
    if edges.size == 1:
        if "breaks" not in state:
            low, high = xp.nanmin(x), xp.nanmax(x)
            inner = xp.linspace(low, high, count("breaks", constants(breaks)[0], 2, MOST_ITEMS) + 1)
            margin = (high - low) / 1000
            state["breaks"] = xp.hstack([low - margin, inner[1:-1], high + margin])
        edges = state["breaks"]
    edges = namespace(edges).sort(edges)
    if namespace(edges) is np and not (edges.size > 1 and (np.diff(edges) > 0).all()):
        raise DataError("its breaks must be distinct numbers.")
    place = xp.searchsorted(edges, x, side="left" if right else "right") - 1
    if closed:
        place = xp.where(x == edges[0 if right else -1], 0 if right else edges.size - 2, place)
    place = xp.where(place < edges.size - 1, place, -1)
    if labels is False:
        return xp.where(place < 0, np.nan, place + 1.0)
    if labels is None and "levels" not in state:
        state["levels"] = _intervals(np.asarray(edges), right, closed, dig_lab)
    found = Categories(place, list(range(edges.size - 1)), is_coded=True, is_ordered=True)
    found = _labelled(found, state["levels"] if labels is None else labels)
    return replace(found, contrast=_POLYNOMIAL) if flag("ordered_result", ordered_result) else found


def interaction(state: dict, *x: Any, drop: Any = False, sep: Any = ".") -> Categories:
    """A level for each combination, with the first factor varying fastest."""
    flag("drop", drop)  # Levels that no row has never get a column.
    return _crossed(state, x[::-1], lambda labels: str(sep).join(labels[::-1]))


def strata(state: dict, *x: Any) -> Categories:
    """The strata as a factor, for an interaction with a covariate."""
    return factor(state, x[0]) if len(x) == 1 else _crossed(state, x, ":".join)


def as_numeric(x: Any) -> Any:
    """R's `as.numeric`: of a factor, each level's place from 1."""
    if not isinstance(x, Categories):
        return numeric(x)
    place = x.places(_counted(x))
    return namespace(place).where(place < 0, np.nan, place + 1.0)


def as_character(x: Any) -> Any:
    """Each row's label as text, without the order of a factor."""
    codes, labels = factorize(as_categories(x).column())
    return pd.Categorical(np.array([*map(str, labels), None], object)[codes])


def _with_levels(found: Categories, levels: list) -> Categories:
    if len(set(levels)) < len(levels):
        raise DataError("a level is listed twice.")
    values = found.places(levels) if found.is_coded else found.values
    return replace(found, values=values, levels=levels)


def _labelled(found: Categories, labels: Any) -> Categories:
    """With new names for the levels. Levels that get the same name are merged."""
    names, levels = [plain(label) for label in constants(labels)], _counted(found)
    if len(names) == 1 < len(levels) and isinstance(names[0], str):
        names = [f"{names[0]}{k + 1}" for k in range(len(levels))]
    if len(names) != len(levels) or None in constants(labels):
        raise DataError(f"it needs a label for each of its {len(levels):,} levels.")
    place = {name: k for k, name in enumerate(dict.fromkeys(names))}
    merged = namespace(found.values).asarray([*(place[name] for name in names), -1])
    return replace(found, values=merged[found.places(levels)], levels=list(place), is_coded=True)


def _counted(found: Categories) -> list:
    """The levels, for a use that goes by their places."""
    if found.levels is None:
        raise DataError("only a factor() has levels that can be counted.")
    if found.is_doubtful:
        raise DataError(f"the order of {listing(found.levels)} is not certain. Give it as levels=.")
    return found.levels


def _intervals(edges: np.ndarray, right: bool, closed: bool, digits: Any) -> list[str]:
    empty = pd.cut(np.zeros(0), edges, right=right, precision=count("dig.lab", digits, 1, 20))
    names = [str(interval) for interval in empty.categories]
    if closed and right:
        names[0] = f"[{names[0][1:]}"
    elif closed:
        names[-1] = f"{names[-1][:-1]}]"
    return names


def _crossed(state: dict, columns: tuple, name: Any) -> Categories:
    """The combinations of several factors, with the last varying fastest."""
    parts = [as_categories(column) for column in columns]
    if not state:
        state["levels"] = [part.ranked()[1] for part in parts]
    if not parts or math.prod(map(len, state["levels"])) > MOST_ITEMS:
        raise DataError(f"it needs columns with at most {MOST_ITEMS:,} combinations.")
    code = 0
    combinations: list[list[str]] = [[]]
    for part, levels in zip(parts, state["levels"], strict=True):
        place = part.places(levels)
        code = namespace(place).where((place < 0) | (code < 0), -1, code * len(levels) + place)
        combinations = [[*first, str(level)] for first in combinations for level in levels]
    found = Categories(code, list(range(len(combinations))), is_coded=True)
    return _labelled(found, [name(labels) for labels in combinations])
