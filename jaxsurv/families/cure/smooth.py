"""A fitted mixture cure model whose latencies are smooth."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.components.baseline import Baseline, safe_times
from jaxsurv.components.gamma import Gamma
from jaxsurv.components.spline import Spline, roomy_spline
from jaxsurv.core.design import Design
from jaxsurv.core.shapes import ROWS
from jaxsurv.families.cure.likelihood import NEVER, Fates, Mixture
from jaxsurv.families.cure.parameters import CureCovariates, CureParameters
from jaxsurv.families.cure.solution import (
    Solution,
    last_time,
    log_total,
)


class MixtureSolution(Solution):
    """`baseline` holds the constants, such as knots, which all causes share."""

    baseline: Baseline

    def model(self, point: Array, predictors: CureCovariates) -> Mixture:
        """The model of rows with these predictors."""
        return Mixture(*predictors, self._vectors(point), self.baseline)

    def fates_given(
        self, point: Array, noise: Array, predictors: CureCovariates, time: Array
    ) -> Fates:
        safe, exposed = safe_times(self.baseline, time, jnp.ones(time.shape, bool))
        value, hazard = self.model(point, predictors).latencies(self.baseline.tabulate(safe))
        value, hazard = jnp.where(time > 0, value, NEVER), jnp.where(exposed, hazard, jnp.nan)
        return Fates.of(predictors.incidence, value, hazard)

    def report(self, point: Array, noise: Array | None = None) -> Array:
        reported = self.parameters.with_vector(point).reported(self.scalings)

        def uncentred(vector: Array, shift: Array) -> Array:
            law = self.baseline.with_vector(vector)
            return (moved_by(law, shift) or law).report()

        shifts = -reported.latency @ self.scalings.latency.centre
        baseline = jax.vmap(uncentred)(self._vectors(point), shifts)
        return reported._replace(baseline=baseline).vector()

    def tail(self, design: Design) -> Float[Array, ""]:
        """The share of the uncured who would outlast the follow-up."""
        fates = self.fates(design, last_time(design))
        return jax.nn.sigmoid(log_total(fates.waiting, design) - log_total(fates.failed, design))

    def resized(self, rows: int, at: CureParameters) -> Self:
        baseline = self.baseline
        if isinstance(baseline, Spline):
            baseline = baseline.with_slots(at.baseline.shape[1] - baseline.order)
        return replace(super().resized(rows, at), baseline=baseline)

    def room(self) -> tuple[int, int]:
        return ROWS, len(roomy_spline(self.baseline, ROWS).labels())

    def _vectors(self, point: Array) -> Array:
        vectors = self.parameters.with_vector(point).baseline
        return jnp.where(self.baseline.layout().increments, vectors**2, vectors)


def moved_by(law: Baseline, amount: Array | float) -> Baseline | None:
    """`law` with a constant added to its linear predictor, if its family has such a member."""
    # A gamma latency's predictor is added to its log rate, which shortens the times.
    return law.stretched(-amount) if isinstance(law, Gamma) else law.shifted(amount)
