"""Estimators that take a penalty, and the search for strengths that the data choose."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.core.design import Design
from jaxsurv.core.estimate import Estimate, Shrinkage, Status
from jaxsurv.estimation.equations import Equations
from jaxsurv.estimation.likelihood import Likelihood, LikelihoodEstimator, Point
from jaxsurv.estimation.penalty import Penalty, Values
from jaxsurv.numerics.covariance import Assessment, delta_method

_MOST_ROUNDS, _DF_TOLERANCE = 50, 1e-5


class Penalisable(LikelihoodEstimator):
    """An estimator with the option `penalty`. The method that fits is marked `@with_strengths`.

    It maximises its likelihood less `penalty_on` the design, and records the `shrinkage`.
    """

    penalty: Penalty | None = eqx.field(default=None, kw_only=True)

    def penalty_on(self, design: Design) -> Callable[[Values], Float[Array, ""]] | None:
        """The penalty as a function of the reported values, if there is one."""
        return None if self.penalty is None else self.penalty.on(design)

    def shrinkage(
        self, design: Design, report: Callable[[Point], Values], assessment: Assessment
    ) -> Shrinkage | None:
        """What the penalty did, from the assessment of the penalised maximum."""
        if self.penalty is None:
            return None
        found = delta_method(report, assessment.point, assessment.covariance)
        return self.penalty.shrinkage(design, *found)

    def at_strengths(self, strengths: Float[Array, " smooths"]) -> Self:
        """With these strengths for the formula's penalised terms."""
        assert self.penalty is not None
        return replace(self, penalty=replace(self.penalty, strengths=strengths))

    def estimating_equations(self, design: Design, estimate: Estimate) -> Equations:
        likelihood: Likelihood = self.definition(design, estimate)
        if estimate.shrinkage is None:
            return likelihood.equations()
        penalty = self.at_strengths(estimate.shrinkage.strengths).penalty_on(design)
        return replace(likelihood, penalty=penalty).equations()


P = TypeVar("P", bound=Penalisable)


def with_strengths(fit: Callable[..., Estimate]) -> Callable[..., Estimate]:
    """Run a fit at the strengths that its terms ask for, and leave the penalty out of `loglik`."""

    @functools.wraps(fit)
    def call(self: Penalisable, design: Design, *more: Any) -> Estimate:
        if self.penalty is None:
            return fit(self, design, *more)
        settled = jnp.array(True)
        if self.penalty.is_tuned:
            self, settled = _tuned(self, design, lambda trial: fit(trial, design, *more))
        estimate = fit(self, design, *more)
        assert estimate.shrinkage is not None
        is_cut_short = ~settled & (estimate.status <= Status.BOUNDARY)
        return replace(
            estimate,
            loglik=estimate.loglik + estimate.shrinkage.penalty,
            status=jnp.where(is_cut_short, Status.ITERATION_LIMIT.value, estimate.status),
        )

    return call


def _tuned(estimator: P, design: Design, fit: Callable[[P], Estimate]) -> tuple[P, Array]:
    """Alternate fits and better strengths until the degrees of freedom settle."""

    def improve(state: tuple) -> tuple:
        strengths, _, count = state
        trial = estimator.at_strengths(strengths)
        estimate = fit(trial)
        assert trial.penalty is not None
        assert estimate.shrinkage is not None
        strengths, df = trial.penalty.improved(design, estimate.values, estimate.shrinkage)
        return strengths, jnp.abs(df - estimate.shrinkage.df).max(), count + 1

    def unfinished(state: tuple) -> Array:
        return (state[1] > _DF_TOLERANCE) & (state[2] < _MOST_ROUNDS)

    assert estimator.penalty is not None
    first = jnp.asarray(estimator.penalty.strengths), jnp.array(jnp.inf), jnp.int32(0)
    strengths, change, _ = jax.lax.while_loop(unfinished, improve, first)
    return estimator.at_strengths(strengths), change <= _DF_TOLERANCE
