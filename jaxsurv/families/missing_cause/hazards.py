"""Curves from cause-specific hazards whose errors are correlated, with delta-method variances."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array

from jaxsurv.core.runtime import compiled
from jaxsurv.data.coding import NewRows
from jaxsurv.data.padding import bucket, pad
from jaxsurv.families.missing_cause.smooth import log_baselines
from jaxsurv.inference.wald import critical_value
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.increments import Increments
from jaxsurv.prediction.steps import sensitivities, with_intervals

_CELLS_PER_BLOCK = 2**21

# A smooth hazard is cut into steps at these shares of the follow-up, and at the times asked for.
_GRID = np.union1d(np.geomspace(1e-9, 1, 900), np.linspace(0, 1, 601)[1:])
_STEPS_BEYOND = 400

_log_baselines = compiled(log_baselines)


def compact(steps: Any) -> Increments:
    """`Increments` by row, as NumPy arrays with one entry for each stratum and time of a jump."""
    kept = np.flatnonzero(steps.hazard.any(axis=1))
    time, stratum = (np.diff(column[kept], prepend=-1) != 0 for column in steps[:2])
    return _added_up(steps, kept, time | stratum)


def _merged(steps: Any, times: np.ndarray) -> Increments:
    """One stratum's steps, with those between each two of `times` made one."""
    stretch = np.unique(times).searchsorted(steps.time)
    if steps.carry is not None:
        # The covariances between the steps of a stretch become part of its own noise.
        earlier = np.cumsum(steps.trail, axis=0) - steps.trail
        earlier -= earlier[stretch.searchsorted(stretch)]
        within = steps.carry * earlier[:, None]
        steps = steps._replace(noise=steps.noise + within + within.mT)
    return _added_up(steps, np.arange(stretch.size), np.diff(stretch, prepend=-1) != 0)


def _added_up(steps: Any, kept: np.ndarray, begins: np.ndarray) -> Increments:
    """One step for each run of the `kept` ones, given which of them begin a run."""
    edges, leads = np.append(begins.nonzero()[0], kept.size), kept[begins]
    runs = csr_array((np.ones(kept.size), kept, edges), (leads.size, steps.time.size))

    def summed(values: np.ndarray) -> np.ndarray:
        flat = values.reshape(len(values), math.prod(values.shape[1:]))
        return (runs @ flat).reshape(leads.size, *values.shape[1:])

    return Increments(steps.time[leads], steps.stratum[leads], *jax.tree.map(summed, steps[2:]))


class Path(NamedTuple):
    """`Increments` for some subjects of one stratum: all but `time` gain a first axis of rows."""

    time: np.ndarray
    jump: np.ndarray
    slopes: np.ndarray
    noise: Any = None
    cross: Any = None
    carry: Any = None
    trail: Any = None

    @classmethod
    def of(cls, steps: Any, x: np.ndarray, beta: np.ndarray) -> "Path":
        """Proportional hazards for standardised `x`, where `beta` leads the parameters."""
        risk = np.exp(np.minimum(x @ beta.T, 300.0))[:, None]
        jump, by_cause = risk * steps.hazard, risk[..., None]
        slopes, terms = by_cause * steps.slopes, x.shape[1]
        for k in range(len(beta)):
            slopes[:, :, k, k * terms : (k + 1) * terms] += jump[..., k, None] * x[:, None]
        factors = (by_cause * risk[:, None], by_cause, by_cause, risk)
        rest = (None if a is None else f * a for f, a in zip(factors, steps[4:], strict=True))
        return cls(steps.time, jump, slopes, *rest)

    def moments(
        self, covariance: np.ndarray, times: np.ndarray, kind: str, product_limit: bool
    ) -> np.ndarray:
        """A curve and its variance, stacked, each shaped (rows, times, causes or 1)."""
        place = np.searchsorted(self.time, times, side="right")

        def total(values: np.ndarray) -> np.ndarray:
            return np.cumsum(np.insert(values, 0, 0.0, axis=1), axis=1)[:, place]

        if kind == "cumulative_hazard":
            none, causes = np.zeros(self.jump.shape[:2]), np.eye(self.jump.shape[2])
            curves = [(total(self.jump @ only), none[..., None] + only, none) for only in causes]
        else:
            curves = sensitivities(self.jump, self.time, times, kind, product_limit)
        found = []
        for value, own, pull in curves:
            # The derivative in the jumps is `basis` weighted by `mix`, which alone depends on t.
            basis = np.stack(np.broadcast_arrays(own, pull[..., None], self.jump)[:2], axis=2)
            mix = np.stack([np.ones_like(value), -value], axis=2)[:, :, None]
            slope = mix @ total(basis @ self.slopes)
            variance = slope @ covariance @ slope.mT + mix @ total(self._noise(basis)) @ mix.mT
            if self.cross is not None:
                variance += 2 * mix @ total(basis @ self.cross) @ slope.mT
            found.append((value, np.maximum(variance[..., 0, 0], 0.0)))
        return np.stack(found, axis=-1)

    def _noise(self, basis: np.ndarray) -> np.ndarray:
        if self.noise is None:
            return np.zeros((*basis.shape[:3], 2))
        own = basis @ self.noise @ basis.mT
        if self.carry is None:
            return own
        trail = basis * self.trail[:, :, None]
        return own + 2 * basis @ self.carry @ (np.cumsum(trail, axis=1) - trail).mT


class HazardModel(NamedTuple):
    """Predictions from `CauseHazards`, fitted to data that end at `last_time`."""

    hazards: Any
    causes: int
    last_time: float

    @property
    def beta(self) -> np.ndarray:
        """Of the standardised covariates, shaped (causes, terms)."""
        terms = self.hazards.scaling.scale.size
        return self.hazards.point[: self.causes * terms].reshape(self.causes, terms)

    def standardised(self, x: np.ndarray) -> np.ndarray:
        """Covariates as `beta` takes them."""
        return (x - self.hazards.scaling.centre) / self.hazards.scaling.scale

    def paths(
        self, new: NewRows, times: np.ndarray, width: int = 0, *, every_jump: bool = True
    ) -> Iterator[tuple[Any, Path]]:
        """Blocks of rows with their paths, small enough for `width` more values at each step.

        Args:
            every_jump: False is much quicker, if only the cumulative hazards at `times` matter.
        """
        x = self.standardised(new.x)
        strata = np.zeros(len(x), int) if new.strata is None else new.strata
        for stratum in np.unique(strata):
            steps = self._grid(times) if self.hazards.steps is None else self._steps(stratum, times)
            steps = steps if every_jump else _merged(steps, times)
            rows = np.flatnonzero(strata == stratum)
            size = (len(steps.time) + len(times)) * (width + self.causes * self.hazards.point.size)
            blocks = min(len(rows), 1 + len(rows) * size // _CELLS_PER_BLOCK)
            for block in np.array_split(rows, blocks):
                yield block, Path.of(steps, x[block], self.beta)

    def log_hazard(self, x: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a smooth fit, shaped (rows, times, causes), and its derivatives in the parameters."""
        value, slopes = (a[1] for a in self._logs(np.maximum(times, 1e-150)))
        x = self.standardised(x)
        own = np.einsum("mn,rp->rmnp", np.eye(self.causes), x).reshape(len(x), self.causes, -1)
        own = np.pad(own, ((0, 0), (0, 0), (0, slopes.shape[-1] - own.shape[-1])))
        return value + (x @ self.beta.T)[:, None], slopes + own[:, None]

    def _steps(self, stratum: int, times: np.ndarray) -> Increments:
        steps = self.hazards.steps
        first, end = np.searchsorted(steps.stratum, [stratum, stratum + 1])
        end = first + np.searchsorted(steps.time[first:end], times.max(), side="right")
        steps = jax.tree.map(lambda a: a[first:end], steps)
        if (steps.hazard >= 0).all():
            return steps
        # Doubly robust jumps can be negative. The running maximum has the same limit law.
        highest = np.maximum.accumulate(np.maximum(np.cumsum(steps.hazard, axis=0), 0.0))
        return steps._replace(hazard=np.diff(highest, axis=0, prepend=0.0))

    def _grid(self, times: np.ndarray) -> Increments:
        beyond = np.geomspace(self.last_time, max(self.last_time, times.max()), _STEPS_BEYOND)
        grid = np.unique(np.concatenate([self.last_time * _GRID, beyond, times[times > 0]]))
        grid = grid[: np.searchsorted(grid, times.max()) + 1]
        log_value, slopes = (a[0] for a in self._logs(grid))
        value = np.exp(np.minimum(log_value, 300.0))
        steps = (np.diff(a, axis=0, prepend=0.0) for a in (value, value[..., None] * slopes))
        return Increments(grid, np.zeros(len(grid), int), *steps)  # type: ignore[arg-type]

    def _logs(self, times: np.ndarray) -> Iterator[np.ndarray]:
        padded = pad(times, bucket(len(times), 2048), self.last_time)
        return (a[:, : len(times)] for a in _log_baselines(self.hazards, padded))


def path_curves(
    paths: Iterator[tuple[Any, Path]],
    covariance: np.ndarray,
    times: np.ndarray,
    kind: str,
    level: float,
    causes: tuple[Any, ...],
    interval: str,
    product_limit: bool,
) -> Curves:
    """Survival, or each cause's incidence or cumulative hazard, for the rows of all `paths`."""
    blocks = [(rows, path.moments(covariance, times, kind, product_limit)) for rows, path in paths]
    order = np.argsort(np.concatenate([rows for rows, _ in blocks]))
    value, variance = np.concatenate([found for _, found in blocks], axis=1)[:, order]
    if kind == "survival":
        return with_intervals(value[..., 0], variance[..., 0], kind, times, level, interval)
    curves = with_intervals(value, variance, kind, times, level, interval, causes)
    # An estimate held at zero by its running maximum has no log, but it has an error.
    reach = np.minimum(
        critical_value(level) * np.sqrt(variance), 1 if kind == "incidence" else 1e99
    )
    return curves._replace(high=np.where(value > 0, curves.high, reach))


def link_curves(
    value: np.ndarray,
    slopes: np.ndarray,
    covariance: np.ndarray,
    inverse: Callable[[np.ndarray], np.ndarray],
    level: float,
    causes: tuple[Any, ...],
) -> Curves:
    """Intervals for `inverse(value)`, from the derivatives of `value` in the parameters."""
    variance = np.maximum(((slopes @ covariance) * slopes).sum(axis=-1), 0.0)
    return Curves.from_link(value, variance, inverse, level, causes)


def by_blocks(function: Callable[[np.ndarray], Curves], rows: int, width: int) -> Curves:
    """Join the curves of blocks of rows, each row of which needs `width` numbers."""
    count = min(rows, 1 + rows * width // _CELLS_PER_BLOCK)
    blocks = [function(block) for block in np.array_split(np.arange(rows), count)]
    estimate, low, high = (np.concatenate([curves[k] for curves in blocks]) for k in range(3))
    return Curves(estimate, low, high, blocks[0].causes)
