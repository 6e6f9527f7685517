"""What cause-specific hazards, with step or smooth baselines, say about new subjects."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsurv.core.runtime import compiled
from jaxsurv.data.coding import NewRows
from jaxsurv.data.padding import pad
from jaxsurv.estimation.increments import Increments
from jaxsurv.families.missing_cause.smooth import log_baselines
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.hazards import Linearised
from jaxsurv.prediction.linearised import LinearisedHazards
from jaxsurv.prediction.means import Mean
from jaxsurv.prediction.steps import StepHazards, StepSubjects

# A smooth hazard is cut into steps at these shares of the follow-up, and at the times asked for.
_GRID = np.union1d(np.geomspace(1e-9, 1, 900), np.linspace(0, 1, 601)[1:])
_STEPS_BEYOND, _TIMES_PER_BLOCK = 400, 2048

_log_baselines = compiled(log_baselines)


def subjects(fitted: Any, causes: int, parameters: int, new: NewRows) -> StepSubjects:
    """New rows under `CauseHazards`, whose coefficients lead so many `parameters`."""
    x = (new.x - fitted.scaling.centre) / fitted.scaling.scale
    slopes = np.einsum("kl,rp->rklp", np.eye(causes), x).reshape(len(x), causes, -1)
    return StepSubjects.of(
        new, slopes @ fitted.point[: slopes.shape[2]], widened(slopes, parameters)
    )


def widened(slopes: np.ndarray, parameters: int) -> np.ndarray:
    """With zeros for further parameters."""
    return np.pad(slopes, [(0, 0)] * (slopes.ndim - 1) + [(0, parameters - slopes.shape[-1])])


@dataclass(frozen=True, kw_only=True)
class SmoothCauseHazards(LinearisedHazards):
    """Proportional hazards with smooth baselines.

    Attributes:
        fitted: The `CauseHazards`.
        stepped: The same hazards but for their baseline, which is cut into steps for each curve.
    """

    subjects: StepSubjects
    fitted: Any
    stepped: StepHazards

    def curves(self, kind: str, times: Float[np.ndarray, " times"], level: float) -> Curves:
        if kind in ("hazard", "restricted_mean"):
            return super().curves(kind, times, level)
        stepped = replace(self.stepped, subjects=self.subjects, baseline=self._cut(times))
        return stepped.curves(kind, times, level)

    def mean(self, kind: str, times: Float[np.ndarray, " times"], weights: np.ndarray) -> Mean:
        if kind != "incidence":
            return super().mean(kind, times, weights)
        stepped = replace(self.stepped, subjects=self.subjects, baseline=self._cut(times))
        return stepped.mean(kind, times, weights)

    def log_cumulative_hazard(self, times: Float[np.ndarray, "#rows times"]) -> Linearised:
        value, slopes, covariance = self._logs(0, times)
        total = np.logaddexp.reduce(value, axis=2, keepdims=True)
        slopes = np.exp(value - total)[:, :, None] @ slopes
        return Linearised(np.where(times[..., None] > 0, total, -np.inf), slopes, covariance)

    def log_hazard(self, times: Float[np.ndarray, "#rows times"]) -> Linearised:
        found = self._logs(1, times)
        shares = replace(self.stepped, subjects=self.subjects).log_shares(times[0])
        return Linearised(found.value + shares[0], found.slopes + shares[1], found.covariance)

    def expected_events(self, time: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows causes"]:
        return (time[:, None] > 0) * np.exp(self._logs(0, time[:, None]).value[:, 0])

    def _logs(self, which: int, times: np.ndarray) -> Linearised:
        """Each subject's log cumulative hazards (0) or log hazards (1)."""
        value, slopes = self._baselines(which, np.maximum(times.ravel(), 1e-150))
        value = value.reshape(*times.shape, -1) + self.subjects.log_risk[:, None]
        slopes = slopes.reshape(*times.shape, *slopes.shape[1:]) + self.subjects.slopes[:, None]
        return Linearised(value, slopes, self.stepped.covariance)

    def _baselines(self, which: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks = np.split(times, np.arange(_TIMES_PER_BLOCK, times.size, _TIMES_PER_BLOCK))
        found = [
            _log_baselines(self.fitted, pad(a, _TIMES_PER_BLOCK, self.last_time)) for a in blocks
        ]
        value, slopes = (
            np.concatenate(a, axis=1)[which, : times.size] for a in zip(*found, strict=True)
        )
        return value, widened(slopes, len(self.stepped.covariance))

    def _cut(self, times: np.ndarray) -> Increments:
        beyond = np.geomspace(self.last_time, max(self.last_time, times.max()), _STEPS_BEYOND)
        grid = np.unique(np.concatenate([self.last_time * _GRID, beyond, times[times > 0]]))
        grid = grid[: np.searchsorted(grid, times.max()) + 1]
        log_value, slopes = self._baselines(0, grid)
        value = np.exp(np.minimum(log_value, 300.0))
        steps = (np.diff(a, axis=0, prepend=0.0) for a in (value, value[..., None] * slopes))
        return Increments(grid, np.zeros(len(grid), int), *steps)  # type: ignore[arg-type]
