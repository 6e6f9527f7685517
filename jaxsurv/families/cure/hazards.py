"""Predictions from a cure model, on a scale where they are nearly normal, with their variances."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Float

from jaxsurv.core.design import Design
from jaxsurv.families.cure.likelihood import NEVER, Fates
from jaxsurv.families.cure.parameters import Covariates
from jaxsurv.families.cure.solution import CureDetails, Solution
from jaxsurv.numerics.covariance import delta_variance
from jaxsurv.numerics.quadrature import gauss_hermite

_MARGINAL_NODES = 40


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


class Subjects(NamedTuple):
    """Rows to predict for. Their cluster effects are in standard deviations.

    Attributes:
        effect: The known part of the effect.
        effect_error: Its posterior standard deviation.
        averaged: One where the effect is to be integrated out, and zero elsewhere.
    """

    matrices: Covariates
    offset: Float[ArrayLike, " rows"]
    effect: Float[ArrayLike, " rows"]
    effect_error: Float[ArrayLike, " rows"]
    averaged: Float[ArrayLike, " rows"]


def links(solution: Solution, kind: Array, subjects: Subjects, times: Array) -> tuple[Array, Array]:
    """The link of one of `KINDS`, by its number, and its variance; both (rows, times, causes)."""
    has_effect = solution.parameters.sd.size > 0

    def of_subject(subject: Subjects) -> tuple[Array, Array]:
        matrices = jax.tree.map(lambda row: row[None], subject.matrices)
        standard = matrices.standardised(solution.scalings, jnp.ones(1, bool))

        def curve(point: Array, noise: Array) -> Array:
            parameters = solution.parameters.with_vector(point)
            predictors = parameters.predictors(standard, subject.offset)

            def at_node(node: ArrayLike) -> Fates:
                effect = subject.effect + subject.effect_error * noise[0] + subject.averaged * node
                shifted = solution.shifted(predictors, parameters.sd * effect)
                return solution.fates_given(point, noise, shifted, times)

            if has_effect:
                nodes, log_weights = gauss_hermite(_MARGINAL_NODES)
                by_node = jax.vmap(at_node, out_axes=-1)(nodes)
                fates = Fates(*(logsumexp(state + log_weights, axis=-1) for state in by_node))
            else:
                fates = solution.fates_given(point, noise, predictors, times)
            every = jnp.broadcast_arrays(*(own.link(fates) for own in KINDS.values()))
            return jnp.stack(every)[kind].T

        return delta_variance(*solution.linearised(curve))

    return jax.vmap(of_subject)(subjects)


def at_exit(details: CureDetails, design: Design) -> tuple[Array, Array]:
    """Each row's probability of each fate given its outcome, and its expected number of failures.

    A cluster effect is held at its posterior mean.
    """
    effect = None if details.effects is None else details.effects[0][design.groups[0].code]
    unfailed = details.solution.fates(design, design.time, effect).unfailed
    expected = -logsumexp(unfailed, axis=0)
    if design.entry is not None:
        entered = details.solution.fates(design, design.entry, effect).unfailed
        expected += jnp.where(design.entry > 0, logsumexp(entered, axis=0), 0.0)
    known = design.cause == jnp.arange(1, len(unfailed) + 1)[:, None]
    return jnp.where(design.event, known, jax.nn.softmax(unfailed, axis=0)).T, expected
