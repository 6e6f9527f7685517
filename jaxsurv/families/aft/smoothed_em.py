"""The smoothed EM algorithm for accelerated failure times with a frailty (Johnson 2013, Chapter 3).

A round has three steps: the coefficients, by the Gehan loss with each row at risk weighted by its
cluster's frailty; Breslow's baseline on the scale of the residuals; and the law with the frailties
that it predicts. No likelihood is maximised, so the covariance comes from resampling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.components.frailty_law import FrailtyLaw
from jaxsurv.components.laws import SpreadLaw
from jaxsurv.core.design import Design, Grouping, Names
from jaxsurv.core.estimate import Estimate, Label, Simulator, status_code
from jaxsurv.families.aft import frailty_updates as laws
from jaxsurv.families.aft.estimator import RankEstimator
from jaxsurv.families.aft.residual_curve import ResidualCurve, Steps
from jaxsurv.families.aft.rows import Ranking, RankRows, ratio
from jaxsurv.families.aft.search import (
    ROUNDS_WHEN_SEPARATED,
    Resamples,
    RoundsEstimator,
    descend,
    fixed_smoothing,
    least_squares,
)

# Sweeps of the baseline and the law cost little beside a pass over the pairs.
_SWEEPS_PER_ROUND = 4
_RESAMPLE_TOLERANCE = 1e-3
_NO_VARIANCE = 1e-5
_LEAST_HAZARD = 1e-10


class Anchor(NamedTuple):
    """The coefficients at which the residuals are ranked.

    The baseline is a step function of the coefficients, so the rounds can cycle between two
    rankings. Each reversal therefore widens a band within which the ranking is left alone.
    """

    beta: Float[Array, " terms"]
    move: Float[Array, " terms"]
    reversals: Float[Array, ""]

    @classmethod
    def at(cls, beta: Array) -> "Anchor":
        """With no history."""
        return cls(beta, jnp.zeros_like(beta), jnp.zeros(()))

    def following(self, beta: Array, metric: Array) -> "Anchor":
        """Moved to `beta`, if that is outside the band."""
        move = beta - self.beta
        moved = Anchor(beta, move, self.reversals + (move @ metric @ self.move < 0))
        is_outside = move @ metric @ move >= (1e-5 * (3**self.reversals - 1)) ** 2
        return jax.tree.map(lambda new, old: jnp.where(is_outside, new, old), moved, self)


class FrailtySearch(NamedTuple):
    """The state between rounds, for the standardised covariates.

    Attributes:
        vector: The law's parameters.
        first_vector: Their start.
        frailty: Each cluster's posterior mean.
        rounds: Round zero is the marginal fit, which gives the start.
    """

    beta: Float[Array, " terms"]
    smoothing: Float[Array, "terms terms"]
    anchor: Anchor
    vector: Float[Array, " law"]
    first_vector: Float[Array, " law"]
    frailty: Float[Array, " clusters"]
    tolerance: Float[Array, ""]
    rounds: Int[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]


class AftFrailtyDetails(NamedTuple):
    """What predictions and the summary need.

    Attributes:
        curve: The baseline, for a frailty of one.
        frailty: Each cluster's posterior mean.
        frailty_variance: Its posterior variance.
        resamples: How many resamples converged.
    """

    curve: ResidualCurve
    law: FrailtyLaw
    frailty: Float[Array, " clusters"]
    frailty_variance: Float[Array, " clusters"]
    kendall_tau: Float[Array, ""]
    resamples: Int[Array, ""]


class AftFrailtyEstimator(RoundsEstimator, Simulator):
    """See `jaxsurv.aft_frailty` for the options.

    Attributes:
        law: At its start values, unless `start` names a moment estimator.
        most: A bound on the events in a cluster, for laws that need one.
    """

    law: FrailtyLaw
    variance_range: Float[Array, " 2"]
    tolerance: Float[Array, ""]
    smoothing: str | Array = "range"
    update: str = "marginal"
    start: str | None = None
    max_iterations: int = 200
    most: int = 0

    def begin(self, design: Design) -> tuple[RankRows, FrailtySearch]:
        rows = RankRows.of(design, design.groups[0])
        if isinstance(self.smoothing, str) and self.smoothing == "iterated":
            marginal = RankEstimator(0)
            beta, smoothing, *_ = marginal.solve(rows, marginal.start(rows))
        else:
            beta, smoothing = least_squares(rows)[0], fixed_smoothing(rows, self.smoothing)
        vector, frailty = self.law.vector(), jnp.ones(design.groups[0].size)
        return rows, FrailtySearch(
            *(beta, smoothing, Anchor.at(beta), vector, vector, frailty, self.tolerance),
            *(jnp.int32(-1), jnp.array(False), rows.failed),
        )

    def advance(self, rows: RankRows, search: FrailtySearch) -> FrailtySearch:
        pairs = rows.pairs._replace(risk_weight=rows.weight * search.frailty[_clusters(rows).code])
        beta = descend(pairs, search.beta, search.smoothing).point
        metric = jnp.linalg.inv(search.smoothing)
        anchor = search.anchor.following(beta, metric)
        ranking = Ranking.of(rows, anchor.beta)
        moved = search._replace(beta=beta, anchor=anchor, rounds=search.rounds + 1)
        new = jax.lax.cond(
            moved.rounds == 0,
            lambda: self._started(rows, ranking, moved),
            lambda: self._swept(rows, ranking, moved),
        )

        step, frailty_step = beta - search.beta, new.frailty - search.frailty
        old_variance, variance = (self._law(s).report()[0] for s in (search, new))
        if self.update == "em":
            changes = [
                jnp.linalg.norm(step / rows.scaling.scale),
                1 / variance - 1 / old_variance,
                frailty_step.sum() / rows.units,
            ]
        else:
            changes = [jnp.sqrt(step @ metric @ step), jnp.abs(frailty_step / new.frailty).max()]
        change = jnp.abs(jnp.array(changes)).max()
        converged = (change <= search.tolerance) & (new.rounds > 0)
        limit = jnp.where(rows.separated, ROUNDS_WHEN_SEPARATED, self.max_iterations)
        done = converged | (new.rounds >= limit) | jnp.isnan(change)
        return new._replace(converged=converged, done=done)

    def resume(self, fitted: FrailtySearch) -> FrailtySearch:
        # A law that has reached no variance may be too flat there to leave.
        is_flat = self._law(fitted).report()[0] < _NO_VARIANCE
        return fitted._replace(
            anchor=Anchor.at(fitted.beta),
            vector=jnp.where(is_flat, self.law.vector(), fitted.vector),
            tolerance=jnp.maximum(self.tolerance, _RESAMPLE_TOLERANCE * (self.update != "em")),
            rounds=jnp.int32(0),
            converged=jnp.array(False),
            done=~fitted.converged,
        )

    def draw(self, rows: RankRows, search: FrailtySearch, fitted: FrailtySearch) -> Array:
        """The values, then the log of the baseline at the knots of the fit."""
        knots = Steps.of(rows, Ranking.of(rows, fitted.beta))
        ranking = Ranking.of(rows, search.beta)
        cumulative = ranking.sets.so_far(_jumps(rows, ranking, search.frailty))
        place = jnp.searchsorted(ranking.residual, knots.residual[knots.knots], side="right") - 1
        # A knot may now lie below every event, where the log does not exist.
        place = jnp.maximum(place, jnp.argmax(cumulative > 0))
        return jnp.concatenate([self._values(rows, search), jnp.log(cumulative[place])])

    def finish(self, rows: RankRows, search: FrailtySearch, draws: Resamples | None) -> Estimate:
        law, terms = self._law(search), search.beta.size
        variance, (low, high) = law.report()[0], self.variance_range
        at_edge = (variance < low + _NO_VARIANCE) | (variance > high * (1 - 1e-9))
        if isinstance(law, SpreadLaw):
            search = search._replace(vector=search.vector * (variance >= _NO_VARIANCE))
            law = self._law(search)
        values = self._values(rows, search)
        boundary = at_edge & (jnp.arange(values.size) >= terms)

        ranking = Ranking.of(rows, search.beta)
        steps, jumps = Steps.of(rows, ranking), _jumps(rows, ranking, search.frailty)
        cumulative = ranking.sets.so_far(jumps)
        joint = jnp.nan if draws is None else draws.covariance
        scale = jnp.append(1.0 * ~boundary, steps.at_knots(cumulative))
        joint *= scale * scale[:, None]
        curve = ResidualCurve(
            centre=rows.scaling.centre,
            residual=steps.residual,
            cumulative=cumulative[steps.places],
            knots=steps.knots,
            hazard=steps.hazard(rows, jumps),
            variance=jnp.diag(joint)[values.size :],
            covariance=joint[values.size :, : values.size],
            between=joint[values.size :, values.size :],
        )
        posterior = self._totals(rows, ranking, cumulative).posterior(law)
        diverging = rows.undetermined & (rows.separated | ~search.converged)
        resamples = jnp.int32(0) if draws is None else draws.converged.sum(dtype=jnp.int32)
        return Estimate(
            values=values,
            covariance=joint[: values.size, : values.size],
            loglik=jnp.array(jnp.nan),
            status=status_code(
                converged=search.converged,
                boundary=at_edge & (low < high),
                diverging=diverging,
                singular=rows.units <= terms,
                failed=rows.failed | jnp.isnan(values.sum() + search.frailty.sum()),
            ),
            iterations=search.rounds,
            boundary=boundary & (low < high),
            diverging=jnp.append(diverging, jnp.zeros(values.size - terms, bool)),
            used=jnp.ones(values.size, bool),
            details=AftFrailtyDetails(curve, law, *posterior, law.kendall_tau(), resamples),
        )

    def labels(self, names: Names) -> tuple[Label, ...]:
        return *(Label("time", term) for term in names.terms), *self.law.labels(names.groups[0])

    def simulate(self, design: Design, estimate: Estimate, key: Array) -> tuple[Array, Array]:
        """New failure times, with new frailties and errors from the fitted baseline."""
        details, (clusters,), keys = estimate.details, design.groups, jax.random.split(key)
        frailty = details.law.sample(keys[0], (clusters.size,))[clusters.code]
        return details.curve.draw(design, estimate.values, keys[1], frailty)

    def _law(self, search: FrailtySearch) -> FrailtyLaw:
        return self.law.with_vector(search.vector)

    def _values(self, rows: RankRows, search: FrailtySearch) -> Array:
        return jnp.append(search.beta / rows.scaling.scale, self._law(search).report())

    def _totals(self, rows: RankRows, ranking: Ranking, cumulative: Array) -> laws.ClusterSums:
        columns = [rows.event, ranking.unsort(cumulative) * rows.mask, rows.weight, rows.mask]
        events, hazard, weight, size = _clusters(rows).sum(jnp.column_stack(columns)).T
        hazard = jnp.maximum(hazard, _LEAST_HAZARD)
        return laws.ClusterSums(events, hazard, ratio(weight, size), self.most)

    def _updated(
        self, search: FrailtySearch, vector: Array, totals: laws.ClusterSums
    ) -> FrailtySearch:
        if isinstance(self.law, SpreadLaw):
            vector = jnp.clip(jnp.abs(vector), *jnp.sqrt(self.variance_range))
        frailty = totals.posterior(self.law.with_vector(vector))[0]
        return search._replace(vector=vector, frailty=jnp.where(totals.weight > 0, frailty, 1.0))

    def _started(self, rows: RankRows, ranking: Ranking, search: FrailtySearch) -> FrailtySearch:
        cumulative = ranking.sets.so_far(_jumps(rows, ranking, search.frailty))
        totals, vector = self._totals(rows, ranking, cumulative), search.vector

        def conditional(theta: Array) -> Array:
            return self._totals(rows, ranking, theta * jnp.expm1(cumulative / theta)).hazard

        if self.start is not None:
            vector = laws.starting_theta(self.start, self.law, totals, conditional)[None] ** -0.5
        return self._updated(search, vector, totals)._replace(first_vector=vector)

    def _swept(self, rows: RankRows, ranking: Ranking, search: FrailtySearch) -> FrailtySearch:
        def sweep(_: Array, search: FrailtySearch) -> FrailtySearch:
            cumulative = ranking.sets.so_far(_jumps(rows, ranking, search.frailty))
            law, totals = self._law(search), self._totals(rows, ranking, cumulative)
            if self.update == "em":
                return self._updated(search, laws.em_update(law, totals), totals)
            totals = laws.rescaled(law, totals)
            return self._updated(search, laws.marginal_update(law, totals), totals)

        return jax.lax.fori_loop(0, 1 if self.update == "em" else _SWEEPS_PER_ROUND, sweep, search)


def _clusters(rows: RankRows) -> Grouping:
    assert rows.clusters is not None
    return rows.clusters


def _jumps(rows: RankRows, ranking: Ranking, frailty: Array) -> Array:
    """Of Breslow's baseline, for the ranked rows."""
    weights = rows.pairs.event_weight, rows.weight * frailty[_clusters(rows).code]
    return ranking.jumps(*map(ranking.sort, weights))
