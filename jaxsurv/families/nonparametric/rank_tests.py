"""Rank tests between groups. Each gives one stratum's score and its covariance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Counts(NamedTuple):
    """Numbers at risk, and failures by cause, at the pooled failure times of one stratum.

    Attributes:
        at_risk: Shaped (times, groups).
        events: Shaped (times, groups, causes).
    """

    at_risk: np.ndarray
    events: np.ndarray


RankTest = Callable[[Counts, int, float], tuple[np.ndarray, np.ndarray, np.ndarray]]


def log_rank(counts: Counts, cause: int, rho: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Observed and expected failures of a cause, and the covariance of their difference.

    Each time has the weight S(t-) ** rho, with S the pooled curve (Harrington and Fleming 1982).
    """
    at_risk, events = counts.at_risk, counts.events[..., cause]
    size, failed = at_risk.sum(axis=1), events.sum(axis=1)
    weight = _before(np.cumprod(np.maximum(1 - failed / size, 0)), 1.0) ** rho
    share = at_risk / size[:, None]
    variance = weight**2 * failed * _tie_correction(failed, size)
    covariance = np.diag(variance @ share) - (variance * share.T) @ share
    return weight @ events, (weight * failed) @ share, covariance


def gray(counts: Counts, cause: int, rho: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `log_rank`, for the subdistribution hazard, with weight (1 - F(t-)) ** rho (Gray 1988)."""
    at_risk, of_cause = counts.at_risk, counts.events[..., cause]
    other, failed = counts.events.sum(axis=2) - of_cause, of_cause.sum(axis=1)
    survival = np.cumprod(1 - _ratio(of_cause + other, at_risk), axis=0)
    before = _before(survival, 1.0)
    incidence = np.cumsum(before * _ratio(of_cause, at_risk), axis=0)
    # How many of each group would still be followed, had nobody failed.
    followed = _ratio(at_risk, before)
    lingering, total = followed * (1 - _before(incidence, 0.0)), followed.sum(axis=1)
    jump = failed / total
    free = 1 - np.cumsum(jump)
    weight = np.maximum(_before(free, 1.0), 0) ** rho
    expected = _ratio(weight * failed, lingering.sum(axis=1)) @ lingering

    groups = at_risk.shape[1]
    covariance, hazard = np.zeros((groups, groups)), _ratio(jump, _before(free, 1.0))
    for k, only in enumerate(np.eye(groups)):
        direct = (weight * followed[:, k])[:, None] * (only - followed / total[:, None])
        ahead = np.cumsum(hazard[:, None] * direct, axis=0)
        ahead = ahead[-1] - ahead
        odds = _ratio(free, survival[:, k])[:, None]
        own_variance = _ratio(jump, followed[:, k]) * _tie_correction(failed, total * before[:, k])
        other_variance = _ratio(other[:, k], followed[:, k] ** 2)
        other_variance *= _tie_correction(other[:, k], at_risk[:, k])
        for slope, variance in (
            (direct + (1 - odds) * ahead, own_variance),
            (odds * ahead, other_variance),
        ):
            covariance += (variance * slope.T) @ slope
    return weight @ of_cause, expected, covariance


def _tie_correction(failed: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.where(size > 1, _ratio(size - failed, size - 1), 1.0)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), 0.0)


def _before(values: np.ndarray, start: float) -> np.ndarray:
    return np.concatenate([np.full_like(values[:1], start), values[:-1]])
