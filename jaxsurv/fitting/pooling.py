"""`js.pool`: one set of estimates and predictions from fits to imputed tables."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, FitWarning, critical_value, listing, warn
from jaxsurv.fitting import standardising
from jaxsurv.fitting.fit import Fit, record_of
from jaxsurv.inference import rubin, wald
from jaxsurv.inference.record import Record
from jaxsurv.reporting.summary import Summary

# On whatever scale an interval is built, one this narrow is the estimate give or take its error.
_NARROW = 1e-4

_POSITIVE = (
    "hazard",
    "hazard_ratio",
    "total_hazard",
    "latency_hazard",
    "cumulative_hazard",
    "quantile",
)


@dataclass(frozen=True, eq=False, repr=False)
class Pooled:
    """The result of `jaxsurv.pool`."""

    _fits: tuple[Fit, ...]
    _complete_df: float

    @property
    def coef(self) -> pd.Series:
        """The mean of the fits' coefficients."""
        return pd.Series(self._coefficients.value, self._first.index(), name="coef")

    @property
    def se(self) -> pd.Series:
        """Standard errors of `coef`."""
        return pd.Series(self._coefficients.error, self._first.index(), name="se")

    @property
    def vcov(self) -> pd.DataFrame:
        """Covariance of `coef`, within and between the tables."""
        count, spread = len(self._fits), np.array([fit.coef - self.coef for fit in self._fits])
        within = np.mean([fit.vcov for fit in self._fits], axis=0)
        total = within + (1 + 1 / count) * spread.T @ spread / (count - 1)
        return pd.DataFrame(total, self._first.index(), self._first.index())

    @property
    def notes(self) -> tuple[str, ...]:
        """Why the result is doubtful, if it is. Each note was also given as a `FitWarning`."""
        if bad := [k for k, fit in enumerate(self._fits, 1) if not fit.converged]:
            return (f"Fit {listing(bad)} of {len(self._fits)} did not converge, yet is pooled.",)
        return ()

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals for `coef`, by Student's t."""
        value, error, df, _ = self._coefficients
        low, high = wald.interval(value, error, "identity", level, df)
        return pd.DataFrame({"conf_low": low, "conf_high": high}, self._first.index())

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The columns of `Fit.tidy`, then df and fmi, the fraction of missing information.

        A parameter on a boundary in any fit has no error. A spline baseline's weights are left
        out, since its knots may move; so are the values of curves by group, whose horizon may.
        """
        critical_value(level)
        places = self._places(self._first)
        found = self._combined([self._places(record_of(fit)) for fit in self._fits])
        lines = [
            wald.estimate_table(
                found.value[[j]], found.error[[j]], [self._first.labels[k]], level, found.df[j]
            )
            for j, k in enumerate(places)
        ]
        table = pd.concat(
            lines or [wald.estimate_table(found.value, found.error, [], level)], ignore_index=True
        )
        return table.assign(df=found.df, fmi=found.missing_information)

    def summary(self, level: float = 0.95) -> Summary:
        """The result as text, which a notebook shows as HTML."""
        first, tidy, tables = self._first, self.tidy(level), {}
        is_coef = np.isin(self._places(first), first.coefficients)
        for (part, tests), rows in tidy.groupby([tidy["part"], is_coef], sort=False):
            heading = "Coefficients" if tests and not first.has_parts else first.heading(part)
            table = wald.display_table(
                rows, level, first.ratio_of(part) if tests else None, tests=tests, df=1
            )
            more = {
                "df": [f"{df:.1f}" * (df > 0) for df in rows["df"].tolist()],
                "fmi": rows["fmi"].to_numpy(),
            }
            tables[heading + ", other" * (heading in tables)] = table.assign(**more)
        facts = {
            "Formula": first.coding.formula.text,
            "Data": f"{len(self._fits)} imputed tables of {first.sample.rows:,} rows",
            "Method": f"Rubin's rules; Barnard-Rubin df, from {self._complete_df:,.0f} if complete",
        }
        return Summary(f"Pooled: {first.title()}", facts, tables, self.notes)

    def predict(
        self,
        data: Any = None,
        times: Any = None,
        *,
        kind: str = "survival",
        level: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """As `Fit.predict`: the mean of the fits' predictions, with intervals by Rubin's rules."""
        critical_value(level)
        first = self._first
        if (
            data is None
            and any(record_of(f).coding.typical != first.coding.typical for f in self._fits)
            and len(first.coefficients)
        ):
            raise DataError("The imputed tables differ in their typical row, so give data.")
        if times is None and kind not in first.timeless_kinds:
            times = self._default_times(first.default_times())
        tables = [f.predict(data, times, kind=kind, level=_NARROW, **options) for f in self._fits]
        value, low, high = np.array(
            [t[["estimate", "conf_low", "conf_high"]] for t in tables]
        ).transpose(2, 0, 1)
        df = first.estimate.df if kind == "linear_predictor" else None
        # An end that is held at the edge of its range is the nearer.
        error = np.maximum(high - value, value - low)
        error = np.where((low < value) & (value < high), (high - low) / 2, error)
        found = rubin.combine(value, error / wald.quantile(_NARROW, df), self._complete_df)
        table = tables[0].assign(estimate=found.value, std_error=found.error)
        contrast = (
            "ratio" if kind in _POSITIVE else "difference" if kind == "linear_predictor" else None
        )
        return standardising.with_limits(table, kind, contrast, level, found.df).drop(
            columns="std_error"
        )

    def standardize(
        self,
        values: Any,
        times: Any = None,
        kind: str = "survival",
        data: Any = None,
        contrast: str | None = None,
        *,
        level: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """As `Fit.standardize`, by default over each fit's own table. Ratios are pooled as logs."""
        critical_value(level)
        if times is None:
            times = self._default_times(standardising.default_times(self._first))
        tables = [f.standardize(values, times, kind, data, contrast, **options) for f in self._fits]
        value, error = np.array([t[["estimate", "std_error"]] for t in tables]).transpose(2, 0, 1)
        if contrast == "ratio":
            with np.errstate(all="ignore"):
                found = rubin.combine(np.log(value), error / value, self._complete_df)
            found = found._replace(
                value=np.exp(found.value), error=np.exp(found.value) * found.error
            )
        else:
            found = rubin.combine(value, error, self._complete_df)
        table = tables[0].assign(estimate=found.value, std_error=found.error)
        return standardising.with_limits(table, kind, contrast, level, found.df)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _first(self) -> Record:
        return record_of(self._fits[0])

    @property
    def _coefficients(self) -> rubin.Combined:
        return self._combined([record_of(fit).coefficients for fit in self._fits])

    def _combined(self, places: list[np.ndarray]) -> rubin.Combined:
        estimates = [(record_of(f).estimate, at) for f, at in zip(self._fits, places, strict=True)]
        values = np.array([np.asarray(e.values)[at] for e, at in estimates])
        errors = np.array([wald.standard_errors(e)[at] for e, at in estimates])
        return rubin.combine(values, errors, self._complete_df)

    @staticmethod
    def _places(record: Record) -> np.ndarray:
        is_curves = record.has_steps and not len(record.coefficients)
        return record.with_role("variance") if is_curves else record.bootstrapped()

    def _default_times(self, times: np.ndarray) -> np.ndarray:
        return times[times <= min(record_of(fit).sample.last_time for fit in self._fits)]


def pool(fits: Iterable[Fit], *, complete_df: float | None = None) -> Pooled:
    """Combine fits of one model to imputed copies of one table, by Rubin's rules.

    Args:
        complete_df: The degrees of freedom had no value been missing, for Barnard and Rubin's. By
            default, the events less the coefficients, and at most the clusters less one. Infinity
            gives Rubin's own degrees of freedom.
    """
    given = tuple(fits) if isinstance(fits, Iterable) else ()
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise DataError("pool takes a list of two or more fits, one for each imputed table.")
    records = [record_of(fit) for fit in given]
    rubin.check_one_model(records)
    if complete_df is None:
        complete_df = min(map(rubin.complete_df, records))
    elif not isinstance(complete_df, Real) or not float(complete_df) > 0:
        raise DataError(f"complete_df must be a positive number, not {complete_df!r}.")
    pooled = Pooled(given, float(complete_df))
    for note in pooled.notes:
        warn(note, FitWarning)
    return pooled


def first_record(pooled: Pooled) -> Record:
    """That of one of the fits, which tells what model they all are."""
    return pooled._first
