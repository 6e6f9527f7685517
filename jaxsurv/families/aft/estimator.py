"""Rank regression of log times with induced smoothing (Johnson 2013, Chapter 2)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Label, Simulator, status_code
from jaxsurv.estimation.equations import Equations, RootEstimator
from jaxsurv.families.aft.likelihood import Weighting, projections, rank_equations, rank_sums
from jaxsurv.families.aft.residual_curve import ResidualCurve, product_limit_curve
from jaxsurv.families.aft.rows import Ranking, RankRows, martingale_terms
from jaxsurv.families.aft.search import (
    ROUNDS_WHEN_SEPARATED,
    Resamples,
    RoundsEstimator,
    approach,
    descend,
    fixed_smoothing,
    least_squares,
)
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.implicit import held
from jaxsurv.numerics.sandwich import bread, meat

# The meat is a step function of the coefficients, so updating it for ever can cycle.
_ROUNDS_WITH_NEW_MEAT, _MOST_ADAPTING_ROUNDS = 8, 80
_SMOOTHING_TOLERANCE = 1e-4

# Tied times can draw the iterated matrix down to zero, and the standard errors with it.
_COLLAPSED = 1e-4


class RankSearch(NamedTuple):
    """The state between rounds, for the standardised covariates.

    Attributes:
        smoothing: The smoothing matrix over the number of units.
        first_smoothing: Its start, which is kept if the iteration does not settle.
        slope: The Jacobian of the rank equations.
        meat: The covariance of the rank equations.
        passes: Over all pairs of rows, so far.
        adapting: Whether `smoothing` still follows the sandwich.
        abandoned: Whether it went back to its start.
        past_gehan: Whether the Gehan estimate, which starts the log-rank search, is found.
    """

    beta: Float[Array, " terms"]
    smoothing: Float[Array, "terms terms"]
    first_smoothing: Float[Array, "terms terms"]
    slope: Float[Array, "terms terms"]
    meat: Float[Array, "terms terms"]
    rounds: Int[Array, ""]
    passes: Int[Array, ""]
    adapting: Bool[Array, ""]
    abandoned: Bool[Array, ""]
    past_gehan: Bool[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]


class RankDetails(NamedTuple):
    """What predictions and the summary need.

    Attributes:
        smoothing: The matrix that was used, as `aft_rank` takes it.
        abandoned: Whether the iterated matrix did not settle.
        resamples: How many resamples converged.
    """

    curve: ResidualCurve
    smoothing: Float[Array, "terms terms"]
    abandoned: Bool[Array, ""]
    resamples: Int[Array, ""]


class RankEstimator(RoundsEstimator, RootEstimator, Simulator):
    """See `jaxsurv.aft_rank` for the options."""

    smoothing: str | Float[Array, "terms terms"] = "iterated"
    rank_weights: str = "gehan"
    variance: str = "martingale"
    max_iterations: int = 300

    def begin(self, design: Design) -> tuple[RankRows, RankSearch]:
        rows = RankRows.of(design, design.cluster)
        return rows, self.start(rows)

    def start(self, rows: RankRows) -> RankSearch:
        """Least squares, with its covariance as the first of the iterated matrices."""
        beta, smoothing = least_squares(rows)
        adapting = no = jnp.array(False)
        if self._smoothing_is("iterated"):
            adapting = ~rows.separated & (beta.size > 0)
        else:
            smoothing = fixed_smoothing(rows, self.smoothing)
        eye, zero = jnp.eye(beta.size), jnp.int32(0)
        return RankSearch(
            beta, smoothing, smoothing, eye, eye, zero, zero, adapting, no, no, no, rows.failed
        )

    def advance(self, rows: RankRows, search: RankSearch) -> RankSearch:
        if self._weighting.logrank and search.beta.size:
            search = jax.lax.cond(
                search.past_gehan,
                lambda: self._logrank(rows, search),
                lambda: self._gehan(rows, search),
            )
            search = search._replace(
                past_gehan=search.past_gehan | search.converged,
                converged=search.past_gehan & search.converged,
            )
        else:
            search = self._gehan(rows, search)
        spent = search.passes >= self.max_iterations
        spent |= rows.separated & (search.rounds >= ROUNDS_WHEN_SEPARATED)
        return search._replace(done=search.converged | spent | ~jnp.isfinite(search.slope.sum()))

    def resume(self, fitted: RankSearch) -> RankSearch:
        zero, no = jnp.int32(0), jnp.array(False)
        return fitted._replace(
            rounds=zero, passes=zero, adapting=no, converged=no, done=~fitted.converged
        )

    def draw(
        self, rows: RankRows, search: RankSearch, fitted: RankSearch
    ) -> Float[Array, " terms"]:
        return search.beta

    def finish(self, rows: RankRows, search: RankSearch, draws: Resamples | None) -> Estimate:
        beta, scale, weighting = search.beta, rows.scaling.scale, self._weighting
        ranking = Ranking.of(rows, beta)
        if self.variance == "martingale" or not beta.size:
            terms = martingale_terms(rows, ranking, weighting.logrank)
        else:
            terms = projections(rows.pairs, beta, search.smoothing, weighting)
        influence = -rows.by_unit(terms) @ bread(search.slope).T
        covariance = meat(influence) if draws is None else draws.covariance
        curve = product_limit_curve(rows, ranking, influence)
        diverging = rows.undetermined & (rows.separated | ~search.converged)
        none, units = jnp.zeros(beta.size, bool), scale * scale[:, None]
        return Estimate(
            values=beta / scale,
            covariance=covariance / units,
            loglik=jnp.array(jnp.nan),
            status=status_code(
                converged=search.converged,
                diverging=diverging,
                singular=(rows.units <= beta.size) | ~jnp.isfinite(covariance.sum()),
                failed=rows.failed | ~jnp.isfinite(beta.sum()),
            ),
            iterations=search.passes,
            boundary=none,
            diverging=diverging,
            used=~none,
            details=RankDetails(
                curve,
                search.smoothing * rows.units / units,
                search.abandoned,
                jnp.int32(0) if draws is None else draws.converged.sum(dtype=jnp.int32),
            ),
        )

    def estimating_equations(self, design: Design, estimate: Estimate) -> Equations:
        """An iterated smoothing matrix, and the Gehan estimate behind it, are unknowns too."""
        rows, terms = RankRows.of(design, design.cluster), estimate.values.size
        rows = rows._replace(units=held(rows.units), copies=held(rows.copies))
        scale, is_iterated = rows.scaling.scale, self._smoothing_is("iterated")
        smoothing = fixed_smoothing(
            rows, estimate.details.smoothing if is_iterated else self.smoothing
        )
        score, beta = partial(rank_equations, rows.pairs), estimate.values * scale
        if not is_iterated:
            return Equations(
                beta, lambda at: score(at, smoothing, self._weighting), lambda at: at / scale
            )

        def stacked(point: Array) -> Array:
            beta, gehan, flat = jnp.split(point, [terms, 2 * terms])
            matrix = flat.reshape(terms, terms)
            inverse = bread(jax.jacfwd(score)(gehan, matrix))
            ranking = jax.tree.map(held, Ranking.of(rows, gehan))
            sandwich = meat(
                rows.by_unit(martingale_terms(rows, ranking, logrank=False)) @ inverse.T
            )
            target = jnp.where(estimate.details.abandoned, least_squares(rows)[1], sandwich)
            return jnp.hstack(
                [score(beta, matrix, self._weighting), score(gehan, matrix), flat - target.ravel()]
            )

        gehan = descend(*jax.tree.map(held, (rows.pairs, beta, smoothing))).point
        return Equations(
            jnp.hstack([beta, gehan, smoothing.ravel()]), stacked, lambda at: at[:terms] / scale
        )

    def labels(self, names: Names) -> tuple[Label, ...]:
        return tuple(Label("time", term) for term in names.terms)

    def simulate(
        self, design: Design, estimate: Estimate, key: PRNGKeyArray
    ) -> tuple[Float[Array, " rows"], Int[Array, " rows"]]:
        """New failure times, with errors from the Kaplan-Meier curve of the residuals."""
        return estimate.details.curve.draw(design, estimate.values, key)

    def widely_smoothed_errors(self, design: Design, estimate: Estimate) -> Float[Array, " terms"]:
        """The martingale sandwich's standard errors, at twice the bandwidth of least squares.

        They are near the usual ones unless tied times put a spike in the slope at the estimate.
        """
        rows, weighting = RankRows.of(design, design.cluster), self._weighting
        beta, scale = estimate.values * rows.scaling.scale, rows.scaling.scale
        slope = rank_sums(rows.pairs, beta, 4 * least_squares(rows)[1], weighting).slope
        terms = martingale_terms(rows, Ranking.of(rows, beta), weighting.logrank)
        return jnp.sqrt(jnp.diag(meat(rows.by_unit(terms) @ bread(slope).T))) / scale

    def _smoothing_is(self, name: str) -> bool:
        return isinstance(self.smoothing, str) and self.smoothing == name

    @property
    def _weighting(self) -> Weighting:
        # R's aftgee leaves an event out of its own risk set, which needs wide smoothing to be safe.
        return Weighting(self.rank_weights == "logrank", not self._smoothing_is("identity"))

    def _gehan(self, rows: RankRows, search: RankSearch) -> RankSearch:
        beta, slope, distance, passes = descend(rows.pairs, search.beta, search.smoothing)
        search = search._replace(
            beta=beta,
            slope=slope,
            rounds=search.rounds + 1,
            passes=search.passes + passes,
            converged=distance < jnp.where(search.adapting, 1e-8, 1e-12),
        )
        if not self._smoothing_is("iterated") or not beta.size:
            return search
        return jax.lax.cond(search.adapting, _adapt, lambda _, same: same, rows, search)

    def _logrank(self, rows: RankRows, search: RankSearch) -> RankSearch:
        """These equations have no loss, so Gauss-Newton steps shrink their squared length."""
        gram = (rows.pairs.event_weight * rows.pairs.x.T) @ rows.pairs.x
        metric = jnp.linalg.inv(gram + 1e-8 * jnp.eye(len(gram)))

        def expand(point: Float[Array, " terms"]) -> Expansion:
            _, score, slope = rank_sums(rows.pairs, point, search.smoothing, self._weighting)
            weighted_slope = slope.T @ metric
            return Expansion(
                -score @ metric @ score / 2, -weighted_slope @ score, weighted_slope @ slope
            )

        beta, _, distance, passes = approach(expand, search.beta, jnp.linalg.inv(search.smoothing))
        converged = distance < 1e-12
        slope = jax.lax.cond(
            converged,
            lambda: rank_sums(rows.pairs, beta, search.smoothing, self._weighting).slope,
            lambda: search.slope,
        )
        return search._replace(
            beta=beta,
            slope=slope,
            rounds=search.rounds + 1,
            passes=search.passes + passes,
            converged=converged,
        )


def _adapt(rows: RankRows, search: RankSearch) -> RankSearch:
    """Move the smoothing matrix to the sandwich covariance that it gives."""
    is_early = search.rounds <= _ROUNDS_WITH_NEW_MEAT
    terms = martingale_terms(rows, Ranking.of(rows, search.beta), logrank=False)
    middle = jnp.where(is_early, meat(rows.by_unit(terms)), search.meat)
    inverse = bread(search.slope)
    sandwich = inverse @ middle @ inverse.T

    change = jnp.linalg.solve(search.smoothing, sandwich) - jnp.eye(len(middle))
    settled = jnp.sum(change * change.T) < _SMOOTHING_TOLERANCE**2
    # The first matrix over the new one: its trace is large if any direction has collapsed.
    shrinkage = jnp.trace(jnp.linalg.solve(sandwich, search.first_smoothing))
    abandoned = ~((shrinkage > 0) & (shrinkage < len(middle) / _COLLAPSED))
    abandoned |= search.rounds > _MOST_ADAPTING_ROUNDS
    converged = search.converged & settled & ~abandoned
    smoothing = jnp.where(is_early, sandwich, (sandwich + search.smoothing) / 2)
    smoothing = jnp.where(converged, search.smoothing, smoothing)
    return search._replace(
        smoothing=jnp.where(abandoned, search.first_smoothing, smoothing),
        meat=middle,
        adapting=~abandoned,
        abandoned=abandoned,
        converged=converged,
    )
