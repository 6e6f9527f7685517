"""What a user's fitted `Model` says about new subjects."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv.components.model import (
    Model,
    log_cumulative_hazards,
    log_hazards,
    shifted,
    with_time_nodes,
    written_hazard,
)
from jaxsurv.core.errors import FitWarning, warn
from jaxsurv.families.custom.coordinates import Regressors
from jaxsurv.families.custom.marginal import ModelSolution
from jaxsurv.numerics.hazard_integral import log_integral
from jaxsurv.prediction import averaging
from jaxsurv.prediction.averaging import LogHazards, Rule
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.hazards import Linearised
from jaxsurv.prediction.means import Mean
from jaxsurv.prediction.smooth import SmoothHazards, SubjectModel

# Points and reach of the rule for each field with random effects, by how many there are.
_GRIDS = {1: (161, 8.0), 2: (41, 6.0), 3: (17, 5.0)}

# The integral of a hazard is refined to this relative error, and warned of beyond the next.
_SETTLED, _MATERIAL, _MOST_NODES = 1e-6, 1e-4, 2048
_POINTS_AT_ONCE = 2**13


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
    columns: dict[str, Array]


class UsersModel(SubjectModel):
    """After the solution's parameters come the standardised errors of a cluster's effects.

    Attributes:
        time_nodes: For the integral of the hazard; zero if there is none.
        split: A time at which to split that integral, which then holds for vast times too.
    """

    solution: ModelSolution
    time_nodes: int = 0
    split: Any = None

    def parameters(self) -> tuple[Array, Array]:
        coordinates, point, covariance = self.solution[:3]
        count = sum(level.structure.size for level in coordinates.levels)
        return jnp.pad(point, (0, count)), jax.scipy.linalg.block_diag(covariance, jnp.eye(count))

    def curve(self, name: str, point: Array, subject: ModelSubject, times: Array) -> Array:
        coordinates, estimate = self.solution[:2]
        point, error = jnp.split(point, [estimate.size])
        model, row = coordinates.split(point)[2], jax.tree.map(lambda a: a[None], subject.row)
        exposed = times > 0
        safe = jnp.where(exposed, times, 1.0)

        def member(effects: Array | None, users: UsersModel = self) -> LogHazards:
            shifts = coordinates.shifts(point, row, None if effects is None else effects[:, None])
            of_subject = shifted(model, {field: shift[0] for field, shift in shifts.items()})
            return jax.vmap(partial(users._logs, of_subject, subject.columns), out_axes=1)(safe)

        known: Any = None
        if coordinates.levels:
            loading = coordinates.loading(point, row)[..., 0]
            known = loading @ (
                subject.mean + subject.slopes @ (point - estimate) + subject.root @ error
            )
        if name == "error":  # Of the integral, against twice the nodes; a minute one has none.
            doubled = replace(self, time_nodes=2 * self.time_nodes)
            ours, finer = (jnp.logaddexp(member(known, u)[0], -18.0) for u in (self, doubled))
            return jnp.where(exposed & (ours != finer), jnp.abs(ours - finer), 0.0)
        if subject.averaged is None:
            return averaging.alike(member(known), exposed).linked(name)
        covariance, fields = (loading * subject.averaged) @ loading.T, len(loading)
        rule = Rule.trapezoid(*_GRIDS[fields], fields)
        population = averaging.over_normal(
            lambda more: member(known + more), exposed, covariance, rule
        )
        return population.linked(name)

    def _logs(self, model: Model, columns: dict[str, Array], time: Array) -> tuple[Array, Array]:
        model = with_time_nodes(model, self.time_nodes)
        if self.split is None:
            value = log_cumulative_hazards(model, time, columns)
        else:
            middle, hazard = (
                jnp.minimum(time / 2, self.split),
                partial(written_hazard, model, columns),
            )
            later = log_integral(hazard, middle, time, self.time_nodes)
            value = jnp.logaddexp(log_cumulative_hazards(model, middle, columns), later)
        return value, log_hazards(model, time, columns)


@dataclass(frozen=True, kw_only=True)
class IntegratedHazards(SmoothHazards):
    """Those of a model that gives only `log_hazard`. Each answer first finds a rule fine enough."""

    model: UsersModel

    def curves(self, kind: str, times: Float[np.ndarray, " times"], level: float) -> Curves:
        needs_none = kind == "hazard" and self.subjects.averaged is None
        return self._resolved(times[None] * (not needs_none)).curves(kind, times, level)

    def mean(self, kind: str, times: Float[np.ndarray, " times"], weights: np.ndarray) -> Mean:
        return self._resolved(times[None]).mean(kind, times, weights)

    def expected_events(self, time: Float[np.ndarray, " rows"]) -> np.ndarray:
        return self._resolved(time[:, None]).expected_events(time)

    def log_hazard_ratio(self, reference: "IntegratedHazards", times: np.ndarray) -> Linearised:
        at = times[None] * (self.subjects.averaged is not None)
        return self._resolved(at).log_hazard_ratio(reference._resolved(at), times)

    def quantiles(
        self, shares: np.ndarray, level: float, cause: int | None
    ) -> tuple[Curves, np.ndarray]:
        # The search visits vast times, and only where it ends does the rule have to be exact.
        whole = replace(self, model=replace(self.model, split=np.asarray(self.last_time, float)))
        found = whole._with(self.model.time_nodes).quantiles(shares, level, cause)
        ends = np.nan_to_num(found[0].estimate, nan=self.last_time, posinf=self.last_time)
        if (nodes := whole._nodes_for(ends)) == self.model.time_nodes:
            return found
        return whole._with(nodes).quantiles(shares, level, cause)

    def _with(self, nodes: int) -> SmoothHazards:
        """Plain hazards, which check nothing."""
        contents: Any = vars(self) | {"model": replace(self.model, time_nodes=nodes)}
        return SmoothHazards(**contents)

    def _resolved(self, times: Float[np.ndarray, "#rows times"]) -> SmoothHazards:
        return self._with(self._nodes_for(times))

    def _nodes_for(self, times: Float[np.ndarray, "#rows times"]) -> int:
        """Enough for these times, or else the most, with a warning."""
        times = np.broadcast_to(times, (len(self), times.shape[1]))
        blocks = np.array_split(np.arange(len(self)), min(len(self), 1 + times.size // 2**17))

        def error(nodes: int) -> float:
            hazards = replace(self._with(nodes), cells=_POINTS_AT_ONCE // nodes)
            found = (hazards.take(b).pointwise("error", times[b]).value.max() for b in blocks)
            return np.max(list(found)) if times.any() else 0.0

        nodes = self.model.time_nodes
        while (found := error(nodes)) > _SETTLED and 4 * nodes <= _MOST_NODES:
            nodes *= 4
        if not found <= _MATERIAL:
            warn(
                "The integral of log_hazard is not accurate at these times: more than its "
                f"{nodes} nodes would change a cumulative hazard by {found:.2%}. If the hazard "
                "jumps, or is not finite near zero, write log_cumulative_hazard.",
                FitWarning,
            )
        return nodes
