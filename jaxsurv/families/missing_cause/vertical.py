"""Vertical modelling: a total hazard, and its division among the causes (Nicolaie 2014)."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Label, status_code
from jaxsurv.estimation.likelihood import Likelihood, LikelihoodEstimator
from jaxsurv.estimation.multinomial import Multinomial, fit_multinomial
from jaxsurv.families.missing_cause.estimator import WeightedEstimator
from jaxsurv.families.missing_cause.smooth import SmoothEstimator
from jaxsurv.families.missing_cause.solution import CauseHazards
from jaxsurv.families.missing_cause.working_models import CAUSE_MODEL, contrast_labels, known_causes
from jaxsurv.likelihoods.multinomial import multinomial_expansion, multinomial_loglik
from jaxsurv.numerics.covariance import delta_method
from jaxsurv.numerics.derivatives import Expansion

TOTAL = "total"


class VerticalDetails(NamedTuple):
    """The two fits. They share no parameter, and their estimates are uncorrelated."""

    hazards: CauseHazards
    relative: Multinomial


class VerticalEstimator(LikelihoodEstimator):
    """See `jaxsurv.vertical` for the options.

    Attributes:
        total: Fits the hazard of failure from any cause.
    """

    total: WeightedEstimator | SmoothEstimator

    def __call__(self, design: Design) -> Estimate:
        total = self.total(_any_failure(design))
        fit = fit_multinomial(design.extra[CAUSE_MODEL], _response(design))
        assessment = fit.assessment
        values, covariance = delta_method(fit.report, assessment.point, assessment.covariance)
        status = status_code(
            converged=assessment.converged,
            diverging=assessment.diverging,
            singular=assessment.singular,
            failed=assessment.failed | ~known_causes(design).any(axis=0).all(),
        )
        return Estimate(
            values=jnp.append(total.values, values),
            covariance=block_diag(total.covariance, covariance),
            loglik=total.loglik + fit.loglik,
            status=jnp.maximum(total.status, status),
            iterations=total.iterations,
            boundary=jnp.append(total.boundary, assessment.boundary),
            diverging=jnp.append(total.diverging, assessment.diverging),
            used=jnp.append(total.used, fit.free),
            details=VerticalDetails(total.details.hazards, fit),
        )

    def labels(self, names: Names) -> tuple[Label, ...]:
        total = self.total.labels(replace(names, causes=(TOTAL,), extra={}))
        total = tuple(a if a.part == TOTAL else replace(a, part="baseline") for a in total)
        causes = list(names.causes[:-1])
        return total + contrast_labels(causes, names.extra[CAUSE_MODEL], "coefficient")

    def likelihood(self, design: Design, estimate: Estimate) -> Likelihood:
        """The sum of the two log-likelihoods."""
        total = self.total.likelihood(_any_failure(design), estimate)
        fit = estimate.details.relative
        size, response = total.point.size, _response(design)
        counted = response.any(axis=1, keepdims=True)
        columns = jnp.where(counted, fit.columns(design.extra[CAUSE_MODEL]), 0.0)

        def expand(point: Array) -> Expansion:
            a = total.expand(point[:size])
            b = multinomial_expansion(fit.coefficients(point[size:]), columns, response)
            information = block_diag(a.information, b.information)
            return Expansion(a.value + b.value, jnp.append(a.score, b.score), information)

        def contributions(point: Array) -> Array:
            relative = multinomial_loglik(fit.coefficients(point[size:]), columns, response)
            return jnp.append(total.loglik(point[:size]), relative)

        return Likelihood(
            point=jnp.append(total.point, fit.assessment.point),
            report=lambda point: jnp.append(total.report(point[:size]), fit.report(point[size:])),
            contributions=contributions,
            quicker=expand,
            free=jnp.append(total.free, fit.free),
            increments=jnp.append(total.increments, jnp.zeros_like(fit.free)),
        )


def _any_failure(design: Design) -> Design:
    return replace(design, cause=design.event.astype(jnp.int32), n_causes=1, extra={})


def _response(design: Design) -> Array:
    return known_causes(design) * design.row_weight[:, None]
