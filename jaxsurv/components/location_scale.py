"""Baselines for which log T = location + scale * W, with W of a fixed law."""

import abc
from dataclasses import replace
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array

from jaxsurv.components.baseline import Baseline, baseline_label
from jaxsurv.components.parameters import zero
from jaxsurv.components.parametric import matching_level
from jaxsurv.core.estimate import Label
from jaxsurv.numerics.scaling import Scaling

# Below exp(-30), a probability and its cumulative hazard agree to 13 digits.
_RARE = -30.0


class LocationScale(Baseline):
    """The location is measured from the log time `pivot`, so the fit is the same in any unit."""

    location: Array = eqx.field(default_factory=zero)
    log_scale: Array = eqx.field(default_factory=zero)
    pivot: Array = eqx.field(default_factory=zero)

    @abc.abstractmethod
    def standard(self, w: Array) -> tuple[Array, Array]:
        """The log cumulative hazard and log hazard of W."""

    def log_cumulative_hazard(self, time: Array) -> Array:
        return self.log_hazards(self.tabulate(time))[0]

    def started(self, time: Array, event: Array, mask: Array) -> Self:
        pivot, deviation = Scaling.of(jnp.log(time), mask)
        log_scale = jnp.log(deviation) if self.vector().size == 2 else jnp.zeros(())
        scale = jnp.exp(log_scale)
        location = -scale * matching_level((jnp.log(time) - pivot) / scale, event, mask)
        return replace(self, location=location, log_scale=log_scale, pivot=pivot)

    def tabulate(self, time: Array) -> Array:
        return jnp.log(time)

    def log_hazards(self, table: Array) -> tuple[Array, Array]:
        value, log_hazard = self.standard(
            (table - self.pivot - self.location) * jnp.exp(-self.log_scale)
        )
        return value, log_hazard - self.log_scale - table

    def vector(self) -> Array:
        return jnp.stack([self.location, self.log_scale])

    def with_vector(self, vector: Array) -> Self:
        return replace(self, location=vector[0], log_scale=vector[1])

    def stretched(self, amount: Array | float) -> Self:
        return replace(self, location=self.location + amount)

    def report(self) -> Array:
        return jnp.stack([self.pivot + self.location, jnp.exp(self.log_scale)])

    def labels(self) -> tuple[Label, ...]:
        return baseline_label("location"), baseline_label("scale", positive=True)


class LogNormal(LocationScale):
    """W is standard normal."""

    def standard(self, w: Array) -> tuple[Array, Array]:
        log_tail = log_ndtr(jnp.where(w > 0, -w, w))
        early = -jnp.log1p(-jnp.exp(jnp.maximum(log_tail, _RARE)))
        value = jnp.log(jnp.where(w > 0, -log_tail, early))
        value = jnp.where((w < 0) & (log_tail < _RARE), log_tail, value)
        return value, jnp.exp(value) - (w**2 + np.log(2 * np.pi)) / 2

    def describe(self) -> str:
        return "log-normal"


class LogLogistic(LocationScale):
    """W is standard logistic."""

    def standard(self, w: Array) -> tuple[Array, Array]:
        cumulative = jax.nn.softplus(jnp.maximum(w, _RARE))
        return jnp.where(w < _RARE, w, jnp.log(cumulative)), w - cumulative

    def describe(self) -> str:
        return "log-logistic"


class LogWeibull(LocationScale):
    """exp(W) is standard exponential: the Weibull law, as accelerated failure time reports it."""

    holds_exponential: ClassVar[bool] = True

    def standard(self, w: Array) -> tuple[Array, Array]:
        return w, w

    def describe(self) -> str:
        return "Weibull"


class LogExponential(LogWeibull):
    """The same, with the scale fixed at one."""

    defined_at_zero: ClassVar[bool] = True

    def vector(self) -> Array:
        return jnp.stack([self.location])

    def with_vector(self, vector: Array) -> Self:
        return replace(self, location=vector[0])

    def report(self) -> Array:
        return super().report()[:1]

    def labels(self) -> tuple[Label, ...]:
        return super().labels()[:1]

    def nests_in(self, other: Baseline) -> bool:
        return other.holds_exponential

    def describe(self) -> str:
        return "exponential"
