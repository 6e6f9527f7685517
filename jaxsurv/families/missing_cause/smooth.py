"""Maximum likelihood for unknown causes, with a smooth baseline for each cause."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.components.baseline import Baseline, safe_times
from jaxsurv.components.spline import resized_spline, roomy_spline
from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Label
from jaxsurv.estimation.likelihood import Likelihood, LikelihoodEstimator, maximum
from jaxsurv.families.missing_cause.estimator import WeightedEstimator
from jaxsurv.families.missing_cause.full_likelihood import unknown_cause_loglik
from jaxsurv.families.missing_cause.solution import (
    CauseEstimator,
    CauseHazards,
    MissingDetails,
    conclude,
    split,
)
from jaxsurv.families.missing_cause.stacked_cox import CoxRows
from jaxsurv.families.missing_cause.working_models import (
    CAUSE_MODEL,
    Working,
    known_causes,
    unknown,
)
from jaxsurv.likelihoods.delayed_entry import ROUNDING
from jaxsurv.numerics.scaling import Scaling


class SmoothEstimator(CauseEstimator, LikelihoodEstimator):
    """See `jaxsurv.missing_cause` for the options.

    The likelihood may have several maxima, so the search starts from the doubly robust estimate,
    which is consistent. After the coefficients, a point holds each baseline's vector, with its
    increments given by their square roots.
    """

    baseline: Baseline
    variance: str = "model"

    def __call__(self, design: Design) -> Estimate:
        return self.penalised(design, None)

    def penalised(self, design: Design, penalty: Callable | None) -> Estimate:
        """The fit, with any penalty on its values."""
        start = self._start(design)
        likelihood = replace(self._likelihood(design, start), penalty=penalty)
        optimum, assessment = maximum(likelihood)
        covariance = assessment.covariance
        if self.variance == "robust":
            covariance = likelihood.sandwich(assessment.point, covariance, design.cluster)
        of_coefficients, at_zero = split(assessment.boundary, design.n_causes, design.x.shape[1])
        flat = eqx.filter_vmap(lambda b, z: b.flat(z))(
            start.baseline, at_zero.reshape(len(of_coefficients), -1)
        )
        return conclude(
            design,
            MissingDetails(start._replace(point=assessment.point, covariance=covariance)),
            likelihood.report,
            likelihood.free,
            assessment._replace(boundary=jnp.append(of_coefficients, flat)),
            optimum.iterations,
            optimum.expansion.value,
        )

    def labels(self, names: Names) -> tuple[Label, ...]:
        return super().labels(names) + tuple(
            Label(f"baseline {cause}", label.term, label.role, label.scale)
            for cause in names.causes
            for label in self.baseline.labels()
        )

    def likelihood(self, design: Design, estimate: Estimate) -> Likelihood:
        return self._likelihood(design, estimate.details.hazards)

    def shared(self, design: Design) -> tuple[Self, Design] | None:
        if (shared := super().shared(design)) is None:
            return None
        return replace(self, baseline=roomy_spline(self.baseline, len(shared[1].time))), shared[1]

    def further_runs(self, estimate: Estimate, old: Design, new: Design) -> list[tuple[int, int]]:
        size = estimate.details.hazards.point.size // old.n_causes - old.x.shape[1]
        return [(size, len(self.baseline.labels()))] * new.n_causes

    def resized_hazards(self, hazards: Any, at: np.ndarray, new: Design) -> CauseHazards:
        baseline = resized_spline(hazards.baseline, self.baseline)
        return super().resized_hazards(hazards, at, new)._replace(baseline=baseline)

    def _start(self, design: Design) -> CauseHazards:
        time, exposed = safe_times(self.baseline, design.time, design.mask)
        started = eqx.filter_vmap(lambda event: self.baseline.started(time, event, exposed))
        baseline = started(known_causes(design).T)
        scaling = Scaling.of_bulk(
            design.x, design.mask, centred=self.baseline.shifted(0.0) is not None
        )
        beta = jnp.zeros(self.free(design).shape)
        if CAUSE_MODEL in design.extra:
            working, rows = Working.of(design), CoxRows.of(design, self.free(design))
            solved = rows.solve(WeightedEstimator().weights(design, working, working.point))
            beta = solved.usable * scaling.scale / rows.scaling.scale

        def roots(member: Baseline) -> Array:
            return jnp.where(
                member.layout().increments, jnp.sqrt(jnp.abs(member.vector())), member.vector()
            )

        point = jnp.append(beta, eqx.filter_vmap(roots)(baseline))
        return CauseHazards(point, jnp.zeros((point.size,) * 2), scaling, baseline=baseline)

    def _likelihood(self, design: Design, hazards: CauseHazards) -> Likelihood:
        free, at = self.free(design), _hazards(design, hazards)
        used, increments = eqx.filter_vmap(lambda member: member.layout())(hazards.baseline)
        return Likelihood(
            point=hazards.point,
            report=partial(_report, hazards, design.n_causes),
            contributions=_terms(design, hazards),
            free=jnp.append(free, used),
            increments=jnp.append(jnp.zeros_like(free), increments),
            width=len(design.time) * design.n_causes,
            rounding=lambda point: ROUNDING * jnp.sum(design.row_weight[:, None] * at(point)[2]),
        )


def log_baselines(hazards: CauseHazards, times: Array) -> tuple[Array, Array]:
    """Log cumulative hazard and log hazard at the mean covariates, shaped (2, times, causes).

    Their derivatives in the point come second.
    """
    tables = _tabulate(hazards, times)

    def logs(point: Array) -> Array:
        return jnp.stack(_log_hazards(hazards, point, tables))

    return logs(hazards.point), jax.jacfwd(logs)(hazards.point)


def _terms(design: Design, hazards: CauseHazards) -> Callable[[Array], Array]:
    """Each row's log-likelihood, as a function of the point."""
    at, weight = _hazards(design, hazards), design.row_weight
    possible = known_causes(design) | unknown(design)[:, None]

    def terms(point: Array) -> Float[Array, " rows"]:
        log_hazard, stop, start = at(point)
        return weight * unknown_cause_loglik(log_hazard, stop - (1 - ROUNDING) * start, possible)

    return terms


def _hazards(design: Design, hazards: CauseHazards) -> Callable[[Array], tuple]:
    """By row and cause: the log hazard at exit, and the cumulative hazards at exit and entry."""
    x, ends = hazards.scaling.apply(design.x, design.mask), []
    entered = () if design.entry is None else ((design.entry, design.mask & (design.entry > 0)),)
    for time, mask in ((design.time, design.mask), *entered):
        time, exposed = safe_times(hazards.baseline, time, mask)  # type: ignore[arg-type]
        ends.append((_tabulate(hazards, time), exposed[:, None]))

    def at(point: Array) -> tuple:
        eta = x @ split(point, design.n_causes, x.shape[1])[0].T
        eta = eta if design.offset is None else eta + design.offset[:, None]
        logs = [(_log_hazards(hazards, point, tables), exposed) for tables, exposed in ends]
        stop, *start = (jnp.where(exposed, jnp.exp(log[0] + eta), 0.0) for log, exposed in logs)
        return logs[0][0][1] + eta, stop, sum(start)

    return at


def _tabulate(hazards: CauseHazards, time: Array) -> object:
    return eqx.filter_vmap(lambda member: member.tabulate(time))(hazards.baseline)


def _baselines(hazards: CauseHazards, point: Array) -> Baseline:
    causes = len(jax.tree.leaves(eqx.filter(hazards.baseline, eqx.is_array))[0])
    vectors = split(point, causes, hazards.scaling.scale.size)[1].reshape(causes, -1)

    def fill(member: Baseline, vector: Array) -> Baseline:
        return member.with_vector(jnp.where(member.layout().increments, vector**2, vector))

    return eqx.filter_vmap(fill)(hazards.baseline, vectors)


def _log_hazards(hazards: CauseHazards, point: Array, tables: object) -> tuple[Array, Array]:
    each = eqx.filter_vmap(lambda member, table: member.log_hazards(table), out_axes=1)
    return each(_baselines(hazards, point), tables)


def _report(hazards: CauseHazards, causes: int, point: Array) -> Array:
    """Coefficients on the user's scale, then each baseline at zero covariates."""
    beta = split(point, causes, hazards.scaling.scale.size)[0] / hazards.scaling.scale
    each = eqx.filter_vmap(lambda member, shift: (member.shifted(shift) or member).report())
    return jnp.append(beta, each(_baselines(hazards, point), -beta @ hazards.scaling.centre))
