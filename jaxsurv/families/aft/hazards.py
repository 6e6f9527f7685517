"""Survival curves and quantiles from the residuals of an accelerated failure time fit."""

from typing import Any, NamedTuple

import numpy as np

from jaxsurv.core.errors import DataError
from jaxsurv.families.aft.residual_curve import ResidualCurve
from jaxsurv.inference.wald import critical_value
from jaxsurv.prediction.curves import FROM_LOG_CUMULATIVE_HAZARD, Curves, check_times

# A fitted row's own time falls on its step, whatever the rounding of its residual.
_SLACK = 1e-10


class Subjects(NamedTuple):
    """Rows to predict for.

    Attributes:
        x: Covariates less the curve's centre.
        location: What a row's log time is reduced by to give its residual.
        frailty: Multiplies its cumulative hazard.
        frailty_variance: Of the log of that.
    """

    x: np.ndarray
    location: np.ndarray
    frailty: np.ndarray
    frailty_variance: np.ndarray


class Path(NamedTuple):
    """A cumulative hazard at each step of a residual curve, as a function of that curve.

    Attributes:
        slope: Its derivative in the curve's value.
        gradient: Its derivatives in the fit's values, the curve held fixed.
        covariance: Of the fit's values, which begin with the coefficients.
    """

    curve: ResidualCurve
    cumulative: np.ndarray
    slope: np.ndarray
    gradient: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, curve: ResidualCurve, covariance: Any) -> "Path":
        """The curve itself."""
        steps = len(curve.residual)
        gradient = np.zeros((steps, len(covariance)))
        return cls(curve, np.asarray(curve.cumulative), np.ones(steps), gradient, covariance)

    def curves(self, subjects: Subjects, times: np.ndarray, kind: str, level: float) -> Curves:
        """Intervals are symmetric in the log cumulative hazard."""
        with np.errstate(divide="ignore"):
            residual = np.log(times) - subjects.location[:, None]
            step = np.searchsorted(self.curve.residual, residual + _SLACK, side="right") - 1
            cumulative = np.where(step < 0, 0.0, self.cumulative[step])
            value = np.log(subjects.frailty[:, None] * cumulative)
        variance = self._log_variance(subjects, np.maximum(step, 0))
        return Curves.from_link(value, variance, FROM_LOG_CUMULATIVE_HAZARD[kind], level)

    def quantiles(self, subjects: Subjects, probabilities: np.ndarray, level: float) -> Curves:
        """The first times by which these shares have failed; NaN where the curve ends too soon.

        The interval of the curve at the quantile is carried over to time (Woodruff 1952).
        """
        wanted = -np.log1p(-probabilities) / subjects.frailty[:, None]
        residual = np.where(np.isfinite(self.curve.residual), self.curve.residual, np.nan)

        def step_at(cumulative: np.ndarray) -> np.ndarray:
            return np.searchsorted(self.cumulative, cumulative * (1 - _SLACK))

        def time_at(cumulative: np.ndarray) -> np.ndarray:
            at = np.append(residual, np.nan)[step_at(cumulative)]
            return np.exp(at + subjects.location[:, None])

        last = max(np.isfinite(self.cumulative + residual).sum() - 1, 0)
        variance = self._log_variance(subjects, np.minimum(step_at(wanted), last))
        reach = np.exp(critical_value(level) * np.sqrt(variance))
        return Curves(time_at(wanted), time_at(wanted / reach), time_at(wanted * reach))

    def _log_variance(self, subjects: Subjects, step: np.ndarray) -> np.ndarray:
        """By the delta method, for each subject at its own steps."""
        curve, x = self.curve, subjects.x
        at_knots = curve.cumulative[curve.knots]
        known = np.isfinite(at_knots)
        if not known.any():
            return np.full(step.shape, np.nan)

        def at_steps(values: Any) -> np.ndarray:
            return self.slope * np.interp(curve.cumulative, at_knots[known], values[known])

        # Errors in the curve and the law are the same for every subject.
        with_values = self.gradient @ self.covariance
        with_curve = np.zeros_like(with_values)
        for k, column in enumerate(curve.covariance.T):
            with_curve[:, k] = at_steps(column)
        common = self.slope * at_steps(curve.variance)
        common += np.sum(self.gradient * (2 * with_curve + with_values), axis=1)
        # Errors in the coefficients slide the subject along the curve.
        hazard, terms = at_steps(curve.hazard)[step], x.shape[1]
        crossed = sum(x[:, k, None] * (with_curve + with_values)[step, k] for k in range(terms))
        own = np.sum(x @ self.covariance[:terms, :terms] * x, axis=1)[:, None]
        variance = np.maximum(common[step] - 2 * hazard * crossed + hazard**2 * own, 0.0)
        with np.errstate(all="ignore"):
            return variance / self.cumulative[step] ** 2 + subjects.frailty_variance[:, None]


def check_probabilities(probabilities: Any, rows: int) -> np.ndarray:
    """Shares that have failed, as a flat array."""
    try:
        checked = np.atleast_1d(np.asarray(probabilities, float))
    except (TypeError, ValueError):
        checked = np.array([np.nan])
    if checked.ndim > 1 or not checked.size or not np.all((checked > 0) & (checked < 1)):
        raise DataError(
            f"probabilities must be numbers between 0 and 1, such as 0.5, not {probabilities!r}."
        )
    return check_times(checked, rows)
