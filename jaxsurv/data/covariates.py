"""Covariate terms as a matrix of numbers, with a coding that prediction reuses."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, listing, suggestion
from jaxsurv.data.checks import finite_numbers
from jaxsurv.data.codes import positions
from jaxsurv.data.columns import Column, is_labels
from jaxsurv.data.formula.expressions import State, evaluate, learn, levels_only, variables
from jaxsurv.data.formula.factors import CONTRASTS
from jaxsurv.data.formula.parser import is_strata
from jaxsurv.data.formula.penalised import PENALISED
from jaxsurv.data.formula.syntax import column_expression, display_name, given_by_place
from jaxsurv.data.formula.terms import MOST_COLUMNS, Term
from jaxsurv.data.formula.values import (
    Categories,
    Contrast,
    as_categories,
    is_column,
    is_missing,
    namespace,
    numeric,
)
from jaxsurv.data.labels import refuse_numbers_as_text
from jaxsurv.data.table import Table

INTERCEPT = "Intercept"
MOST_CELLS = 200_000_000


@dataclass(frozen=True)
class Factor:
    """One expression of a formula, as a block of columns.

    Attributes:
        names: Of the columns: one for a number, several for a spline, one per level for labels.
        state: What its transforms learned from the fitted data.
        levels: The labels, if it is categorical.
        contrasts: Levels by contrasts. These columns follow the indicators of the levels.
    """

    text: str
    names: tuple[str, ...]
    state: State = field(default_factory=dict)
    levels: tuple[Any, ...] | None = None
    contrasts: np.ndarray | None = None

    @classmethod
    def learn(cls, text: str, table: Table) -> "Factor":
        """Find out what kind of thing `text` is in `table`."""
        (values, state), name = learn(text, table), display_name(text)
        if not is_column(values) or len(getattr(values, "values", values)) != len(table):
            raise DataError(f"The term {text!r} must give one value for each row.")
        if not is_labels(values) and not isinstance(values, Categories):
            if values.dtype == bool and text != column_expression(name):
                # As in R, x:(age > 60) gives each side a slope unless x is a term too.
                sides = (f"{name}[FALSE]", f"{name}[TRUE]", name)
                return cls(text, sides, state, (False, True), np.array([[0.0], [1.0]]))
            if "ridge#0" in state:
                return cls(text, tuple(f"ridge({a})" for a in given_by_place(text)), state)
            width = range(1, values.shape[1] + 1) if values.ndim > 1 else ()
            return cls(text, tuple(f"{name}[{k}]" for k in width) or (name,), state)
        for column in table.text.intersection(variables(text)):
            if values is table.columns[column]:
                refuse_numbers_as_text(column, table)
        coded = as_categories(values)
        levels = coded.ranked()[1]
        if not 2 <= len(levels) <= MOST_COLUMNS:
            problem = "is constant" if len(levels) < 2 else f"has {len(levels):,} levels"
            raise DataError(
                f"{name!r} {problem}; a covariate needs from 2 to {MOST_COLUMNS:,} levels."
            )
        contrasts, contrast_names = _contrasts(name, levels, coded.contrast)
        names = (*(f"{name}[{level}]" for level in levels), *contrast_names)
        return cls(text, names, state, tuple(levels), contrasts)

    @property
    def penalty(self) -> tuple[str, dict[str, Any]] | None:
        """If it is a term such as `ridge()`, that function's name and its settings."""
        return next(((f, self.state[f"{f}#0"]) for f in PENALISED if f"{f}#0" in self.state), None)

    @property
    def reads_labels(self) -> bool:
        """Whether it makes levels of a column, whose mean might then have no meaning to it."""
        if self.levels is None:
            return any(key.startswith("factor#") for key in self.state)
        return self.levels[0] is not False  # A condition, such as age > 60, holds at any age.

    def columns(self, reduced: bool) -> range:
        """Which of the block's columns a term uses."""
        indicators = len(self.levels or ())
        return (
            range(indicators, len(self.names)) if reduced or not indicators else range(indicators)
        )

    def block(self, table: Table, quiet: bool) -> Callable[[int], np.ndarray]:
        """Each column for the rows of `table`, by its number. The values are checked."""
        values = evaluate(self.text, table, self.state, quiet=quiet)
        if self.levels is None:
            numbers = finite_numbers(values, self.text, table, wide=True)
            return numbers.reshape(len(table), -1).T.__getitem__
        found = as_categories(values)
        code = found.places(self.levels)
        if (code < 0).any():
            if (gaps := is_missing(found)).any():
                raise DataError(
                    f"{self.text!r} is undefined in {table.at(gaps)}. Give those rows a level, "
                    "or leave them out."
                )
            raise DataError(
                f"{self.text!r} is {listing(pd.unique(np.asarray(found.column())[code < 0]))} in "
                f"{table.at(code < 0)}, but the model knows only {listing(self.levels, 20)}."
            )
        by_level = self._by_level()
        return lambda column: by_level[:, column][code]

    def traced_block(self, columns: Mapping[str, Column]) -> Any:
        """The columns for traced rows, unchecked. An unknown level gives NaN."""
        values = evaluate(self.text, columns, levels_only(self.state))
        if self.levels is None:
            return numeric(values).reshape(len(values), -1)
        places = as_categories(values).places(self.levels)
        indicators = places[:, None] == np.arange(len(self.levels))
        return indicators @ self._by_level() / indicators.sum(axis=1, keepdims=True)

    def _by_level(self) -> np.ndarray:
        assert self.contrasts is not None
        return np.hstack([np.eye(len(self.contrasts)), self.contrasts])


@dataclass(frozen=True)
class Covariates:
    """How to turn a table into a matrix. It holds plain data, so a saved fit can keep it.

    Attributes:
        products: For each column of the matrix, the (factor, column of its block) to multiply.
        terms: For each column, the formula's term that it belongs to.
    """

    factors: tuple[Factor, ...]
    products: tuple[tuple[tuple[int, int], ...], ...]
    terms: tuple[str, ...]

    @classmethod
    def learn(cls, terms: tuple[Term, ...], table: Table, *, intercept: bool) -> "Covariates":
        """The coding of `terms`. Without `intercept`, the model has its own, such as a baseline."""
        terms = terms if intercept or () in terms else ((), *terms)
        # The baselines take the place of the strata's own columns.
        absorbed = sorted({tuple(filter(is_strata, term)) for term in terms} - {()})
        start = int(() in terms)
        terms = (*terms[:start], *sorted(absorbed, key=len), *terms[start:])
        texts = list(dict.fromkeys(text for term in terms for text in term))
        factors = tuple(Factor.learn(text, table) for text in texts)
        numbered = tuple(tuple(texts.index(text) for text in term) for term in terms)
        categorical = tuple(factor.levels is not None for factor in factors)
        products: list[tuple[tuple[int, int], ...]] = []
        owners: list[str] = []
        for term, pieces in zip(terms, _full_rank(numbered, categorical), strict=True):
            for piece in pieces if term not in absorbed and (term or intercept) else ():
                choices = [[(k, j) for j in factors[k].columns(reduced)] for k, reduced in piece]
                if len(products) + math.prod(map(len, choices)) > MOST_COLUMNS:
                    raise DataError(
                        f"{':'.join(term)!r} takes the design past {MOST_COLUMNS:,} columns."
                    )
                products += [product[::-1] for product in itertools.product(*choices[::-1])]
            owners += [":".join(map(display_name, term)) or INTERCEPT] * (
                len(products) - len(owners)
            )
        learned = cls(factors, tuple(products), tuple(owners))
        if twins := [name for name, count in Counter(learned.names).items() if count > 1]:
            raise DataError(f"Several coefficients would be named {twins[0]!r}; rename a column.")
        return learned

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """One for each column of the matrix."""
        parts = ([self.factors[k].names[j] for k, j in product] for product in self.products)
        return tuple(":".join(part) or INTERCEPT for part in parts)

    @property
    def variables(self) -> tuple[str, ...]:
        """The table's columns that the matrix is made from."""
        return tuple(name for factor in self.factors for name in variables(factor.text))

    @property
    def expressions(self) -> list[tuple[str, State]]:
        """Each factor's text, with its state."""
        return [(factor.text, factor.state) for factor in self.factors]

    @property
    def unpenalised(self) -> list[int]:
        """The columns that the data alone must determine."""
        has = [any(self.factors[k].penalty for k, _ in product) for product in self.products]
        return [column for column, has_penalty in enumerate(has) if not has_penalty]

    def without_intercept(self) -> "Covariates":
        """The same coding, less its column of ones."""
        start = int(() in self.products)
        return replace(self, products=self.products[start:], terms=self.terms[start:])

    def matrix(self, table: Table, unbounded: Collection[str] = ()) -> np.ndarray:
        """The matrix for the rows of `table`, in which every term must have a value.

        Args:
            unbounded: Columns whose splines are extrapolated without a warning.
        """
        if len(table) * len(self.products) > MOST_CELLS:
            raise DataError(
                f"{len(table):,} rows by {len(self.products):,} columns exceed the limit of "
                f"{MOST_CELLS:,} cells. Write a factor with many levels as strata() or (1 | g)."
            )
        blocks = [
            f.block(table, any(v in unbounded for v in variables(f.text))) for f in self.factors
        ]
        return self._assemble(blocks, np.broadcast_to(1.0, len(table)))

    def traced_matrix(self, columns: Mapping[str, Column]) -> Any:
        """The matrix for traced numeric columns, which set the knots and scales."""
        first = next(iter(columns.values()))
        blocks = [factor.traced_block(columns).T.__getitem__ for factor in self.factors]
        return self._assemble(blocks, namespace(first).ones(len(first)))

    def _assemble(self, blocks: list[Callable], ones: Any) -> Any:
        xp = namespace(ones)
        factors = ([blocks[k](j) for k, j in product] or [ones] for product in self.products)
        columns = [math.prod(rest, start=first) for first, *rest in factors]
        return xp.stack(columns, dtype=ones.dtype).T if columns else xp.zeros((len(ones), 0))


@functools.lru_cache(maxsize=256)
def _full_rank(terms: tuple[tuple[int, ...], ...], categorical: tuple[bool, ...]) -> list[list]:
    """For each term, its products of (factor, whether contrasts replace its indicators)."""
    if not any(categorical) or (() in terms and max(map(len, terms)) == 1):
        return [[[(k, categorical[k]) for k in term]] for term in terms]
    import formulaic

    # formulaic decides this from the kinds of the factors alone, so a stand-in table will do.
    table = {
        f"f{k}": pd.Categorical([0, 1]) if c else [0.0, 1.0] for k, c in enumerate(categorical)
    }
    source = " + ".join(["0", *(":".join(f"f{k}" for k in term) or "1" for term in terms)])
    formula = formulaic.Formula(source, _ordering="none")
    structure = formula.get_model_matrix(pd.DataFrame(table), output="numpy").model_spec.structure
    return [
        [
            [(int(f.factor.expr[1:]), f.reduced) for f in piece.factors]
            for piece in term.scoped_terms
        ]
        for term in structure
    ]


def _contrasts(name: str, levels: list, contrast: Contrast) -> tuple[np.ndarray, list[str]]:
    base = 0 if contrast.base is None else positions(np.array([contrast.base], object), levels)[0]
    kind = CONTRASTS[contrast.name]
    if contrast.base is not None and (base < 0 or kind != "treatment"):
        hint = suggestion(contrast.base, levels) if base < 0 else "This contrast has none."
        raise DataError(f"{name!r} cannot have the reference {contrast.base!r}. {hint}")
    if kind == "treatment":  # The commonest case spares the import of formulaic.
        others = [k for k in range(len(levels)) if k != base]
        return np.eye(len(levels))[:, others], [f"{name}[T.{levels[k]}]" for k in others]
    from formulaic.transforms.contrasts import ContrastsRegistry

    coder = getattr(ContrastsRegistry, kind)()
    matrix, pattern = coder.get_coding_matrix(levels), coder.get_factor_format(levels)
    return np.asarray(matrix, float), [pattern.format(name=name, field=c) for c in matrix.columns]
