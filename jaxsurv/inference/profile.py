"""The profile likelihood of any fit whose estimator maximises a `Likelihood`."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core import runtime
from jaxsurv.core.errors import DataError, FitWarning, warn
from jaxsurv.core.estimate import Status, shared_fit
from jaxsurv.core.runtime import compiled, double_precision
from jaxsurv.core.shapes import resized
from jaxsurv.data.padding import bucket
from jaxsurv.estimation.likelihood import LikelihoodEstimator
from jaxsurv.estimation.restricted import Landing, own_point, penalised_maximum
from jaxsurv.inference import wald
from jaxsurv.inference.record import Record
from jaxsurv.inference.terms import LinearHypothesis

RANGES = {
    "identity": (-math.inf, math.inf),
    "log": (0.0, math.inf),
    "logit": (0.0, 1.0),
    "atanh": (-1.0, 1.0),
}

# A penalty at two standard errors away is then a hundred times as stiff as the likelihood.
_STRENGTH = 20.0
_MOST_WIDENINGS, _MOST_CORRECTIONS = 12, 40

_own_point, _penalised_maximum = compiled(own_point), compiled(penalised_maximum)


class _NoMaximumError(Exception):
    """A restricted fit did not converge."""


class Profile:
    """Restricted fits of one model. They share one compiled program."""

    @double_precision
    def __init__(self, fit: Record, purpose: str) -> None:
        _check_possible(fit, purpose)
        self.fit = fit
        self._arguments = (fit.estimator, fit.rows(purpose).design, fit.estimate)
        self._places = np.arange(len(fit.labels))
        if runtime.shares() and (shared := shared_fit(*self._arguments)):
            self._places = shared[0].places(fit.estimate, self._arguments[1], shared[1])
            self._arguments = shared
        start, nothing = np.zeros_like(_own_point(*self._arguments)), np.zeros((0, len(fit.labels)))
        self.top = self._penalised(start, nothing, np.zeros(0))
        if not self.top.converged:
            raise DataError(f"The fit is not at a maximum of its likelihood, as {purpose} needs.")

    def deviance(self, restrictions: LinearHypothesis) -> float:
        """Twice the log-likelihood's fall under `restrictions`, by the method of multipliers."""
        matrix, target = restrictions
        matrix = matrix * self.fit.estimate.used
        landing = self.top

        def gap() -> np.ndarray:
            return matrix @ np.nan_to_num(landing.values) - target

        errors = np.sqrt(np.abs(np.diag(matrix @ np.nan_to_num(self._covariance) @ matrix.T)))
        unit = np.where(gap() == 0, errors, np.abs(gap()))
        stiffness = (_STRENGTH / np.where(unit > 0, unit, 1.0)) ** 2
        slope, distance = np.zeros(len(target)), math.inf
        for _ in range(_MOST_CORRECTIONS):
            root = np.sqrt(stiffness)
            landing = self._penalised(
                landing.point, matrix * root[:, None], root * target - slope / root
            )
            slope += stiffness * gap()
            previous, distance = distance, float(stiffness @ gap() ** 2)
            if landing.converged and distance < 1e-9:
                return self._fall(landing.loglik - slope @ gap())
            stiffness *= 10 if landing.converged and distance > previous / 20 else 1
        raise DataError("The likelihood has no maximum under these restrictions that can be found.")

    def limit(self, k: int, side: int, z: float) -> float:
        """Where value `k` has the deviance z squared, below (-1) or above (1) the estimate."""
        from scipy.optimize import brentq

        estimate, label = self.fit.estimate, self.fit.labels[k]
        value, bound = float(estimate.values[k]), RANGES[label.scale][side > 0]
        room = abs(bound - value)
        if room == 0 or (estimate.boundary[k] and room < 1e-3):
            return bound
        if estimate.diverging[k] and side * value > 0 and math.isinf(bound):
            return bound
        seen = {0.0: self.top}

        def excess(reach: float) -> float:
            if reach not in seen:
                nearest = seen[max(r for r in seen if r < reach and seen[r].converged)]
                root = _STRENGTH / min(reach, room)
                row = root * np.eye(len(estimate.values))[[k]]
                seen[reach] = self._penalised(
                    nearest.point, row, np.array([root * (value + side * reach)])
                )
            if not seen[reach].converged:
                raise _NoMaximumError
            return math.sqrt(self._fall(seen[reach].loglik)) - z

        near, far = 0.0, min(self._first_reach(k, z), 0.9 * room)
        for _ in range(_MOST_WIDENINGS):
            try:
                if excess(far) > 0:
                    reach = brentq(excess, near, far, xtol=1e-12 * far, rtol=1e-7)
                    excess(reach)
                    return float(seen[reach].values[k])
            except _NoMaximumError:  # Too far for the model to be evaluated, perhaps.
                far = (near + far) / 2
                continue
            if abs(seen[far].values[k] - bound) < 1e-9 * room:
                return bound
            near, far = far, 3 * far
        if math.isinf(bound) and all(landing.converged for landing in seen.values()):
            return bound
        end = "upper" if side > 0 else "lower"
        warn(f"The {end} profile limit of {label.term!r} could not be found.", FitWarning)
        return math.nan

    @property
    def _covariance(self) -> np.ndarray:
        return np.asarray(self.fit.estimate.covariance)

    def _first_reach(self, k: int, z: float) -> float:
        estimate = self.fit.estimate
        error, size = wald.standard_errors(estimate)[k], abs(float(estimate.values[k]))
        if estimate.diverging[k] and size:
            return size / 2
        if np.isfinite(error) and not estimate.boundary[k]:
            return 1.1 * z * error
        return 0.1

    def _penalised(self, start: Any, matrix: np.ndarray, target: np.ndarray) -> Landing:
        size = bucket(len(target))
        restrictions = resized(matrix, size, self._places), resized(target, size)
        landing = _penalised_maximum(*self._arguments, start, *restrictions)
        return landing._replace(values=landing.values[self._places >= 0])

    def _fall(self, loglik: Any) -> float:
        deviance = 2 * float(self.top.loglik - loglik)
        if deviance < -0.01:
            warn(
                "A restricted fit has a higher likelihood than the fit itself, which is therefore "
                "only a local maximum.",
                FitWarning,
            )
        return max(deviance, 0.0)


def profile_table(fit: Record, positions: Any, level: float) -> pd.DataFrame:
    """Profile-likelihood intervals for the values at `positions`."""
    z = wald.critical_value(level)
    profile = Profile(fit, "a profile interval")
    table = wald.named_estimates([fit.labels[k] for k in positions], fit.estimate.values[positions])
    for column, side in (("conf_low", -1), ("conf_high", 1)):
        table[column] = np.array([profile.limit(k, side, z) for k in positions], float)
    return table


def _check_possible(fit: Record, purpose: str) -> None:
    reason = fit.not_a_likelihood()
    if reason is None and not isinstance(fit.estimator, LikelihoodEstimator):
        reason = "it does not maximise a likelihood that can be profiled"
    if reason is not None:
        raise DataError(
            f"This fit cannot give {purpose}: {reason.rstrip('.')}. Use a Wald test or interval."
        )
    if Status(int(fit.estimate.status)) >= Status.ITERATION_LIMIT:
        raise DataError(f"This fit has the status {fit.status!r}, so it cannot give {purpose}.")
