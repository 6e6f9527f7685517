"""What a user's fitted `Model` says about new subjects."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.components.baseline import log_slope
from jaxsurv.components.model import shifted
from jaxsurv.families.custom.coordinates import Regressors
from jaxsurv.families.custom.marginal import ModelSolution
from jaxsurv.prediction import averaging
from jaxsurv.prediction.averaging import LogHazards, Rule
from jaxsurv.prediction.smooth import SubjectModel

# Points and reach of the rule for each field with random effects, by how many there are.
_GRIDS = {1: (161, 8.0), 2: (41, 6.0), 3: (17, 5.0)}


class ModelSubject(NamedTuple):
    """A row to predict for, with what is known of its standardised effects.

    Attributes:
        root: A square root of their posterior covariance.
        slopes: Derivatives of `mean` in the solution's point.
        averaged: Which effects to integrate out, for which the other arrays hold zeros; or None.
    """

    row: Regressors
    mean: Float[Array, " effects"]
    root: Float[Array, "effects effects"]
    slopes: Float[Array, "effects coordinates"]
    averaged: Bool[Array, " effects"] | None


class UsersModel(SubjectModel):
    """After the solution's parameters come the standardised errors of a cluster's effects."""

    solution: ModelSolution

    def parameters(self) -> tuple[Array, Array]:
        coordinates, point, covariance, _ = self.solution
        count = sum(level.structure.size for level in coordinates.levels)
        return jnp.pad(point, (0, count)), jax.scipy.linalg.block_diag(covariance, jnp.eye(count))

    def curve(self, name: str, point: Array, subject: ModelSubject, times: Array) -> Array:
        coordinates, estimate = self.solution[:2]
        point, error = jnp.split(point, [estimate.size])
        model, row = coordinates.split(point)[2], jax.tree.map(lambda a: a[None], subject.row)
        exposed = times > 0
        safe = jnp.where(exposed, times, 1.0)

        def member(effects: Array | None) -> LogHazards:
            shifts = coordinates.shifts(point, row, None if effects is None else effects[:, None])
            of_subject = shifted(model, {field: shift[0] for field, shift in shifts.items()})
            value, slope = jax.vmap(
                jax.value_and_grad(lambda t: of_subject.log_cumulative_hazard(t))
            )(safe)
            return value[None], (value + log_slope(slope))[None]

        if not coordinates.levels:
            return averaging.alike(member(None), exposed).linked(name)
        loading = coordinates.loading(point, row)[..., 0]
        known = loading @ (
            subject.mean + subject.slopes @ (point - estimate) + subject.root @ error
        )
        if subject.averaged is None:
            return averaging.alike(member(known), exposed).linked(name)
        covariance, fields = (loading * subject.averaged) @ loading.T, len(loading)
        rule = Rule.trapezoid(*_GRIDS[fields], fields)
        population = averaging.over_normal(
            lambda more: member(known + more), exposed, covariance, rule
        )
        return population.linked(name)
