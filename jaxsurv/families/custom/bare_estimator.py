"""Maximise a user's bare log-likelihood over a pytree of parameters."""

import abc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv.components.constraints import Constraints
from jaxsurv.components.named import element_names, to_vector, with_vector
from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Label, status_code
from jaxsurv.estimation.jackknife import Correctable, corrected
from jaxsurv.estimation.likelihood import Likelihood, maximum
from jaxsurv.estimation.penalised import Penalisable, with_strengths
from jaxsurv.numerics.covariance import delta_method
from jaxsurv.numerics.derivatives import Objective
from jaxsurv.numerics.newton import Optimum


class PytreeEstimator(Correctable):
    """Fits a user's function of a pytree. The user's data are `design.extra["data"]`, unpadded.

    Attributes:
        code: A digest of the traced function, so that a change in anything that it reads from
            outside compiles it again.
    """

    start: Any
    constraints: Constraints
    free: tuple[bool, ...] = eqx.field(static=True)
    max_iterations: int
    code: str

    @abc.abstractmethod
    def terms(self, design: Design, values: Float[Array, " parameters"]) -> Array:
        """What the user's function gives, with an axis of rows first."""

    def labels(self, names: Names) -> tuple[Label, ...]:
        pairs = zip(element_names(self.start), self.constraints.scales(), strict=True)
        return tuple(Label("parameters", name, scale=scale) for name, scale in pairs)

    def report(self, point: Array) -> Array:
        """The parameters on the user's scale, as one vector."""
        values = self.constraints.forward(point)
        return jnp.where(jnp.array(self.free), values, to_vector(self.start))


class BareEstimator(PytreeEstimator, Penalisable):
    """See `jaxsurv.maximize` for the options."""

    loglik: Callable
    robust: bool

    @corrected
    @with_strengths
    def __call__(self, design: Design) -> Estimate:
        free = jnp.array(self.free)
        start = jnp.where(free, self.constraints.inverse(to_vector(self.start)), 0.0)
        likelihood = replace(self._likelihood(design, start), penalty=self.penalty_on(design))
        optimum, assessment = maximum(likelihood, max_iterations=self.max_iterations)
        endless, step = _endless(likelihood.objective, optimum, assessment.covariance)
        boundary = endless & self.constraints.bounded(step)
        point = jnp.where(endless.any(), optimum.point, assessment.point)
        covariance = jnp.where(boundary[:, None] | boundary, 0.0, assessment.covariance)
        settled = assessment._replace(point=point, covariance=covariance)
        if self.robust:
            covariance = likelihood.sandwich(point, covariance, design.cluster)
        diverging = endless & ~boundary
        status = status_code(
            converged=assessment.converged,
            boundary=boundary,
            diverging=diverging,
            singular=assessment.singular,
            failed=assessment.failed,
        )
        values, covariance = delta_method(self.report, point, covariance)
        loglik, flags = optimum.expansion.value, (boundary, diverging, free)
        found = Estimate(values, covariance, loglik, status, optimum.iterations, *flags, point)
        return replace(found, shrinkage=self.shrinkage(design, self.report, settled))

    def likelihood(self, design: Design, estimate: Estimate) -> Likelihood:
        return self._likelihood(design, estimate.details)

    def terms(self, design: Design, values: Float[Array, " parameters"]) -> Float[Array, " rows"]:
        return self.loglik(with_vector(self.start, values), design.extra["data"])

    def _rows(self, design: Design, point: Array) -> Array:
        values = self.terms(design, self.report(point))
        if design.weight is None:
            return values
        return design.weight * jnp.where((design.weight > 0) | jnp.isfinite(values), values, 0.0)

    def _likelihood(self, design: Design, point: Array) -> Likelihood:
        return Likelihood(
            point=point,
            report=self.report,
            contributions=partial(self._rows, design),
            free=jnp.array(self.free),
            width=design.mask.size,
            inverse=lambda values: jnp.where(
                np.array(self.free), self.constraints.inverse(values), 0.0
            ),
        )


def _endless(
    objective: Objective, optimum: Optimum, covariance: Array
) -> tuple[Bool[Array, " parameters"], Array]:
    """Which coordinates are on an endless slope, whatever their units, and the Newton step.

    At a true maximum the last step is so short that the curvature is the same a few steps on. On
    an endless slope, each step flattens it by a constant factor.
    """
    point, (_, score, information), *_ = optimum
    score = jnp.where(jnp.diag(covariance) > 0, score, 0.0)
    step = covariance @ score

    def slope(distance: Array) -> Array:
        return jax.jvp(objective, (point + distance * step,), (step,))[1]

    later, now, gain = -jax.jvp(slope, (3.0,), (1.0,))[1], step @ information @ step, score @ step
    flattens = (gain < 1e-8) & (now > 0) & (later < 0.5 * now)
    return flattens & (step**2 > 1e-3 * gain * jnp.diag(covariance)), step
