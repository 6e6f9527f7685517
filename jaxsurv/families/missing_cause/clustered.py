"""Maximum marginal likelihood for unknown causes, with smooth baselines and normal effects."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from jaxsurv.components.baseline import Baseline
from jaxsurv.components.covariance import Unstructured
from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Label
from jaxsurv.estimation.likelihood import Likelihood, LikelihoodEstimator, Point
from jaxsurv.families.missing_cause.clustered_likelihood import (
    Conditional,
    LevelEffects,
    down_to,
    nesting_of,
)
from jaxsurv.families.missing_cause.smooth import SmoothEstimator, flat_steps, row_hazards
from jaxsurv.families.missing_cause.solution import (
    CauseHazards,
    ClusterDetails,
    MissingDetails,
    conclude,
)
from jaxsurv.families.missing_cause.starts import best_of_starts
from jaxsurv.likelihoods import normal_effects
from jaxsurv.numerics.covariance import Assessment, error_growth
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.optimize import optimize
from jaxsurv.numerics.zero_variances import Variances


class ClusteredEstimator(LikelihoodEstimator):
    """See `jaxsurv.missing_cause` for the options.

    A point is that of `plain`, with each level's Cholesky factor put in after the coefficients.

    Attributes:
        plain: The model without its random effects.
        structure: Of the effects at each of so many nested `levels`: one, or one for each cause.
    """

    plain: SmoothEstimator
    structure: Unstructured
    levels: int
    causes: int
    nodes: int

    @property
    def baseline(self) -> Baseline:
        """That of each cause, before it is fitted."""
        return self.plain.baseline

    @property
    def variance(self) -> str:
        """The option of that name."""
        return self.plain.variance

    def __call__(self, design: Design) -> Estimate:
        return self.multiplied(design, None)

    def multiplied(self, design: Design, multiplier: Float[Array, " rows"] | None) -> Estimate:
        """The fit, with each outermost cluster's log-likelihood times its rows' `multiplier`."""
        outer, weights = design.groups[0], jnp.ones(design.groups[0].size)
        if multiplier is not None:
            weights = (0 * weights).at[outer.code].max(jnp.where(design.mask, multiplier, 0.0))
        plain, deviations = self.plain.start(design), np.tile(self.structure.start(), self.levels)
        hazards = plain.at(self._joined(plain, plain.point, deviations))
        likelihood = self._likelihood(design, hazards, weights)
        optimum, modes = best_of_starts(
            self.plain.starts,
            design,
            hazards.point,
            likelihood.free,
            lambda shares: self._joined(
                plain, self.plain.completed(design, plain, shares), deviations
            ),
            lambda point: optimize(replace(likelihood, point=point).problem()),
        )
        assessment = likelihood.assess(optimum)
        hazards = hazards._replace(point=assessment.point, covariance=assessment.covariance)
        effects = self._effects(design, hazards, weights, optimum.expansion)
        if self.variance == "robust":
            units = design.cluster and outer.parents(design.cluster, design.mask)
            robust = likelihood.sandwich(hazards.point, hazards.covariance, units)
            hazards = hazards._replace(covariance=robust)
        return conclude(
            design,
            MissingDetails(hazards, modes=modes, effects=effects),
            likelihood.report,
            likelihood.free,
            assessment._replace(boundary=self._boundary(hazards, assessment)),
            optimum.iterations,
            optimum.expansion.value,
        )

    def labels(self, names: Names) -> tuple[Label, ...]:
        effects = self.effect_names(names)
        random = [label for g in names.groups for label in self.structure.labels(g, effects)]
        plain, count = self.plain.labels(names), self.causes * len(names.terms)
        return (*plain[:count], *random, *plain[count:])

    def effect_names(self, names: Names) -> list[str]:
        """What each of a cluster's effects belongs to."""
        return ["intercept"] if self.structure.size == 1 else [f"cause {c}" for c in names.causes]

    def likelihood(self, design: Design, estimate: Estimate) -> Likelihood:
        return self._likelihood(design, estimate.details.hazards, 1.0)

    def split(
        self, hazards: CauseHazards, point: Shaped[Array, " coordinates"]
    ) -> tuple[Shaped[Array, " plain"], Shaped[Array, "levels entries"]]:
        """The point of `plain`, and each level's vector."""
        first = self.causes * hazards.scaling.scale.size
        last = first + self.levels * len(self.structure.entries())
        return jnp.append(point[:first], point[last:]), point[first:last].reshape(self.levels, -1)

    def loading(self, vectors: Float[Array, "levels entries"]) -> Array:
        """The levels' Cholesky factors, side by side."""
        return jnp.hstack([self.structure.factor(vector) for vector in vectors])

    def _joined(self, hazards: CauseHazards, plain: Array, random: Array | np.ndarray) -> Array:
        first = self.causes * hazards.scaling.scale.size
        return jnp.concatenate([plain[:first], jnp.ravel(random), plain[first:]])

    def _matrices(self, vectors: Float[Array, "levels entries"]) -> list[Array]:
        return [factor @ factor.T for factor in map(self.structure.factor, vectors)]

    def _conditional(self, design: Design, hazards: CauseHazards) -> Callable[[Point], Conditional]:
        of_rows = row_hazards(design, hazards)

        def at(point: Point) -> Conditional:
            plain, vectors = self.split(hazards, point)
            log_hazard, cumulative, _ = of_rows(plain)
            return Conditional.of(design, log_hazard, cumulative, self.loading(vectors))

        return at

    def _likelihood(
        self, design: Design, hazards: CauseHazards, weights: Array | float
    ) -> Likelihood:
        plain = self.plain.likelihood_at(design, hazards.at(self.split(hazards, hazards.point)[0]))
        at, nesting = self._conditional(design, hazards), nesting_of(design, self.structure.size)
        joined, roots = partial(self._joined, hazards), np.tile(self.structure.roots(), self.levels)

        def contributions(point: Point) -> Float[Array, " clusters"]:
            given = at(point)
            placement = given.placement(nesting, self.nodes)
            return weights * normal_effects.log_integrals(
                given.integrand(), nesting, self.nodes, placement
            )

        def report(point: Point) -> Array:
            of_plain, vectors = self.split(hazards, point)
            random = jnp.stack([self.structure.report(a) for a in self._matrices(vectors)])
            return joined(plain.report(of_plain), random)

        return Likelihood(
            point=hazards.point,
            report=report,
            contributions=contributions,
            quicker=lambda point: normal_effects.expansion(
                lambda moved: at(moved).integrand(), point, nesting, self.nodes, weights
            ),
            free=joined(plain.free, np.ones_like(roots)),
            increments=joined(plain.increments, np.zeros_like(roots)),
            deviations=joined(plain.deviations, roots),
            width=max(plain.width, nesting.mask.size * self.nodes ** len(nesting.levels)),
            rounding=lambda point: plain.rounding(self.split(hazards, point)[0]),  # type: ignore[misc]
            slack=normal_effects.SLACK,
            variances=self._variances(hazards),
        )

    def _variances(self, hazards: CauseHazards) -> Variances:
        members = np.kron(np.eye(self.levels, dtype=bool), self.structure.members())
        first = self.causes * hazards.scaling.scale.size
        around = first, hazards.point.size - first - members.shape[1]
        return Variances(np.pad(members, ((0, 0), around)))

    def _boundary(self, hazards: CauseHazards, assessment: Assessment) -> Array:
        """Which reported values are at the edge of their range."""
        of_plain, at_zero = self.split(hazards, assessment.boundary)
        vectors = self.split(hazards, hazards.point)[1]
        flags = jnp.stack(list(map(self.structure.boundary_at, vectors, at_zero)))
        return self._joined(hazards, flat_steps(hazards, self.causes, of_plain), flags)

    def _effects(
        self, design: Design, hazards: CauseHazards, weights: Array, coarse: Expansion
    ) -> ClusterDetails:
        """By a rule of twice the points, which also checks the one that found the maximum."""
        at, nesting = self._conditional(design, hazards), nesting_of(design, self.structure.size)
        point, covariance = hazards.point, hazards.covariance
        nodes = math.ceil(self.nodes * 2 ** (1 / len(nesting.levels)))
        placement = at(point).placement(nesting, nodes)

        def finely(moved: Point) -> tuple[tuple[Array, list[Array]], normal_effects.Posterior]:
            given = at(moved)
            values, posterior = normal_effects.integrals_and_posterior(
                given.integrand(), nesting, nodes, placement
            )
            totals = [down_to(k, given.loading) @ posterior.mean for k in range(self.levels)]
            return (weights @ values, totals), posterior

        (value, _), tangent, posterior = jax.linearize(finely, point, has_aux=True)
        score, slopes = jax.lax.map(tangent, jnp.eye(point.size))
        variance, growth = jnp.diag(covariance), jnp.ones(())
        if self.nodes < normal_effects.SAFE_NODES:
            finer = replace(self, nodes=nodes)._likelihood(design, hazards, weights).expand(point)
            growth = error_growth(coarse.information, finer.information, variance > 0)
        levels = tuple(
            LevelEffects.of(k, nesting, at(point).loading, posterior, jnp.moveaxis(of_level, 0, -1))
            for k, of_level in enumerate(slopes)
        )
        move = jnp.abs(covariance @ score) / jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
        return ClusterDetails(levels, move.max(), value - coarse.value, growth)
