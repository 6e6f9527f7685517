"""A vertical model's relative hazards, and the cause-specific hazards that follow from them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxsurv.core.design import Design
from jaxsurv.core.errors import DataError
from jaxsurv.core.runtime import Shared, compiled
from jaxsurv.core.shapes import resized, roomy
from jaxsurv.data.over_time import OverTime
from jaxsurv.data.prepare import Prepared
from jaxsurv.data.table import Table
from jaxsurv.families.missing_cause.hazards import widened
from jaxsurv.likelihoods.partial import risk_sets
from jaxsurv.prediction.hazards import Linearised
from jaxsurv.prediction.paths import Path
from jaxsurv.prediction.steps import StepHazards

# Subjects are grouped by their place along a contrast, exactly if it has no more values than this.
_PLACES = 16


def _share(design: Design, values: np.ndarray) -> Shared | None:
    if (wide := roomy(replace(design, x=design.x[:, :0], extra={}))) is None:
        return None
    return Shared((wide, resized(values, len(wide.time))), lambda a: a[: len(values)])


@partial(compiled, share=_share)
def _at_risk(design: Design, values: Any) -> Any:
    return risk_sets(design).sum(values)


class RelativeHazards(NamedTuple):
    """A fitted `Multinomial`, of NumPy arrays, and the formula that gives its covariates."""

    fit: Any
    formula: OverTime

    def logs(self, table: Table, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log relative hazards, shaped (rows, times, causes), and their derivatives."""
        columns = self._columns(self.formula.crossed(table, times))
        logs = self._logs(columns)
        by_logit = np.eye(logs.shape[-1])[:, :-1] - np.exp(logs)[:, :, None, :-1]
        slopes = by_logit[..., None] * columns[:, :, None, None]
        return logs, slopes.reshape(*logs.shape, self.fit.assessment.point.size)

    def logits(self, table: Table, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same on the logit scale. The other causes are summed, for accuracy near one."""
        logs, slopes = self.logs(table, times)
        others = np.where(np.eye(logs.shape[-1], dtype=bool), -np.inf, logs[..., None, :])
        rest = np.logaddexp.reduce(others, axis=-1)
        return logs - rest, slopes - np.exp(others - rest[..., None]) @ slopes

    def fitted(self, x: np.ndarray) -> np.ndarray:
        """Relative hazards for rows of the formula's matrix."""
        return np.exp(self._logs(self._columns(x)))

    def _columns(self, x: np.ndarray) -> np.ndarray:
        return np.insert((x - self.fit.scaling.centre) / self.fit.scaling.scale, 0, 1.0, axis=-1)

    def _logs(self, columns: np.ndarray) -> np.ndarray:
        logits = columns @ self.fit.assessment.point.reshape(-1, columns.shape[-1]).T
        logits = np.insert(logits, logits.shape[-1], 0.0, axis=-1)
        return logits - np.logaddexp.reduce(logits, axis=-1, keepdims=True)


@dataclass(frozen=True, kw_only=True)
class VerticalHazards(StepHazards):
    """The baseline and the subjects' risks are those of the total hazard, which the causes share.

    Attributes:
        table: The new rows, for the relative hazards' covariates.
        midpoints: Whether steps are cut from a smooth baseline, with the shares of their middle.
    """

    relative: RelativeHazards
    table: Table
    midpoints: bool

    has_constant_risks = False

    def log_shares(self, times: Float[np.ndarray, " times"]) -> tuple[Any, Any]:
        logs, slopes = self.relative.logs(self.table.take(self.subjects.row), times)  # type: ignore[arg-type]
        return logs, widened(slopes[..., ::-1], len(self.covariance))[..., ::-1]

    def log_hazard_ratio(self, reference: Self, times: Float[np.ndarray, " times"]) -> Linearised:
        if (self.subjects.stratum != reference.subjects.stratum).any():
            raise DataError("A hazard ratio needs a reference in the same stratum as the data.")
        return self._log_risk(times).less(reference._log_risk(times))

    def increments(self, stratum: int, times: np.ndarray, every_jump: bool) -> Any:
        steps, causes = super().increments(stratum, times, every_jump=True), len(self.causes)
        slopes = widened(steps.slopes, len(self.covariance)).repeat(causes, axis=1)
        noise = None if steps.noise is None else np.tile(steps.noise, (causes, causes))
        return steps._replace(
            hazard=steps.hazard.repeat(causes, axis=1), slopes=slopes, noise=noise
        )

    def path(self, steps: Any) -> Path:
        times = steps.time - self.midpoints * np.diff(steps.time, prepend=0.0) / 2
        log_risk, slopes, _ = self._log_risk(times)
        return Path(steps, np.exp(np.minimum(log_risk, 300.0)), slopes)

    def numbers_per_step(self) -> int:
        return len(self.causes) * len(self.covariance)

    def _log_risk(self, times: np.ndarray) -> Linearised:
        (logs, slopes), subjects = self.log_shares(times), self.subjects
        return Linearised(
            logs + subjects.log_risk[:, None], slopes + subjects.slopes[:, None], self.covariance
        )


def contrast_variance(
    data: Prepared, x: np.ndarray, beta: np.ndarray, contrast: np.ndarray, tilt: np.ndarray
) -> np.ndarray:
    """The variance of a contrast in each failure's risk set, weighted by each cause's hazard.

    Args:
        x: The design's covariates, standardised as are `beta` and `contrast`.
        tilt: For each failure and cause, what the relative hazard adds to the log hazard ratio.
    """
    if not contrast.any():
        return np.ones_like(tilt)
    mask = np.asarray(data.design.mask)
    place = x[mask] @ contrast / (contrast @ contrast)
    edges = np.unique(place.round(9))
    if len(edges) > _PLACES:
        edges = np.unique(np.quantile(place.round(9), np.arange(_PLACES) / _PLACES))
    group = np.searchsorted(edges, place.round(9), side="right") - 1
    size = np.bincount(group, minlength=_PLACES)
    middle = np.bincount(group, place, _PLACES) / np.maximum(size, 1)
    risk = np.zeros((len(mask), _PLACES))
    risk[np.flatnonzero(mask), group] = np.exp(x[mask] @ beta)
    risk = _at_risk(data.design, risk)[mask & (data.design.cause != 0)]
    with np.errstate(divide="ignore"):
        logs = np.log(np.maximum(risk, 0.0))[:, None] + tilt[..., None] * middle
    weight = np.exp(logs - np.logaddexp.reduce(logs, axis=-1, keepdims=True))
    return (weight * (middle - (weight @ middle)[..., None]) ** 2).sum(axis=-1)
