"""A population's hazards, from those of its members with given random effects."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float

from jaxsurv.components.frailty_law import FrailtyLaw
from jaxsurv.numerics.poisson_normal import log_integral
from jaxsurv.numerics.quadrature import gauss_hermite

Given = Callable[[Array | float], tuple[Array, Array]]
"""From effects (rows, predictors) to the log cumulative and log hazards (causes, rows, times)."""

Overall = Callable[[Array], tuple[Array, Array]]
"""From a log cumulative hazard to the population's, and the log mean frailty of its survivors."""

_LOGNORMAL_NODES = 60
_NODES_BY_CAUSES = {2: 20, 3: 12, 4: 8}
# An effect on log time can move survival steeply, which an even grid follows best.
_LOG_TIME_GRID = np.linspace(-8, 8, 321)
_LARGEST, _TINY = 300.0, 1e-300


class Population(NamedTuple):
    """Curves by (cause, row, time). Those summed over time need ascending, closely spaced times.

    Attributes:
        overall: The cumulative hazard of failing from any cause, by (row, time).
        failures: The chance of failing from each cause since the time before.
    """

    overall: Array
    hazard: Array
    failures: Array

    def linked(self, kind: str) -> Array:
        """The log of a hazard or cumulative hazard; log(-log(.)) of survival or 1 - incidence."""
        if kind == "survival":
            value = self.overall[None]
        elif kind == "incidence":
            value = -jnp.log1p(-jnp.minimum(jnp.cumsum(self.failures, axis=-1), 1 - 1e-16))
        elif kind == "cumulative_hazard":
            # Once nobody is left to fail, the causes' shares are those of the hazards.
            spent = self.failures.sum(axis=0) < 1e-100
            shares = _shares(jnp.where(spent, self.hazard, self.failures))
            value = jnp.cumsum(shares * _steps(self.overall), axis=-1)
        else:
            value = self.hazard
        return jnp.log(jnp.maximum(value, _TINY))


def over_lognormal(log_cumulative: Array, variance: Array) -> tuple[Array, Array]:
    """An `Overall` for a normal effect on the log hazard."""
    sd = jnp.sqrt(jnp.maximum(variance, 1e-30))
    # Where almost nobody has failed, log survival is lost in rounding but has a simple limit.
    early = log_cumulative + 1.5 * variance < -18
    safe = jnp.where(early, 0.0, log_cumulative)
    alive, frail = (log_integral(safe, sd, jnp.full((), d), _LOGNORMAL_NODES) for d in (0.0, 1.0))
    return (
        jnp.where(early, log_cumulative + variance / 2, jnp.log(-alive)),
        jnp.where(early, variance / 2, frail - alive),
    )


def over_law(log_cumulative: Array, law: FrailtyLaw, where: Array) -> tuple[Array, Array]:
    """An `Overall` for a frailty of any law, which leaves the rows outside `where` as they are."""
    rate = jnp.exp(jnp.clip(log_cumulative, -2 * _LARGEST, _LARGEST))
    value, slope = jax.jvp(law.log_laplace, (rate,), (jnp.ones_like(rate),))
    return jnp.where(where, jnp.log(-value), log_cumulative), jnp.where(where, jnp.log(-slope), 0.0)


def over_log_time(given: Given, variance: Float[Array, "rows 1"]) -> tuple[Array, Array]:
    """The log cumulative hazard and log hazard, averaged over a normal effect on log time."""
    sd, log_weights = jnp.sqrt(jnp.maximum(variance, 1e-30)), -(_LOG_TIME_GRID**2) / 2
    log_weights -= np.log(np.exp(log_weights).sum())

    def add(sums: Array, node: tuple) -> tuple[Array, None]:
        (value,), (log_hazard,) = given(sd * node[0])
        cumulative = jnp.exp(jnp.minimum(value, _LARGEST))
        log_failed = jnp.log(-jnp.expm1(-jnp.maximum(cumulative, 1e-20)))
        log_failed = jnp.where(value < -40, value, log_failed)
        terms = jnp.stack([log_failed, -cumulative, log_hazard - cumulative])
        return logsumexp(jnp.stack([sums, terms + node[1]]), axis=0), None

    nothing = jnp.full((3, *jax.eval_shape(given, 0.0)[0].shape[1:]), -1e300)
    failed, alive, density = jax.lax.scan(add, nothing, (_LOG_TIME_GRID, log_weights))[0]
    early = failed < -18
    return jnp.where(early, failed, jnp.log(jnp.where(early, 1.0, -alive))), density - alive


def shared_by_causes(given: Given, overall: Overall, exposed: Bool[Array, " times"]) -> Population:
    """With one frailty for all causes, which therefore leaves their shares of the hazard alone."""
    value, log_hazard = given(0.0)
    total, log_mean_frailty = overall(logsumexp(value, axis=0))
    total, cumulative = exposed * jnp.exp(total), exposed * jnp.exp(value)
    return Population(total, jnp.exp(log_hazard + log_mean_frailty), _failures(cumulative, total))


def over_causes(
    given: Given, loading: Float[Array, "rows causes effects"], exposed: Bool[Array, " times"]
) -> Population:
    """With normal effects `loading @ z` on the causes' log hazards, by a product rule."""
    causes = loading.shape[1]
    root = jnp.linalg.cholesky(loading @ loading.mT + 1e-12 * np.eye(causes))
    points, log_weights = (
        np.array(list(itertools.product(a, repeat=causes)))
        for a in gauss_hermite(_NODES_BY_CAUSES[causes])
    )
    value, log_hazard = given(0.0)
    cumulative, hazard = exposed * jnp.exp(value), jnp.exp(log_hazard)

    def add(sums: tuple, node: tuple) -> tuple[tuple, None]:
        log_alive, failed, mean_frailty, failures = sums
        frailty = jnp.exp(root @ node[0]).T[..., None]
        total = (frailty * cumulative).sum(axis=0)
        log_alive = logsumexp(jnp.stack([log_alive, node[1] - total]), axis=0)
        mean_frailty += jnp.exp(node[1] - total - log_alive) * (frailty - mean_frailty)
        failed -= jnp.exp(node[1]) * jnp.expm1(-total)
        failures += jnp.exp(node[1]) * _failures(frailty * cumulative, total)
        return (log_alive, failed, mean_frailty, failures), None

    zeros = jnp.zeros_like(cumulative)
    nothing = zeros[0] - 1e300, zeros[0], zeros, zeros
    log_alive, failed, mean_frailty, failures = jax.lax.scan(
        add, nothing, (points, log_weights.sum(axis=1))
    )[0]
    overall = jnp.where(failed < 0.5, -jnp.log1p(-jnp.minimum(failed, 0.5)), -log_alive)
    return Population(overall, hazard * mean_frailty, failures)


def _failures(cumulative: Array, overall: Array) -> Array:
    """Split each step's fall in survival among the causes, so that the total is exact."""
    step = _steps(overall)
    return _shares(_steps(cumulative)) * jnp.exp(step - overall) * -jnp.expm1(-step)


def _steps(values: Array) -> Array:
    return jnp.diff(values, prepend=0.0)


def _shares(values: Array) -> Array:
    total = values.sum(axis=0)
    return values / jnp.where(total > 1e-100, total, 1.0)
