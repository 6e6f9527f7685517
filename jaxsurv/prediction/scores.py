"""Scores of predicted risks against censored outcomes, each with its influence function.

A row whose outcome at a time is known stands for those censored earlier, with a weight of one over
the Kaplan-Meier chance of remaining uncensored (Graf et al. 1999; Blanche et al. 2013). Errors are
the infinitesimal jackknife's. They allow for that curve, and take the predictions as given.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsurv.prediction.concordance import by_rank

ByRow = Float[np.ndarray, " rows"]


class Score(NamedTuple):
    """An estimate, and its derivative in the log of each row's weight."""

    value: float
    influence: ByRow

    def over(self, other: "Score") -> "Score":
        """The ratio of two."""
        ratio = self.value / (other.value or np.nan)
        return Score(ratio, (self.influence - ratio * other.influence) / (other.value or np.nan))


class Outcomes:
    """Rows in ascending order of time. At a tie, failures come before censorings.

    Args:
        is_case: Whether a row fails from the cause that is predicted.
        fold: Pairs are compared only within one, since each has a model of its own.
    """

    def __init__(
        self,
        time: ByRow,
        failed: Bool[np.ndarray, " rows"],
        is_case: Bool[np.ndarray, " rows"],
        weight: ByRow,
        fold: Int[np.ndarray, " rows"],
    ) -> None:
        self.time, self.failed, self.is_case, self.fold = time, failed, is_case, fold
        self.weight = weight = weight / weight.sum()
        self._times, self._step = np.unique(time, return_inverse=True)
        censored = np.bincount(self._step, weight * ~failed)
        self._later = np.append(np.cumsum(np.bincount(self._step, weight)[::-1])[-2::-1], 0.0)
        self._hazard = censored / np.maximum(censored + self._later, 1e-300)
        self._uncensored = np.cumprod(np.append(1.0, 1 - self._hazard))

    def take(self, rows: np.ndarray) -> "Outcomes":
        """Some of the rows, with a censoring curve of their own."""
        columns = self.time, self.failed, self.is_case, self.weight, self.fold
        return Outcomes(*(column[rows] for column in columns))

    def mean(self, values: ByRow) -> Score:
        """Of values that are known for every row."""
        value = self.weight @ values
        return Score(value, self.weight * (values - value))

    def incidence(self, time: float) -> Score:
        """That of Aalen and Johansen; NaN if the last row is censored before `time`."""
        if time > self.time[-1] and self._hazard[-1] > 0:
            return Score(np.nan, np.nan * self.time)
        return self._known_mean(1.0 * self._cases(time), time)

    def brier(self, risk: ByRow | float, time: float) -> Score:
        """The mean squared difference between the risk and the outcome at `time`."""
        return self._known_mean((self._cases(time) - risk) ** 2, time)

    def auc(self, risk: ByRow, time: float) -> Score:
        """The chance that a case by `time` has a higher risk than a row that is none by then."""
        (weight, passed), is_case = self._known(time), self._cases(time)
        rank = _ranks(risk)
        cell = _ranks(self.fold * len(rank) + rank) if self.fold.any() else rank
        edges = np.zeros((2, self.fold.max() + 1), int) + np.array([[len(rank)], [0]])
        np.minimum.at(edges[0], self.fold, cell)
        np.maximum.at(edges[1], self.fold, cell + 1)
        first, end = edges[:, self.fold]

        def below_and_all(weights: ByRow) -> tuple[ByRow, ByRow]:
            totals = np.append(0.0, np.cumsum(np.bincount(cell, weights)))
            return (totals[cell] + totals[cell + 1]) / 2 - totals[first], totals[end] - totals[
                first
            ]

        (lower, controls), (beaten, cases) = (
            below_and_all(weight * k) for k in (~is_case, is_case)
        )
        won, pairs = np.where(is_case, [lower, controls], [cases - beaten, cases]) * weight
        total = pairs[is_case].sum() or np.nan
        value = won[is_case].sum() / total
        direct = (won - value * pairs) / total
        return Score(value, direct + self._through_censoring(direct, passed))

    def concordance(self, risk: ByRow, time: float | None) -> Score:
        """Harrell's, or up to `time` with the weights of Uno et al. (2011).

        A row that fails from another cause never becomes a case.
        """
        rank, weight, (key, opens, closes) = _ranks(risk), self.weight, self._order
        inverse = np.ones(len(rank)) if time is None else 1 / self._uncensored[self._step]
        case = np.flatnonzero(self.is_case if time is None else self._cases(time))
        if not case.size:
            return Score(np.nan, np.nan * self.time)
        cases = key[case], rank[case]
        # A pair has one inverse weight for each member, at the earlier of its time and the case's.
        # Rows 0 to 2 hold the weight of the pairs that are concordant, tied and discordant.
        once, twice = weight[case] * inverse[case], weight[case] * inverse[case] ** 2
        outlived = twice * by_rank(key, rank, weight, cases[0] + 1, closes[case], cases[1])
        outliving = weight * by_rank(*cases, twice, opens, key, rank)[::-1]
        as_case, as_rival = outlived.copy(), np.zeros_like(outliving)
        if (rival := np.flatnonzero(self.failed & ~self.is_case)).size:
            rivals, theirs = (key[rival], rank[rival]), weight[rival] * inverse[rival]
            as_case += once * by_rank(*rivals, theirs, opens[case], cases[0] + 1, cases[1])
            as_rival[:, rival] = (
                theirs * by_rank(*cases, once, rivals[0], closes[rival], rivals[1])[::-1]
            )
        total = as_case.sum() or np.nan
        value = (as_case[0] + as_case[1] / 2).sum() / total
        gain = (np.array([1.0, 0.5, 0.0]) - value) / total
        in_weight = gain @ as_rival
        in_weight[case] += gain @ as_case
        direct = in_weight + gain @ outliving
        if time is None:
            return Score(value, direct)
        in_weight[case] += gain @ outlived
        return Score(value, direct + self._through_censoring(in_weight, self._step))

    @cached_property
    def _order(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An integer that orders rows by fold and time, and the ends of each row's fold."""
        span = 2 * len(self._times)
        opens = span * self.fold.astype(np.int64)
        return opens + 2 * self._step + ~self.failed, opens, opens + span

    def _cases(self, time: float) -> np.ndarray:
        return self.is_case & (self.time <= time)

    def _known(self, time: float) -> tuple[ByRow, np.ndarray]:
        """Each row's weight for its outcome at `time`, and the steps of censoring it passed."""
        passed = np.minimum(self._step, np.searchsorted(self._times, time, side="right"))
        return self.weight * (self.failed | (self.time > time)) / self._uncensored[passed], passed

    def _known_mean(self, values: ByRow, time: float) -> Score:
        weight, passed = self._known(time)
        terms = weight * values
        value = terms.sum()
        return Score(value, terms - value * self.weight + self._through_censoring(terms, passed))

    def _through_censoring(self, slopes: ByRow, passed: np.ndarray) -> ByRow:
        """Each row's influence by way of the inverse weights, given the slopes in their logs."""
        beyond = np.cumsum(np.bincount(passed, slopes, len(self._times) + 1)[::-1])[-2::-1]
        per_row = beyond / np.where(self._later > 0, self._later, np.inf)
        expected = np.append(0.0, np.cumsum(per_row * self._hazard))
        censored = ~self.failed
        return self.weight * (censored * per_row[self._step] - expected[self._step + censored])


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]
