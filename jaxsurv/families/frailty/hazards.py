"""What a fitted frailty model says about new subjects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxsurv.core.design import Design, Grouping
from jaxsurv.core.shapes import resized
from jaxsurv.data.coding import NewRows
from jaxsurv.families.frailty.conditional import log_hazards
from jaxsurv.families.frailty.effects.base import Effects
from jaxsurv.families.frailty.effects.law import LawFrailty
from jaxsurv.families.frailty.sharing import roomy_solution
from jaxsurv.families.frailty.solution import FrailtySolution
from jaxsurv.prediction import averaging
from jaxsurv.prediction.averaging import LogHazards, Population, Rule
from jaxsurv.prediction.smooth import SubjectModel

_ON_LOG_TIME = Rule.trapezoid(321, 8.0)


class FrailtySubject(NamedTuple):
    """A row to predict for. There is one predictor, unless each cause has its own effects.

    Attributes:
        x: Covariates on the user's scale.
        effect: The known part of its random effects.
        effect_slopes: Its derivatives in the solution's point.
        effect_root: A square root of its posterior covariance.
        averaged: What multiplies each effect that is to be integrated out; None if none is.
    """

    x: Float[Array, " terms"]
    offset: Float[Array, ""] | None
    stratum: Int[Array, ""] | None
    effect: Float[Array, " predictors"]
    effect_slopes: Float[Array, "predictors parameters"]
    effect_root: Float[Array, "predictors predictors"]
    averaged: Float[Array, "predictors effects"] | None


class FrailtyModel(SubjectModel):
    """After the solution's parameters come the standardised errors of a cluster's effects."""

    solution: FrailtySolution

    def parameters(self) -> tuple[Array, Array]:
        solution, count = self.solution, self.solution.frailties.predictors
        return jnp.pad(solution.point, (0, count)), block_diag(solution.covariance, jnp.eye(count))

    def curve(self, name: str, point: Array, subject: FrailtySubject, times: Array) -> Array:
        return self._population(point, subject, times).linked(name)

    def shared(self, subjects: Any) -> tuple["FrailtyModel", Any, np.ndarray]:
        wide, at = roomy_solution(self.solution)
        x = resized(subjects.x, None, wide.scaling.scale.size)
        subjects = subjects._replace(x=x, effect_slopes=resized(subjects.effect_slopes, ..., at))
        errors = self.solution.point.size + np.arange(wide.frailties.predictors)
        return FrailtyModel(wide), subjects, np.append(at, errors)

    def _population(self, point: Array, subject: FrailtySubject, times: Array) -> Population:
        solution, frailties = self.solution, self.solution.frailties
        point, error = jnp.split(point, [solution.point.size])
        parameters, rows = solution.parameters(point), solution.rows(self._design(subject, times))
        known = subject.effect + subject.effect_slopes @ (point - solution.point)
        known += subject.effect_root @ error
        exposed = (times > 0) | solution.baseline.defined_at_zero
        on_time = solution.accelerated and not isinstance(frailties, LawFrailty)

        def member(more: Array | float) -> LogHazards:
            effect = jnp.broadcast_to((known + more)[:, None], (solution.causes, times.size))
            logs = log_hazards(parameters, rows, effect.ravel() if on_time else None)
            value, log_hazard = (
                a.reshape(effect.shape) + (0.0 if on_time else effect) for a in logs
            )
            return value, log_hazard

        if subject.averaged is None:
            return averaging.alike(member(0.0), exposed)
        if isinstance(frailties, LawFrailty):
            law = frailties.law.with_vector(parameters.sd)
            return averaging.over_law(member(0.0), exposed, law, subject.averaged[0, 0] != 0)
        loading = subject.averaged @ frailties.factor(parameters.sd)
        if on_time or len(loading) > 1:
            count = len(loading)
            rule = _ON_LOG_TIME if count == 1 else Rule.for_causes(count)
            return averaging.over_normal(member, exposed, loading @ loading.T, rule)
        return averaging.over_lognormal(member(0.0), exposed, jnp.sum(loading**2))

    def _design(self, subject: FrailtySubject, times: Array) -> Design:
        x, offset, stratum = (
            None if a is None else jnp.repeat(a[None], times.size, axis=0) for a in subject[:3]
        )
        assert x is not None
        strata = None if stratum is None else Grouping(stratum, self.solution.strata)
        cause, mask = jnp.zeros(times.size, int), jnp.ones(times.size, bool)
        return Design(times, cause, mask, x, offset=offset, strata=strata)


def subjects(
    solution: FrailtySolution, new: NewRows, averaged: bool, effects: Sequence[Effects]
) -> Any:
    """A `FrailtySubject` of NumPy arrays, with an entry for each row.

    Args:
        averaged: Whether the effects that the rows' clusters leave open are integrated out.
        effects: The posterior of each level, if the rows name their clusters.
    """
    count, frailties = len(new.x), solution.frailties
    columns = np.asarray(frailties.columns(new.slopes, count))
    left_open, predictors = columns * averaged, frailties.predictors
    mean, covariance = np.zeros((count, predictors)), np.zeros((count, predictors, predictors))
    slopes = np.zeros((count, predictors, solution.point.size))
    for k, (code, level) in enumerate(zip(new.groups, effects, strict=True)):
        seen = code >= 0
        cluster, loading = code[seen], columns[seen, :, : level.known.shape[1]]
        mean[seen] = (loading @ level.known[cluster, :, None])[..., 0]
        slopes[seen] = loading @ level.known_slopes[cluster]
        covariance[seen] = loading @ level.known_covariance[cluster] @ loading.mT
        left_open[seen, :, : sum(frailties.sizes[: k + 1])] = 0.0
    root = averaging.square_roots(covariance)
    strata = new.strata if solution.strata > 1 else None
    return FrailtySubject._make(
        (new.x, new.offset, strata, mean, slopes, root, left_open if left_open.any() else None)
    )
