"""Baseline hazards that are step functions: their jumps, and the errors of those."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsurv.core.design import Design
from jaxsurv.core.shapes import Axis, resized
from jaxsurv.likelihoods.partial import Evaluation, representable
from jaxsurv.numerics.risk_sets import RiskSets


class Increments(NamedTuple):
    """Jumps in the cumulative hazards of a reference subject, sorted by stratum and time.

    The error of a jump is `slopes` times the error of the parameters, plus a noise of its own.
    Entries at the same time add up. An estimator gives one entry for each row.

    Attributes:
        time: Zero where nothing jumps.
        slopes: Derivatives of `hazard` in the parameters; or only in each cause's own, if the
            parameters are one equal block for each cause.
        noise: Covariance of the noise, between causes.
        cross: Covariance of the noise with the parameters; None if it is zero.
        carry: The noise of cause m has covariance carry[m, n] * trail[n] with the noise of cause n
            at each earlier step, where `trail` is that step's. None if steps are uncorrelated.
        loadings: Further noise, along independent standard normal directions that the steps of a
            stratum share. Clusters correlate the steps in this way.
    """

    time: Float[Array, " steps"]
    stratum: Int[Array, " steps"]
    hazard: Float[Array, "steps causes"]
    slopes: Float[Array, "steps causes slopes"]
    noise: Float[Array, "steps causes causes"] | None = None
    cross: Float[Array, "steps causes parameters"] | None = None
    carry: Float[Array, "steps causes causes"] | None = None
    trail: Float[Array, "steps causes"] | None = None
    loadings: Float[Array, "steps causes directions"] | None = None

    @classmethod
    def of(cls, design: Design, hazard: Array, slopes: Array) -> "Increments":
        """Each failure's part of the jumps at its time, with the noise of a martingale."""
        return cls._placed(design, design.event, hazard, slopes, _outer(hazard, hazard))

    @classmethod
    def breslow(cls, design: Design, jumps: "Breslow") -> "Increments":
        """From the jumps of each cause's partial likelihood, stacked along a first axis."""
        hazard, variance, slopes = (a.swapaxes(0, 1) for a in jumps)
        noise = variance[..., None] * jnp.eye(hazard.shape[1])
        return cls._placed(design, (hazard != 0).any(axis=1), hazard, slopes, noise)

    @classmethod
    def _placed(cls, design: Design, jumping: Array, *fields: Array) -> "Increments":
        stratum = jnp.int32(0) if design.strata is None else design.strata.code
        return cls(*(jnp.where(jumping, column, 0) for column in (design.time, stratum)), *fields)

    def resized(self, rows: int, slopes: Axis) -> "Increments":
        """In NumPy, for a design of so many rows, and with other `slopes`."""
        steps = jax.tree.map(lambda a: resized(a, rows), self)
        return steps._replace(
            slopes=resized(steps.slopes, ..., slopes), cross=resized(steps.cross, ..., slopes)
        )

    def with_cross(
        self, sets: RiskSets, risk: Array, total: Array, influence: Array
    ) -> "Increments":
        """Add `cross`, given each independent row's influence on the parameters.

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
        counting = _outer(hazard, share * jump)
        return self._replace(
            noise=_outer(hazard, hazard) - counting - counting.mT + _outer(hazard, jump) * squares,
            carry=hazard[..., None] * (squares * total[:, None] - risk[:, None]),
            trail=hazard / total,
        )


class Breslow(NamedTuple):
    """One partial likelihood's jumps where its linear predictor is zero, in each time's first row.

    Attributes:
        variance: Of `hazard`, were the coefficients known.
        slopes: Of `hazard` in the coefficients.
    """

    hazard: Float[Array, " rows"]
    variance: Float[Array, " rows"]
    slopes: Float[Array, "rows terms"]

    @classmethod
    def of(cls, at: Evaluation, x: Float[Array, "rows terms"]) -> "Breslow":
        """From the partial likelihood at its maximum."""
        sets, unshift = at.partial.sets, at.unshift
        parts = at.hazard, representable(at.hazard * unshift / at.total)
        hazard, variance = (sets.leads * sets.tied(part) for part in parts)
        return cls(hazard, variance, representable(-unshift[:, None] * at.drift(x)))


class Influence(NamedTuple):
    """Each row's influence on a step baseline: the derivatives in the log of its weight.

    With the parameters held, row i moves the jump at time t by

        own[i] 1(t = t_i) - dilution(t) @ (risk[i] 1(i is at risk at t) + later[i] 1(t > t_i))

    Attributes:
        dilution: What a unit of risk takes from a jump. Entries at the same time add up.
        later: Risk that outlasts the row's time, as in a subdistribution's risk sets.
        parameters: The row's influence on the parameters.
    """

    own: Float[Array, "rows causes"]
    dilution: Float[Array, "rows causes risks"]
    risk: Float[Array, "rows risks"]
    later: Float[Array, "rows risks"] | None = None
    parameters: Float[Array, "rows parameters"] | None = None

    @classmethod
    def of(cls, at: Evaluation) -> "Influence":
        """On the jumps of one partial likelihood, which is then the only cause."""
        partial, unshift = at.partial, at.unshift
        sets, efron, dilution = partial.sets, partial.efron, representable(at.hazard / at.total)
        direct = partial.event_weight * unshift / at.total
        if efron is not None:  # Tied events share their weight, and are at risk only in part.
            direct = partial.event_weight * unshift * sets.tied(efron.share / at.total)
            direct += efron.event * at.risk * sets.tied(efron.fraction * dilution)
        direct, risk, dilution = representable(direct), at.risk[:, None], dilution[:, None]
        if sets.lingering is None:
            return cls(direct[:, None], dilution[:, None], risk)
        weight, fade = sets.lingering
        dilution = jnp.hstack([dilution, dilution * fade])[:, None]
        later = jnp.hstack([0 * risk, risk * weight])
        return cls(direct[:, None], dilution, jnp.hstack([risk, 0 * weight]), later)

    def resized(self, rows: int, parameters: Axis) -> "Influence":
        """In NumPy, for a design of so many rows, and with other `parameters`."""
        found = jax.tree.map(lambda a: resized(a, rows), self)
        return found._replace(parameters=resized(found.parameters, None, parameters))

    def joined(self, parameters: Float[Array, "rows parameters"]) -> "Influence":
        """From `of` for each cause, stacked along a first axis."""
        direct, dilution, risk, later = jax.tree.map(lambda a: a.swapaxes(0, 1), self[:4])
        rows, causes = direct.shape[:2]
        dilution = (dilution * jnp.eye(causes)[..., None]).reshape(rows, causes, -1)
        risk, later = jax.tree.map(lambda a: a.reshape(rows, -1), (risk, later))
        return Influence(direct[..., 0], dilution, risk, later, parameters)


def _outer(a: Array, b: Array) -> Array:
    return jax.vmap(jnp.outer)(a, b)
