"""The mixture cure model with Cox latencies, by nonparametric maximum likelihood.

This is the estimator of Sy and Taylor (2000) and Peng and Dear (2000), for any number of causes.
Each failure has a jump of its cause's baseline hazard, and nobody who is bound to fail from a cause
outlives its last failure. Newton's method moves the coefficients and the jumps together, and the
inverse of their joint information gives the standard errors. The rows see the jumps only through
running sums, so each step costs time linear in the rows.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Label
from jaxsurv.estimation.likelihood import Likelihood, LikelihoodEstimator
from jaxsurv.families.cure.likelihood import CERTAIN, Fates, cumulative, surviving, with_outcome
from jaxsurv.families.cure.parameters import CureCovariates, CureParameters, LinearConstraints
from jaxsurv.families.cure.solution import CureDetails, CureEstimator, as_estimate
from jaxsurv.families.cure.starts import Modes, starting_fates
from jaxsurv.families.cure.steps import Staircase, StepSolution, log_or_never, span_directions
from jaxsurv.likelihoods.partial import risk_sets
from jaxsurv.numerics.covariance import assess
from jaxsurv.numerics.derivatives import Expansion, by_row_block
from jaxsurv.numerics.newton import TOLERANCE, Optimum, ascent
from jaxsurv.numerics.riccati import Elimination
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.running import running_sum

_MOST_PASSES = 200
_LONGEST_MOVE = 2.0


class CoxSolution(StepSolution):
    """`last_failure` is the time after which each cause's latency survival is zero."""

    last_failure: Float[Array, " causes"]

    @property
    def noise_size(self) -> int:
        return self.steps.noise_size

    def jump_times(self) -> np.ndarray:
        return np.union1d(super().jump_times(), np.nextafter(self.last_failure, np.inf))

    def fates_given(
        self, point: Array, noise: Array, predictors: CureCovariates, time: Array
    ) -> Fates:
        value = self.steps.at(time).moved(point - self.parameters.vector(), noise)
        log_cumulative = log_or_never(value.T) + predictors.latency
        log_cumulative = jnp.where(time > self.last_failure[:, None], CERTAIN, log_cumulative)
        return Fates.of(predictors.incidence, log_cumulative, jnp.nan)


class _Profile(NamedTuple):
    """The likelihood near a point, with the jumps eliminated.

    Attributes:
        expansion: In the coefficients, with the jumps following to second order.
        distance: The squared distance of the jumps from their best values, in standard errors.
    """

    point: Float[Array, " parameters"]
    log_jumps: Float[Array, " rows"]
    expansion: Expansion
    elimination: Elimination
    distance: Float[Array, ""]


class _Joint(NamedTuple):
    """The log-likelihood of one sorted design.

    Attributes:
        passed: For each row's exit, and its entry if there is one, the rows up to that time.
    """

    design: Design
    sets: RiskSets
    like: CureParameters
    constraints: LinearConstraints
    standard: CureCovariates
    fails: Bool[Array, "causes rows"]
    passed: Int[Array, "ends rows"]

    def profile(self, point: Array, log_jumps: Array) -> _Profile:
        """Expand in the coefficients and the log jumps, and eliminate the jumps."""
        jumps, events = self.fails.T * jnp.exp(log_jumps)[:, None], self.events
        baseline = jnp.pad(_so_far(jumps).T, ((0, 0), (1, 0)))[:, self.passed]
        *totals, jump_score, curvatures = by_row_block(
            partial(self._derivatives, point),
            replace(self.design, key=None),
            (self.standard, self.outlived, baseline),
        )
        value, score, hessian = (part.sum(axis=0) for part in totals)

        def by_step(values: Float[Array, "blocks ... ends rows"]) -> Float[Array, "rows ..."]:
            by_end = jnp.moveaxis(values, (-2, -1), (0, 2))
            by_end = by_end.reshape(self.passed.size, *values.shape[1:-2])
            return -jax.ops.segment_sum(by_end, self.passed.ravel() - 1, len(jumps))

        mixed, curvature = (
            by_step(a.swapaxes(1, 2)) for a in jnp.split(curvatures, [point.size], axis=1)
        )
        expected = (jumps * _so_far(by_step(jump_score), reverse=True)).sum(axis=1)

        # The last of the other variables is the constant one, and carries the jumps' scores.
        elimination = Elimination.of(
            jumps,
            jnp.where(events > 0, jnp.maximum(events, expected), 1.0),
            jnp.pad((expected - events)[:, None], ((0, 0), (point.size, 0))),
            curvature,
            jnp.pad(mixed, ((0, 0), (0, 0), (0, 1))),
        )
        gain = elimination.gain()
        information = -hessian - gain[:-1, :-1]
        expansion = Expansion(value + events @ log_jumps, score + gain[:-1, -1], information)
        return _Profile(point, log_jumps, expansion, elimination, gain[-1, -1])

    def _derivatives(self, point: Array, design: Design, columns: tuple) -> tuple[Array, ...]:
        """Expand the log-likelihood of some rows, less the logs of the jumps.

        Returns:
            Its value, score and Hessian; its slopes in the rows' cumulative baseline hazards; and
            their own slopes along each parameter, and then along each cause's hazards.
        """
        standard, outlived, baseline = columns

        def total(point: Array, baseline: Float[Array, "causes ends rows"]) -> Array:
            parameters = self.like.with_vector(self.constraints(point))
            log_odds, predictor, _ = parameters.predictors(standard, design.offset)
            so_far = baseline * cumulative(predictor)[:, None]
            so_far = jnp.where(outlived, jnp.exp(CERTAIN), so_far)
            joint = with_outcome(surviving(log_odds, so_far[:, 0]), predictor, design.cause)
            entered = log_odds if design.entry is None else surviving(log_odds, so_far[:, 1])
            return (logsumexp(joint, axis=0) - logsumexp(entered, axis=0)) @ design.row_weight

        def gradient(moved: Array) -> tuple[tuple, Array]:
            # A row depends on no other's hazards, so one shift per cause gives every curvature.
            shifted = baseline + moved[point.size :, None, None]
            value, slopes = jax.value_and_grad(total, (0, 1))(moved[: point.size], shifted)
            return slopes, value

        extended = jnp.append(point, jnp.zeros(len(baseline)))
        (score, jump_score), tangent, value = jax.linearize(gradient, extended, has_aux=True)
        hessian, curvatures = jax.vmap(tangent)(jnp.eye(extended.size))
        return value, score, hessian[: point.size], jump_score, curvatures

    def with_ties_pooled(self, expansion: Expansion) -> Expansion:
        """Add the constant by which tied failures share one jump, the sum of their own."""
        weight = self.fails.T * self.design.row_weight[:, None]
        sharing = jnp.where(weight > 0, self.sets.tied(weight) / weight, 1.0)
        return expansion._replace(value=expansion.value + (weight * jnp.log(sharing)).sum())

    @property
    def last_failure(self) -> Float[Array, " causes"]:
        """The time of each cause's last failure."""
        return jnp.where(self.fails, self.design.time, -1.0).max(axis=1)

    @property
    def outlived(self) -> Bool[Array, "causes ends rows"]:
        """Whether each exit, and entry, is after each cause's last failure."""
        design = self.design
        ends = jnp.stack([design.time] if design.entry is None else [design.time, design.entry])
        return design.mask & (ends > self.last_failure[:, None, None])

    @property
    def events(self) -> Float[Array, " rows"]:
        """Each row's weighted number of failures."""
        return self.design.event * self.design.row_weight


def _so_far(values: Array, reverse: bool = False) -> Array:
    return running_sum(values, jnp.zeros(len(values), bool), reverse=reverse)


def _lengthened(step: Array) -> Array:
    """The move in a log jump that makes its expected events equal its events, were it alone.

    Newton's step is their difference over the larger of the two, so it is never more than one.
    """
    return -jnp.sign(step) * jnp.log(jnp.maximum(1 - jnp.abs(step), jnp.exp(-_LONGEST_MOVE)))


class CoxCureEstimator(CureEstimator, LikelihoodEstimator):
    """See `jaxsurv.cure` for the options."""

    def __call__(self, design: Design) -> Estimate:
        scalings = CureCovariates.of(design.x, design.extra).scalings(
            design.mask, self.intercept, True
        )
        joint = self._joint(design, scalings)
        like, constraints = joint.like, joint.constraints

        def climb(fates: Array) -> tuple[_Profile, Array]:
            return self._climb(joint, *self._start(joint, fates), constraints.free)

        guesses = starting_fates(
            design, jnp.concatenate(joint.standard[:2]), self.start_numbers, False
        )
        profiles, passes = jax.vmap(climb)(guesses)
        profiles = profiles._replace(expansion=joint.with_ties_pooled(profiles.expansion))
        modes = Modes.of(Optimum(profiles.point, profiles.expansion, passes), constraints.free)
        best, passes = modes.best((profiles, passes))
        assessment = constraints.completed(
            assess(Optimum(best.point, best.expansion, passes), constraints.free)
        )
        settled = best.elimination.concave & (best.distance < 1e-8)
        assessment = assessment._replace(converged=assessment.converged & settled)

        # `assess` takes one last Newton step, and the jumps follow it.
        elimination = best.elimination
        root = jnp.sqrt(elimination.pivot)[:, None]
        pushes = -root * span_directions(elimination.direction / root)
        pushed = elimination._replace(on_others=jnp.hstack([elimination.on_others, pushes]))
        responses, covariance = pushed.states()
        slope, loadings = jnp.split(responses, [best.point.size + 1], axis=2)
        last_step = jnp.append(
            jnp.where(constraints.free, assessment.point - best.point, 0.0), settled
        )
        value = _so_far(best.elimination.direction) + slope @ last_step
        steps = Staircase.of(design, value, slope[..., :-1], covariance, loadings)
        parameters = like.with_vector(assessment.point)
        solution = CoxSolution(
            parameters, assessment.covariance, scalings, "latency", steps, joint.last_failure
        )
        details = CureDetails(solution, modes, solution.tail(design))
        return as_estimate(
            design, details, assessment, constraints.free, best.expansion.value, passes
        )

    def likelihood(self, design: Design, estimate: Estimate) -> Likelihood:
        """The profile likelihood of the coefficients."""
        solution = estimate.details.solution
        joint = self._joint(design, solution.scalings)
        fates = jnp.exp(solution.fates(design, design.time).unfailed)
        fates = jnp.where(
            design.event, jnp.pad(joint.fails, ((0, 1), (0, 0))), fates / fates.sum(axis=0)
        )
        log_jumps = self._start(joint, fates)[1]

        def expansion(point: Array) -> Expansion:
            profile, _ = self._climb(joint, point, log_jumps, jnp.zeros(point.size, bool))
            return joint.with_ties_pooled(profile.expansion)

        return Likelihood(
            point=solution.parameters.vector(),
            report=solution.report,
            contributions=None,
            quicker=expansion,
            free=joint.constraints.free,
        )

    def labels(self, names: Names) -> tuple[Label, ...]:
        return self.restrictions.labels(names)

    def _joint(self, design: Design, scalings: CureCovariates) -> _Joint:
        sets, like = risk_sets(design), CureParameters.zeros(design)
        standard = CureCovariates.of(design.x, design.extra).standardised(scalings, design.mask)
        fails = design.mask & (design.cause == jnp.arange(1, design.n_causes + 1)[:, None])
        passed = sets.last[None] + 1
        if design.entry is not None:
            exits = jnp.where(design.mask, design.time, jnp.inf)
            passed = jnp.stack([passed[0], jnp.searchsorted(exits, design.entry, "right")])
        constraints = self.restrictions.constraints(like, self.intercept)
        return _Joint(design, sets, like, constraints, standard, fails, passed)

    def _start(self, joint: _Joint, fates: Array) -> tuple[Array, Array]:
        """No covariate effects, and the odds and jumps of an M-step for the guessed fates."""
        design = joint.design
        bound = jnp.where(joint.outlived[:, 0], 0.0, fates[:-1]) * design.row_weight
        totals = bound.sum(axis=1)
        cured = jnp.maximum(design.row_weight.sum() - totals.sum(), 0.5)
        incidence = joint.like.incidence.at[:, 0].set(self.intercept * jnp.log(totals / cured))
        risk = bound if design.offset is None else bound * jnp.exp(design.offset)
        at_risk = (joint.fails.T * joint.sets.sum(risk.T)).sum(axis=1)
        log_jumps = jnp.where(design.event, jnp.log(joint.events / at_risk), 0.0)
        return joint.like._replace(incidence=incidence).vector(), log_jumps

    def _climb(
        self, joint: _Joint, point: Array, log_jumps: Array, free: Array
    ) -> tuple[_Profile, Array]:
        """Newton's method, shortening any step that does not ascend."""
        profile = jax.jit(joint.profile)  # Traced once, for its shapes and for the loop.

        def iterate(state: tuple) -> tuple:
            best, step, jump_step, fraction, count, _ = state
            log_jumps = best.log_jumps + _lengthened(fraction * jump_step)
            trial = profile(best.point + fraction * step, log_jumps)
            old, new = best.expansion.value, trial.expansion.value + 0 * trial.distance
            accept = (new >= old - 1e-12 * (1 + jnp.abs(old))) | (count == 0)
            best = jax.tree.map(partial(jnp.where, accept), trial, best)
            step, distance = ascent(best.expansion, free)
            jump_step = best.elimination.steps(jnp.append(step, 1.0))
            stretch = jnp.abs(jnp.append(step, jump_step)).max() / _LONGEST_MOVE
            fraction = jnp.where(accept, 1 / jnp.maximum(stretch, 1.0), 0.4 * fraction)
            going = (distance + best.distance >= TOLERANCE) & (fraction * (1 + stretch) > 1e-10)
            return best, step, jump_step, fraction, count + 1, going

        def unfinished(state: tuple) -> Array:
            *_, count, going = state
            return going & (count < (self.max_iterations or _MOST_PASSES))

        blank = jax.tree.map(jnp.zeros_like, profile.eval_shape(point, log_jumps))
        first = blank._replace(point=point, log_jumps=log_jumps)
        state = (first, blank.point, blank.log_jumps, 1.0, jnp.int32(0), jnp.array(True))
        best, *_, count, _ = jax.lax.while_loop(unfinished, iterate, state)
        return best, count
