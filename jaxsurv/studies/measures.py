"""Performance measures with their Monte Carlo errors (Morris, White and Crowther 2019)."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.studies.boundary import REJECTED
from jaxsurv.studies.sections import section

Value = tuple[float, float]
"""A measure and its Monte Carlo standard error."""


class Test(NamedTuple):
    """How the replicates of an estimand reject its null.

    Attributes:
        by: "interval", if it excludes the null; "boundary", by the column `REJECTED`; or "p-value",
            if the estimate is below `size`. A folder of format 1 has "invalid" for "boundary", and
            goes by the interval.
        null: NaN if there is none.
    """

    by: str
    null: float
    size: float

    def decisions(self, rows: pd.DataFrame) -> np.ndarray:
        """For each replicate, one if it rejects, zero if it does not, and NaN if it has no test."""
        if self.by == "boundary":
            return rows[REJECTED].to_numpy(float)
        estimate, low, high = rows[["estimate", "conf_low", "conf_high"]].to_numpy(float).T
        if self.by == "p-value":
            rejects, is_known = estimate < self.size, ~np.isnan(estimate)
        else:
            rejects = (self.null < low) | (self.null > high)
            is_known = ~(np.isnan(low) | np.isnan(high) | np.isnan(self.null))
        return np.where(is_known & rows["converged"].to_numpy(), rejects, np.nan)


Tests = Mapping[tuple[str, str, str], Test]
"""By scenario, method and parameter."""


class Draws(NamedTuple):
    """One method's replicates of one estimand in one scenario.

    Attributes:
        rows: The converged replicates, with the columns of the table of replicates.
        values: Their estimates, or another column that a statistic asks for.
        attempted: All the replicates, failures included.
    """

    rows: pd.DataFrame
    values: np.ndarray
    truth: float
    test: Test
    attempted: pd.DataFrame

    def share(self, condition: Callable[[Any, Any], Any]) -> Value:
        """The share of intervals whose ends meet `condition`."""
        ends = np.array([self.rows[end].to_numpy() for end in ("conf_low", "conf_high")])
        low, high = ends[:, ~np.isnan(ends).any(axis=0)]
        return _rate(np.sum(condition(low, high)), len(low) if np.isfinite(self.truth) else 0)


def _mean(values: Any) -> Value:
    values = np.asarray(values, float)
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _sd(values: np.ndarray) -> Value:
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return np.nan, np.nan
    return values.std(ddof=1), values.std(ddof=1) / np.sqrt(2 * (len(values) - 1))


def _root(value: float, error: float) -> Value:
    return np.sqrt(value), error / (2 * np.sqrt(value))


def _rate(count: int, total: int) -> Value:
    share = count / total if total else np.nan
    return share, np.sqrt(share * (1 - share) / max(total, 1))


def _rejection_rate(draws: Draws) -> Value:
    decisions = draws.test.decisions(draws.attempted)
    return _rate(np.sum(decisions == 1), np.sum(~np.isnan(decisions)))


MEASURES: dict[str, Callable[[Draws], Value]] = {
    "mean": lambda d: _mean(d.values),
    "bias": lambda d: _mean(d.values - d.truth),
    "rel_bias": lambda d: _mean((d.values - d.truth) / (d.truth or np.nan)),
    "sd": lambda d: _sd(d.values),
    "mean_se": lambda d: _mean(d.rows["std_error"]),
    "mse": lambda d: _mean((d.values - d.truth) ** 2),
    "rmse": lambda d: _root(*_mean((d.values - d.truth) ** 2)),
    "coverage": lambda d: d.share(lambda low, high: (low <= d.truth) & (d.truth <= high)),
    "lb_error": lambda d: d.share(lambda low, high: d.truth < low),
    "ub_error": lambda d: d.share(lambda low, high: d.truth > high),
    "rejection_rate": _rejection_rate,
    "boundary_rate": lambda d: _rate(d.rows["on_boundary"].sum(), len(d.rows)),
    "convergence_rate": lambda d: _rate(len(d.rows), len(d.attempted)),
}

RATES = ("coverage", "lb_error", "ub_error", "rejection_rate", "boundary_rate", "convergence_rate")
_OF_P_VALUES = ("rejection_rate", "convergence_rate")


@dataclass(frozen=True)
class Statistic:
    """A measure as some table prints it: scale * (|measure| / |truth| ** relative) ** power.

    Attributes:
        of: One of `MEASURES`.
        column: The column of the replicates that it summarises.
        relative: The power of the true value to divide by.
        absolute: Whether to drop the sign.
        versus: Another method, by whose measure to divide; their errors are taken as independent.
    """

    of: str
    column: str = "estimate"
    scale: float = 1.0
    relative: float = 0
    absolute: bool = False
    versus: str | None = None
    power: float = 1.0

    def __call__(self, ours: Draws, other: Draws | None) -> Value:
        """The value for a method's draws, given those of the method in `versus`."""

        def measure(draws: Draws) -> Value:
            return MEASURES[self.of](draws._replace(values=draws.rows[self.column].to_numpy(float)))

        with np.errstate(all="ignore"):
            value, error = np.array(measure(ours)) / np.abs(ours.truth) ** self.relative
            if self.versus is not None:
                base, base_error = (np.nan, np.nan) if other is None else measure(other)
                value, error = value / base, np.hypot(error, value * base_error / base) / abs(base)
            error *= abs(self.scale * self.power * value ** (self.power - 1))
            return self.scale * (abs(value) if self.absolute else value) ** self.power, error


STANDARD = {name: Statistic(name) for name in MEASURES}

PUBLISHED_NAMES = {
    "coverage_pct": Statistic("coverage", scale=100),
    "pct_bias": Statistic("rel_bias", scale=100),
    "abs_rel_bias": Statistic("rel_bias", absolute=True),
    "abs_rel_bias_pct": Statistic("rel_bias", scale=100, absolute=True),
    "emp_se": Statistic("sd"),
    "rel_emp_se": Statistic("sd", relative=1),
}
"""Names that published tables use. A study reports those that its own published table has."""


def own_statistics(table: Mapping[str, Any], methods: list[str]) -> dict[str, Statistic]:
    """The config's `statistics`."""
    kinds: dict[str, tuple] = dict.fromkeys(("of", "column", "versus"), (str,))
    kinds |= dict.fromkeys(("scale", "relative", "power"), (Real,)) | {"absolute": (bool,)}
    statistics = {}
    for name, spec in table.items():
        if "of" not in section(spec, f"statistics.{name}", kinds):
            raise DataError(f"statistics.{name} needs 'of', the measure that it is made from.")
        check_choice(f"statistics.{name}.of", spec["of"], MEASURES)
        check_choice(f"statistics.{name}.versus", spec.get("versus", methods[0]), methods)
        statistics[name] = Statistic(**spec)
    return statistics


def summarise(
    replicates: pd.DataFrame,
    statistics: Mapping[str, Statistic],
    tests: Tests,
) -> pd.DataFrame:
    """One row for each scenario, method, parameter and statistic that has a value."""
    for name, statistic in statistics.items():
        check_choice(f"statistics.{name}.column", statistic.column, list(replicates.columns))
    records = []
    for scenario, in_scenario in replicates.groupby("scenario", sort=False):
        groups = {}
        for key, rows in in_scenario.groupby(["method", "parameter"], sort=False):
            kept, truth = rows[rows["converged"]], rows["truth"].iloc[0]
            groups[key] = Draws(kept, np.empty(0), truth, tests[scenario, *key], rows)
        for ((method, parameter), draws), name in itertools.product(groups.items(), statistics):
            if draws.test.by == "p-value" and statistics[name].of not in _OF_P_VALUES:
                continue
            value, error = statistics[name](draws, groups.get((statistics[name].versus, parameter)))
            if np.isfinite(value):
                records.append((scenario, method, parameter, draws.truth, name, value, error))
    columns = ["scenario", "method", "parameter", "truth", "statistic", "value", "mcse"]
    return pd.DataFrame(records, columns=columns)
