"""A formula in time and covariates, worked out for each subject at any times."""

from typing import NamedTuple

import numpy as np

from jaxsurv.data.coding import Coding
from jaxsurv.data.covariates import Covariates
from jaxsurv.data.formula.expressions import evaluate, variables
from jaxsurv.data.table import Table


class OverTime(NamedTuple):
    """One of a coding's further formulas, which may use the columns that give the time.

    Attributes:
        time: The outcome's time, such as `days` or `(end - start) / 365.25`.
        clocks: Its columns that are not covariates. The first one runs, and the rest stay at zero.
    """

    covariates: Covariates
    time: str
    clocks: tuple[str, ...]

    @classmethod
    def of(cls, coding: Coding, part: str) -> "OverTime":
        """For the formula of that name."""
        assert coding.formula.outcome is not None
        time, covariates = coding.formula.outcome.time, coding.predictors()
        clocks = tuple(name for name in variables(time) if name not in covariates)
        return cls(coding.parts[part], time, clocks)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that a subject must supply."""
        names = (*self.covariates.variables, *variables(self.time))
        return tuple(name for name in names if name not in self.clocks)

    def paired(self, table: Table, times: np.ndarray) -> np.ndarray:
        """The matrix for each row at its own time. The time must be linear in the first clock."""
        columns = {**table.columns, **{name: np.zeros(len(times)) for name in self.clocks}}
        if self.clocks:
            origin = evaluate(self.time, columns)
            rate = evaluate(self.time, columns | {self.clocks[0]: np.ones(len(times))}) - origin
            with np.errstate(all="ignore"):
                columns[self.clocks[0]] = (times - origin) / rate
        return self.covariates.matrix(Table(columns, table.rows), self.clocks)

    def crossed(self, table: Table, times: np.ndarray) -> np.ndarray:
        """The matrix for every row at every time, shaped (rows, times, columns)."""
        shape = (len(table), len(times), len(self.covariates.names))
        if not len(times):
            return np.zeros(shape)
        repeated = table.take(np.repeat(np.arange(len(table)), len(times)))
        return self.paired(repeated, np.tile(times, len(table))).reshape(shape)
