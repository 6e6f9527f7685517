"""Cox models, one for each cause, and Fine and Gray's model, by maximum partial likelihood."""

import abc
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Estimator, Label, status_code
from jaxsurv.estimators.partial_solve import Solved, expansion, linear_predictor, solve
from jaxsurv.estimators.steps import Jumps, Steps
from jaxsurv.likelihoods.partial import Evaluation, Partial, risk_sets
from jaxsurv.likelihoods.subdistribution import Censoring
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.sandwich import spread
from jaxsurv.numerics.scaling import Scaling
from jaxsurv.numerics.surface import Surface

CENSORING_GROUPS = "censoring_by"
CENSORING_VARIANCES = ("full", "crr", "none")


class Hazard(NamedTuple):
    """The data for one modelled hazard.

    Attributes:
        x: Standardised by `scaling`.
        free: False for spare columns, which give every cause the same number.
        offset: Less its mean.
        censoring: The curves behind the risk sets, if their uncertainty counts.
    """

    partial: Partial
    x: Float[Array, "rows terms"]
    scaling: Scaling
    free: Bool[Array, " terms"]
    offset: Float[Array, " rows"] | None
    censoring: Censoring | None = None

    def at(self, beta: Array) -> Evaluation:
        """The partial likelihood at coefficients of `x`."""
        return self.partial.at(linear_predictor(self.x, beta, self.offset))

    def scores(self, at: Evaluation) -> Float[Array, "rows terms"]:
        """All that each row adds to the score."""
        own = at.score_residuals(self.x)
        if self.censoring is None:
            return own
        return own + self.censoring.score_residuals(at, self.x, self.partial.risk_weight)


class CoxDetails(NamedTuple):
    """The baselines, and what the tests need. Coefficients are on the user's scale.

    Attributes:
        model_covariance: The inverse information of each cause.
        null_loglik: With every coefficient zero, as are `null_score` and `null_information`.
        null_spread: The robust covariance of `null_score`, if the fit's covariance is robust.
    """

    steps: Steps
    model_covariance: Float[Array, "causes terms terms"]
    null_loglik: Float[Array, ""]
    null_score: Float[Array, "causes terms"]
    null_information: Float[Array, "causes terms terms"]
    null_spread: Float[Array, "parameters parameters"] | None


class PartialEstimator(Estimator):
    """Proportional hazards with unspecified baselines, fitted one hazard at a time.

    Attributes:
        robust: Whether the covariance is a sandwich.
        counts: Whether a weight is a number of independent, identical rows.
    """

    robust: bool
    counts: bool
    firth: bool
    max_iterations: int

    @abc.abstractmethod
    def hazard_count(self, design: Design) -> int:
        """How many hazards are modelled."""

    @abc.abstractmethod
    def hazard(self, design: Design, sets: RiskSets, which: Array) -> Hazard:
        """The data for one of them, counted from zero."""

    def __call__(self, design: Design) -> Estimate:
        sets = risk_sets(design)

        def fit(which: Array) -> tuple[Solved, Array, Array, Jumps, Array | None]:
            hazard = self.hazard(design, sets, which)
            partial, x, scaling, free, offset, _ = hazard
            firth = free if self.firth else None
            solved = solve(
                partial, x, offset, free=free, firth=firth, max_iterations=self.max_iterations
            )
            beta, scores = solved.verdict.point, None
            if self.robust:
                both = jnp.stack([beta, jnp.zeros_like(beta)])
                scores = jax.lax.map(
                    lambda b: self.units(design, hazard.scores(hazard.at(b))), both
                )
            return solved, scaling.scale, free, Jumps.of(hazard.at(beta), x, scaling), scores

        solved, scale, free, jumps, scores = jax.lax.map(fit, jnp.arange(self.hazard_count(design)))
        verdict, null, squares = solved.verdict, solved.null, scale[:, None] * scale[..., None]
        blocks = verdict.covariance / squares
        covariance, null_spread = jax.scipy.linalg.block_diag(*blocks), None
        if scores is not None:
            # A unit may inform several causes, so their estimates are correlated.
            fitted, at_null = (jnp.hstack(list(scores[:, k])) * scale.ravel() for k in range(2))
            covariance, null_spread = spread(fitted @ covariance), spread(at_null)
        return Estimate(
            values=(verdict.point / scale).ravel(),
            covariance=covariance,
            loglik=solved.loglik.sum(),
            status=status_code(
                converged=verdict.converged,
                diverging=verdict.diverging,
                singular=verdict.singular,
                failed=verdict.failed,
            ),
            iterations=solved.iterations.max(),
            boundary=jnp.zeros(free.size, bool),
            diverging=verdict.diverging.ravel(),
            used=free.ravel(),
            details=CoxDetails(
                Steps.of(design, jumps, _mean_offset(design)),
                blocks,
                null.value.sum(),
                null.score * scale,
                null.information * squares,
                null_spread,
            ),
        )

    def units(self, design: Design, scores: Array) -> Float[Array, "units terms"]:
        """Weighted scores as independent terms, whose outer products sum to their covariance."""
        if design.cluster is not None:
            return design.cluster.sum(scores)
        if self.counts and design.weight is not None:
            weight = design.row_weight
            return scores * jax.lax.rsqrt(jnp.where(weight > 0, weight, 1.0))[:, None]
        return scores

    def multiplied(self, design: Design, multiplier: Array) -> Estimate:
        """The fit with each row's weight multiplied, for a bootstrap."""
        return self(replace(design, weight=design.row_weight * multiplier))

    def curves(self, estimate: Estimate, times: Array) -> dict[str, Array]:
        """The cumulative hazards at zero covariates, in the first stratum."""
        time, stratum, jumps, offset = estimate.details.steps
        beta = estimate.values.reshape(jumps.centre.shape)
        reached = (time[:, None] <= times) & (stratum == 0)[:, None]
        level = jnp.exp(-(jumps.centre * beta).sum(axis=1) - offset)
        curves = level[:, None] * (jumps.hazard @ reached)
        if len(curves) == 1:
            return {"cumulative_hazard": curves[0]}
        return {f"cumulative_hazard_{k + 1}": curve for k, curve in enumerate(curves)}


class CoxEstimator(PartialEstimator):
    """See `jaxsurv.cox` for the options.

    Attributes:
        parts: For each cause, the name of its own matrix in `design.extra`, or None for
            `design.x`. Empty if every cause takes `design.x`.
    """

    ties: str = "efron"
    parts: tuple[str | None, ...] = ()

    def hazard_count(self, design: Design) -> int:
        return design.n_causes

    def hazard(self, design: Design, sets: RiskSets, which: Array) -> Hazard:
        weight = design.row_weight
        partial = Partial.of(sets, weight * (design.cause == which + 1), weight, self.ties)
        if not self.parts:
            return _standardised(design, partial, design.x, design.x.shape[1])
        own = [design.x if name is None else design.extra[name] for name in self.parts]
        widths = [x.shape[1] for x in own]
        stacked = jnp.stack([jnp.pad(x, ((0, 0), (0, max(widths) - x.shape[1]))) for x in own])
        return _standardised(design, partial, stacked[which], jnp.array(widths)[which])

    def surface(self, design: Design, estimate: Estimate) -> Surface:
        """The summed partial likelihoods, for profile intervals and likelihood-ratio tests."""
        sets, causes = risk_sets(design), jnp.arange(design.n_causes)
        scale = jax.lax.map(lambda k: self.hazard(design, sets, k).scaling.scale, causes)

        def expand(point: Array) -> Expansion:
            def one(which: Array) -> Expansion:
                partial, x, _, free, offset, _ = self.hazard(design, sets, which)
                beta = point.reshape(scale.shape)[which]
                return expansion(partial, x, offset, beta, free if self.firth else None)

            value, score, blocks = jax.lax.map(one, causes)
            return Expansion(value.sum(), score.ravel(), jax.scipy.linalg.block_diag(*blocks))

        flat = scale.ravel()
        return Surface(expand, estimate.values * flat, lambda point: point / flat, estimate.used)

    def simulate(self, design: Design, estimate: Estimate, key: Array) -> tuple[Array, Array]:
        """A new failure time and cause for each row; infinite if beyond the last event."""
        sets, coef = risk_sets(design), estimate.values.reshape(design.n_causes, -1)
        stratum = jnp.cumsum(sets.opens)

        def latent(which: Array) -> Array:
            """The place of the row at whose time this cause would strike."""
            hazard = self.hazard(design, sets, which)
            at = hazard.at(coef[which] * hazard.scaling.scale)
            total = jnp.cumsum(at.steps)
            wait = jax.random.exponential(jax.random.fold_in(key, which), total.shape)
            target = total[sets.last] - sets.so_far(at.steps) + wait * jnp.exp(-at.eta)
            row = jnp.minimum(jnp.searchsorted(total, target), total.size - 1)
            strikes = (total[row] >= target) & (stratum[row] == stratum)
            # The fraction of the jump that was needed settles a tie between causes.
            jump = sets.tied(at.steps)[row]
            left = (total[sets.last[row]] - target) / jnp.where(jump > 0, jump, 1.0)
            return jnp.where(strikes, sets.first[row] + 0.5 * (1 - left.clip(0, 1)), jnp.inf)

        places = jax.lax.map(latent, jnp.arange(design.n_causes))
        first = places.min(axis=0)
        time = design.time[jnp.where(jnp.isinf(first), 0, first).astype(jnp.int32)]
        return jnp.where(jnp.isinf(first), jnp.inf, time), places.argmin(axis=0).astype(
            jnp.int32
        ) + 1

    def labels(self, names: Names) -> tuple[Label, ...]:
        parts = self.parts or (None,) * len(names.causes)
        terms = [names.terms if name is None else names.extra[name] for name in parts]
        width = max(map(len, terms))
        return tuple(
            Label(cause if len(names.causes) > 1 else "hazard", term)
            for cause, own in zip(names.causes, terms, strict=True)
            for term in (*own, *[""] * (width - len(own)))
        )


class FineGrayEstimator(PartialEstimator):
    """See `jaxsurv.fine_gray` for the options.

    Attributes:
        cause: The code in `design.cause`, from one.
    """

    cause: Array
    censoring_variance: str = "full"
    events_first: bool = False

    def hazard_count(self, design: Design) -> int:
        return 1

    def hazard(self, design: Design, sets: RiskSets, which: Array) -> Hazard:
        member, weight = design.extra.get(CENSORING_GROUPS), design.row_weight
        censoring = Censoring.of(design, sets, member, events_first=self.events_first)
        own = design.cause == self.cause
        partial = Partial.of(censoring.risk_sets(sets, design.event & ~own), weight * own, weight)
        hazard = _standardised(design, partial, design.x, design.x.shape[1])
        if self.censoring_variance == "crr":
            censoring = censoring._replace(informs=member)
        return hazard if self.censoring_variance == "none" else hazard._replace(censoring=censoring)

    def labels(self, names: Names) -> tuple[Label, ...]:
        return tuple(Label("subdistribution", term) for term in names.terms)


def _standardised(design: Design, partial: Partial, x: Array, width: Array | int) -> Hazard:
    scaling, offset = Scaling.of(x, design.mask), design.offset
    if offset is not None:
        offset = jnp.where(design.mask, offset - _mean_offset(design), 0.0)
    free = jnp.arange(x.shape[1]) < width
    return Hazard(partial, scaling.apply(x, design.mask), scaling, free, offset)


def _mean_offset(design: Design) -> Array | float:
    return 0.0 if design.offset is None else jnp.mean(design.offset, where=design.mask)
