"""Formulas with an uncensored outcome, such as "y ~ x + z", and the tables behind them."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.checks import check_rank, complete_rows, finite_numbers
from jaxsurv.data.covariates import INTERCEPT, Covariates
from jaxsurv.data.formula.expressions import evaluate, variables
from jaxsurv.data.formula.parser import Formula, parse
from jaxsurv.data.formula.scanner import call, split
from jaxsurv.data.formula.syntax import without_packages
from jaxsurv.data.supports import Supports
from jaxsurv.data.table import Table


class Regression(NamedTuple):
    """The complete rows of a table, coded.

    Attributes:
        outcome: The left side of the formula.
        side: Its right side.
        table: The raw columns; `table.rows` gives their places in the input.
        x: The covariates without the intercept.
    """

    outcome: str
    side: Formula
    covariates: Covariates
    table: Table
    y: np.ndarray
    x: np.ndarray

    @classmethod
    def of(
        cls,
        model: str,
        formula: Any,
        frame: pd.DataFrame,
        missing: str,
        *,
        rows: np.ndarray | None = None,
        also: Collection[str] = (),
        reserved: Collection[str] = (),
    ) -> "Regression":
        """Check and code the data.

        Args:
            rows: Flags the rows to use; by default all.
            also: Further columns that a row must have.
            reserved: Columns that `.` does not stand for.
        """
        sides = split(without_packages(formula), "~") if isinstance(formula, str) else ()
        if len(sides) != 2 or not sides[0].strip():
            raise DataError(f"{model} needs a formula such as 'y ~ x', not {formula!r}.")
        outcome = sides[0].strip()
        if (call(outcome) or ("",))[0] == "Surv":
            raise DataError(
                f"{model} is for outcomes without censoring; write 'y ~ x', not Surv()."
            )
        if not len(frame):
            raise DataError("The data have no rows.")
        taken = {*variables(outcome), *reserved}
        # Behind a stand-in outcome the right side is a main formula, in which a dot has a meaning.
        side = parse(f"Surv(1) {sides[1]}", frame.columns, reserved=taken)
        side = replace(side, text=formula, outcome=None)
        Supports(model).check_formula(side)
        names = [name for text in (outcome, *side.expressions) for name in variables(text)]
        table = Table.of(frame, [*names, *also])
        table = table if rows is None else table.take(rows)
        table = table.take(complete_rows(table, missing))
        y = finite_numbers(evaluate(outcome, table), outcome, table)
        if y.ndim > 1:
            raise DataError(f"The outcome {outcome!r} must give one number for each row.")
        covariates = Covariates.learn(side.terms, table, intercept=True)
        slopes = covariates.without_intercept()
        x = slopes.matrix(table)
        check_rank(x, slopes.names, centre=INTERCEPT in covariates.terms)
        return cls(outcome, side, covariates, table, y.astype(float), x)

    @property
    def intercept(self) -> bool:
        """Whether the formula has one."""
        return INTERCEPT in self.covariates.terms
