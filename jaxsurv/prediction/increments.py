"""Jumps of cause-specific baselines whose errors are correlated, as when causes are unknown."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsurv.core.design import Design
from jaxsurv.numerics.risk_sets import RiskSets


class Increments(NamedTuple):
    """Jumps in the cumulative hazards at the mean covariates, sorted by stratum and time.

    The error of a jump is `slopes` times the error of the parameters, plus a noise of its own.
    Entries at the same time add up. A smooth baseline has no noise.

    Attributes:
        time: Zero where nothing jumps.
        slopes: Derivatives of `hazard` in the parameters.
        noise: Covariance of the noise, between causes.
        cross: Covariance of the noise with the parameters; None if it is zero.
        carry: The noise of cause m has covariance carry[m, n] * trail[n] with the noise of cause n
            at each earlier step, where `trail` is that step's. None if steps are uncorrelated.
    """

    time: Float[Array, " steps"]
    stratum: Int[Array, " steps"]
    hazard: Float[Array, "steps causes"]
    slopes: Float[Array, "steps causes parameters"]
    noise: Float[Array, "steps causes causes"] | None = None
    cross: Float[Array, "steps causes parameters"] | None = None
    carry: Float[Array, "steps causes causes"] | None = None
    trail: Float[Array, "steps causes"] | None = None

    @classmethod
    def of(cls, design: Design, hazard: Array, slopes: Array) -> "Increments":
        """Each failure's part of the jumps at its time, with the noise of a martingale."""
        stratum = jnp.int32(0) if design.strata is None else design.strata.code
        time, stratum = (jnp.where(design.event, column, 0) for column in (design.time, stratum))
        return cls(time, stratum, hazard, slopes, _outer(hazard, hazard))

    def with_cross(
        self, sets: RiskSets, risk: Array, total: Array, influence: Array
    ) -> "Increments":
        """Add `cross`, given each row's influence on the parameters.

        Args:
            risk: Each row's weighted relative hazard of each cause; `total` is its risk set's.
        """
        at_risk = sets.sum(_outer(risk, influence)) / total[..., None]
        return self._replace(cross=self.hazard[..., None] * (influence[:, None] - at_risk))

    def with_unpredictable_weights(self, sets: RiskSets, risk: Array, total: Array) -> "Increments":
        """The exact moments of the rows' residuals, for risk weights that foretell a failure.

        The residuals are then no martingale, so their increments are correlated over time.
        """
        hazard = self.hazard
        share, jump = risk / total, sets.tied(hazard)
        squares = sets.sum(_outer(risk, risk)) / _outer(total, total)
        own = _outer(hazard, share * jump)
        return self._replace(
            noise=_outer(hazard, hazard) - own - own.mT + _outer(hazard, jump) * squares,
            carry=hazard[..., None] * (squares * total[:, None] - risk[:, None]),
            trail=hazard / total,
        )


def _outer(a: Array, b: Array) -> Array:
    return jax.vmap(jnp.outer)(a, b)
