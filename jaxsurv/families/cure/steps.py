"""Cumulative hazards that are step functions, with their errors, for semiparametric cure models."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.core.design import Design
from jaxsurv.core.shapes import ROWS, resized
from jaxsurv.families.cure.likelihood import NEVER
from jaxsurv.families.cure.parameters import CureParameters
from jaxsurv.families.cure.solution import Solution, last_time, log_total

_SPANS = 12


class Staircase(NamedTuple):
    """Cumulative baseline hazards after each failure.

    Attributes:
        time: Ascending; a row without a failure repeats the time before it, or has minus one.
        slope: The derivatives of `value` in the parameters.
        covariance: Of `value`, were the parameters known.
        loadings: Most of that covariance, along independent standard normal directions that all
            times share. A restricted mean needs them; without, its error is an upper bound.
    """

    time: Float[Array, " rows"]
    value: Float[Array, "rows hazards"]
    slope: Float[Array, "rows hazards parameters"]
    covariance: Float[Array, "rows hazards hazards"]
    loadings: Float[Array, "rows hazards directions"] | None = None

    @classmethod
    def of(
        cls, design: Design, value: Array, slope: Array, covariance: Array, loadings: Array
    ) -> "Staircase":
        """From the totals up to each row of a sorted design."""
        time = jax.lax.cummax(jnp.where(design.event, design.time, -1.0))
        return cls(time, value, slope, covariance, loadings)

    def at(self, time: Array) -> "Staircase":
        """The steps in force at these times."""
        passed = jnp.searchsorted(self.time, time, side="right")
        return jax.tree.map(lambda a: jnp.concatenate([jnp.zeros_like(a[:1]), a])[passed], self)

    @property
    def noise_size(self) -> int:
        """How many standard normal variables `moved` takes."""
        return self.value.shape[1] + (0 if self.loadings is None else self.loadings.shape[2])

    def moved(self, move: Array, noise: Array) -> Float[Array, "rows hazards"]:
        """The values, to first order, after a move in the parameters and with this noise."""
        separate, shared = jnp.split(noise, [self.value.shape[1]])
        value, rest = self.value + self.slope @ move, self.covariance
        if self.loadings is not None:
            loadings = (1 - 1e-6) * self.loadings  # What is left must stay positive when rounded.
            value, rest = value + loadings @ shared, rest - loadings @ loadings.mT
        return value + jnp.linalg.cholesky(rest + 1e-200 * jnp.eye(separate.size)) @ separate


class StepSolution(Solution):
    """A solution whose baseline hazards are estimated without a form."""

    steps: Staircase

    def jump_times(self) -> np.ndarray:
        """Where a curve may jump, in NumPy."""
        return np.unique(np.asarray(self.steps.time).clip(0))

    def resized(self, rows: int, at: CureParameters) -> Self:
        repeating_last = np.minimum(np.arange(rows), len(self.steps.time) - 1)
        steps = jax.tree.map(lambda a: resized(a, repeating_last), self.steps)
        steps = steps._replace(slope=resized(steps.slope, ..., at.flat()))
        return replace(super().resized(rows, at), steps=steps)

    def room(self) -> tuple[int, int]:
        return max(ROWS, len(self.steps.time)), 0

    def tail(self, design: Design) -> Float[Array, ""]:
        """The share of the failures that falls in the last third of the follow-up."""

        def failures(time: Array) -> Array:
            return log_total(self.fates(design, time).failed, design)

        early, every = jax.vmap(failures)(jnp.array([[2 / 3], [1.0]]) * last_time(design))
        return -jnp.expm1(early - every)


def span_directions(errors: Float[Array, "rows hazards"]) -> Float[Array, "rows directions"]:
    """Orthonormal columns that add up each hazard's independent `errors` over a span of time."""
    so_far = jnp.cumsum(errors != 0, axis=0)
    span = jax.nn.one_hot(_SPANS * (so_far - 1) // jnp.maximum(so_far[-1], 1), _SPANS)
    columns = (span * errors[..., None]).reshape(len(errors), -1)
    return columns / jnp.maximum(jnp.linalg.norm(columns, axis=0), 1e-150)


def log_or_never(value: Array) -> Array:
    """The log of a cumulative hazard that may be zero."""
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1.0)), NEVER)
