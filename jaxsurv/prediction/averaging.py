"""A population's hazards, from those of its members with given random effects.

A population's probabilities are the means of its members'. Its hazard is their mean among the
survivors, who are ever less frail.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float

from jaxsurv.components.frailty_law import FrailtyLaw
from jaxsurv.numerics.poisson_normal import log_integral
from jaxsurv.numerics.quadrature import gauss_hermite

LogHazards = tuple[Float[Array, "causes times"], Float[Array, "causes times"]]
"""A member's log cumulative hazards and log hazards."""

Exposed = Bool[Array, " times"]
"""False where no hazard has accumulated, as at time zero. `LogHazards` are arbitrary there."""

_LOGNORMAL_NODES, _SOBOL_POINTS = 60, 2**11
_LARGEST, _TINY = 300.0, 1e-300


class Rule(NamedTuple):
    """Quadrature for independent standard normal effects."""

    points: Float[np.ndarray, "nodes effects"]
    log_weights: Float[np.ndarray, " nodes"]

    @classmethod
    def hermite(cls, nodes: int, effects: int = 1) -> "Rule":
        """Gauss-Hermite's, with so many nodes for each effect."""
        return cls._product(*gauss_hermite(nodes), effects)

    @classmethod
    def for_causes(cls, causes: int) -> "Rule":
        """Gauss-Hermite's for an effect on each of two to four causes."""
        return cls.hermite({2: 20, 3: 12, 4: 8}[causes], causes)

    @classmethod
    def trapezoid(cls, nodes: int, reach: float, effects: int = 1) -> "Rule":
        """Evenly spaced points, for effects in which survival can fall like a step."""
        points = np.linspace(-reach, reach, nodes)
        log_density = -(points**2) / 2
        return cls._product(points, log_density - np.log(np.exp(log_density).sum()), effects)

    @classmethod
    def sobol(cls, effects: int) -> "Rule":
        """Sobol's sequence, for more effects than a product rule can afford."""
        from scipy.special import ndtri
        from scipy.stats import qmc

        uniform = qmc.Sobol(effects, scramble=False).random(_SOBOL_POINTS) + 0.5 / _SOBOL_POINTS
        return cls(ndtri(uniform), np.full(_SOBOL_POINTS, -np.log(_SOBOL_POINTS)))

    @classmethod
    def _product(cls, points: np.ndarray, log_weights: np.ndarray, effects: int) -> "Rule":
        points, log_weights = (
            np.array(list(itertools.product(a, repeat=effects))) for a in (points, log_weights)
        )
        return cls(points, log_weights.sum(axis=1))

    def log_mean(self, logs: Callable[[Float[Array, " effects"]], Any]) -> Any:
        """The log of the mean of exp(logs(z)), for a pytree of arrays, in bounded memory."""

        def add(total: Any, node: Any) -> tuple[Any, None]:
            def summed(so_far: Array, term: Array) -> Array:
                return logsumexp(jnp.stack([so_far, term + node[1]]), axis=0)

            return jax.tree.map(summed, total, logs(node[0])), None

        shapes = jax.eval_shape(logs, self.points[0])
        return jax.lax.scan(add, jax.tree.map(lambda a: jnp.full(a.shape, -1e300), shapes), self)[0]


class Population(NamedTuple):
    """The hazards of those who share a subject's covariates.

    Attributes:
        log_cumulative: Of failure from any cause.
        failures: The chance of failing from each cause since the time before. It needs ascending
            times that are closely spaced.
    """

    log_cumulative: Float[Array, " times"]
    log_hazard: Float[Array, "causes times"]
    failures: Float[Array, "causes times"]

    def linked(self, name: str) -> Float[Array, "causes times"]:
        """The log of "total", "hazard" or "cumulative_hazard", or log(-log(1 - "incidence"))."""
        if name == "total":
            return self.log_cumulative[None]
        if name == "hazard":
            return self.log_hazard
        if name == "incidence":
            value = -jnp.log1p(-jnp.minimum(jnp.cumsum(self.failures, axis=-1), 1 - 1e-16))
        else:
            # Once nobody is left to fail, the causes' shares are those of the hazards.
            spent = self.failures.sum(axis=0) < 1e-100
            shares = _shares(jnp.where(spent, jnp.exp(self.log_hazard), self.failures))
            value = jnp.cumsum(shares * _steps(jnp.exp(self.log_cumulative)), axis=-1)
        return jnp.where(value > 1e-290, jnp.log(jnp.maximum(value, _TINY)), -jnp.inf)


def square_roots(covariance: Float[np.ndarray, "rows size size"]) -> np.ndarray:
    """A factor L of each matrix L L', which may be singular, with its largest column first."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(covariance))
    return (axes * np.sqrt(np.maximum(sizes, 0.0))[:, None])[..., ::-1]


def alike(member: LogHazards, exposed: Exposed) -> Population:
    """With no effect to average over."""
    return _multiplied(member, exposed, lambda value: (value, 0.0))


def over_law(member: LogHazards, exposed: Exposed, law: FrailtyLaw, where: Array) -> Population:
    """With a frailty that multiplies the hazards, if `where`, by its Laplace transform."""

    def averaged(value: Array) -> tuple[Array, Array]:
        rate = jnp.exp(jnp.clip(value, -2 * _LARGEST, _LARGEST))
        alive, slope = jax.jvp(law.log_laplace, (rate,), (jnp.ones_like(rate),))
        return jnp.where(where, jnp.log(-alive), value), jnp.where(where, jnp.log(-slope), 0.0)

    return _multiplied(member, exposed, averaged)


def over_lognormal(member: LogHazards, exposed: Exposed, variance: Array) -> Population:
    """With one normal effect on all the log hazards, by adaptive quadrature."""

    def averaged(value: Array) -> tuple[Array, Array]:
        sd = jnp.full(value.shape, jnp.sqrt(jnp.maximum(variance, 1e-30)))
        # Where almost nobody has failed, log survival is lost in rounding but has a simple limit.
        early = value + 1.5 * variance < -18
        alive, frail = (_log_integral(count, jnp.where(early, 0.0, value), sd) for count in (0, 1))
        return (
            jnp.where(early, value + variance / 2, jnp.log(-alive)),
            jnp.where(early, variance / 2, frail - alive),
        )

    return _multiplied(member, exposed, averaged)


def over_normal(
    member: Callable[[Array], LogHazards],
    exposed: Exposed,
    covariance: Float[Array, "effects effects"],
    rule: Rule,
) -> Population:
    """With normal effects that act on a member's hazards in any way."""
    factor = jnp.linalg.cholesky(covariance + jnp.diag(1e-12 * jnp.diag(covariance) + 1e-30))

    def logs(standard: Array) -> tuple[Array, ...]:
        value, log_hazard, failures = alike(member(factor @ standard), exposed)
        value = jnp.clip(value, -2 * _LARGEST, _LARGEST)
        cumulative = jnp.exp(value)
        failed = jnp.where(value < -40, value, jnp.log(-jnp.expm1(-jnp.maximum(cumulative, 1e-20))))
        # Without a cap, rounding in a vast cumulative hazard would swamp the log hazard.
        weight = -jnp.minimum(cumulative, 1e6)
        log_failures = jnp.log(jnp.maximum(failures, _TINY))
        return failed, -cumulative, weight, weight + log_hazard, log_failures

    failed, alive, weight, density, log_failures = rule.log_mean(logs)
    # Where few have failed, log survival is lost in rounding but their share is not.
    early = failed < -1
    cumulative = jnp.where(early, -jnp.log1p(-jnp.exp(jnp.minimum(failed, -1))), -alive)
    value = jnp.where(exposed, jnp.log(cumulative), -jnp.inf)
    return Population(value, density - weight, jnp.exp(log_failures))


def _multiplied(member: LogHazards, exposed: Exposed, averaged: Callable) -> Population:
    """A frailty that all causes share leaves their shares of the hazard alone.

    Args:
        averaged: From a log cumulative hazard to the population's, and to the log mean frailty of
            its survivors.
    """
    value, log_hazard = member
    overall, log_mean_frailty = averaged(value[0] if len(value) == 1 else logsumexp(value, axis=0))
    total, by_cause = (exposed * jnp.exp(jnp.minimum(a, _LARGEST)) for a in (overall, value))
    # Each step's fall in survival is split among the causes, so that their total is exact.
    step = _steps(total)
    failures = _shares(_steps(by_cause)) * jnp.exp(step - total) * -jnp.expm1(-step)
    return Population(
        jnp.where(exposed, overall, -jnp.inf), log_hazard + log_mean_frailty, failures
    )


def _log_integral(count: int, log_rate: Array, sd: Array) -> Array:
    """To first order only, so that the nodes are visited for two derivatives, not for each."""

    def integral(log_rate: Array, sd: Array) -> Array:
        return log_integral(log_rate, sd, jnp.full((), 1.0 * count), _LOGNORMAL_NODES)

    fixed = jax.lax.stop_gradient((log_rate, sd))
    value, backward = jax.vjp(integral, *fixed)
    in_rate, in_sd = backward(jnp.ones_like(value))
    return value + in_rate * (log_rate - fixed[0]) + in_sd * (sd - fixed[1])


def _steps(values: Array) -> Array:
    return jnp.diff(values, prepend=0.0)


def _shares(values: Array) -> Array:
    total = values.sum(axis=0)
    return values / jnp.where(total > 1e-100, total, 1.0)
