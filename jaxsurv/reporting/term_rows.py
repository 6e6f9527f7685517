"""A model's coefficients under the names that a reader would give them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxsurv.core.errors import DataError, suggestion
from jaxsurv.data.covariates import INTERCEPT, Covariates, Factor
from jaxsurv.data.formula.expressions import variables
from jaxsurv.data.formula.scanner import arguments, call
from jaxsurv.data.formula.syntax import display_name

_CROSS = " \N{MULTIPLICATION SIGN} "
_MAKES_LEVELS = ("C", "factor", "as.factor", "ordered", "relevel", "strata")


class Entry(NamedTuple):
    """One line of a table or forest plot.

    Attributes:
        group: The heading that it stands under, such as a factor's name; empty for none.
        terms: Its coefficient; none for a reference level, and several for a curve.
    """

    group: str
    label: str
    kind: Literal["estimate", "reference", "spline", "polynomial"]
    terms: tuple[str, ...]


class Wording:
    """The user's `labels=`: words for columns, for levels, and for whole coefficients."""

    def __init__(self, labels: Any) -> None:
        if not isinstance(labels, Mapping | None):
            raise DataError(f"labels must be a dict like {{'age': 'Age, years'}}, not {labels!r}.")
        self._labels = {str(name): str(label) for name, label in (labels or {}).items()}
        self._offered: set[str] = set()

    def __call__(self, usual: Any, *names: str) -> str:
        """The user's word for the first of `names` that has one, or for `usual`, or else that."""
        keys = (*names, str(usual))
        self._offered.update(keys)
        return next((self._labels[key] for key in keys if key in self._labels), str(usual))

    def level(self, name: str, level: Any) -> str:
        """The word for one level of a factor, which "name[level]" tells from another's."""
        return self(level, f"{name}[{level}]")

    def check(self) -> None:
        """Refuse a label for something that was never shown."""
        for name in sorted(self._labels.keys() - self._offered):
            hint = suggestion(name, sorted(self._offered))
            raise DataError(f"labels has {name!r}, which is not shown. {hint}")


def short_name(text: str) -> str:
    """An expression without the call that only makes levels of it: `stage` for `C(stage)`."""
    name, inside = call(text) or ("", "")
    if name in (*_MAKES_LEVELS, "I") and (name != "strata" or len(arguments(inside)) == 1):
        return short_name(arguments(inside)[0])
    return display_name(text)


def is_basis(factor: Factor) -> bool:
    """Whether its columns, as a spline's, mean nothing one by one."""
    is_numbered = factor.names[0] != display_name(factor.text)
    return factor.levels is None and is_numbered and "ridge#0" not in factor.state


def reference_level(factor: Factor) -> int | None:
    """The place of the level that each other is set against, if the contrasts are of that kind."""
    if factor.contrasts is None:
        return None
    identity = np.eye(len(factor.contrasts))
    for k in np.flatnonzero(~factor.contrasts.any(axis=1)):
        if np.array_equal(factor.contrasts, np.delete(identity, k, axis=1)):
            return int(k)
    return None


def level_words(factor: Factor) -> list[Any]:
    """Its levels, with those of a condition as "no" and "yes"."""
    levels = list(factor.levels or ())
    return ["no", "yes"] if levels and levels[0] is False else levels


def entries(terms: Sequence[str], blocks: Iterable[Covariates], words: Wording) -> list[Entry]:
    """Lines for one part's coefficients. Each is from the first of `blocks` that names it."""
    made: dict[str, tuple[Covariates, int]] = {}
    for block in blocks:
        made = {name: (block, k) for k, name in enumerate(block.names)} | made
    by_term: dict[str, list[str]] = {}
    for name in terms:
        owner = made[name][0].terms[made[name][1]] if name in made else name
        by_term.setdefault(owner, []).append(name)
    found: list[Entry] = []
    for owner, names in by_term.items():
        if names[0] not in made or owner == INTERCEPT:
            found.append(Entry("", words(owner), "estimate", (names[0],)))
            continue
        products = [
            [(block.factors[k], j) for k, j in block.products[column]]
            for block, column in map(made.__getitem__, names)
        ]
        found += _of_term(owner, names, products, words)
    return found


def _of_term(
    owner: str, names: list[str], products: list[list[tuple[Factor, int]]], words: Wording
) -> list[Entry]:
    factors = [factor for factor, _ in max(products, key=len)]
    title = words(_CROSS.join(_factor_name(factor, words) for factor in factors), owner)
    if any(map(is_basis, factors)):
        is_polynomial = all(f.text.startswith("poly") for f in factors if is_basis(f))
        return [Entry("", title, "polynomial" if is_polynomial else "spline", tuple(names))]
    if all(factor.levels is None and len(factor.names) == 1 for factor in factors):
        return [Entry("", words(title, names[0]), "estimate", (names[0],))]
    lines = []
    for name, product in zip(names, products, strict=True):
        label = ", ".join(filter(None, (_column_name(*pair, words) for pair in product)))
        lines.append(Entry(title, words(label, name), "estimate", (name,)))
    base = reference_level(first := factors[0])
    if len(factors) == 1 and base is not None and len(names) == len(level_words(first)) - 1:
        label = words.level(short_name(first.text), level_words(first)[base])
        lines.insert(base, Entry(title, label, "reference", ()))
    return lines


def _factor_name(factor: Factor, words: Wording) -> str:
    read = variables(factor.text)
    name = ", ".join(read) if is_basis(factor) else short_name(factor.text)
    return words(name, display_name(factor.text))


def _column_name(factor: Factor, column: int, words: Wording) -> str:
    """What tells a column from the others of its factor."""
    levels, base = level_words(factor), reference_level(factor)
    if not levels:
        return factor.names[column] if len(factor.names) > 1 else ""
    if column >= len(levels):
        if base is None:
            return "contrast " + factor.names[column].removeprefix(display_name(factor.text))
        column = np.delete(np.arange(len(levels)), base)[column - len(levels)]
    return words.level(short_name(factor.text), levels[column])
