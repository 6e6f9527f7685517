"""What a life table says about subjects, who differ only in their group."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxsurv.estimation.increments import Increments, Influence
from jaxsurv.estimation.life_table import USUAL_KINDS
from jaxsurv.prediction.clusters import strata_rows
from jaxsurv.prediction.curves import Curves, with_intervals
from jaxsurv.prediction.hazards import Hazards
from jaxsurv.prediction.means import Mean
from jaxsurv.prediction.quantiles import crossings
from jaxsurv.prediction.steps import StepHazards, StepSubjects


@dataclass(frozen=True, kw_only=True)
class GroupHazards(Hazards):
    """The curves are in the table already, with their variances.

    Attributes:
        subjects: The group of each.
        table: A compact `LifeTable`. `whole_table` gives it with all of `USUAL_KINDS`.
        bounds: Where each group's entries begin, and where the last group's end.
    """

    subjects: Int[np.ndarray, " rows"]
    table: Any
    whole_table: Callable[[], Any]
    bounds: Int[np.ndarray, " groups"]
    interval: str

    def curves(self, kind: str, times: Float[np.ndarray, " times"], level: float) -> Curves:
        by_cause = kind == "cumulative_hazard" and len(self.causes) > 1
        by_cause |= kind == "incidence" and self.table.incidence is not None
        inner = "survival" if kind == "incidence" and not by_cause else kind
        asked, which = np.unique(self.subjects, return_inverse=True)
        found = np.stack([self._look_up(inner, group, times) for group in asked], axis=1)[:, which]
        value, variance = found if by_cause else found[..., 0]
        labels = self.causes if by_cause else None
        return with_intervals(value, variance, kind, times, level, self.interval, labels)

    def mean(self, kind: str, times: Float[np.ndarray, " times"], weights: np.ndarray) -> Mean:
        """Each group's standardised error is a parameter, which serves at one time only."""
        asked, which = np.unique(self.subjects, return_inverse=True)
        value, variance = np.stack([self._look_up(kind, group, times) for group in asked], axis=3)
        slopes = np.zeros((*value.shape[:2], len(self.bounds) - 1))
        slopes[..., asked] = np.bincount(which, weights) * np.sqrt(variance)
        return Mean(np.moveaxis(value, 2, 0)[which], slopes, np.eye(slopes.shape[2]), {})

    def as_steps(self, design: Any) -> tuple[StepHazards, Influence]:
        """The same curves from their jumps, with the influence on those of the design's rows."""
        table, count = self.table, np.count_nonzero(design.mask)
        jump = table.events / table.at_risk[:, None]
        step = np.concatenate(
            [
                self.bounds[k] + table.time[slice(*self.bounds[k : k + 2])].searchsorted(rows.time)
                for k, _, rows in strata_rows(design)
            ]
        )
        weight = np.ones((count, 1)) if design.weight is None else design.weight[:count, None]
        failed = design.cause[:count, None] == 1 + np.arange(jump.shape[1])
        own = weight * failed / table.at_risk[step, None]
        dilution = (own / table.at_risk[step, None])[..., None]
        steps = Increments._make(
            (table.time, table.stratum, jump, np.zeros((*jump.shape, 0)), *[None] * 5)
        )
        log_risk = np.zeros((len(self), jump.shape[1]))
        stepped = StepHazards(
            subjects=StepSubjects(log_risk, np.zeros((*log_risk.shape, 0)), self.subjects),
            causes=self.causes,
            last_time=self.last_time,
            baseline=steps,
            covariance=np.eye(0),
            product_limit=True,
        )
        return stepped, Influence._make((own, dilution, weight, None, np.zeros((count, 0))))

    def expected_events(self, time: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows causes"]:
        expected = np.zeros((len(self), self.table.events.shape[1]))
        for group in np.unique(self.subjects):
            rows = self.subjects == group
            expected[rows] = self._look_up("cumulative_hazard", group, time[rows])[0]
        return expected

    def quantiles(
        self, shares: Float[np.ndarray, " shares"], level: float, cause: int | None
    ) -> tuple[Curves, np.ndarray]:
        asked, which = np.unique(self.subjects, return_inverse=True)
        ends = self.table.time[self.bounds[asked + 1] - 1]
        groups = (
            replace(self, subjects=k[None], last_time=t) for k, t in zip(asked, ends, strict=True)
        )
        found = Curves.joined([crossings(group, shares, level, cause)[0] for group in groups])
        return found.mapped(lambda a: a[which]), np.full((len(self), shares.size), np.nan)

    def jump_times(self) -> Float[np.ndarray, "1 steps"]:
        ours = np.isin(self.table.stratum, self.subjects) & self.table.events.any(axis=1)
        return np.unique(self.table.time[ours])[None]

    def followed_until(self) -> Float[np.ndarray, " rows"]:
        last = self.bounds[self.subjects + 1] - 1
        return np.where(self.table.survival.value[last, 0] > 0, self.table.time[last], np.inf)

    def _look_up(self, kind: str, group: int, times: np.ndarray) -> Float[np.ndarray, "2 times c"]:
        first, end = self.bounds[group : group + 2]
        passed = np.searchsorted(self.table.time[first:end], times, side="right")
        table = self.whole_table() if kind in USUAL_KINDS else self.table
        return np.array(table.look_up(kind, first + np.maximum(passed - 1, 0), passed > 0, times))
