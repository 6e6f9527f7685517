"""The Gompertz baseline."""

from dataclasses import replace
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.components.baseline import Baseline, baseline_label
from jaxsurv.components.parameters import zero
from jaxsurv.components.parametric import matching_level
from jaxsurv.core.estimate import Label


class Gompertz(Baseline):
    """h0(t) = rate * exp(slope * t). With a negative slope, some never fail.

    It is fitted in the time unit exp(`pivot`), as the log hazard `level` at time one and the
    change `growth` since time zero, so that the fit is the same in any unit.
    """

    defined_at_zero: ClassVar[bool] = True
    holds_exponential: ClassVar[bool] = True

    level: Array = eqx.field(default_factory=zero)
    growth: Array = eqx.field(default_factory=zero)
    pivot: Array = eqx.field(default_factory=zero)

    def log_cumulative_hazard(self, time: Array) -> Array:
        return self.log_hazards(self.tabulate(time))[0]

    def started(self, time: Array, event: Array, mask: Array) -> Self:
        pivot = jnp.log(jnp.mean(time, where=mask))
        level = matching_level(jnp.log(time) - pivot, event, mask)
        return replace(self, level=level, growth=jnp.zeros(()), pivot=pivot)

    def tabulate(self, time: Array) -> tuple[Array, Array]:
        return time * jnp.exp(-self.pivot), jnp.log(time) - self.pivot

    def log_hazards(self, table: tuple[Array, Array]) -> tuple[Array, Array]:
        time, log_time = table
        rise, at_zero = self.growth * time, self.level - self.growth
        return at_zero + log_time + _log_mean_exp(rise), at_zero + rise - self.pivot

    def vector(self) -> Array:
        return jnp.stack([self.level, self.growth])

    def with_vector(self, vector: Array) -> Self:
        return replace(self, level=vector[0], growth=vector[1])

    def shifted(self, amount: Array | float) -> Self:
        return replace(self, level=self.level + amount)

    def stretched(self, amount: Array | float) -> Self:
        factor = jnp.exp(-amount)
        level = self.level - amount + self.growth * (factor - 1)
        return replace(self, level=level, growth=self.growth * factor)

    def report(self) -> Array:
        log_rate = self.level - self.growth - self.pivot
        return jnp.stack([log_rate, self.growth * jnp.exp(-self.pivot)])

    def labels(self) -> tuple[Label, ...]:
        return baseline_label("log_rate"), baseline_label("slope")


def _log_mean_exp(x: Array) -> Array:
    """log((exp(x) - 1) / x), smooth through zero and without overflow."""
    small = jnp.abs(x) < 0.02
    size = jnp.where(small, 1.0, jnp.abs(x))
    series = x / 2 + x**2 / 24 - x**4 / 2880 + x**6 / 181440
    return jnp.where(small, series, jnp.maximum(x, 0.0) + jnp.log(-jnp.expm1(-size) / size))
