"""The mixture of fates: each subject is cured, or bound to fail from one cause (Tan 2010).

    S(t) = p_cured + sum_j p_j S_j(t),   with density p_j h_j(t) S_j(t) for a failure from cause j
    p_j = exp(a_j) / sum over fates of exp(a),   with log odds a that are linear in the covariates
    L = prod over failures of p_j h_j(t) S_j(t)  *  prod over censored rows of S(t)

S_j and h_j, the latency, describe those bound to fail from cause j. With one cause this is the
model of Farewell (1982). `Mixture.loglik` is a row's term of log L; `objective` sums the terms,
with weights, delayed entry and any random effect.

Fates lie along the first axis of every array, the cured last, and rows along the rest.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxsurv.components.baseline import Baseline
from jaxsurv.components.gamma import Gamma
from jaxsurv.components.model import Model
from jaxsurv.core.design import CENSORED

NEVER = -1e300
"""The log of zero. Being finite, it spoils no derivative."""

CERTAIN = 300.0
"""A log cumulative hazard that nobody survives, and whose square does not overflow."""


class Fates(NamedTuple):
    """Log probabilities of where a subject stands at a time. The first three add up to one.

    Attributes:
        failed: Has failed from each cause.
        waiting: Has not failed, but will from each cause.
        density: Of a failure from each cause at that time.
    """

    cured: Float[Array, "1 *rows"]
    failed: Float[Array, "causes *rows"]
    waiting: Float[Array, "causes *rows"]
    density: Float[Array, "causes *rows"]

    @classmethod
    def of(
        cls,
        log_odds: Float[Array, "fates *#rows"],
        log_cumulative: Float[Array, "causes *rows"],
        log_hazard: Float[Array, "causes *rows"] | float,
    ) -> "Fates":
        """From the fates' log odds, and the log hazards of those bound to fail from each cause."""
        log_share = log_odds - logsumexp(log_odds, axis=0)
        waiting = log_share[:-1] - cumulative(log_cumulative)
        cured = jnp.broadcast_to(log_share[-1:], (1, *waiting.shape[1:]))
        failed = log_share[:-1] + log_failure(log_cumulative)
        return cls(cured, failed, waiting, waiting + log_hazard)

    @property
    def unfailed(self) -> Float[Array, "fates *rows"]:
        """The log probability of each fate together with survival."""
        return jnp.concatenate([self.waiting, self.cured])


def cumulative(log_cumulative: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    """A cumulative hazard from its log, kept finite."""
    return jnp.exp(jnp.minimum(log_cumulative, CERTAIN))


def log_failure(log_cumulative: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    """log(1 - exp(-H)), accurate however small H is."""
    usual = jnp.log(-jnp.expm1(-cumulative(jnp.maximum(log_cumulative, -37.0))))
    return jnp.where(log_cumulative <= -37, log_cumulative, usual)


def surviving(
    log_odds: Float[Array, "fates *#rows"], hazard_so_far: Float[Array, "causes *rows"]
) -> Float[Array, "fates *rows"]:
    """a_j + log S_j(t), given H_j(t): the log odds of each fate together with survival to t."""
    return log_odds - jnp.concatenate([hazard_so_far, jnp.zeros_like(hazard_so_far[:1])])


def with_outcome(
    survived: Float[Array, "fates *rows"],
    log_hazard: Float[Array, "causes *rows"],
    cause: Int[Array, "*rows"],
) -> Float[Array, "fates *rows"]:
    """The log odds of each fate together with a row's outcome, given `surviving` at its time.

    A censored row may have any fate. A failure adds its cause's log hazard, and rules out the rest.
    """
    fate = jnp.arange(1, len(survived) + 1).reshape(-1, *[1] * jnp.ndim(cause))
    failing = survived + jnp.concatenate([log_hazard, jnp.zeros_like(log_hazard[:1])])
    return jnp.where(cause == CENSORED, survived, jnp.where(cause == fate, failing, NEVER))


class Mixture(Model):
    """The model of one row, or of many along further axes, given the linear predictors.

    Attributes:
        log_odds: Of each fate, up to a constant.
        predictor: Added to each cause's log hazard, or to its log rate in a gamma law.
        log_shape: Added to each cause's log shape, if that has covariates.
        vectors: Each cause's parameters of `baseline`, which holds the constants.
    """

    log_odds: Float[Array, "fates *rows"]
    predictor: Float[Array, "causes *rows"]
    log_shape: Float[Array, "causes *rows"] | None
    vectors: Float[Array, "causes parameters"]
    baseline: Baseline

    def log_cumulative_hazard(self, time: Float[Array, "*rows"]) -> Float[Array, "*rows"]:  # type: ignore[override]
        fates = Fates.of(self.log_odds, *self.latencies(self._tabulate(time)))
        logit = logsumexp(fates.failed, axis=0) - logsumexp(fates.unfailed, axis=0)
        return jnp.log(jax.nn.softplus(logit))

    def loglik(  # type: ignore[override]
        self, time: Float[Array, "*rows"], event: Shaped[Array, "*rows"]
    ) -> Float[Array, "*rows"]:
        joint = self.joint(self._tabulate(time), event)
        return logsumexp(joint, axis=0) - logsumexp(self.log_odds, axis=0)

    def joint(
        self, table: Any, cause: Int[Array, "*rows"], exposed: Bool[Array, "*rows"] | bool = True
    ) -> Float[Array, "fates *rows"]:
        """The log odds of each fate together with the outcome, at tabulated times."""
        log_cumulative, log_hazard = self.latencies(table)
        so_far = jnp.where(exposed, cumulative(log_cumulative), 0.0)
        return with_outcome(surviving(self.log_odds, so_far), log_hazard, cause)

    def latencies(
        self, table: Any
    ) -> tuple[Float[Array, "causes *rows"], Float[Array, "causes *rows"]]:
        """Log cumulative hazard and log hazard of those bound to fail from each cause."""

        def of_cause(
            vector: Float[Array, " parameters"],
            predictor: Float[Array, "*rows"],
            log_shape: Float[Array, "*rows"] | None,
        ) -> tuple:
            law = self.baseline.with_vector(vector)
            if isinstance(law, Gamma):
                log_shape = law.log_shape + (0.0 if log_shape is None else log_shape)
                return replace(law.stretched(-predictor), log_shape=log_shape).log_hazards(table)
            value, hazard = (part + predictor for part in law.log_hazards(table))
            if log_shape is None:
                return value, hazard
            # A power of a Weibull cumulative hazard has a multiple of its shape and the same scale.
            raised = jnp.exp(log_shape) * value
            return raised, raised + log_shape + hazard - value

        return jax.vmap(of_cause)(self.vectors, self.predictor, self.log_shape)

    def _tabulate(self, time: Float[Array, "*rows"]) -> Any:
        table = self.baseline.tabulate(jnp.ravel(time))
        return jax.tree.map(lambda a: a.reshape(jnp.shape(time) + a.shape[1:]), table)
