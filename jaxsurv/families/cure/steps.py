"""Cumulative hazards that are step functions, with their errors, for semiparametric cure models."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.core.design import Design
from jaxsurv.families.cure.likelihood import NEVER
from jaxsurv.families.cure.solution import Solution, last_time, log_total


class Staircase(NamedTuple):
    """Cumulative baseline hazards after each failure.

    Attributes:
        time: Ascending; a row without a failure repeats the time before it, or has minus one.
        slope: The derivatives of `value` in the parameters.
        covariance: Of `value`, were the parameters known.
    """

    time: Float[Array, " rows"]
    value: Float[Array, "rows hazards"]
    slope: Float[Array, "rows hazards parameters"]
    covariance: Float[Array, "rows hazards hazards"]

    @classmethod
    def of(cls, design: Design, value: Array, slope: Array, covariance: Array) -> "Staircase":
        """From the totals up to each row of a sorted design."""
        time = jax.lax.cummax(jnp.where(design.event, design.time, -1.0))
        return cls(time, value, slope, covariance)

    def at(self, time: Array) -> "Staircase":
        """The steps in force at these times."""
        passed = jnp.searchsorted(self.time, time, side="right")
        return jax.tree.map(lambda a: jnp.concatenate([jnp.zeros_like(a[:1]), a])[passed], self)


class StepSolution(Solution):
    """A solution whose baseline hazards are estimated without a form."""

    steps: Staircase

    def tail(self, design: Design) -> Float[Array, ""]:
        """The share of the failures that falls in the last third of the follow-up."""

        def failures(time: Array) -> Array:
            return log_total(self.fates(design, time).failed, design)

        early, every = jax.vmap(failures)(jnp.array([[2 / 3], [1.0]]) * last_time(design))
        return -jnp.expm1(early - every)


def log_or_never(value: Array) -> Array:
    """The log of a cumulative hazard that may be zero."""
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1.0)), NEVER)
