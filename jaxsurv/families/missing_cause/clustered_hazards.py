"""What cause-specific hazards with normal effects say about new subjects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxsurv.components.baseline import safe_times
from jaxsurv.data.coding import NewRows
from jaxsurv.families.missing_cause.clustered import ClusteredEstimator
from jaxsurv.families.missing_cause.clustered_likelihood import LevelEffects
from jaxsurv.families.missing_cause.smooth import baseline_logs
from jaxsurv.families.missing_cause.solution import CauseHazards, split
from jaxsurv.prediction import averaging
from jaxsurv.prediction.averaging import LogHazards, Rule
from jaxsurv.prediction.smooth import SubjectModel


class ClusteredSubject(NamedTuple):
    """A row to predict for.

    Attributes:
        effect: The known part of its random effects.
        slopes: Its derivatives in the fit's point.
        root: A square root of its posterior covariance.
        averaged: Which levels are integrated out; None if none is, for any row.
    """

    x: Float[Array, " terms"]
    effect: Float[Array, " predictors"]
    slopes: Float[Array, "predictors coordinates"]
    root: Float[Array, "predictors predictors"]
    averaged: Bool[Array, " levels"] | None


class ClusteredModel(SubjectModel):
    """After the fit's parameters come the standardised errors of a cluster's effects."""

    estimator: ClusteredEstimator
    fitted: CauseHazards

    def parameters(self) -> tuple[Array, Array]:
        fitted, count = self.fitted, self.estimator.structure.size
        return jnp.pad(fitted.point, (0, count)), block_diag(fitted.covariance, jnp.eye(count))

    def curve(self, name: str, point: Array, subject: ClusteredSubject, times: Array) -> Array:
        estimator, fitted = self.estimator, self.fitted
        point, error = jnp.split(point, [fitted.point.size])
        plain, vectors = estimator.split(fitted, point)
        x = (subject.x - fitted.scaling.centre) / fitted.scaling.scale
        log_risk = split(plain, estimator.causes, x.size)[0] @ x + subject.effect
        log_risk += subject.slopes @ (point - fitted.point) + subject.root @ error
        times, exposed = safe_times(estimator.baseline, times, jnp.ones(times.shape, bool))
        value, log_hazard = baseline_logs(fitted, plain, times)

        def member(more: Array | float) -> LogHazards:
            return (value + log_risk + more).T, (log_hazard + log_risk + more).T

        if subject.averaged is None:
            return averaging.alike(member(0.0), exposed).linked(name)
        loading = estimator.loading(vectors * subject.averaged[:, None])
        covariance, count = loading @ loading.T, len(loading)
        if count == 1:
            return averaging.over_lognormal(member(0.0), exposed, covariance[0, 0]).linked(name)
        rule = Rule.for_causes(count)
        return averaging.over_normal(member, exposed, covariance, rule).linked(name)


def subjects(new: NewRows, levels: Sequence[LevelEffects], *, averaged: bool) -> Any:
    """A `ClusteredSubject` of NumPy arrays, with an entry for each row.

    Args:
        averaged: Whether the effects that the rows' clusters leave open are integrated out.
    """
    count = len(new.x)
    known = [np.zeros((count, *a.shape[1:])) for a in levels[0][2:]]
    left_open = np.full((count, len(levels)), averaged)
    for k, code in enumerate(new.groups):
        seen = code >= 0
        for ours, of_clusters in zip(known, levels[k][2:], strict=True):
            ours[seen] = of_clusters[code[seen]]
        left_open[seen, : k + 1] = False
    effect, covariance, slopes = known
    root = averaging.square_roots(covariance)
    return ClusteredSubject._make(
        (new.x, effect, slopes, root, left_open if left_open.any() else None)
    )
