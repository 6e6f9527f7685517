"""What `js.validate` returns: the scores, and calibration by groups of risk."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsurv.core.errors import DataError, check_choice, check_count, critical_value, listing
from jaxsurv.inference import wald
from jaxsurv.prediction.curves import check_times, probability_curves
from jaxsurv.prediction.scores import ByRow, Outcomes, Score
from jaxsurv.reporting import validation_plots
from jaxsurv.reporting.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

METRICS = {
    "concordance": "Harrell's concordance",
    "uno_concordance": "Uno's concordance",
    "auc": "AUC",
    "brier": "Brier score",
    "null_brier": "Brier score with no covariates",
    "scaled_brier": "Scaled Brier score",
    "integrated_brier": "Integrated Brier score",
    "observed_expected": "Observed over expected",
}


class Scored(NamedTuple):
    """Outcomes and predictions, row by row.

    Attributes:
        unit: Each row's cluster.
        copies: How many independent subjects each row stands for, if there are no clusters.
    """

    outcomes: Outcomes
    times: Float[np.ndarray, " times"]
    risk: Float[np.ndarray, "rows times"]
    unit: Int[np.ndarray, " rows"] | None
    copies: ByRow

    def error(self, score: Score, rows: Any = slice(None)) -> float:
        """The standard error of a score of these rows."""
        if self.unit is None:
            return float(np.sqrt(np.sum(score.influence**2 / self.copies[rows])))
        unit = self.unit[rows]
        return float(np.linalg.norm(np.bincount(unit, score.influence))) if np.ptp(unit) else np.nan


def scores(
    scored: Scored, order: ByRow, strips: Iterable[tuple[float, float, ByRow]]
) -> pd.DataFrame:
    """The columns metric, time, estimate and std_error.

    Args:
        order: Ranks the rows for Harrell's concordance.
        strips: The start and end of each panel of the integral, and the risks at its middle.
    """
    outcomes, lines = scored.outcomes, []

    def add(metric: str, time: float, score: Score) -> None:
        lines.append((metric, time, score.value, scored.error(score)))

    add("concordance", np.nan, outcomes.concordance(order, None))
    for time, risk in zip(scored.times, np.ascontiguousarray(scored.risk.T), strict=True):
        brier, incidence = outcomes.brier(risk, time), outcomes.incidence(time)
        null = outcomes.brier(incidence.value, time)
        left = brier.over(null)
        add("uno_concordance", time, outcomes.concordance(risk, time))
        add("auc", time, outcomes.auc(risk, time))
        add("brier", time, brier)
        add("null_brier", time, null)
        add("scaled_brier", time, left._replace(value=1 - left.value))
        add("observed_expected", time, incidence.over(outcomes.mean(risk)))
    area, influence = 0.0, np.zeros(len(order))
    for start, end, risk in strips:
        brier = outcomes.brier(risk, (start + end) / 2)
        area += (end - start) * brier.value
        influence += (end - start) * brier.influence
        if end in scored.times:
            add("integrated_brier", end, Score(area / end, influence / end))
    lines.sort(key=lambda line: list(METRICS).index(line[0]))
    return pd.DataFrame(lines, columns=["metric", "time", "estimate", "std_error"])


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The result of `jaxsurv.validate`."""

    _title: str
    _facts: dict[str, str]
    _scored: Scored
    _scores: pd.DataFrame
    _folds: pd.Series | None

    @property
    def folds(self) -> pd.Series | None:
        """After cross-validation, each row's fold, by its position in the fitted table."""
        return None if self._folds is None else self._folds.copy()

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The columns metric, time, estimate, std_error, conf_low and conf_high.

        The metrics are "concordance" (Harrell's, which has no time), "uno_concordance", "auc",
        "brier", "null_brier", "scaled_brier", "integrated_brier" and "observed_expected".
        """
        table = self._scores
        value, error = table["estimate"].to_numpy(), table["std_error"].to_numpy()
        least = np.where(table["metric"] == "scaled_brier", -np.inf, 0.0)
        low, high = np.where(
            table["metric"] == "observed_expected",
            wald.interval(value, error, "log", level),
            np.clip(wald.interval(value, error, "identity", level), least, 1.0),
        )
        return table.assign(conf_low=low, conf_high=high)

    def calibration(self, time: Any = None, groups: int = 10, level: float = 0.95) -> pd.DataFrame:
        """Predicted and observed risks in groups of nearly equal size, by predicted risk.

        The columns are group, n, predicted, observed, std_error, conf_low and conf_high. Each
        group's observed risk is its own Kaplan-Meier or Aalen-Johansen estimate, and NaN if its
        follow-up ends too soon. Rows of equal risk stay together, so there may be fewer groups.

        Args:
            time: One of those that were scored; by default the last.
        """
        critical_value(level)
        scored, (time, risk) = self._scored, self._at(time)
        groups, weight = check_count("groups", groups, 1, 1000), scored.outcomes.weight
        rank = np.unique(risk, return_inverse=True)[1]
        share = np.bincount(rank, weight)
        group = np.unique(np.floor(groups * (np.cumsum(share) - share / 2)), return_inverse=True)[1]
        lines = []
        for k in range(group.max() + 1):
            rows = np.flatnonzero(group[rank] == k)
            members = scored.outcomes.take(rows)
            seen, predicted = members.incidence(time), members.mean(risk[rows]).value
            lines.append((k + 1, rows.size, predicted, seen.value, scored.error(seen, rows)))
        table = pd.DataFrame(lines, columns=["group", "n", "predicted", "observed", "std_error"])
        value, error = table[["observed", "std_error"]].to_numpy().T
        # A group in which none or all fail has no error by this method, and so no interval.
        value = np.where((value > 0) & (value < 1 - 1e-12), value, np.nan)
        limits = probability_curves(value, error**2, level, "logit")
        return table.assign(conf_low=limits.low, conf_high=limits.high)

    def plot(
        self,
        kind: str = "calibration",
        *,
        ax: "Axes | None" = None,
        time: Any = None,
        groups: int = 10,
        level: float = 0.95,
    ) -> "Axes":
        """Draw on `ax`, or on new axes, and return them.

        Args:
            kind: "calibration", with its `time` and `groups`; or a metric, against time.
        """
        check_choice("kind", kind, ["calibration", *list(METRICS)[1:]])
        if kind == "calibration":
            time, risk = self._at(time)
            table = self.calibration(time, groups, level)
            return validation_plots.calibration(table, risk, self._scored.outcomes.weight, time, ax)
        by_metric = dict(list(self.tidy(level).groupby("metric")))
        null = by_metric["null_brier"] if kind == "brier" else None
        return validation_plots.over_time(by_metric[kind], METRICS[kind], null, ax)

    def summary(self, level: float = 0.95) -> Summary:
        """The scores as text, which a notebook shows as HTML."""
        table = self.tidy(level)
        headings = ["estimate", "std. error", f"{100 * level:g}% low", "high"]
        shown = table.iloc[:, 2:].set_axis(headings, axis=1).set_axis(table["metric"].map(METRICS))
        tables = {"All follow-up": shown[:1]}
        for time in self._scored.times:
            tables[f"At time {time:.10g}"] = shown[(table["time"] == time).to_numpy()]
        return Summary(f"Validation: {self._title}", self._facts, tables)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _at(self, time: Any) -> tuple[float, ByRow]:
        times = self._scored.times
        asked = times[-1:] if time is None else check_times(time, 1)
        if asked.size > 1 or asked[0] not in times:
            raise DataError(f"time={time!r} is not one of those scored: {listing(times.tolist())}.")
        return asked[0], self._scored.risk[:, times.searchsorted(asked[0])]
