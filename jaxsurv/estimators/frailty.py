"""Maximum marginal likelihood for proportional hazards with nested lognormal frailties."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.components.baseline import Baseline, safe_times
from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Estimator, Label, status_code
from jaxsurv.likelihoods.lognormal_integral import Totals
from jaxsurv.likelihoods.marginal import (
    Parameters,
    Rows,
    cluster_totals,
    marginal_loglik,
    row_hazards,
)
from jaxsurv.likelihoods.marginal_expansion import FEWEST_NODES, marginal_expansion
from jaxsurv.numerics.covariance import assess, delta_method
from jaxsurv.numerics.derivatives import Expansion, expand
from jaxsurv.numerics.optimize import Problem, optimize
from jaxsurv.numerics.scaling import Scaling

Unpack = Callable[[Array], Parameters]

_START_SD = 0.6


class FrailtySolution(eqx.Module):
    """A fitted model in the optimiser's coordinates, from which predictions are made.

    Attributes:
        point: Coefficients of the standardised covariates, the standard deviations, then the
            baseline's vector with its increments given by their square roots.
        covariance: Of `point`.
        baseline: Holds the constants, such as knots; `parameters` fills in the rest.
    """

    point: Float[Array, " parameters"]
    covariance: Float[Array, "parameters parameters"]
    baseline: Baseline
    scaling: Scaling
    levels: int = eqx.field(static=True)

    def parameters(self, point: Array, *, linear: bool = False) -> Parameters:
        """Unpack a point. With `linear`, it holds the increments themselves, not their roots."""
        terms = self.scaling.scale.size
        beta, sd, vector = jnp.split(point, [terms, terms + self.levels])
        if not linear:
            vector = jnp.where(self.baseline.layout().increments, vector**2, vector)
        return Parameters(self.baseline.with_vector(vector), beta, sd)

    def report(self, point: Array) -> Array:
        """Coefficients, variances and the baseline at zero covariates, on the user's scale."""
        baseline, beta, sd = self.parameters(point)
        beta /= self.scaling.scale
        uncentred = baseline.shifted(-self.scaling.centre @ beta) or baseline
        return jnp.concatenate([beta, sd**2, uncentred.report()])

    def rows(self, design: Design) -> Rows:
        """`design` as the likelihood takes it."""
        time, exposed = safe_times(self.baseline, design.time, design.mask)
        groups = design.groups
        return Rows(
            table=self.baseline.tabulate(time),
            event=design.event,
            exposed=exposed,
            x=self.scaling.apply(design.x, design.mask),
            clusters=groups[-1] if groups else None,
            parents=groups[1].parents(groups[0], design.mask) if len(groups) == 2 else None,
        )


class FrailtyDetails(NamedTuple):
    """The solution, and what doubling the quadrature nodes would do to it.

    Attributes:
        estimate_shift: The largest move of any parameter, in standard errors.
        loglik_shift: The change in the log-likelihood.
        totals: Of the innermost clusters at the solution, from which their effects follow.
        log_rate_slopes: Derivatives of `totals.log_rate` in the solution's point.
    """

    solution: FrailtySolution
    estimate_shift: Float[Array, ""]
    loglik_shift: Float[Array, ""]
    totals: Totals | None = None
    log_rate_slopes: Float[Array, "clusters parameters"] | None = None


class FrailtyEstimator(Estimator):
    """See `jaxsurv.frailty` for the options."""

    baseline: Baseline
    quadrature: str = "adaptive"
    nodes: int = 10
    optimizer: str = "newton"
    monotone: str = "reparametrize"
    max_iterations: int | None = None

    def __call__(self, design: Design) -> Estimate:
        start = self.start(design)
        rows = start.rows(design)
        problem = self.problem(start, rows)
        optimum = optimize(problem, self.optimizer, self.monotone, self.max_iterations)
        verdict = assess(optimum, problem.free, problem.roots)
        solution = FrailtySolution(
            verdict.point, verdict.covariance, start.baseline, start.scaling, start.levels
        )
        values, covariance = delta_method(solution.report, verdict.point, verdict.covariance)
        loglik = optimum.expansion.value
        others, steps = jnp.split(verdict.boundary, [rows.x.shape[1] + start.levels])
        boundary = jnp.append(others, start.baseline.flat(steps))
        return Estimate(
            values=values,
            covariance=covariance,
            loglik=loglik,
            status=status_code(
                converged=verdict.converged,
                boundary=boundary,
                diverging=verdict.diverging,
                singular=verdict.singular,
                failed=verdict.failed | ~design.event.any(),
            ),
            iterations=optimum.iterations,
            boundary=boundary,
            diverging=verdict.diverging,
            used=problem.free,
            details=self._details(solution, rows, loglik),
        )

    def labels(self, names: Names) -> tuple[Label, ...]:
        return (
            *(Label("hazard", term) for term in names.terms),
            *(Label("variance", group, "variance", "log") for group in names.groups),
            *self.baseline.labels(),
        )

    def curves(self, estimate: Estimate, times: Array) -> dict[str, Array]:
        solution = estimate.details.solution
        baseline, beta, _ = solution.parameters(solution.point)
        shift = -(solution.scaling.centre / solution.scaling.scale) @ beta
        cumulative, hazard = baseline.log_hazards(baseline.tabulate(times))
        return {"cumulative_hazard": jnp.exp(cumulative + shift), "hazard": jnp.exp(hazard + shift)}

    def start(self, design: Design) -> FrailtySolution:
        """No covariate effects, moderate frailties, and a baseline that fits the margin."""
        time, exposed = safe_times(self.baseline, design.time, design.mask)
        baseline = self.baseline.started(time, design.event, exposed)
        scaling = Scaling.of(design.x, design.mask, centred=baseline.shifted(0.0) is not None)
        vector, levels = baseline.vector(), len(design.groups)
        vector = jnp.where(baseline.layout().increments, jnp.sqrt(jnp.abs(vector)), vector)
        point = jnp.concatenate([jnp.zeros(design.x.shape[1]), jnp.full(levels, _START_SD), vector])
        return FrailtySolution(point, jnp.zeros((point.size,) * 2), baseline, scaling, levels)

    def problem(self, start: FrailtySolution, rows: Rows) -> Problem:
        """The log-likelihood as a function of one vector."""
        terms, layout = rows.x.shape[1], start.baseline.layout()
        before_baseline = jnp.zeros(terms + start.levels, bool)
        index = jnp.arange(start.point.size)
        linear = partial(start.parameters, linear=True)
        return Problem(
            objective=partial(self._loglik, start.parameters, rows, self.nodes),
            start=start.point,
            free=jnp.append(~before_baseline, layout.used),
            increments=jnp.append(before_baseline, layout.increments),
            spreads=(terms <= index) & (index < terms + start.levels),
            expand=partial(self._expand, start.parameters, rows, self.nodes),
            expand_linear=partial(self._expand, linear, rows, self.nodes),
        )

    def _loglik(self, unpack: Unpack, rows: Rows, nodes: int, point: Array) -> Array:
        return marginal_loglik(unpack(point), rows, self.quadrature, nodes)

    def _expand(self, unpack: Unpack, rows: Rows, nodes: int, point: Array) -> Expansion:
        width = rows.x.shape[0]
        if rows.clusters is not None:
            if self.quadrature == "adaptive" and nodes >= FEWEST_NODES:
                return marginal_expansion(unpack, point, rows, nodes)
            width = max(width, rows.clusters.size * nodes ** (1 if rows.parents is None else 2))
        return expand(partial(self._loglik, unpack, rows, nodes), point, width)

    def _details(self, solution: FrailtySolution, rows: Rows, loglik: Array) -> FrailtyDetails:
        if solution.levels == 0:
            return FrailtyDetails(solution, jnp.zeros(()), jnp.zeros(()))
        value, score, _ = self._expand(solution.parameters, rows, 2 * self.nodes, solution.point)
        variance = jnp.diag(solution.covariance)
        move = jnp.abs(solution.covariance @ score) / jnp.sqrt(jnp.where(variance > 0, variance, 1))

        def log_rates(point: Array) -> tuple[Array, Totals]:
            totals = cluster_totals(row_hazards(solution.parameters(point), rows)[1], rows)
            return totals.log_rate, totals

        slopes, totals = jax.jacfwd(log_rates, has_aux=True)(solution.point)
        return FrailtyDetails(solution, move.max(), value - loglik, totals, slopes)
