"""Schoenfeld residuals and the test of proportional hazards, with each row's risk as given.

The test is the score test of theta = 0 in beta(t) = beta + theta g(t), by the partial likelihood
(Grambsch and Therneau 1994). Any random effects are held at their predicted values.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.data.prepare import Prepared
from jaxsurv.inference.chi_square import chi_square_table, quadratic_form

TRANSFORMS = ("km", "rank", "identity", "log")


def clock(data: Prepared, event: Bool[np.ndarray, " padded"], transform: str) -> np.ndarray:
    """One of the `TRANSFORMS` of each row's time. As in R, it ignores strata and weights."""
    check_choice("transform", transform, TRANSFORMS)
    design: Any = data.design
    time, rows = design.time, design.mask
    if transform == "identity":
        return time
    if transform == "log":
        if (at_zero := event & (time == 0)).any():
            raise DataError(f"There is no log of the event time 0 in {data.at(at_zero)}.")
        return np.log(np.where(time > 0, time, 1.0))
    stops = np.sort(time[rows])
    if transform == "rank":
        return (np.searchsorted(stops, time) + np.searchsorted(stops, time, "right") + 1) / 2
    event_times, failures = np.unique(time[event], return_counts=True)
    at_risk = len(stops) - np.searchsorted(stops, event_times)
    if design.entry is not None:
        at_risk -= len(stops) - np.searchsorted(np.sort(design.entry[rows]), event_times)
    survival = np.append(1.0, np.cumprod(1 - failures / at_risk))
    return 1 - survival[np.searchsorted(event_times, time)]


def tests_by_owner(
    score: np.ndarray, covariance: np.ndarray, owners: Sequence[str]
) -> dict[str, tuple[float, int]]:
    """A statistic and its degrees of freedom for the columns of each owner, and for all."""
    columns: dict[str, list[int]] = {}
    for column, owner in enumerate(owners):
        columns.setdefault(owner, []).append(column)
    columns["GLOBAL"] = list(range(len(owners)))
    return {k: quadratic_form(score[v], covariance[np.ix_(v, v)]) for k, v in columns.items()}


def trend_table(tests: Mapping[Any, Mapping[str, tuple[float, int]]]) -> pd.DataFrame:
    """Each cause's `tests_by_owner`, indexed by part too if there are several causes."""
    if len(tests) == 1:
        return chi_square_table(next(iter(tests.values())), "term")
    flat = {(cause, term): test for cause, own in tests.items() for term, test in own.items()}
    return chi_square_table(flat, "part", "term")


@dataclass(frozen=True)
class Trends:
    """One hazard's fitted rows, in the design's order and without its padding.

    Attributes:
        cause: Its code in `design.cause`.
        risk: Each row's hazard, up to a factor for each stratum and time.
    """

    data: Prepared
    cause: int
    risk: Float[np.ndarray, " rows"]
    coef: Float[np.ndarray, " terms"]
    is_efron: bool

    @cached_property
    def event(self) -> np.ndarray:
        """Which rows end in a failure of this cause."""
        return self._rows(self.data.design.cause) == self.cause

    def clock(self, transform: str) -> np.ndarray:
        """The g at each row's time."""
        design: Any = self.data.design
        return self._rows(clock(self.data, design.mask & (design.cause == self.cause), transform))

    def schoenfeld(self, *, scaled: bool) -> Float[np.ndarray, "rows terms"]:
        """NaN but for events. The local mean of the scaled ones estimates beta(t)."""
        residuals, _, information = self._moments(np.ones((len(self.risk), 1)))
        scale = self._x[1]
        if not scaled:
            return residuals * scale
        events = self._weight @ self.event
        return self.coef + events * residuals @ np.linalg.pinv(information[0]) / scale

    def tests(self, transform: str, owners: tuple[str, ...]) -> dict[str, tuple[float, int]]:
        """A statistic and its degrees of freedom for the columns of each owner, and for all."""
        g = self.clock(transform)
        if not self.event.any() or not np.ptp(g[self.event]):
            raise DataError("All events are at one time, so no trend over time can be tested.")
        g = (g - g[self.event].mean()) / g[self.event].std()
        _, score, information = self._moments(np.vander(g, 3, increasing=True))
        explained = np.linalg.pinv(information[0]) @ information[1]
        # The score for beta is not zero where a smooth baseline gave the estimate.
        efficient = score[1] - score[0] @ explained
        covariance = information[2] - information[1] @ explained
        return tests_by_owner(efficient, covariance, owners)

    def _moments(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Residuals; and the score and information with each event's terms times each factor."""
        design, x = self.data.design, self._x[0]
        strata = np.zeros(len(x)) if design.strata is None else self._rows(design.strata.code)
        time = self._rows(design.time)
        entry = np.full(len(x), -np.inf) if design.entry is None else self._rows(design.entry)
        residuals = np.full(x.shape, np.nan)
        information = np.zeros((factors.shape[1], x.shape[1], x.shape[1]))
        order = np.argsort(strata, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
            if self.event[rows].any():
                failed = rows[self.event[rows]]
                residuals[failed], own = self._of_stratum(rows, time[rows], entry[rows], factors)
                information += own
        score = (factors.T * self._weight)[:, self.event] @ residuals[self.event]
        return residuals, score, information

    def _of_stratum(
        self, rows: np.ndarray, time: np.ndarray, entry: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        x, event, weight = self._x[0][rows], self.event[rows], self._weight[rows]
        times, at, ties = np.unique(time[event], return_inverse=True, return_counts=True)
        risk = weight * self.risk[rows] / self.risk[rows].mean()
        terms = risk[:, None] * np.column_stack([np.ones(len(x)), x])
        # A row is at risk at the event times numbered from `first` up to but not including `stop`.
        first, stop = (np.searchsorted(times, ends, "right") for ends in (entry, time))
        changes = _sums(stop, terms, len(times) + 1) - _sums(first, terms, len(times) + 1)
        at_risk = np.cumsum(changes[::-1], axis=0)[::-1][1:]
        # Efron's rule takes a growing share of the tied rows out of the risk set.
        place = np.argsort(np.argsort(at, kind="stable")) - (np.cumsum(ties) - ties)[at]
        gone = place / ties[at] * self.is_efron
        totals = at_risk[at] - gone[:, None] * _sums(at, terms[event], len(times))[at]
        means = totals[:, 1:] / totals[:, :1]
        counted = (np.bincount(at, weight[event]) / ties)[at, None] * factors[rows][event]
        jumps = counted / totals[:, :1]
        running = np.cumsum(_sums(at + 1, jumps, len(times) + 1), axis=0)
        exposure = running[stop] - running[first]
        exposure[event] -= _sums(at, gone[:, None] * jumps, len(times))[at]
        information = [
            (x.T * risk * exposed) @ x - (means.T * count) @ means
            for exposed, count in zip(exposure.T, counted.T, strict=True)
        ]
        return x[event] - _sums(at, means, len(times))[at] / ties[at, None], np.array(information)

    def _rows(self, values: Any) -> np.ndarray:
        return np.asarray(values)[: len(self.risk)]

    @cached_property
    def _x(self) -> tuple[np.ndarray, np.ndarray]:
        """The standardised covariates, and their scale."""
        x = self._rows(self.data.design.x)
        return (x - x.mean(axis=0)) / x.std(axis=0), x.std(axis=0)

    @cached_property
    def _weight(self) -> np.ndarray:
        weight = self.data.design.weight
        return np.ones(len(self.risk)) if weight is None else self._rows(weight)


def _sums(codes: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.stack([np.bincount(codes, column, count) for column in values.T], axis=1)
