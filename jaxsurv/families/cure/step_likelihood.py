"""The likelihood of the mixture cure model with Cox latencies (Sy and Taylor 2000).

    S(t) = p_cured + sum_j p_j exp(-H_j(t) exp(x'beta_j))

Each H_j is a step function with a jump at each failure from cause j, and is infinite after the
last. A row that fails has the density p_j (its jump) exp(x'beta_j) S_j(t).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.core.design import Design
from jaxsurv.estimation.likelihood import less_penalty
from jaxsurv.families.cure.likelihood import CERTAIN, cumulative, surviving, with_outcome
from jaxsurv.families.cure.parameters import CureCovariates, CureParameters, LinearConstraints
from jaxsurv.families.cure.wide import WideCovariates
from jaxsurv.numerics.derivatives import Expansion, by_row_block
from jaxsurv.numerics.riccati import Elimination
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.running import running_sum


class Profile(NamedTuple):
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


class _Derivatives(NamedTuple):
    """Of the rows' log-likelihood, less the logs of the jumps.

    Attributes:
        expansion: In the point.
        slope: In the cumulative baseline hazards at each row's exit, and then at each entry.
        curvature: The slope's own derivative in each cause's hazard; `mixed` is that in the point.
    """

    expansion: Expansion
    slope: Float[Array, "ends*rows causes"]
    curvature: Float[Array, "ends*rows causes causes"]
    mixed: Float[Array, "ends*rows causes parameters"]


class JointLikelihood(NamedTuple):
    """The log-likelihood of one sorted design.

    Attributes:
        passed: For each row's exit, and its entry if there is one, the rows up to that time.
        penalty: Of the parameters. `profile` subtracts it.
    """

    design: Design
    sets: RiskSets
    like: CureParameters
    constraints: LinearConstraints
    standard: CureCovariates
    fails: Bool[Array, "causes rows"]
    passed: Int[Array, "ends rows"]
    penalty: Callable[[Array], Array] | None = None
    wide: WideCovariates | None = None

    def loglik(self, point: Array, log_jumps: Float[Array, " rows"]) -> Float[Array, ""]:
        """The definition, in the coefficients and a log jump for each row that fails."""
        baseline = self._baseline(self.fails.T * jnp.exp(log_jumps)[:, None])
        rows = self._rows_loglik(self.design, self.standard, self.outlived, point, baseline)
        return rows + self.events @ log_jumps + self.pooling

    def profiled(self, point: Array, log_jumps: Float[Array, " rows"]) -> Float[Array, ""]:
        """`loglik` at the best `log_jumps`, which are given, and follow the point implicitly."""
        moves = self.fails.any(axis=0)

        def equations(at: Array) -> Array:
            return jnp.where(moves, -jax.grad(self.loglik, 1)(point, at), at)

        def solve(times: Callable[[Array], Array], target: Array) -> Array:
            # The information in the log jumps is nearly diagonal, with their events for entries.
            diagonal = jnp.where(moves, self.events, 1.0)
            return cg(times, target, tol=1e-13, M=lambda vector: vector / diagonal)[0]

        linear_solve = partial(jax.lax.custom_linear_solve, solve=solve, symmetric=True)
        best = jax.lax.custom_root(equations, log_jumps, lambda _, root: root, linear_solve)
        return self.loglik(point, best)

    def _baseline(self, jumps: Float[Array, "rows causes"]) -> Float[Array, "causes ends rows"]:
        return jnp.pad(running_total(jumps).T, ((0, 0), (1, 0)))[:, self.passed]

    def _rows_loglik(
        self,
        design: Design,
        standard: CureCovariates,
        outlived: Bool[Array, "causes ends rows"],
        point: Array,
        baseline: Float[Array, "causes ends rows"],
    ) -> Float[Array, ""]:
        """Of some rows, less the logs of their jumps."""
        parameters = self.like.with_vector(self.constraints(point))
        predictors = parameters.predictors(standard, design.offset)
        return self._given_predictors(design, outlived, predictors, baseline)

    @staticmethod
    def _given_predictors(
        design: Design,
        outlived: Bool[Array, "causes ends rows"],
        predictors: CureCovariates,
        baseline: Float[Array, "causes ends rows"],
    ) -> Float[Array, ""]:
        log_odds, predictor, _ = predictors
        so_far = baseline * cumulative(predictor)[:, None]
        so_far = jnp.where(outlived, jnp.exp(CERTAIN), so_far)
        joint = with_outcome(surviving(log_odds, so_far[:, 0]), predictor, design.cause)
        entered = log_odds if design.entry is None else surviving(log_odds, so_far[:, 1])
        by_row = logsumexp(joint, axis=0) - logsumexp(entered, axis=0)
        # A failure of weight zero may lie beyond the last jump, where it is impossible.
        return (
            jnp.where(design.row_weight > 0, by_row, jnp.maximum(by_row, -CERTAIN))
            @ design.row_weight
        )

    def profile(self, point: Array, log_jumps: Array) -> Profile:
        """Expand in the coefficients and the log jumps, and eliminate the jumps."""
        jumps, events = self.fails.T * jnp.exp(log_jumps)[:, None], self.events
        differentiate = self._by_parameters if self.wide is None else self._by_predictors
        (value, score, information), *by_end = differentiate(point, self._baseline(jumps))
        slope, curvature, mixed = (
            -jax.ops.segment_sum(values, self.passed.ravel() - 1, len(jumps)) for values in by_end
        )
        expected = (jumps * running_total(slope, reverse=True)).sum(axis=1)

        # The last of the other variables is the constant one, and carries the jumps' scores.
        elimination = Elimination.of(
            jumps,
            jnp.where(events > 0, jnp.maximum(events, expected), 1.0),
            jnp.pad((expected - events)[:, None], ((0, 0), (point.size, 0))),
            curvature,
            jnp.pad(mixed, ((0, 0), (0, 0), (0, 1))),
        )
        gain = elimination.gain()
        information -= gain[:-1, :-1]
        plain = Expansion(value + events @ log_jumps, score + gain[:-1, -1], information)
        expansion = less_penalty(lambda _: plain, self.penalty, self.constraints.__call__)(point)
        return Profile(point, log_jumps, expansion, elimination, gain[-1, -1])

    def _by_parameters(
        self, point: Array, baseline: Float[Array, "causes ends rows"]
    ) -> _Derivatives:
        """By a pass of autodiff for each parameter."""
        *totals, slope, curvatures = by_row_block(
            partial(self._derivatives, point),
            replace(self.design, key=None),
            (self.standard, self.outlived, baseline),
        )
        value, score, hessian = (part.sum(axis=0) for part in totals)

        def by_end(values: Float[Array, "blocks ... ends rows"]) -> Float[Array, "ends*rows ..."]:
            moved = jnp.moveaxis(values, (-2, -1), (0, 2))
            return moved.reshape(self.passed.size, *values.shape[1:-2])

        mixed, curvature = (
            by_end(a.swapaxes(1, 2)) for a in jnp.split(curvatures, [point.size], axis=1)
        )
        return _Derivatives(Expansion(value, score, -hessian), by_end(slope), curvature, mixed)

    def _by_predictors(
        self, point: Array, baseline: Float[Array, "causes ends rows"]
    ) -> _Derivatives:
        """By a pass for each linear predictor, which suits a wide design."""
        assert self.wide is not None
        causes, ends, rows = baseline.shape

        def total(_: Array, predictors: CureCovariates, hazards: Array) -> Float[Array, ""]:
            hazards = hazards.reshape(baseline.shape)
            return self._given_predictors(self.design, self.outlived, predictors, hazards)

        def by_end(values: Array) -> Float[Array, "ends*rows causes ..."]:
            return values.reshape(causes, ends * rows, *values.shape[2:]).swapaxes(0, 1)

        parameters = self.like.with_vector(self.constraints(point))
        found = self.wide.expand(total, parameters, baseline.reshape(-1, rows))
        curvature = found.curvature.reshape(-1, causes, ends, rows).sum(axis=2).swapaxes(1, 2)
        # With Cox latencies the constraints only hold parameters, and never tie them together.
        by_row = found.score, curvature, found.mixed * self.constraints.free
        return _Derivatives(self.constraints.restricted(found.expansion), *map(by_end, by_row))

    def _derivatives(self, point: Array, design: Design, columns: tuple) -> tuple[Array, ...]:
        """Expand the log-likelihood of some rows, less the logs of the jumps.

        Returns:
            Its value, score and Hessian; its slopes in the rows' cumulative baseline hazards; and
            their own slopes along each parameter, and then along each cause's hazards.
        """
        standard, outlived, baseline = columns

        total = partial(self._rows_loglik, design, standard, outlived)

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
        """With `pooling` added to its value."""
        return expansion._replace(value=expansion.value + self.pooling)

    @property
    def pooling(self) -> Float[Array, ""]:
        """The constant by which tied failures share one jump, the sum of their own."""
        weight = self.fails.T * self.design.row_weight[:, None]
        own, tied = (jnp.where(weight > 0, a, 1.0) for a in (weight, self.sets.tied(weight)))
        return (weight * jnp.log(tied / own)).sum()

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


def running_total(values: Array, reverse: bool = False) -> Array:
    return running_sum(values, jnp.zeros(len(values), bool), reverse=reverse)
