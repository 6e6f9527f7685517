"""Maximum likelihood for a user's `Model`, with any random effects integrated out."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.components.covariance import Unstructured
from jaxsurv.components.model import Model, draw, log_cumulative_hazards, log_hazards, shifted
from jaxsurv.components.named import element_names
from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Label, Simulator, status_code
from jaxsurv.estimation.likelihood import Likelihood, maximum
from jaxsurv.estimation.penalised import Penalisable, with_strengths
from jaxsurv.families.custom.coordinates import Coordinates, Level, Regressors
from jaxsurv.families.custom.likelihood import Outcomes, stand_ins
from jaxsurv.families.custom.marginal import ModelLikelihood, ModelSolution
from jaxsurv.likelihoods.normal_effects import SLACK, Nesting
from jaxsurv.numerics.covariance import delta_method
from jaxsurv.numerics.newton import newton
from jaxsurv.numerics.scaling import Scaling


class ModelEstimator(Penalisable, Simulator):
    """See `jaxsurv.fit` for the options.

    Attributes:
        fields: Those with a formula. The first has the design's `x`; the others are in `extra`.
        columns: The further arguments of the model's `loglik` and hazard, also in `extra`.
        free: Which of the model's own numbers are estimated.
        code: A digest of the traced model, so that editing it compiles it again.
        hazard_columns: Those of `columns` that the hazard takes, and so a prediction needs.
        marker: The arguments of `marker_loglik`, in `extra` too; None if it is not used.
        time_nodes: For the integral of `log_hazard`; zero if that is not used.
    """

    model: Model
    fields: tuple[str, ...] = eqx.field(static=True)
    random: tuple[str, ...] = eqx.field(static=True)
    columns: tuple[str, ...] = eqx.field(static=True)
    free: tuple[bool, ...] = eqx.field(static=True)
    intercepts: tuple[bool, ...] = eqx.field(static=True)
    nodes: int
    truncated: bool
    max_iterations: int
    code: str
    hazard_columns: tuple[str, ...] = eqx.field(static=True, default=())
    marker: tuple[str, ...] | None = eqx.field(static=True, default=None)
    time_nodes: int = 0

    def __call__(self, design: Design) -> Estimate:
        return self.multiplied(design, None)

    @with_strengths
    def multiplied(self, design: Design, multiplier: Array | None) -> Estimate:
        """The fit with each independent unit's log-likelihood times its rows' multiplier."""
        likelihood = self.marginal(design, self.coordinates(design), multiplier)
        start = likelihood.coordinates.start()
        if design.groups:
            likelihood, start = self._warmed(likelihood, start, design.row_weight @ design.event)
        coordinates, whole = likelihood.coordinates, self._likelihood(likelihood, start)
        if (penalty := self.penalty_on(design)) is not None:
            whole = replace(whole, penalty=penalty)
            likelihood = likelihood._replace(penalty=lambda at: penalty(coordinates.report(at)))
        optimum, assessment = maximum(whole, max_iterations=self.max_iterations)
        point, covariance, loglik = assessment.point, assessment.covariance, optimum.expansion.value
        solution, is_inexact = ModelSolution(coordinates, point, covariance), jnp.array(False)
        if self.time_nodes:
            is_peak = assessment.converged & ~jnp.any(assessment.singular | assessment.diverging)
            error = likelihood.time_error(solution, loglik, self.nodes)
            error = error._replace(estimate_shift=jnp.where(is_peak, error.estimate_shift, 0.0))
            solution, is_inexact = solution._replace(time_error=error), error.is_gross
        if design.cluster is not None:
            covariance = whole.sandwich(point, covariance, design.cluster)
            solution = solution._replace(covariance=covariance)
        if design.groups:
            solution = solution._replace(
                effects=likelihood.effects(design, solution, loglik, self.nodes)
            )

        betas, factors, _ = coordinates.split(point)
        edges = [level.boundary(v) for level, v in zip(coordinates.levels, factors, strict=True)]
        inside = [jnp.zeros(size, bool) for size in (sum(map(len, betas)), len(self.free))]
        boundary = jnp.concatenate([inside[0], *edges, inside[1]])
        status = status_code(
            # On a flat ridge the rule's error swamps the information, and Newton only crawls.
            converged=assessment.converged & (optimum.iterations < self.max_iterations),
            boundary=assessment.boundary.any() | boundary.any(),
            diverging=assessment.diverging,
            singular=assessment.singular,
            failed=assessment.failed | ~design.event.any() | is_inexact,
        )
        values, covariance = delta_method(coordinates.report, point, covariance)
        flags = (boundary, assessment.diverging, whole.free)
        found = Estimate(values, covariance, loglik, status, optimum.iterations, *flags, solution)
        return replace(found, shrinkage=self.shrinkage(design, coordinates.report, assessment))

    def labels(self, names: Names) -> tuple[Label, ...]:
        terms = (names.terms, *(names.extra[name] for name in self.fields[1:]))
        labels = [
            Label(f, t) for f, of_field in zip(self.fields, terms, strict=True) for t in of_field
        ]
        for group, effects in zip(names.groups, self.effect_names(names), strict=True):
            labels += Unstructured(len(effects)).labels(group, effects)
        return (*labels, *(Label("model", name, "other") for name in element_names(self.model)))

    def effect_names(self, names: Names) -> list[list[str]]:
        """For each random term, a name for each of its effects."""
        found = []
        for intercept, slopes in zip(self.intercepts, names.slopes, strict=True):
            columns = ["intercept"] * intercept + list(slopes)
            several = [
                f"{f}: {c}".removesuffix(": intercept") for f in self.random for c in columns
            ]
            found.append(several if len(self.random) > 1 else columns)
        return found

    def curves(self, estimate: Estimate, times: Array) -> dict[str, Array]:
        model = estimate.details.coordinates.split(estimate.values)[2]
        zeros = dict.fromkeys(self.hazard_columns, jnp.zeros(()))
        logs = {"cumulative_hazard": log_cumulative_hazards, "hazard": log_hazards}
        return {
            name: jnp.exp(jax.vmap(partial(log, model, columns=zeros))(times)).sum(axis=1)
            for name, log in logs.items()
        }

    def likelihood(self, design: Design, estimate: Estimate) -> Likelihood:
        coordinates, point = estimate.details[:2]
        return self._likelihood(self.marginal(design, coordinates), point)

    def simulate(self, design: Design, estimate: Estimate, key: Array) -> tuple[Array, Array]:
        """A failure time and a cause for each row, with new random effects."""
        coordinates, point = estimate.details[:2]
        rows, effects = self.regressors(design), None
        groups = _by_effect(design, coordinates)
        key, *keys = jax.random.split(key, 1 + len(groups))
        if groups:
            z = [jax.random.normal(k, (g.size,))[g.code] for k, g in zip(keys, groups, strict=True)]
            effects = (coordinates.loading(point, rows) * jnp.stack(z)).sum(axis=1)
        model, shifts = coordinates.split(point)[2], coordinates.shifts(point, rows, effects)
        columns = {name: stand_ins(design.extra[name], design.mask) for name in self.hazard_columns}
        time, cause = draw(
            model,
            lambda row: (shifted(model, row[0]), row[1]),
            (shifts, columns),
            design.entry,
            key,
            design.time.shape,
        )
        return time, jnp.ones_like(design.cause) if cause is None else cause

    def outcomes(self, design: Design) -> Outcomes:
        """What the rows' likelihoods read."""
        return Outcomes.of(design, self.columns, self.marker, self.model)

    def regressors(self, design: Design) -> Regressors:
        """The design's covariates, with those of a real row in place of padding."""
        none = jnp.zeros((design.time.size, 0))
        rows = Regressors(
            (design.x, *(design.extra[name] for name in self.fields[1:])),
            jnp.zeros_like(design.time) if design.offset is None else design.offset,
            tuple(none if g.slopes is None else g.slopes for g in design.groups),
        )
        return jax.tree.map(lambda column: stand_ins(column, design.mask), rows)

    def coordinates(self, design: Design) -> Coordinates:
        """A formula's covariates are centred unless its field, the intercept, is fixed."""
        rows, free = (
            self.regressors(design),
            dict(zip(element_names(self.model), self.free, strict=True)),
        )
        scalings = tuple(
            Scaling.of_bulk(x, design.mask, centred=free[name])
            for name, x in zip(self.fields, rows.x, strict=True)
        )
        levels = tuple(
            Level(Scaling.of(x, design.mask, centred=has), jnp.ones(len(self.random)), has)
            for x, has in zip(rows.slopes, self.intercepts, strict=True)
        )
        return Coordinates(self.model, scalings, levels, self.fields, self.random)

    def marginal(
        self, design: Design, coordinates: Coordinates, multiplier: Array | None = None
    ) -> ModelLikelihood:
        """The design's log-likelihood in these coordinates."""
        outcomes, nesting = self.outcomes(design), None
        weights: Array | float = 1.0
        if design.groups:
            nesting = Nesting.of(_by_effect(design, coordinates), design.mask)
        if multiplier is not None and design.groups:
            outer, given = design.groups[0], jnp.where(design.mask, multiplier, 0.0)
            weights = jnp.zeros(outer.size).at[outer.code].max(given)
        elif multiplier is not None:
            outcomes = outcomes._replace(weight=outcomes.weight * multiplier)
        rows = self.regressors(design)
        return ModelLikelihood(
            coordinates, rows, outcomes, nesting, self.truncated, weights, self.time_nodes
        )

    def _likelihood(self, marginal: ModelLikelihood, point: Array) -> Likelihood:
        coordinates, integrated = marginal.coordinates, marginal.nesting is not None
        roots = [level.structure.roots() for level in coordinates.levels]
        return Likelihood(
            point=point,
            report=coordinates.report,
            contributions=partial(marginal.contributions, self.nodes),
            quicker=partial(marginal.expand, self.nodes) if integrated else None,
            free=coordinates.flags([np.full(r.size, integrated) for r in roots], True, self.free),
            deviations=coordinates.flags(roots, False, (False,) * len(self.free)),
            width=marginal.outcomes.time.size * marginal.width,
            rounding=marginal.rounding,
            slack=SLACK * integrated,
        )

    def _warmed(
        self, likelihood: ModelLikelihood, start: Array, events: Array
    ) -> tuple[ModelLikelihood, Array]:
        """Start from the fit with no random effects, whose scores suggest a size for them."""
        plain = self._likelihood(likelihood._replace(nesting=None), start)
        point, (_, _, information), *_ = newton(plain.expand, start, plain.free)
        # A value that has run off without random effects may be finite with them.
        is_idle = (point == start) & (information == 0).all(axis=0)  # As a loading is, so far.
        usable = jnp.all(~plain.free | is_idle | (jnp.diag(information) * (1 + point**2) > 1e-6))
        none = jnp.zeros((len(self.random), likelihood.outcomes.time.size))
        scores = jax.grad(lambda effects: likelihood.values(point, effects).sum())(none)
        if self.marker is not None:  # A measurement informs as an event does.
            events += likelihood.outcomes.weight @ likelihood.outcomes.measured
        weight = jnp.maximum(likelihood.outcomes.weight, 1e-100)
        units = jnp.sqrt(events / (scores**2 / weight).sum(axis=1))
        units = jnp.where(usable & (units > 0) & jnp.isfinite(units), units, 1.0)
        point = jnp.where(usable, point, start)
        levels = tuple(replace(level, units=units) for level in likelihood.coordinates.levels)
        return likelihood._replace(
            coordinates=replace(likelihood.coordinates, levels=levels)
        ), point


def _by_effect(design: Design, coordinates: Coordinates) -> list:
    pairs = zip(design.groups, coordinates.levels, strict=True)
    return [grouping for grouping, level in pairs for _ in range(level.structure.size)]
