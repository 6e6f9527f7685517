"""Survival, incidence and restricted means from step baselines, with delta-method variances.

Each curve's derivative in the hazard jump at u has the form own(u) - pull(u) * curve(t), so its
variance at every t comes from a few cumulative sums.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsurv.core.errors import check_choice
from jaxsurv.estimation.steps import Jumps, Steps
from jaxsurv.prediction.curves import INTERVALS, Curves, probability_curves

STEP_KINDS = ("survival", "incidence", "cumulative_hazard", "restricted_mean")

_CELLS_PER_BLOCK = 2**20


def compact(steps: Steps) -> Steps:
    """`steps` in NumPy, with one entry for each stratum and time at which something jumps."""
    kept = np.flatnonzero(steps.jumps.present)
    time, stratum = np.asarray(steps.time)[kept], np.asarray(steps.stratum)[kept]
    leads = np.flatnonzero((np.diff(time, prepend=-1) != 0) | (np.diff(stratum, prepend=-1) != 0))

    def summed(values: Any) -> Any:
        values = np.take(values, kept, axis=1)
        return values if len(leads) == len(kept) else np.add.reduceat(values, leads, axis=1)

    jumps = Jumps(*map(summed, steps.jumps[:3]), steps.jumps.centre)  # type: ignore[call-arg]
    return Steps(time[leads], stratum[leads], jumps, steps.offset)  # type: ignore[arg-type]


class StepModel(NamedTuple):
    """Proportional cause-specific hazards with step baselines. All arrays are NumPy's.

    Attributes:
        steps: From `compact`.
        coef: Shaped (causes, terms), on the user's scale.
        covariance: Of `coef.ravel()`.
    """

    steps: Any
    coef: np.ndarray
    covariance: np.ndarray

    def predict(
        self,
        x: np.ndarray,
        times: np.ndarray,
        kind: str,
        level: float,
        *,
        offset: np.ndarray | None = None,
        strata: np.ndarray | None = None,
        causes: tuple[Any, ...] | None = None,
        interval: str = "log",
        product_limit: bool = False,
    ) -> Curves:
        """One of `STEP_KINDS`. With several causes, incidence and hazard are given for each.

        Args:
            x: Shaped (rows, terms), or (rows, causes, terms) if each cause has its own.
            offset: Shaped (rows,), or (rows, causes).
            causes: The labels of the causes.
            interval: The scale on which an interval for a probability is symmetric.
            product_limit: Whether survival falls by the factor 1 - jump, rather than exp(-jump).
                Either way each fall is shared among the causes in proportion to their jumps.
        """
        check_choice("product_limit", product_limit, (False, True))
        several = len(self.coef) > 1
        inner = "survival" if kind == "incidence" and not several else kind
        value, variance = self.moments(x, times, inner, offset, strata, product_limit)
        if not several or kind in ("survival", "restricted_mean"):
            value, variance, causes = value[..., 0], variance[..., 0], None
        return with_intervals(value, variance, kind, times, level, interval, causes)

    def moments(
        self,
        x: np.ndarray,
        times: np.ndarray,
        kind: str,
        offset: np.ndarray | None = None,
        strata: np.ndarray | None = None,
        product_limit: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A curve and its variance, shaped (rows, times, causes), or (rows, times, 1)."""
        centred = (x[:, None] if x.ndim == 2 else x) - self.steps.jumps.centre
        shift = (0.0 if offset is None else offset.reshape(len(x), -1)) - self.steps.offset
        risk = np.exp(np.minimum((centred * self.coef).sum(axis=2) + shift, 300.0))
        width = len(self.coef) if kind in ("incidence", "cumulative_hazard") else 1
        result = np.zeros((2, len(x), len(times), width))
        strata = np.zeros(len(x), int) if strata is None else strata
        direct = kind == "cumulative_hazard" or (kind == "survival" and not product_limit)
        for stratum in np.unique(strata):
            path = self._path(stratum, times)
            size = (len(times) if direct else len(times) + len(path.time)) * (self.coef.size + 1)
            rows = np.flatnonzero(strata == stratum)
            blocks = min(len(rows), 1 + len(rows) * size // _CELLS_PER_BLOCK)
            for block in np.array_split(rows, blocks):
                subjects = _Subjects(path, centred[block], risk[block], self.covariance)
                result[:, block] = (
                    subjects.from_sums(kind) if direct else subjects.from_path(kind, product_limit)
                )
        return result[0], np.maximum(result[1], 0.0)

    def _path(self, stratum: int, times: np.ndarray) -> "_Path":
        first, end = np.searchsorted(self.steps.stratum, [stratum, stratum + 1])
        place = np.searchsorted(self.steps.time[first:end], times, side="right")
        span = slice(first, first + place.max())
        hazard, variance, drift = (a[:, span].swapaxes(0, 1) for a in self.steps.jumps[:3])
        return _Path(self.steps.time[span], hazard, variance, drift, times, place)


class _Path(NamedTuple):
    """One stratum's jumps, shaped (steps, causes, ...), and how many precede each of `times`."""

    time: np.ndarray
    hazard: np.ndarray
    variance: np.ndarray
    drift: np.ndarray
    times: np.ndarray
    place: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sums of values shaped (rows, steps, ...) up to each of `times`."""
        return _after_zero(np.cumsum(values, axis=1))[:, self.place]


class _Subjects(NamedTuple):
    """Rows of one stratum: `centred` is (rows, causes, terms) and `risk` is (rows, causes)."""

    path: _Path
    centred: np.ndarray
    risk: np.ndarray
    covariance: np.ndarray

    def from_sums(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """Curves that depend on the cumulative hazards alone, at no cost per row and step."""
        path, risk = self.path, self.risk[:, None]
        hazard, variance, drift = (path.total(a[None]) for a in path[1:4])
        slope = risk[..., None] * (self.centred[:, None] * hazard[..., None] - drift)
        hazard, variance = risk * hazard, risk**2 * variance
        if kind == "survival":
            survival = np.exp(-hazard.sum(axis=2))
            variance = survival**2 * (variance.sum(axis=2) + self._spread(slope))
            return survival[..., None], variance[..., None]
        own = [self._spread(slope * only[:, None]) for only in np.eye(hazard.shape[2])]
        return hazard, variance + np.stack(own, axis=2)

    def from_path(self, kind: str, product_limit: bool) -> tuple[np.ndarray, np.ndarray]:
        """Curves that depend on every jump."""
        path = self.path
        jump = self.risk[:, None] * path.hazard
        curves = sensitivities(jump, path.time, path.times, kind, product_limit)
        value, variance = np.stack([(c[0], self._variance(*c)) for c in curves], axis=-1)
        return value, variance

    def _variance(self, value: np.ndarray, own: np.ndarray, pull: np.ndarray) -> np.ndarray:
        path, risk, pull = self.path, self.risk[:, None], pull[..., None]
        noise = risk**2 * path.variance
        a, b, c = (path.total((noise * f).sum(axis=2)) for f in (own**2, own * pull, pull**2))
        moves = risk[..., None] * (self.centred[:, None] * path.hazard[..., None] - path.drift)
        direct, pulled = (path.total(f[..., None] * moves) for f in (own, pull))
        slope = direct - value[..., None, None] * pulled
        return a - 2 * value * b + value**2 * c + self._spread(slope)

    def _spread(self, slope: np.ndarray) -> np.ndarray:
        slope = slope.reshape(*slope.shape[:2], len(self.covariance))
        return ((slope @ self.covariance) * slope).sum(axis=2)


def sensitivities(
    jump: np.ndarray, time: np.ndarray, times: np.ndarray, kind: str, product_limit: bool = False
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The value, own and pull of survival, of the restricted mean, or of each cause's incidence.

    They are shaped (rows, times), (rows, steps, causes) and (rows, steps).

    Args:
        jump: Of each row's cumulative hazards at `time`, shaped (rows, steps, causes).
    """
    place = np.searchsorted(time, times, side="right")
    factor, pull, share, share_slope = _falls(jump.sum(axis=2), product_limit)
    survival = _after_zero(np.cumprod(factor, axis=1), 1.0)
    before = survival[:, :-1]
    if kind == "survival":
        return [(survival[:, place], np.zeros_like(jump), pull)]
    if kind == "restricted_mean":
        area = _after_zero(np.cumsum(before * np.diff(time, prepend=0.0), axis=1))
        value = area[:, place] + survival[:, place] * (times - np.append(0.0, time)[place])
        return [(value, np.broadcast_to((pull * area[:, 1:])[..., None], jump.shape), pull)]
    found = []
    for k, only in enumerate(np.eye(jump.shape[2])):
        incidence = np.cumsum(before * share * jump[..., k], axis=1)
        common = before * share_slope * jump[..., k] + pull * incidence
        own = common[..., None] + (before * share)[..., None] * only
        found.append((_after_zero(incidence)[:, place], own, pull))
    return found


def _falls(jump: np.ndarray, product_limit: bool) -> tuple[np.ndarray, ...]:
    """Survival's factor at a jump, minus its log's slope, the fall per unit jump, and its slope."""
    if product_limit:
        inside, large = jump < 1, np.maximum(jump, 1.0)
        pull = inside / np.where(inside, 1 - jump, 1.0)
        return np.maximum(1 - jump, 0.0), pull, 1 / large, np.where(inside, 0.0, -(large**-2))
    small = np.abs(jump) < 1e-6
    factor, safe = np.exp(-jump), np.where(small, 1.0, jump)
    share = np.where(small, 1 - jump / 2 + jump**2 / 6, -np.expm1(-safe) / safe)
    return factor, np.ones_like(jump), share, np.where(small, -0.5, (factor - share) / safe)


def _after_zero(values: np.ndarray, start: float = 0.0) -> np.ndarray:
    return np.concatenate([np.full((len(values), 1, *values.shape[2:]), start), values], axis=1)


def with_intervals(
    value: np.ndarray,
    variance: np.ndarray,
    kind: str,
    times: np.ndarray,
    level: float,
    interval: str = "log",
    causes: tuple[Any, ...] | None = None,
) -> Curves:
    """Intervals for one of `STEP_KINDS`. For the incidence of a sole cause, pass its survival."""
    check_choice("interval", interval, INTERVALS)
    if kind == "cumulative_hazard":
        with np.errstate(all="ignore"):
            return Curves.from_link(np.log(value), variance / value**2, np.exp, level, causes)
    if kind == "restricted_mean":
        return Curves.from_link(value, variance, lambda mean: np.clip(mean, 0, times), level)
    curves = probability_curves(value, variance, level, interval, causes)
    if kind == "incidence" and causes is None:
        return Curves(1 - curves.estimate, 1 - curves.high, 1 - curves.low)
    return curves
