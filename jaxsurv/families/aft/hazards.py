"""What an accelerated failure time fit says about new subjects, from its residuals' curve.

The parameters of its errors are the fit's values, the curve at its knots, and two standard normal
ones: for the curve between knots, and for a cluster's predicted frailty.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurv.components.frailty_law import FrailtyLaw
from jaxsurv.core.errors import critical_value
from jaxsurv.core.runtime import compiled
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.hazards import Linearised
from jaxsurv.prediction.linearised import LinearisedHazards

# A fitted row's own time falls on its step, whatever the rounding of its residual.
_SLACK = 1e-10


class Subjects(NamedTuple):
    """Rows to predict for.

    Attributes:
        x: Covariates less the curve's centre.
        location: What a row's log time is reduced by to give its residual.
        frailty: Multiplies its cumulative hazard.
        frailty_error: The standard error of the log of that.
        averaged: One where the frailty is averaged over, and zero elsewhere.
    """

    x: Float[np.ndarray, "rows terms"]
    location: Float[np.ndarray, " rows"]
    frailty: Float[np.ndarray, " rows"]
    frailty_error: Float[np.ndarray, " rows"]
    averaged: Int[np.ndarray, " rows"]

    @classmethod
    def of(cls, x: np.ndarray, location: np.ndarray) -> "Subjects":
        """With a frailty of one."""
        return cls(x, location, np.ones(len(x)), np.zeros(len(x)), np.zeros(len(x), int))


class Errors(NamedTuple):
    """The errors' cumulative hazard at each step of the curve, and then its frailty average.

    Attributes:
        slope: Its derivative in the curve's value.
        gradient: Its derivatives in the fit's values, the curve held fixed.
    """

    cumulative: Float[np.ndarray, "kinds steps"]
    slope: Float[np.ndarray, "kinds steps"]
    gradient: Float[np.ndarray, "kinds steps values"]

    @classmethod
    def of(cls, curve: Any, law: FrailtyLaw | None) -> "Errors":
        """Of a `ResidualCurve`, with a frailty of this law if there is one."""
        gradient = np.zeros((2, len(curve.residual), curve.covariance.shape[1]))
        value, slope = curve.cumulative, np.ones(len(curve.residual))
        if law is None:
            return cls(value[None], slope[None], gradient[:1])
        averaged, its_slope, by_law, report = _averaged(law, value)
        gradient[1, :, -len(report) :] = by_law @ np.linalg.pinv(np.nan_to_num(report, posinf=0.0))
        return cls(np.stack([value, averaged]), np.stack([slope, its_slope]), gradient)


@dataclass(frozen=True, kw_only=True)
class AftHazards(LinearisedHazards):
    """Each subject's curve is the residuals', moved along log time.

    Attributes:
        curve: A `ResidualCurve`.
        covariance: Of the fit's values, which begin with the coefficients.
    """

    subjects: Subjects
    curve: Any
    errors: Errors
    covariance: np.ndarray

    def log_cumulative_hazard(self, times: Float[np.ndarray, "#rows times"]) -> Linearised:
        with np.errstate(all="ignore"):
            residual = np.log(times) - self.subjects.location[:, None]
            step = np.searchsorted(self.curve.residual, residual + _SLACK, side="right") - 1
            found = self._at_steps(np.maximum(step, 0))
        return found._replace(value=np.where(step[..., None] < 0, -np.inf, found.value))

    def jump_times(self) -> Float[np.ndarray, "rows steps"]:
        residual = self.curve.residual[np.isfinite(self.curve.residual)]
        return np.exp(np.unique(residual) + self.subjects.location[:, None])

    def followed_until(self) -> Float[np.ndarray, " rows"] | float:
        finite = np.isfinite(self.curve.residual)
        if not finite.any() or np.isinf(self.curve.cumulative[finite][-1]):
            return np.inf
        last = np.exp(self.curve.residual[finite][-1] + self.subjects.location)
        return np.maximum(last, self.last_time)

    def quantiles(
        self, shares: Float[np.ndarray, " shares"], level: float, cause: int | None
    ) -> tuple[Curves, np.ndarray]:
        """The interval of the curve at the quantile is carried over to time (Woodruff 1952)."""
        residual = np.where(np.isfinite(self.curve.residual), self.curve.residual, np.nan)
        last = max(np.isfinite(self.curve.cumulative + residual).sum() - 1, 0)

        def of_block(block: AftHazards) -> Curves:
            subjects = block.subjects

            def step_at(cumulative: np.ndarray) -> np.ndarray:
                steps = [a.searchsorted(cumulative * (1 - _SLACK)) for a in self.errors.cumulative]
                return np.choose(subjects.averaged[:, None], steps)

            def time_at(cumulative: np.ndarray) -> np.ndarray:
                return np.exp(
                    np.append(residual, np.nan)[step_at(cumulative)] + subjects.location[:, None]
                )

            wanted = -np.log1p(-shares) / subjects.frailty[:, None]
            variance = block._at_steps(np.minimum(step_at(wanted), last)).variance[..., 0]
            reach = np.exp(critical_value(level) * np.sqrt(variance))
            return Curves(time_at(wanted), time_at(wanted / reach), time_at(wanted * reach))

        curves = self.by_blocks(of_block, shares.size)
        return curves, np.full_like(curves.estimate, np.nan)

    def _at_steps(self, step: Int[np.ndarray, "rows times"]) -> Linearised:
        curve, subjects = self.curve, self.subjects
        cumulative, slope, gradient = (a[subjects.averaged[:, None], step] for a in self.errors)
        known, between, covariance = self._knots
        # The curve's error at a step is interpolated between those at the knots on either side.
        place = np.full(step.shape, np.nan)
        if known.size:
            knots = curve.cumulative[curve.knots[known]]
            place = np.interp(curve.cumulative[step], knots, np.arange(known.size))
        weights = np.maximum(1 - np.abs(place[..., None] - np.arange(known.size)), 0.0)
        rest = weights @ curve.variance[known] - (np.tensordot(weights, between, 1) * weights).sum(
            2
        )
        # Errors in the coefficients slide the subject along the curve.
        sliding = slope * (weights @ curve.hazard[known])
        gradient[..., : subjects.x.shape[1]] -= sliding[..., None] * subjects.x[:, None]
        of_curve = slope[..., None] * np.dstack([weights, np.sqrt(rest.clip(0)) + 0 * place])
        slopes = np.dstack([gradient, of_curve]) / cumulative[..., None]
        slopes = np.dstack([slopes, np.broadcast_to(subjects.frailty_error[:, None], step.shape)])
        value = np.log(subjects.frailty[:, None] * cumulative)
        return Linearised(value[..., None], slopes[:, :, None], covariance)

    @cached_property
    def _knots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those where the curve is finite, their covariance, and that of all the parameters."""
        curve = self.curve
        known = np.flatnonzero(np.isfinite(curve.cumulative[curve.knots]))
        error, cross = np.sqrt(curve.variance[known]), curve.covariance[known]
        # Where it was not kept, perfect correlation bounds the error of a restricted mean.
        between = (
            np.outer(error, error) if curve.between is None else curve.between[known][:, known]
        )
        covariance = np.pad(np.block([[self.covariance, cross.T], [cross, between]]), (0, 2))
        covariance[-2:, -2:] = np.eye(2)
        return known, between, covariance


@compiled
def _averaged(law: FrailtyLaw, cumulative: Array) -> tuple[Array, ...]:
    """The marginal cumulative hazard, its derivatives, and those of the law's reported values."""

    def marginal(shift: Array, vector: Array) -> Array:
        return -law.with_vector(vector).log_laplace(cumulative + shift)

    at = jnp.zeros(()), law.vector()
    report = jax.jacfwd(lambda vector: law.with_vector(vector).report())(law.vector())
    return marginal(*at), *jax.jacfwd(marginal, (0, 1))(*at), report
