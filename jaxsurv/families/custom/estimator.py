"""Maximum likelihood for a user's `Model`, with any random effects integrated out."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.components.covariance import Unstructured
from jaxsurv.components.model import Model
from jaxsurv.components.named import element_names
from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Estimator, Label, effect_term, status_code
from jaxsurv.families.custom.bare_estimator import robust_covariance
from jaxsurv.families.custom.coordinates import Coordinates, Level, Regressors
from jaxsurv.families.custom.likelihood import Outcomes, by_row, stand_ins
from jaxsurv.families.custom.marginal import ModelLikelihood, ModelSolution
from jaxsurv.likelihoods.normal_effects import SLACK, Nesting
from jaxsurv.numerics.covariance import assess, delta_method
from jaxsurv.numerics.inversion import draw_times
from jaxsurv.numerics.newton import newton
from jaxsurv.numerics.optimize import Problem, optimize
from jaxsurv.numerics.scaling import Scaling
from jaxsurv.numerics.surface import Surface


class ModelEstimator(Estimator):
    """See `jaxsurv.fit` for the options.

    Attributes:
        fields: Those with a formula. The first has the design's `x`; the others are in `extra`.
        columns: The further arguments of the model's `loglik`, also in `extra`.
        free: Which of the model's own numbers are estimated.
        code: A digest of the traced model, so that editing it compiles it again.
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

    def __call__(self, design: Design) -> Estimate:
        return self.multiplied(design, None)

    def multiplied(self, design: Design, multiplier: Array | None) -> Estimate:
        """The fit with each independent unit's log-likelihood times its rows' multiplier."""
        likelihood = self.likelihood(design, self.coordinates(design), multiplier)
        start = likelihood.coordinates.start()
        if design.groups:
            likelihood, start = self._warmed(likelihood, start, design.row_weight @ design.event)
        coordinates, problem = likelihood.coordinates, self._problem(likelihood, start)
        optimum = optimize(problem, max_iterations=self.max_iterations)
        verdict = assess(optimum, problem.free, problem.roots, likelihood.rounding(optimum.point))
        point, covariance, loglik = verdict.point, verdict.covariance, optimum.expansion.value
        if design.cluster is not None:
            covariance = robust_covariance(likelihood.values, point, covariance, design.cluster)
        solution = ModelSolution(coordinates, point, covariance)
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
            converged=verdict.converged & (optimum.iterations < self.max_iterations),
            boundary=verdict.boundary.any() | boundary.any(),
            diverging=verdict.diverging,
            singular=verdict.singular,
            failed=verdict.failed | ~design.event.any(),
        )
        values, covariance = delta_method(coordinates.report, point, covariance)
        flags = (boundary, verdict.diverging, problem.free)
        return Estimate(values, covariance, loglik, status, optimum.iterations, *flags, solution)

    def labels(self, names: Names) -> tuple[Label, ...]:
        terms = (names.terms, *(names.extra[name] for name in self.fields[1:]))
        labels = [Label(f, t) for f, own in zip(self.fields, terms, strict=True) for t in own]
        for group, effects in zip(names.groups, self.effect_names(names), strict=True):
            for kind, i, j, _ in Unstructured(len(effects)).entries():
                if kind == "variance":
                    labels.append(Label(kind, effect_term(group, effects[i]), "variance", "log"))
                else:
                    labels.append(
                        Label(kind, f"{group}[{effects[i]}, {effects[j]}]", "other", "atanh")
                    )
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
        value, slope = jax.vmap(jax.value_and_grad(lambda t: model.log_cumulative_hazard(t)))(times)
        return {"cumulative_hazard": jnp.exp(value), "hazard": jnp.exp(value) * slope}

    def surface(self, design: Design, estimate: Estimate) -> Surface:
        """The log-likelihood, for profiles."""
        coordinates, point = estimate.details[:2]
        problem = self._problem(self.likelihood(design, coordinates), point)
        return Surface(problem.expand, point, coordinates.report, problem.free, problem.roots)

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
        curve = partial(by_row, type(model).log_cumulative_hazard, model, shifts)
        return draw_times(curve, key, design.time.shape), jnp.ones_like(design.cause)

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

    def likelihood(
        self, design: Design, coordinates: Coordinates, multiplier: Array | None = None
    ) -> ModelLikelihood:
        """The design's log-likelihood in these coordinates."""
        outcomes, nesting = Outcomes.of(design, self.columns, self.model), None
        weights: Array | float = 1.0
        if design.groups:
            nesting = Nesting.of(_by_effect(design, coordinates), design.mask)
        if multiplier is not None and design.groups:
            outer, given = design.groups[0], jnp.where(design.mask, multiplier, 0.0)
            weights = jnp.zeros(outer.size).at[outer.code].max(given)
        elif multiplier is not None:
            outcomes = outcomes._replace(weight=outcomes.weight * multiplier)
        rows = self.regressors(design)
        return ModelLikelihood(coordinates, rows, outcomes, nesting, self.truncated, weights)

    def _problem(self, likelihood: ModelLikelihood, start: Array) -> Problem:
        coordinates, expansion = likelihood.coordinates, partial(likelihood.expand, self.nodes)
        roots = [level.structure.roots() for level in coordinates.levels]
        integrated = likelihood.nesting is not None
        factors = [np.full(r.size, integrated) for r in roots]
        return Problem(
            objective=lambda point: expansion(point).value,
            start=start,
            free=jnp.array(coordinates.flags(factors, True, self.free)),
            increments=jnp.zeros(start.size, bool),
            spreads=jnp.array(coordinates.flags(roots, False, (False,) * len(self.free))),
            expand=expansion,
            slack=SLACK * integrated,
        )

    def _warmed(
        self, likelihood: ModelLikelihood, start: Array, events: Array
    ) -> tuple[ModelLikelihood, Array]:
        """Start from the fit with no random effects, whose scores suggest a size for them."""
        problem = self._problem(likelihood._replace(nesting=None), start)
        point, (_, _, information), *_ = newton(problem.expand, start, problem.free)
        # A value that has run off without random effects may be finite with them.
        usable = jnp.all(~problem.free | (jnp.diag(information) * (1 + point**2) > 1e-6))
        none = jnp.zeros((len(self.random), likelihood.outcomes.time.size))
        scores = jax.grad(lambda effects: likelihood.values(point, effects).sum())(none)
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
