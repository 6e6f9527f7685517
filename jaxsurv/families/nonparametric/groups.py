"""What fits with a curve for each group share: look-up, numbers at risk, tests and plots."""

import os
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.coding import NewRows
from jaxsurv.estimation.life_table import USUAL_KINDS
from jaxsurv.families.nonparametric.estimator import CurvesEstimator
from jaxsurv.families.nonparametric.rank_tests import Counts, RankTest
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.chi_square import quadratic_form
from jaxsurv.prediction.curves import Curves, check_times, step_times
from jaxsurv.prediction.steps import STEP_KINDS, with_intervals
from jaxsurv.reporting import fit_plots, plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TEST_CELLS = 50_000_000
"""Of failure times by groups, within one stratum."""


def compact(details: Any) -> Any:
    """`CurvesDetails` in NumPy, with one entry for each stratum and distinct time."""

    def rows(columns: Any, kept: np.ndarray) -> Any:
        count = np.count_nonzero(kept)
        index = slice(count) if kept[:count].all() else np.flatnonzero(kept)
        return jax.tree.map(lambda column: np.asarray(column)[index], columns)

    table, arrivals, _ = details
    arrivals = None if arrivals is None else rows(arrivals, arrivals.weight > 0)
    return details._replace(table=rows(table, table.leaving > 0), arrivals=arrivals)


class LifeTableFit(Fit):
    """A step curve for each group.

    `predict` gives "survival", "incidence", "cumulative_hazard" or "restricted_mean". With no
    data it has a row for each group, and a `group` column; otherwise the data name the groups.
    A curve stays level after its group's last time.
    """

    _estimator: CurvesEstimator
    _reports: ClassVar[str]
    _ratio = None
    _kinds = STEP_KINDS
    _steps = True

    @property
    def groups(self) -> pd.Index:
        """The label of each curve."""
        strata = self._coding.strata
        return pd.Index(strata.names(), name=strata.name) if strata else pd.Index(["all"])

    def predict(self, data: Any = None, times: Any = None, **options: Any) -> pd.DataFrame:
        """As `Fit.predict`; by default for every group, at the times at which a curve changes."""
        table = super().predict(data, times, **options)
        if data is None and self._coding.strata:
            table.insert(1, "group", self.groups[table["row"]])
        return table

    def at_risk(self, times: Any) -> pd.DataFrame:
        """The weighted number at risk just before each of `times`, with a row for each group."""
        times = check_times(times, len(self.groups))
        numbers = [self._at_risk(group, times) for group in range(len(self.groups))]
        return pd.DataFrame(np.array(numbers), self.groups, pd.Index(times, name="time"))

    def life_table(self) -> pd.DataFrame:
        """For each group and distinct time: those at risk, events, censorings and survival."""
        table, causes = self._table, self._coding.causes
        names = [f"events_{cause}" for cause in causes] if len(causes) > 1 else ["events"]
        return pd.DataFrame(
            {
                "group": self.groups[table.stratum],
                "time": table.time,
                "at_risk": table.at_risk,
                **dict(zip(names, table.events.T, strict=True)),
                "censored": np.maximum(table.leaving - table.events.sum(axis=1), 0),
                "survival": table.survival.value[:, 0],
            }
        )

    def plot(
        self,
        kind: str | None = None,
        *,
        ax: "Axes | None" = None,
        at_risk: bool = True,
        cause: Any = None,
        **options: Any,
    ) -> "Axes":
        """Each group's curve with its band, above a table of the numbers at risk.

        Args:
            kind: A kind of `predict`, with its arguments, or "stacked" with `group=`.
            cause: The one cause to show, for a kind that has a curve for each.
        """
        kind = self._kinds[0] if kind is None else kind
        if kind not in self._kinds or options.get("data") is not None:
            if cause is not None:
                raise DataError("cause= applies only to a plot of every group's curves.")
            return super().plot(kind, ax=ax, **options)
        last = self._table.time[self._bounds[1:] - 1]
        times = fit_plots.times_to_draw(self, None, options.get("times"))
        options["times"] = np.union1d(times, last[last <= times[-1]])
        table = self.predict(kind=kind, **options)
        table = table[table["time"] <= last[table["row"]]]
        if cause is not None:
            if "cause" not in table or cause not in self._coding.causes:
                raise DataError(f"There is no {kind} curve for cause={cause!r}.")
            table = table[table["cause"] == cause]
        ylabel = kind.replace("_", " ").capitalize()
        ax = plots.curves(table, self._captions, ylabel, steps=kind != "restricted_mean", ax=ax)
        if at_risk:
            plots.numbers_at_risk(ax, self._captions, self.at_risk)
        return ax

    def save(self, path: str | os.PathLike, *, include_data: bool = False) -> None:
        """As `Fit.save`."""
        details = self._details._replace(table=self._whole_table)
        whole = replace(self, _estimate=replace(self._estimate, details=details))
        Fit.save(whole, path, include_data=include_data)

    def _plot_stacked(self, ax: "Axes | None", group: Any = None) -> "Axes":
        if group not in self.groups and (group is not None or len(self.groups) > 1):
            raise DataError(f"A stacked plot shows one group= of {self.groups.tolist()}.")
        row = 0 if group is None else self.groups.get_loc(group)
        table = self.predict(kind="incidence").query(f"row == {row}")
        last = self._table.time[self._bounds[row + 1] - 1]
        return plots.stacked(table[table["time"] <= last], self._captions[row], last, ax=ax)

    @cached_property
    def _details(self) -> Any:
        return compact(self._estimate.details)

    @property
    def _table(self) -> Any:
        return self._details.table

    @cached_property
    def _whole_table(self) -> Any:
        """With the curves that a quick fit leaves until they are asked for."""
        table = self._table
        return table.completed(self._estimator.variance) if table.hazard is None else table

    @cached_property
    def _bounds(self) -> np.ndarray:
        """Where each group's entries begin in the table, and where the last group's end."""
        return np.searchsorted(self._table.stratum, np.arange(len(self.groups) + 1))

    @property
    def _captions(self) -> list[str]:
        return [f"{self.groups.name} = {g}" if self._coding.strata else "" for g in self.groups]

    def _span(self, group: int) -> slice:
        return slice(*self._bounds[group : group + 2])

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._bounds[:-1])

    def _at_risk(self, group: int, times: np.ndarray) -> np.ndarray:
        def from_then_on(time: np.ndarray, weight: np.ndarray, since: np.ndarray) -> np.ndarray:
            return np.append(np.cumsum(weight[::-1])[::-1], 0.0)[np.searchsorted(time, since)]

        table, span = self._table, self._span(group)
        staying = from_then_on(table.time[span], table.leaving[span], times)
        if self._details.arrivals is None:
            return staying
        stratum, time, weight = self._details.arrivals
        # Those who enter at the origin are there from the start.
        since = np.maximum(times, np.finfo(float).tiny)
        present = staying - from_then_on(time[stratum == group], weight[stratum == group], since)
        return np.where(present > 1e-12 * staying, present, 0.0)

    def _default_times(self) -> np.ndarray:
        return step_times(self._table.time[self._table.events.any(axis=1)], self._sample.last_time)

    def _new_rows(self, data: Any, kind: str, options: dict[str, Any]) -> NewRows:
        if data is not None or not self._coding.strata:
            return self._coding.code(data)
        count = len(self.groups)
        blank = replace(self._coding, strata=None).code(pd.DataFrame(index=range(count)))
        return replace(blank, strata=np.arange(count))

    def _predict(
        self, new: NewRows, times: np.ndarray, kind: str, level: float, *, interval: Any = None
    ) -> Curves:
        groups = np.zeros(len(new.x), int) if new.strata is None else new.strata
        causes = self._coding.causes
        by_cause = kind in ("incidence", "cumulative_hazard") and len(causes) > 1
        by_cause |= kind == self._reports == "incidence"
        inner = "survival" if kind == "incidence" and not by_cause else kind
        asked, which = np.unique(groups, return_inverse=True)
        found = np.stack([self._look_up(inner, group, times) for group in asked], axis=1)[:, which]
        value, variance = found if by_cause else found[..., 0]
        interval = self._estimator.interval if interval is None else interval
        labels = causes if by_cause else None
        return with_intervals(value, variance, kind, times, level, interval, labels)

    def _look_up(self, kind: str, group: int, times: np.ndarray) -> np.ndarray:
        """A curve and its variance, shaped (2, times, columns)."""
        span = self._span(group)
        passed = np.searchsorted(self._table.time[span], times, side="right")
        row = span.start + np.maximum(passed - 1, 0)
        table = self._whole_table if kind in USUAL_KINDS else self._table
        return np.array(table.look_up(kind, row, passed > 0, times))

    def _rank_test(self, test: RankTest, cause: int, rho: float) -> tuple[Any, pd.DataFrame]:
        """A statistic with its degrees of freedom, and the observed and expected events."""
        if not isinstance(rho, Real) or not 0 <= rho < np.inf:
            raise DataError(f"rho must be a number that is not negative, not {rho!r}.")
        if reason := self._no_test():
            raise DataError(f"The groups cannot be tested: {reason}.")
        strata, compared = self._coding.strata, self._estimator.compared
        assert strata is not None
        members, group = np.unique(strata.members[:, :compared], axis=0, return_inverse=True)
        stratum = np.unique(strata.members[:, compared:], axis=0, return_inverse=True)[1]
        totals, covariance = np.zeros((2, len(members))), np.zeros((len(members),) * 2)
        for cells in (np.flatnonzero(stratum == k) for k in range(stratum.max() + 1)):
            if (counts := self._counts(cells)).events.size:
                *own, block = test(counts, cause, rho)
                totals[:, group[cells]] += own
                covariance[np.ix_(group[cells], group[cells])] += block
        groups = replace(strata, by=strata.by[:compared], labels=strata.labels[:compared])
        index = pd.Index(replace(groups, members=members).names(), name=groups.name)
        table = pd.DataFrame(totals.T, index, ["observed", "expected"])
        return quadratic_form(totals[0] - totals[1], covariance), table

    def _counts(self, cells: np.ndarray) -> Counts:
        table = self._table
        rows = [
            span.start + np.flatnonzero(table.events[span].any(1))
            for span in map(self._span, cells)
        ]
        times = np.unique(table.time[np.concatenate(rows)])
        events = np.zeros((len(times), len(cells), table.events.shape[1]))
        for k, own in enumerate(rows):
            events[np.searchsorted(times, table.time[own]), k] = table.events[own]
        return Counts(np.stack([self._at_risk(cell, times) for cell in cells], axis=1), events)

    def _no_test(self) -> str | None:
        """Why the groups cannot be compared, if they cannot."""
        strata, compared = self._coding.strata, self._estimator.compared
        groups = np.prod([len(labels) for labels in strata.labels[:compared]]) if strata else 1
        if groups < 2:
            return "there is only one"
        if not self._estimator.counts:
            return "the test needs counts, not sampling weights; use js.cox or js.fine_gray"
        if min(groups, len(self.groups)) * len(self._table.time) > MOST_TEST_CELLS:
            return f"times by groups exceed the limit of {MOST_TEST_CELLS:,}; use fewer groups"
        return None

    def _facts(self) -> dict[str, str]:
        return {name: text for name, text in super()._facts().items() if name != "Status"}

    def _own_notes(self) -> list[str]:
        if self._estimate.details.arrivals is None:
            return []
        table = self._table
        emptied = (table.survival.value[:-1, 0] == 0) & (table.stratum[1:] == table.stratum[:-1])
        if not emptied.any():
            return []
        return [
            f"Everyone at risk fails at time {table.time[emptied.argmax()]:g}, before others "
            "enter, so survival is zero from then on. Raise the entry times to start later."
        ]

    def _refuses(self, what: str) -> str | None:
        if self._coding.weights and self._estimator.counts:
            return "a row with a count stands for several subjects; repeat the rows instead"
        return super()._refuses(what)
