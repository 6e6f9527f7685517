"""Cox models for unknown causes that differ only in their weights (Tang 2012, Chapters 9, 10)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Label
from jaxsurv.estimators.cause_hazards import (
    CauseEstimator,
    CauseHazards,
    MissingDetails,
    conclude,
    split,
)
from jaxsurv.estimators.increments import Increments
from jaxsurv.estimators.partial_solve import Solved, solve
from jaxsurv.estimators.working_models import Working, known_causes, unknown
from jaxsurv.likelihoods.partial import Evaluation, Partial, risk_sets
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.sandwich import bread, jacobian, spread
from jaxsurv.numerics.scaling import Scaling
from jaxsurv.numerics.surface import Surface


class Weights(NamedTuple):
    """Each row's weight as an event of each cause, and in the risk sets."""

    event: Float[Array, "rows causes"]
    risk: Float[Array, " rows"]


class CoxRows(NamedTuple):
    """The data of one Cox model for each cause. Its results are stacked by cause."""

    sets: RiskSets
    x: Float[Array, "rows terms"]
    scaling: Scaling
    free: Array
    ties: str = "breslow"

    @classmethod
    def of(cls, design: Design, free: Array, ties: str = "breslow") -> "CoxRows":
        """With standardised covariates, of which `free` says which enter each cause's model."""
        scaling = Scaling.of(design.x, design.mask)
        x = scaling.apply(design.x, design.mask)
        return cls(risk_sets(design), x, scaling, jnp.asarray(free), ties)

    def solve(self, weights: Weights) -> Solved:
        """Maximise each cause's partial likelihood."""

        def one(cause: tuple[Array, Array]) -> Solved:
            likelihood = Partial.of(self.sets, cause[0], weights.risk, self.ties)
            return solve(likelihood, self.x, free=cause[1])

        return jax.lax.map(one, (weights.event.T, self.free))

    def at(self, beta: Array, weights: Weights) -> Evaluation:
        """The partial likelihoods at these coefficients."""

        def one(beta: Array, event: Array) -> Evaluation:
            return Partial.of(self.sets, event, weights.risk, self.ties).at(self.x @ beta)

        at = jax.vmap(one)(beta, weights.event.T)
        return at._replace(shift=at.shift[:, None])

    def each(self, method: Callable[[Evaluation, Array], Array], at: Evaluation) -> Array:
        """Call a method of `Evaluation` with the covariates, for each cause."""

        def one(own: Evaluation) -> Array:
            return method(own._replace(partial=own.partial._replace(sets=self.sets)), self.x)

        return jax.vmap(one)(at)


class Stack(NamedTuple):
    """The Cox scores stacked on those of the working models, linearised at their root.

    Attributes:
        inverse: Of minus the Jacobian.
        scores: Each row's term of every equation.
    """

    point: Float[Array, " parameters"]
    free: Array
    at: Evaluation
    inverse: Float[Array, "parameters parameters"]
    scores: Float[Array, "rows parameters"]
    steps: Increments

    @classmethod
    def of(
        cls,
        design: Design,
        rows: CoxRows,
        beta: Array,
        working: Working,
        weigh: Callable[[Array], Weights],
        variance: str,
    ) -> "Stack":
        """`weigh` takes the working models' coefficients."""

        def evaluate(point: Array) -> Evaluation:
            beta, rest = split(point, *rows.free.shape)
            return rows.at(
                beta, weigh(jax.lax.stop_gradient(rest) if variance == "known" else rest)
            )

        point, fits = jnp.append(beta, working.point), working.fits.values()
        free = jnp.concatenate([rows.free.ravel(), *(fit.free for fit in fits)])
        at, size = evaluate(point), len(rows.x)
        slope = jacobian(lambda p: (evaluate(p).score @ rows.x).ravel(), point, size)
        information = block_diag(jnp.zeros((beta.size,) * 2), *(fit.information for fit in fits))
        inverse = bread(information.at[: beta.size].set(-slope), free)

        if variance == "model":  # Under the Cox model, the failures alone give the variance.
            own = at.partial.event_weight[..., None] * rows.each(Evaluation.schoenfeld, at)
        else:
            own = rows.each(Evaluation.score_residuals, at)
        scores = jnp.hstack([*own, *working.scores(design)])
        slopes = jacobian(lambda p: evaluate(p).hazard.T.ravel(), point, size)
        steps = Increments.of(design, at.hazard.T, slopes.reshape(size, len(beta), point.size))
        return cls(point, free, at, inverse, scores, steps)

    @property
    def influence(self) -> Float[Array, "rows parameters"]:
        """Each row's effect on the root."""
        return self.scores @ self.inverse.T


class WeightedEstimator(CauseEstimator):
    """See `jaxsurv.missing_cause` for the options.

    Attributes:
        method: "dr", "wcc", "cc" or "recode".
        recode: The cause, from one, that "recode" gives to every unknown.
    """

    method: str = "dr"
    variance: str = "robust"
    recode: int = 1
    ties: str = "breslow"

    def __call__(self, design: Design) -> Estimate:
        working, rows = Working.of(design), CoxRows.of(design, self.free(design), self.ties)
        weigh = partial(self.weights, design, working)
        solved = rows.solve(weigh(working.point))
        stack = Stack.of(design, rows, solved.verdict.point, working, weigh, self.variance)
        covariance, steps = spread(stack.influence, design.cluster), stack.steps
        chances, loglik = None, solved.loglik.sum()

        if self.method in ("dr", "wcc"):
            steps, loglik = steps.with_cross(rows.sets, stack.at, stack.influence), jnp.nan
            chance = working.chance_known(design, working.point)
            among = jnp.stack([~unknown(design), unknown(design)])
            chances = jnp.where(among, chance, 1.0).min(axis=1)
        else:
            steps = steps._replace(noise=_independent_noise(stack.at))
            if self.variance == "model":
                covariance = block_diag(*solved.verdict.covariance)
        if self.method == "wcc":
            steps = steps.with_unpredictable_weights(rows.sets, stack.at)

        hazards = CauseHazards(stack.point, covariance, rows.scaling, steps)
        estimate = conclude(
            design,
            MissingDetails(hazards, chances),
            partial(report, rows, working),
            stack.free,
            solved.verdict,
            solved.iterations,
            loglik,
            [fit.verdict for fit in working.fits.values()],
        )
        if self.variance != "tang":
            return estimate
        inverse = solved.verdict.covariance
        return with_coefficient_covariance(
            estimate, block_diag(*(inverse @ _tang_meat(rows, stack.at) @ inverse))
        )

    def weights(self, design: Design, working: Working, point: Array) -> Weights:
        """The method's weights, given the coefficients of its working models."""
        known, hidden, case = known_causes(design) * 1.0, unknown(design), design.row_weight
        if self.method == "cc":
            event, risk = known, case * ~hidden
        elif self.method == "recode":
            event, risk = known.at[:, self.recode - 1].add(hidden * 1.0), case
        else:
            inverse = working.inverse_probability(design, point)
            event, risk = inverse[:, None] * known, case * inverse
            if self.method == "dr":
                event += (1 - inverse[:, None]) * working.cause_probabilities(design, point)
                risk = case
        return Weights(case[:, None] * event, risk)

    def labels(self, names: Names) -> tuple[Label, ...]:
        return super().labels(names) + Working.labels(names)

    def surface(self, design: Design, estimate: Estimate) -> Surface:
        """The sum of the partial likelihoods, for a method that has no working model."""
        rows, working = CoxRows.of(design, self.free(design), self.ties), Working({})
        weights = self.weights(design, working, working.point)

        def expand(point: Array) -> Expansion:
            at = rows.at(point.reshape(rows.free.shape), weights)
            value, score, information = rows.each(Evaluation.expansion, at)
            return Expansion(value.sum(), score.ravel(), block_diag(*information))

        point = estimate.details.hazards.point
        return Surface(expand, point, partial(report, rows, working), rows.free.ravel())


def report(rows: CoxRows, working: Working, point: Array) -> Array:
    """A stacked point on the user's scale."""
    beta, rest = split(point, *rows.free.shape)
    return jnp.append(beta / rows.scaling.scale, working.report(rest))


def with_coefficient_covariance(estimate: Estimate, block: Array) -> Estimate:
    """Report `block` as the covariance of the standardised coefficients, apart from the rest."""
    scale = estimate.details.hazards.scaling.scale
    scale = jnp.resize(scale, len(block)) if scale.size else scale
    rest = estimate.covariance[len(block) :, len(block) :]
    return replace(estimate, covariance=block_diag(block / jnp.outer(scale, scale), rest))


def _independent_noise(at: Evaluation) -> Array:
    variance = at.hazard * jnp.exp(-at.shift) / at.total
    return jax.vmap(jnp.diag)(variance.T)


def _tang_meat(rows: CoxRows, at: Evaluation) -> Float[Array, "causes terms terms"]:
    """The variance of the score if the weights were predictable (Tang 2012, Theorem 9.6)."""

    def meat(own: Evaluation, x: Array) -> Array:
        squared, means = own.risk * own.partial.risk_weight, own.means(x)
        steps, sets = own.steps[:, None], rows.sets
        mixed = means.T @ (steps * sets.sum(squared[:, None] * x))
        second = x.T @ (squared[:, None] * sets.exposure(steps) * x)
        return second - mixed - mixed.T + means.T @ (steps * sets.sum(squared)[:, None] * means)

    return rows.each(meat, at)
