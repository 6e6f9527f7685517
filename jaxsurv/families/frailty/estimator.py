"""Maximum marginal likelihood for smooth baselines with frailties."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv.components.baseline import Baseline
from jaxsurv.components.natural_spline import TimeVarying
from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Estimator, Label, status_code
from jaxsurv.families.frailty import rows as frailty_rows
from jaxsurv.families.frailty.conditional import Rows, cancellation, log_hazards
from jaxsurv.families.frailty.effects.base import Frailties, Unpack
from jaxsurv.families.frailty.effects.normal import NormalFrailties
from jaxsurv.families.frailty.reml import restricted
from jaxsurv.families.frailty.solution import FrailtySolution
from jaxsurv.families.frailty.start import start
from jaxsurv.likelihoods.delayed_entry import ROUNDING
from jaxsurv.likelihoods.normal_effects import SAFE_NODES, SLACK
from jaxsurv.numerics.covariance import assess, delta_method, error_growth
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.optimize import Problem, optimize
from jaxsurv.numerics.surface import Surface
from jaxsurv.numerics.zero_variances import Variances


class FrailtyDetails(NamedTuple):
    """The solution, and the checks on it.

    Attributes:
        estimate_shift: The most that doubling the nodes would move any parameter, in standard
            errors.
        loglik_shift: What that would add to the log-likelihood.
        negative_hazard: Whether the fitted hazard is negative at some row's time.
        evidence: On the clusters' effects; see `Frailties.evidence`.
        error_growth: The most that the finer rule would multiply a standard error by.
    """

    solution: FrailtySolution
    estimate_shift: Float[Array, ""]
    loglik_shift: Float[Array, ""]
    negative_hazard: Bool[Array, ""]
    evidence: Any = None
    error_growth: Float[Array, ""] | float = 1.0


class FrailtyEstimator(Estimator):
    """See `jaxsurv.frailty` for the options."""

    baseline: Baseline
    frailties: Frailties
    varying: TimeVarying | None = None
    strata: int = 1
    accelerated: bool = False
    truncated: bool = False
    reml: bool = False
    optimizer: str = "newton"
    monotone: str = "reparametrize"
    max_iterations: int | None = None

    def __call__(self, design: Design) -> Estimate:
        return self.multiplied(design, None)

    def multiplied(self, design: Design, multiplier: Array | None) -> Estimate:
        """The fit, with each independent unit's log-likelihood times its rows' `multiplier`."""
        solution = self.start(design)
        rows = solution.rows(design, truncated=self.truncated)
        if multiplier is not None:
            rows = frailty_rows.multiplied(rows, design, multiplier)
        problem = self.problem(solution, rows)
        # Under REML this maximum is only a start.
        first = problem._replace(variances=None) if self.reml else problem
        optimum = optimize(first, self.optimizer, self.monotone, self.max_iterations)
        if self.reml:
            adjusted = restricted(problem, solution, optimum.point)
            optimum = optimize(adjusted, max_iterations=self.max_iterations)
        # Times their frailties, the hazards at risk add up to about the number of events.
        events = design.row_weight @ design.event
        noise = ROUNDING * events * cancellation(solution.parameters(optimum.point), rows)
        verdict = assess(optimum, problem.free, problem.roots, noise)
        solution = replace(solution, point=verdict.point, covariance=verdict.covariance)
        plain = problem.expand(solution.point) if self.reml else optimum.expansion
        details = self._details(solution, rows, plain)
        if design.cluster is not None:
            robust = frailty_rows.robust_covariance(solution, rows, design)
            solution = replace(solution, covariance=robust)
        values, covariance = delta_method(solution.report, solution.point, solution.covariance)

        frailties, vector = solution.frailties, solution.parameters(solution.point).sd
        beta, spreads, steps = jnp.split(verdict.boundary, solution.splits)
        flags = beta, frailties.boundary(vector, spreads), solution.baseline.flat(steps)
        boundary = jnp.concatenate(flags)

        def reported(flagged: Array) -> Array:
            beta, spreads, steps = jnp.split(flagged, solution.splits)
            return jnp.concatenate([beta, frailties.flags(spreads), steps])

        return Estimate(
            values=values,
            covariance=covariance,
            loglik=optimum.expansion.value,
            status=status_code(
                converged=verdict.converged,
                boundary=boundary,
                diverging=verdict.diverging,
                singular=verdict.singular,
                failed=verdict.failed | ~design.event.any(),
            ),
            iterations=optimum.iterations,
            boundary=boundary,
            diverging=reported(verdict.diverging),
            used=~reported(~problem.free),
            details=details._replace(solution=solution),
        )

    def labels(self, names: Names) -> tuple[Label, ...]:
        several = len(names.causes) > 1
        parts = names.causes if several else ("time" if self.accelerated else "hazard",)
        causes = [[f"cause {cause}"] for cause in names.causes] if several else [[]]
        strata = [[stratum] for stratum in names.strata] if self.strata > 1 else [[]]
        members = [", ".join(cause + stratum) for cause in causes for stratum in strata]
        return (
            *(Label(part, term) for part in parts for term in names.terms),
            *(self.varying.labels(names.terms) if self.varying else ()),
            *self.frailties.labels(names),
            *(
                replace(label, term=f"{label.term}[{member}]") if len(members) > 1 else label
                for member in members
                for label in self.baseline.labels()
            ),
        )

    def parameter_count(self, estimate: Estimate) -> Array:
        derived = len(estimate.values) - estimate.details.solution.point.size
        return estimate.used.sum() - derived

    def curves(self, estimate: Estimate, times: Array) -> dict[str, Array]:
        solution = estimate.details.solution
        if solution.strata * solution.causes > 1:
            return {}
        x = jnp.zeros((times.size, solution.scaling.scale.size))
        rows = solution.rows(Design(times, jnp.zeros(times.size, int), times > 0, x))
        cumulative, hazard = log_hazards(solution.parameters(solution.point), rows)
        return {"cumulative_hazard": jnp.exp(cumulative), "hazard": jnp.exp(hazard)}

    def surface(self, design: Design, estimate: Estimate) -> Surface:
        """The log-likelihood about its maximum, for profiles and likelihood-ratio tests."""
        solution = estimate.details.solution
        problem = self.problem(solution, solution.rows(design, truncated=self.truncated))
        if self.reml:
            problem = restricted(problem, solution, solution.point, profiled_out=False)
        return Surface(problem.expand, solution.point, solution.report, problem.free, problem.roots)

    def simulate(self, design: Design, estimate: Estimate, key: Array) -> tuple[Array, Array]:
        """An uncensored failure time and its cause for each row, with new frailties."""
        return frailty_rows.simulate(estimate.details.solution, design, key)

    def start(self, design: Design) -> FrailtySolution:
        """The model at its start values."""
        options = self.varying, self.strata, self.accelerated
        return start(design, self.baseline, self.frailties, *options)

    def problem(self, solution: FrailtySolution, rows: Rows) -> Problem:
        """The log-likelihood as a function of one vector."""
        frailties, layout = solution.frailties, solution.baseline.layout()
        terms, before_baseline = solution.splits[0], np.zeros(solution.splits[1], bool)

        def objective(point: Array) -> Array:
            value = partial(frailties.loglik, solution.parameters(point))
            return value(rows) if rows.selection is None else value(rows) - value(rows.selection)

        around, variances = (terms, layout.used.size), None
        if frailties.roots().size:
            members, vanishing = frailties.variances()
            vanishing = jnp.pad(jnp.broadcast_to(vanishing, members.shape[1:]), around)
            variances = Variances(np.pad(members, ((0, 0), around)), vanishing)
        return Problem(
            objective=objective,
            start=solution.point,
            free=jnp.append(~before_baseline, layout.used),
            increments=jnp.append(before_baseline, layout.increments),
            spreads=jnp.pad(frailties.roots(), around),
            expand=partial(_expand, frailties, solution.parameters, rows),
            expand_linear=partial(
                _expand, frailties, partial(solution.parameters, linear=True), rows
            ),
            slack=SLACK if isinstance(frailties, NormalFrailties) else 0.0,
            variances=variances,
        )

    def _details(self, solution: FrailtySolution, rows: Rows, at: Expansion) -> FrailtyDetails:
        shift, change, negative = jnp.zeros(()), jnp.zeros(()), jnp.array(False)
        growth = jnp.ones(())
        if (finer := solution.frailties.refined()) is not None:
            value, score, information = _expand(finer, solution.parameters, rows, solution.point)
            step = solution.covariance @ (score - at.score if self.reml else score)
            variance = jnp.diag(solution.covariance)
            shift = jnp.max(jnp.abs(step) / jnp.sqrt(jnp.where(variance > 0, variance, 1)))
            change = value - at.value
            if isinstance(used := solution.frailties, NormalFrailties) and used.nodes < SAFE_NODES:
                growth = error_growth(at.information, information, variance > 0)
        if solution.may_fall:
            log_hazard = log_hazards(solution.parameters(solution.point), rows)[1]
            negative = jnp.any(rows.exposed & jnp.isneginf(log_hazard))
        evidence = solution.frailties.evidence(solution.parameters, solution.point, rows)
        return FrailtyDetails(solution, shift, change, negative, evidence, growth)


def _expand(frailties: Frailties, unpack: Unpack, rows: Rows, point: Array) -> Expansion:
    expansion = frailties.expand(unpack, point, rows)
    if rows.selection is None:
        return expansion
    return jax.tree.map(jnp.subtract, expansion, frailties.expand(unpack, point, rows.selection))
