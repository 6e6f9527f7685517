"""Baseline hazards that are step functions, with what their variances need."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.core.design import Design
from jaxsurv.likelihoods.partial import Evaluation
from jaxsurv.numerics.scaling import Scaling


class Jumps(NamedTuple):
    """Each row's part of the jump, at its time, in the baseline cumulative hazard of one cause.

    Attributes:
        hazard: For a subject whose covariates are `centre`.
        variance: Of `hazard`, were the coefficients known.
        drift: Minus the derivative of the jump in the coefficients, on the user's scale.
    """

    hazard: Float[Array, "*causes rows"]
    variance: Float[Array, "*causes rows"]
    drift: Float[Array, "*causes rows terms"]
    centre: Float[Array, "*causes terms"]

    @classmethod
    def of(cls, at: Evaluation, x: Array, scaling: Scaling) -> "Jumps":
        """From the partial likelihood at its maximum, where `x` is standardised by `scaling`."""
        sets, unshift = at.partial.sets, jnp.exp(-at.shift)
        parts = at.hazard, at.hazard * unshift / at.total
        hazard, variance = (sets.leads * sets.tied(part) for part in parts)
        drift = at.drift(x) * (unshift * scaling.scale)
        return cls(hazard, variance, drift, scaling.centre)

    @property
    def present(self) -> Bool[Array, " rows"]:
        """Which rows hold a part of any cause's jump, once the causes are stacked."""
        return ((self.hazard != 0) | (self.variance != 0)).any(axis=0)


class Steps(NamedTuple):
    """The jumps of all causes, stacked on a first axis, at times sorted within strata.

    Attributes:
        time: Zero where nothing jumps.
        offset: The offset of the subject to whom the jumps apply.
    """

    time: Float[Array, " rows"]
    stratum: Int[Array, " rows"]
    jumps: Jumps
    offset: Float[Array, ""]

    @classmethod
    def of(cls, design: Design, jumps: Jumps, offset: Array | float = 0.0) -> "Steps":
        """Place stacked `jumps` at the times of a sorted design."""
        jumping = jumps.present
        stratum = jnp.int32(0) if design.strata is None else design.strata.code
        time, stratum = (jnp.where(jumping, column, 0) for column in (design.time, stratum))
        return cls(time, stratum, jumps, jnp.asarray(offset, float))
