"""The effect of one covariate against a reference value, with the others held still."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, listing, suggestion
from jaxsurv.data.codes import factorize
from jaxsurv.data.columns import is_labels, plain
from jaxsurv.data.covariates import Factor
from jaxsurv.data.formula.expressions import variables
from jaxsurv.data.formula.learned import fitted_range
from jaxsurv.data.formula.names import known_name
from jaxsurv.data.formula.syntax import display_name
from jaxsurv.data.table import as_frame
from jaxsurv.fitting import predictions
from jaxsurv.fitting.sections import block_of
from jaxsurv.inference import wald
from jaxsurv.inference.record import Record
from jaxsurv.reporting.term_rows import reference_level, short_name

_GRID = 201


@dataclass(frozen=True)
class Covariate:
    """A column that the model reads.

    Attributes:
        levels: Its values, if they are labels or only two; otherwise None.
        seen: Its numbers in the fitted rows, if it has no levels and those were kept.
    """

    name: str
    factors: list[Factor]
    levels: list | None
    seen: np.ndarray | None
    typical: Any

    @classmethod
    def of(cls, record: Record, name: str) -> "Covariate":
        """Find out what kind of column this is, from the fitted rows or else from the coding."""
        blocks = (block_of(record, part) for part in record.predictors)
        factors = [f for block in blocks for f in block.factors if name in variables(f.text)]
        typical = typical_value(record, name)
        own = next((f for f in factors if f.levels and short_name(f.text) == name), None)
        if own is not None:
            return cls(name, [own, *factors], _raw_levels(record, own, name), None, typical)
        if record.data is None:
            return cls(name, factors, None, None, typical)
        column = record.data.table.columns[name]
        if column.dtype.kind == "M":
            raise DataError(f"{name!r} holds dates. For its effect, give the model a number.")
        column = column / np.timedelta64(1, "D") if column.dtype.kind == "m" else column
        codes, labels = factorize(column)
        if is_labels(column) or len(labels) <= 2:
            used = [plain(labels[k]) for k in np.unique(codes[codes >= 0])]
            return cls(name, factors, used if is_labels(column) else sorted(used), None, typical)
        return cls(name, factors, None, np.asarray(column, float)[codes >= 0], typical)

    def reference(self) -> Any:
        """The model's reference level, or else the first; for a number, its mean."""
        if self.levels is None:
            return self.typical
        is_own = short_name(self.factors[0].text) == self.name
        return self.levels[(reference_level(self.factors[0]) or 0) if is_own else 0]

    def span(self, option: str) -> Any:
        """Every level, or a fine grid over the fitted range."""
        if self.levels is not None:
            return self.levels
        if self.seen is not None:
            return np.linspace(self.seen.min(), self.seen.max(), _GRID)
        for factor in self.factors:
            # A spline of the column itself knows the range, as one of log(x) does not.
            is_direct = display_name(factor.text).partition("(")[2].startswith(f"{self.name},")
            if is_direct and len(factor.state) == 2:
                for ends in filter(None, map(fitted_range, factor.state.values())):
                    return np.linspace(*ends, _GRID)
        raise self._unseen(option)

    def few(self, option: str) -> list:
        """Every level, or the quartiles."""
        if self.levels is not None:
            return self.levels
        if self.seen is None:
            raise self._unseen(option)
        return list(np.unique(np.quantile(self.seen, [0.25, 0.5, 0.75], method="inverted_cdf")))

    def _unseen(self, option: str) -> DataError:
        return DataError(
            f"This fit was saved without its data, so it lacks the values of {self.name!r}. "
            f"Give them as {option}."
        )


def _raw_levels(record: Record, factor: Factor, name: str) -> list:
    """The column's own value for each level of a factor, which may have renamed them."""
    levels = list(factor.levels or ())
    if record.data is None:
        return levels
    block, column = factor.block(record.data.table, True), record.data.table.columns[name]
    return [plain(column[block(k).argmax()]) for k in range(len(levels))]


def typical_value(record: Record, name: str) -> Any:
    """A column's mean or commonest label, which the coding of a survival model keeps."""
    if name in record.coding.typical:
        return record.coding.typical[name]
    column = record.rows("an effect plot").table.columns[name]
    codes, labels = factorize(column)
    factors = (f for f in record.coding.x.factors if name in variables(f.text))
    if is_labels(column) or any(factor.reads_labels for factor in factors):
        return labels[np.bincount(codes[codes >= 0]).argmax()]
    return float(np.nanmean(column))


def columns_named(record: Record, term: Any) -> tuple[str, ...]:
    """The columns that a column's name, or a term of the formula, stands for."""
    blocks = (
        [block_of(record, part) for part in record.predictors] if record.coefficients.size else []
    )
    known: dict[str, tuple[str, ...]] = {}
    for block in blocks:
        for owner, product in zip(block.terms, block.products, strict=True):
            read = (v for k, _ in product for v in variables(block.factors[k].text))
            known[owner] = tuple(dict.fromkeys((*known.get(owner, ()), *read)))
    known = {name: read for name, read in known.items() if read}
    known |= {name: (name,) for read in list(known.values()) for name in read}
    if not known:
        raise DataError(f"This model has no covariates whose effect to show: {record.title()}.")
    if not isinstance(term, str):
        raise DataError(f"Give term= as the name of a covariate, one of {listing(known)}.")
    if (name := known_name(term, known)) not in known:
        refuse_stratum(record, term)
        raise DataError(f"The model has no term {term!r}. {suggestion(term, known)}")
    return known[name]


def refuse_stratum(record: Record, name: str) -> None:
    """A column that changes the baseline has an effect that no linear predictor holds."""
    if record.coding.strata and name in record.coding.strata.variables:
        raise DataError(f"{name!r} sets the strata, whose baselines differ by no single ratio.")


def partners(record: Record, name: str, parts: list) -> list[str]:
    """The columns that share a term with this one."""
    found: dict[str, None] = {}
    for block in (block_of(record, part) for part in parts):
        for product in block.products:
            read = [v for k, _ in product for v in variables(block.factors[k].text)]
            found |= dict.fromkeys(read if name in read else ())
    return [other for other in found if other != name]


def held(record: Record, data: Any) -> dict[str, Any]:
    """The values that the user gives for the model's other columns, in the one row of `data`."""
    if data is None:
        return {}
    needed = record.coding.predictors(record.formulas)
    frame = as_frame(data, record.coding.wording)
    if len(frame) != 1:
        raise DataError(
            f"data must be one row of values for the other covariates, not {len(frame)}."
        )
    if not (given := [name for name in frame.columns if name in needed]):
        raise DataError(f"data has none of the model's columns, which are {listing(needed)}.")
    if gaps := [name for name in given if frame[name].isna().any()]:
        raise DataError(f"data has no value for {listing(gaps)}.")
    return {name: frame[name].iloc[0] for name in given}


def differences(
    record: Record, rows: pd.DataFrame, references: pd.DataFrame, parts: list, level: float
) -> dict[Any, np.ndarray]:
    """For each part, its predictor in each row less that in the row's reference, with limits."""
    ours, theirs = (record.linear_predictors(record.new_rows(r)) for r in (rows, references))
    found = ours.less(theirs)
    value, error = found.value[:, 0], np.sqrt(found.variance[:, 0])
    ends = np.stack([value, *wald.interval(value, error, level=level, df=record.estimate.df)])
    return {part: ends[..., list(record.predictors).index(part)] for part in parts}


def log_hazard_ratios(
    record: Record,
    rows: pd.DataFrame,
    references: pd.DataFrame,
    time: float,
    level: float,
    frailty: str,
) -> dict[Any, np.ndarray]:
    """As `differences`, but of each cause's log hazard at one time."""
    codes = references.groupby(list(references.columns), sort=False).ngroup().to_numpy()
    tables = []
    for at in (np.flatnonzero(codes == code) for code in np.unique(codes)):
        pair = rows.iloc[at], references.iloc[at[:1]]
        table = predictions.hazard_ratio(record, *pair, [time], level, frailty)
        tables.append(table.assign(row=at[table["row"]]))
    table = pd.concat(tables).sort_values("row", kind="stable")
    key = next((name for name in ("cause", "part") if name in table), None)
    by_cause = [(None, table)] if key is None else table.groupby(key, sort=False)
    with np.errstate(divide="ignore"):
        names = ["estimate", "conf_low", "conf_high"]
        return {cause: np.log(lines[names].to_numpy().T) for cause, lines in by_cause}
