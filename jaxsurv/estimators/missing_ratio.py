"""Estimators for unknown causes that model the ratio of the baselines (Nicolaie 2014)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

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
from jaxsurv.estimators.multinomial import independent_columns
from jaxsurv.estimators.stacked_cox import CoxRows
from jaxsurv.estimators.working_models import contrast_labels, known_causes
from jaxsurv.likelihoods.baseline_ratio import Rates
from jaxsurv.numerics.covariance import assess, delta_method
from jaxsurv.numerics.derivatives import Expansion, expand
from jaxsurv.numerics.newton import TOLERANCE, Optimum, ascent, newton
from jaxsurv.numerics.sandwich import bread, jacobian, spread
from jaxsurv.numerics.scaling import Scaling
from jaxsurv.numerics.surface import Surface

BASELINE_RATIO = "baseline_ratio"

_MOST_EM_STEPS = 2000


class RatioRows(NamedTuple):
    """The data. A point holds each cause's coefficients, then its log ratio to the first cause.

    Attributes:
        basis: Of the log ratios: an intercept, then columns standardised by `basis_scaling`.
        possible: Each row's known cause, or else all of them.
    """

    cox: CoxRows
    basis: Float[Array, "rows columns"]
    basis_scaling: Scaling
    possible: Bool[Array, "rows causes"]
    event: Bool[Array, " rows"]
    weight: Float[Array, " rows"]

    @classmethod
    def of(cls, design: Design, free: Array) -> "RatioRows":
        """`free` says which covariates enter each cause's model."""
        known, event, basis = known_causes(design), design.event, design.extra[BASELINE_RATIO]
        scaling = Scaling.of(basis, event)
        basis = jnp.column_stack([event, scaling.apply(basis, event)])
        possible = known | ~known.any(axis=1, keepdims=True)
        return cls(CoxRows.of(design, free), basis, scaling, possible, event, design.row_weight)

    @property
    def free(self) -> Bool[Array, " parameters"]:
        """Which parameters are estimated: all but the excluded and the aliased."""
        ratios = jnp.tile(independent_columns(self.basis), len(self.cox.free) - 1)
        return jnp.append(self.cox.free, ratios)

    def start(self) -> Float[Array, " parameters"]:
        """No effects, and the constant ratios of the known causes."""
        known = self.possible & ~self.possible.all(axis=1, keepdims=True)
        count = jnp.maximum(self.weight @ known, 0.5)
        ratios = jnp.zeros((count.size - 1, self.basis.shape[1]))
        return jnp.append(0.0 * self.cox.free, ratios.at[:, 0].set(jnp.log(count[1:] / count[0])))

    def rates(self, point: Array, weight: Array) -> Rates:
        """With `weight` in the risk sets."""
        beta, _ = self._unpack(point)
        return Rates.of(self.cox.x @ beta.T, self._log_ratio(point), self.cox.sets, weight)

    def terms(self, loglik: Callable, point: Array, weight: Array) -> Float[Array, " rows"]:
        """Each failure's term of one of the log-likelihoods of `Rates`."""
        return weight * jnp.where(self.event, loglik(self.rates(point, weight), self.possible), 0.0)

    def total(self, loglik: Callable, point: Array) -> Float[Array, ""]:
        """The sum of `terms`."""
        return self.terms(loglik, point, self.weight).sum()

    def expand(self, loglik: Callable, point: Array) -> Expansion:
        """`total` with its derivatives."""
        return expand(partial(self.total, loglik), point, self.possible.size)

    def expected(self, point: Array) -> Callable:
        """The log-likelihood that an M step maximises, after an E step at `point`."""
        shares = self.rates(point, self.weight).shares(self.possible)
        return lambda rates, _: rates.expected_loglik(shares)

    def scores(self, loglik: Callable, point: Array, robust: bool) -> Array:
        """Each failure's term of the score, or with `robust`, all that each row adds to it."""

        def parts(point: Array) -> Array:
            if not robust:
                return self.terms(loglik, point, self.weight)
            return self.weight * jax.grad(lambda w: self.terms(loglik, point, w).sum())(self.weight)

        return jacobian(parts, point, self.possible.size)

    def hazard(self, point: Array) -> Float[Array, "rows causes"]:
        """Each row's part of the jumps at the mean covariates; every failure feeds every cause."""
        total = self.rates(point, self.weight).at_risk.sum(axis=1)
        return jnp.exp(self._log_ratio(point)) * (self.weight * self.event / total)[:, None]

    def report(self, point: Array) -> Float[Array, " parameters"]:
        """On the user's scale, with the log ratios at zero covariates."""
        beta, ratios = self._unpack(point)
        beta, slopes = beta / self.cox.scaling.scale, ratios[:, 1:] / self.basis_scaling.scale
        level = ratios[:, 0] - slopes @ self.basis_scaling.centre
        level -= (beta[1:] - beta[0]) @ self.cox.scaling.centre
        return jnp.append(beta, jnp.column_stack([level, slopes]))

    def _unpack(self, point: Array) -> tuple[Array, Array]:
        beta, rest = split(point, *self.cox.free.shape)
        return beta, rest.reshape(len(beta) - 1, -1)

    def _log_ratio(self, point: Array) -> Array:
        return jnp.pad(self.basis @ self._unpack(point)[1].T, ((0, 0), (1, 0)))


class RatioEstimator(CauseEstimator):
    """See `jaxsurv.missing_cause` for the options.

    Attributes:
        method: "ml" or "gr".
    """

    method: str = "ml"
    variance: str = "model"
    optimizer: str = "newton"

    def __call__(self, design: Design) -> Estimate:
        rows, robust = RatioRows.of(design, self.free(design)), self.variance == "robust"
        free, complete, loglik = rows.free, None, jnp.asarray(jnp.nan)
        if self.method == "gr":
            optimum = _goetghebeur_ryan(rows, free)
            inverse = bread(optimum.expansion.information, free)
            verdict = assess(optimum, free)
            point = optimum.point + verdict.converged * inverse @ optimum.expansion.score
            scores = _by_equation(rows, lambda loglik: rows.scores(loglik, point, robust))
            covariance = spread(scores @ inverse.T, design.cluster)
        else:
            optimum = (_em if self.optimizer == "em" else _newton)(rows, free)
            verdict = assess(optimum, free)
            point, covariance, loglik = verdict.point, verdict.covariance, optimum.expansion.value
            if robust:
                scores = rows.scores(Rates.profile_loglik, point, robust)
                covariance = spread(scores @ covariance, design.cluster)
            seen = bread(rows.expand(rows.expected(point), point).information, free)
            complete = delta_method(rows.report, point, seen)[1]

        hazard = rows.hazard(point)
        slopes = jacobian(lambda p: rows.hazard(p).ravel(), point, hazard.size)
        steps = Increments.of(design, hazard, slopes.reshape(*hazard.shape, point.size))
        hazards = CauseHazards(point, covariance, rows.cox.scaling, steps)
        details = MissingDetails(hazards, complete_covariance=complete)
        return conclude(design, details, rows.report, free, verdict, optimum.iterations, loglik)

    def labels(self, names: Names) -> tuple[Label, ...]:
        first, *others = names.causes
        parts = [f"log baseline ratio, {cause} against {first}" for cause in others]
        return super().labels(names) + contrast_labels(parts, names.extra[BASELINE_RATIO], "other")

    def surface(self, design: Design, estimate: Estimate) -> Surface:
        """The profile likelihood, which "ml" maximises."""
        rows, point = RatioRows.of(design, self.free(design)), estimate.details.hazards.point
        return Surface(partial(rows.expand, Rates.profile_loglik), point, rows.report, rows.free)


def _newton(rows: RatioRows, free: Array) -> Optimum:
    return newton(partial(rows.expand, Rates.profile_loglik), rows.start(), free)


def _em(rows: RatioRows, free: Array) -> Optimum:
    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, count, _ = state
        new = newton(partial(rows.expand, rows.expected(point)), point, free)
        move = new.point + ascent(new.expansion, free)[0] - point
        return point + move, count + 1, move @ new.expansion.information @ move

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[2] > TOLERANCE / 100) & (state[1] < _MOST_EM_STEPS)

    first = (rows.start(), jnp.int32(0), jnp.array(jnp.inf))
    point, count, _ = jax.lax.while_loop(unfinished, step, first)
    return Optimum(point, rows.expand(Rates.profile_loglik, point), count)


def _by_equation(rows: RatioRows, derivative: Callable[[Callable], Array]) -> Array:
    """The conditional likelihood's `derivative` in the coefficients, and the profile's after."""
    size = rows.cox.free.size
    own, pooled = derivative(Rates.conditional_loglik), derivative(Rates.profile_loglik)
    return jnp.concatenate([own[..., :size], pooled[..., size:]], axis=-1)


def _goetghebeur_ryan(rows: RatioRows, free: Array) -> Optimum:
    """The equations are no gradient, so Newton's steps are judged by their sum of squares.

    Their root depends on the origin of the covariates, which is therefore fixed at the means.
    """

    def equations(point: Array) -> Expansion:
        def derivatives(loglik: Callable) -> Array:
            _, score, information = rows.expand(loglik, point)
            return jnp.vstack([score, information])

        both = _by_equation(rows, derivatives)
        score = jnp.where(free, both[0], 0.0)
        return Expansion(-score @ score / rows.event.sum(), score, both[1:].T)

    def propose(best: Optimum, free: Array) -> tuple[Array, Array]:
        step = bread(best.expansion.information, free) @ best.expansion.score
        return step, jnp.abs(step) @ jnp.abs(best.expansion.score)

    return newton(equations, rows.start(), free, propose=propose)
