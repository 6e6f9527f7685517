"""What a cure model says about new subjects, on scales where its errors are nearly normal."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Float

from jaxsurv.core.design import Design
from jaxsurv.core.estimate import Estimate, Estimator
from jaxsurv.core.shapes import resized
from jaxsurv.families.cure.likelihood import NEVER, Fates
from jaxsurv.families.cure.parameters import CureCovariates
from jaxsurv.families.cure.solution import Solution
from jaxsurv.families.cure.steps import StepSolution
from jaxsurv.prediction.averaging import Rule
from jaxsurv.prediction.curves import Curves, at_origin
from jaxsurv.prediction.hazards import Linearised
from jaxsurv.prediction.linearised import LinearisedHazards
from jaxsurv.prediction.smooth import SmoothHazards, SubjectModel

_RULE = Rule.hermite(40)


class Kind(NamedTuple):
    """A quantity to predict.

    Attributes:
        link: Its log odds, or the log of a hazard, for each cause or for all together.
    """

    link: Callable[[Fates], Array]
    by_cause: bool = False
    is_hazard: bool = False
    timeless: bool = False


def _total(*states: Array) -> Array:
    return logsumexp(jnp.concatenate(states), axis=0, keepdims=True)


def _against_rest(by_cause: Array, *others: Array) -> Array:
    """Each cause's log odds against the other causes and the `others` together."""
    rest = jnp.where(jnp.eye(len(by_cause), dtype=bool)[..., None], NEVER, by_cause)
    return by_cause - jax.vmap(lambda causes: _total(causes, *others)[0])(rest)


def _bound(fates: Fates) -> Array:
    return jnp.logaddexp(fates.failed, fates.waiting)


def _failing(fates: Fates) -> Array:
    return _total(fates.failed) - _total(fates.unfailed)


KINDS = {
    "survival": Kind(lambda f: -_failing(f)),
    "incidence": Kind(lambda f: _against_rest(f.failed, f.unfailed), by_cause=True),
    "cumulative_hazard": Kind(_failing),
    "cure": Kind(lambda f: f.cured - _total(f.failed, f.waiting), timeless=True),
    "conditional_cure": Kind(lambda f: f.cured - _total(f.waiting)),
    "cause_probability": Kind(lambda f: _against_rest(_bound(f), f.cured), True, timeless=True),
    "cause_share": Kind(lambda f: _against_rest(_bound(f)), True, timeless=True),
    "latency_survival": Kind(lambda f: f.waiting - f.failed, by_cause=True),
    "latency_incidence": Kind(lambda f: f.failed - f.waiting, by_cause=True),
    "hazard": Kind(lambda f: f.density - _total(f.unfailed), by_cause=True, is_hazard=True),
    "total_hazard": Kind(lambda f: _total(f.density) - _total(f.unfailed), is_hazard=True),
    "latency_hazard": Kind(lambda f: f.density - f.waiting, by_cause=True, is_hazard=True),
}


# All of these run in one compiled program, which takes the number of one.
_LINKS = {name: kind.link for name, kind in KINDS.items()}
_LINKS["total"] = lambda f: jnp.log(jax.nn.softplus(_failing(f)))


class CureSubject(NamedTuple):
    """A row to predict for. Its cluster effect is in standard deviations.

    Attributes:
        effect: The known part of the effect.
        effect_error: Its posterior standard deviation.
        averaged: One where the effect is to be integrated out, and zero elsewhere.
    """

    covariates: CureCovariates
    offset: Float[ArrayLike, ""]
    effect: Float[ArrayLike, ""]
    effect_error: Float[ArrayLike, ""]
    averaged: Float[ArrayLike, ""]


class CureModel(SubjectModel):
    """After the solution's parameters comes its noise."""

    solution: Solution

    def parameters(self) -> tuple[Array, Array]:
        return self.solution.linearised(self.solution.report)[1:]

    def curve(self, name: Array, point: Array, subject: CureSubject, times: Array) -> Array:
        solution, row = self.solution, jax.tree.map(lambda a: a[None], subject.covariates)
        point, noise = jnp.split(point, [len(solution.covariance)])
        parameters = solution.parameters.with_vector(point)
        standard = row.standardised(solution.scalings, jnp.ones(1, bool))
        predictors = parameters.predictors(standard, subject.offset)

        def member(node: Array) -> Fates:
            effect = subject.effect + subject.effect_error * noise[0] + subject.averaged * node
            shifted = solution.shifted(predictors, parameters.sd * effect)
            return solution.fates_given(point, noise, shifted, times)

        if parameters.sd.size:
            fates = _RULE.log_mean(member)
        else:
            fates = solution.fates_given(point, noise, predictors, times)
        return jnp.stack(jnp.broadcast_arrays(*(link(fates) for link in _LINKS.values())))[name]

    def shared(self, subjects: Any) -> tuple["CureModel", Any, np.ndarray]:
        wide, at = self.solution.roomy()
        pairs = zip(subjects.covariates, wide.scalings, strict=True)
        covariates = CureCovariates._make(resized(x, None, s.scale.size) for x, s in pairs)
        noise = len(self.solution.covariance) + np.arange(wide.noise_size)
        return CureModel(wide), subjects._replace(covariates=covariates), np.append(at, noise)


@dataclass(frozen=True, kw_only=True)
class CureHazards(SmoothHazards):
    """Intervals for probabilities are symmetric in their log odds."""

    model: CureModel

    def curves(self, kind: str, times: Float[np.ndarray, " times"], level: float) -> Curves:
        if kind not in KINDS:
            return super().curves(kind, times, level)
        spec, inverse = KINDS[kind], np.exp if KINDS[kind].is_hazard else _probability
        inverse = partial(np.logaddexp, 0.0) if kind == "cumulative_hazard" else inverse
        times = np.array([self.last_time]) if spec.timeless else times

        def of_block(block: CureHazards) -> Curves:
            def curves(at: np.ndarray) -> Curves:
                return block.pointwise(kind, at[None]).curves(
                    inverse, level, self.causes * spec.by_cause
                )

            return at_origin(curves, times) if spec.is_hazard else curves(times)

        return self.by_blocks(of_block, times.size)

    def linearised(self, kind: str, times: Float[np.ndarray, " times"]) -> Linearised:
        if kind not in KINDS:
            return super().linearised(kind, times)
        at = np.array([self.last_time]) if KINDS[kind].timeless else times
        log_odds = self.pointwise(kind, at[None])
        chance = _probability(log_odds.value)
        return log_odds.mapped(chance, chance * (1 - chance))

    def pointwise(self, name: Any, times: Float[np.ndarray, "#rows times"]) -> Linearised:
        value, slopes, covariance = super().pointwise(np.array(list(_LINKS).index(name)), times)
        columns = None if name in KINDS and KINDS[name].by_cause else 1
        return Linearised(value[..., :columns], slopes[:, :, :columns], covariance)

    def log_hazard(self, times: Float[np.ndarray, "#rows times"]) -> Linearised:
        if isinstance(self.model.solution, StepSolution):
            return LinearisedHazards.log_hazard(self, times)
        return super().log_hazard(times)

    def jump_times(self) -> Float[np.ndarray, "1 steps"] | None:
        solution = self.model.solution
        return solution.jump_times()[None] if isinstance(solution, StepSolution) else None


def _probability(log_odds: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0.0, -log_odds))


def posterior_fates(_: Estimator, design: Design, estimate: Estimate) -> Float[Array, "rows fates"]:
    """Each row's probability of each fate given its outcome, at its cluster's mean effect."""
    details = estimate.details
    effect = None if details.effects is None else details.effects[0][design.groups[0].code]
    unfailed = details.solution.fates(design, design.time, effect).unfailed
    known = design.cause == jnp.arange(1, len(unfailed) + 1)[:, None]
    return jnp.where(design.event, known, jax.nn.softmax(unfailed, axis=0)).T
