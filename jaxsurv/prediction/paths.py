"""Survival, incidence and restricted means from hazards that jump, with delta-method variances.

A curve's derivative in the jump at u has the form own(u) - common(u) * curve(t), so its variance at
every t comes from a few running sums.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float


class Sensitivity(NamedTuple):
    """A curve at some times, and its derivatives in the earlier jumps, as above."""

    value: Float[np.ndarray, "rows times"]
    own: Float[np.ndarray, "#rows #steps causes"] | None
    common: Float[np.ndarray, "rows steps 1"] | None


def sensitivities(
    jump: Float[np.ndarray, "rows steps causes"],
    time: Float[np.ndarray, " steps"],
    times: Float[np.ndarray, " times"],
    kind: str,
    product_limit: bool,
) -> list[Sensitivity]:
    """Of survival or the restricted mean, or of each cause's incidence or cumulative hazard.

    Args:
        product_limit: Whether survival falls by the factor 1 - jump, rather than exp(-jump).
            Either way each fall is shared among the causes in proportion to their jumps.
    """
    place, causes = np.searchsorted(time, times, side="right"), np.eye(jump.shape[2])
    if kind == "cumulative_hazard":
        totals = _running(jump)[:, place]
        return [Sensitivity(totals @ only, only[None, None], None) for only in causes]
    pooled = jump.sum(axis=2)
    if product_limit:
        factor, common = np.maximum(1 - pooled, 0.0), np.where(pooled < 1, 1 / (1 - pooled), 0.0)
    else:
        factor, common = np.exp(-pooled), np.ones_like(pooled)
    survival = np.cumprod(np.insert(factor, 0, 1.0, axis=1), axis=1)
    before = survival[:, :-1]
    if kind == "survival":
        return [Sensitivity(survival[:, place], None, common[..., None])]
    if kind == "restricted_mean":
        area = _running(before * np.diff(time, prepend=0.0))
        value = area[:, place] + survival[:, place] * (times - np.append(0.0, time)[place])
        direct = np.broadcast_to((common * area[:, 1:])[..., None], jump.shape)
        return [Sensitivity(value, direct, common[..., None])]
    fall, slope = (before * a for a in _fall_per_jump(pooled, product_limit))
    found = []
    for k, only in enumerate(causes):
        incidence = _running(fall * jump[..., k])
        direct = (slope * jump[..., k] + common * incidence[:, 1:])[..., None] + fall[
            ..., None
        ] * only
        found.append(Sensitivity(incidence[:, place], direct, common[..., None]))
    return found


class Path(NamedTuple):
    """The jumps of some subjects in one stratum: `risk` times those of the baseline.

    Attributes:
        steps: The baseline's `Increments`.
        slopes: Of the log of `risk`, laid out as the baseline's are.
    """

    steps: Any
    risk: Float[np.ndarray, "rows #steps causes"]
    slopes: Float[np.ndarray, "rows #steps causes slopes"]

    def moments(
        self, covariance: np.ndarray, times: np.ndarray, kind: str, product_limit: bool
    ) -> Float[np.ndarray, "2 rows times curves"]:
        """The curves of `sensitivities`, and their variances."""
        time, jump = self.steps.time, self.risk * self.steps.hazard
        place, found = np.searchsorted(time, times, side="right"), []
        for value, direct, common in sensitivities(jump, time, times, kind, product_limit):
            pairs = ((np.ones_like(value), direct), (-value, common))
            terms = [
                (weight, np.broadcast_to(self.risk * basis, jump.shape))
                for weight, basis in pairs
                if basis is not None
            ]
            found.append((value, np.maximum(self._variance(terms, place, covariance), 0.0)))
        return np.stack(found, axis=-1)

    def _variance(self, terms: list[tuple], place: np.ndarray, covariance: np.ndarray) -> Any:
        """Each term is a weight by time and a derivative by baseline jump, whose products sum."""
        steps = self.steps

        def along(table: np.ndarray) -> Any:
            return sum(w[..., None, None] * _running_product(d, table, place) for w, d in terms)

        gradient = along(steps.slopes)
        for weight, derivative in terms:
            in_log_risk = (derivative * steps.hazard)[..., None]
            if self.slopes.shape[1] == 1:
                moved = _running(in_log_risk)[:, place] * self.slopes
            else:
                moved = _running(in_log_risk * self.slopes)[:, place]
            gradient += weight[..., None, None] * moved
        is_shared = gradient.shape[3] == len(covariance)
        gradient = gradient.sum(axis=2) if is_shared else gradient.reshape(*weight.shape, -1)
        pulled = np.tensordot(gradient, covariance, 1)
        if steps.cross is not None:
            pulled += 2 * along(steps.cross).sum(axis=2)
        variance = np.einsum("rtp,rtp->rt", pulled, gradient)
        if steps.loadings is not None:
            variance += (along(steps.loadings).sum(axis=2) ** 2).sum(axis=2)
        for weight, derivative in terms if steps.noise is not None else ():
            noise = np.einsum("rsk,skl->rsl", derivative, steps.noise)
            for other_weight, other in terms:
                by_step = np.einsum("rsk,rsk->rs", noise, other)
                if steps.carry is not None:
                    earlier = _running(other * steps.trail)[:, :-1]
                    by_step += 2 * np.einsum("rsk,skl,rsl->rs", derivative, steps.carry, earlier)
                variance += weight * other_weight * _running(by_step)[:, place]
        return variance


def _running(values: np.ndarray) -> np.ndarray:
    """Running sums over the steps, which are the second axis, from a first one of zero."""
    totals = np.zeros((len(values), values.shape[1] + 1, *values.shape[2:]))
    np.cumsum(values, axis=1, out=totals[:, 1:])
    return totals


def _running_product(
    weights: Float[np.ndarray, "rows steps causes"],
    table: Float[np.ndarray, "steps causes columns"],
    place: np.ndarray,
) -> Float[np.ndarray, "rows times causes columns"]:
    """The sums of `weights` times `table` over the steps before each place."""
    if len(table) <= 2 * len(place):
        return _running(weights[..., None] * table)[:, place]
    ends, which = np.unique(place, return_inverse=True)
    weights, table = weights.transpose(2, 0, 1), table.swapaxes(0, 1)
    stretches = [weights[..., a:b] @ table[:, a:b] for a, b in pairwise([0, *ends])]
    return np.cumsum(stretches, axis=0)[which].transpose(2, 0, 1, 3)


def _fall_per_jump(jump: np.ndarray, product_limit: bool) -> tuple[np.ndarray, np.ndarray]:
    """Survival's relative fall over the pooled jump, and the slope of that ratio."""
    if product_limit:
        large = np.maximum(jump, 1.0)
        return 1 / large, np.where(jump < 1, 0.0, -(large**-2))
    small = np.abs(jump) < 1e-6
    safe = np.where(small, 1.0, jump)
    ratio = np.where(small, 1 - jump / 2 + jump**2 / 6, -np.expm1(-safe) / safe)
    return ratio, np.where(small, -0.5, (np.exp(-jump) - ratio) / safe)
