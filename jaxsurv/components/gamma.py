"""The hazard of a gamma law, as a baseline."""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.components.baseline import baseline_label
from jaxsurv.components.parametric import LevelAndShape, matching_level
from jaxsurv.core.estimate import Label
from jaxsurv.numerics.incomplete_gamma import log_gamma_cumulative_hazard, log_gamma_density


class Gamma(LevelAndShape):
    """The density is proportional to t ** (shape - 1) * exp(-rate * t).

    `level` is the log rate in units of the time exp(`pivot`).
    A multiple of a gamma hazard is not a gamma hazard, so the family has no `shifted`.
    """

    holds_exponential: ClassVar[bool] = True

    def started(self, time: Array, event: Array, mask: Array) -> Self:
        pivot = -matching_level(jnp.log(time), event, mask)
        return replace(self, level=jnp.zeros(()), log_shape=jnp.zeros(()), pivot=pivot)

    def log_hazards(self, table: Array) -> tuple[Array, Array]:
        shape, log_rate = jnp.exp(self.log_shape), self.log_rate
        value = log_gamma_cumulative_hazard(shape, log_rate + table)
        return value, log_rate + log_gamma_density(shape, log_rate + table) + jnp.exp(value)

    @property
    def log_rate(self) -> Array:
        """On the user's time scale."""
        return self.level - self.pivot

    def stretched(self, amount: Array | float) -> Self:
        return replace(self, level=self.level - amount)

    def report(self) -> Array:
        return jnp.stack([self.log_rate, jnp.exp(self.log_shape)])

    def labels(self) -> tuple[Label, ...]:
        return baseline_label("log_rate"), baseline_label("shape", positive=True)

    def describe(self) -> str:
        return "gamma"
