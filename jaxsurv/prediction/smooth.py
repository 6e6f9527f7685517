"""Hazards that are written in JAX for one subject, with their errors by autodiff."""

import abc
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.core.runtime import Shared, compiled
from jaxsurv.data.padding import pad
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.hazards import Linearised
from jaxsurv.prediction.linearised import FROM_LOG_CUMULATIVE_HAZARD, LinearisedHazards

# Cells go to a compiled program in blocks of these sizes, so new rows or times compile nothing.
_FEW_CELLS, _MANY_CELLS = 256, 4096

# A cause's incidence is summed over this many steps, from this share of the earliest time.
_STEPS, _EARLIEST, _TIMES_PER_GRID = 400, 1e-3, 128


class SubjectModel(eqx.Module):
    """A fitted model as a pure JAX function of its parameters and of one subject."""

    @abc.abstractmethod
    def parameters(self) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """The estimate and its covariance. Standard normal errors of any kind may be appended."""

    @abc.abstractmethod
    def curve(
        self, name: Any, point: Float[Array, " p"], subject: Any, times: Float[Array, " times"]
    ) -> Float[Array, "causes times"]:
        """A curve of those like `subject`, as `Population.linked` names and scales it."""

    def shared(self, subjects: Any) -> tuple["SubjectModel", Any, np.ndarray] | None:
        """The model and subjects in shared shapes, and the `places` of its `parameters` there."""
        return None


@dataclass(frozen=True, kw_only=True)
class SmoothHazards(LinearisedHazards):
    """The hazards that `model` gives to the subjects.

    Attributes:
        cells: How many go to a program at once, if each costs so much that padding would show.
    """

    model: SubjectModel
    cells: int | None = None

    def log_cumulative_hazard(self, times: Float[np.ndarray, "#rows times"]) -> Linearised:
        return self.pointwise("total", times)

    def log_hazard(self, times: Float[np.ndarray, "#rows times"]) -> Linearised:
        return self.pointwise("hazard", times)

    def by_cause(self, kind: str, times: Float[np.ndarray, " times"], level: float) -> Curves:
        def curves(block: SmoothHazards) -> Curves:
            found = block._on_grids(kind, times)
            return found.curves(FROM_LOG_CUMULATIVE_HAZARD[kind], level, self.causes)

        return self.by_blocks(curves, _STEPS + times.size)

    def linearised(self, kind: str, times: Float[np.ndarray, " times"]) -> Linearised:
        if kind != "incidence":
            return super().linearised(kind, times)
        logs = self._on_grids(kind, times)
        cumulative = np.exp(logs.value)
        return logs.mapped(-np.expm1(-cumulative), np.exp(logs.value - cumulative))

    def pointwise(self, name: Any, times: Float[np.ndarray, "#rows times"]) -> Linearised:
        """A curve of the model whose value at one time needs no other time."""
        times = np.broadcast_to(times, (len(self), times.shape[1]))
        cells = self.take(np.arange(len(self)).repeat(times.shape[1]))
        height = self.cells or (_FEW_CELLS if times.size <= 4 * _FEW_CELLS else _MANY_CELLS)
        value, slopes, covariance = cells._evaluate(name, times.reshape(-1, 1), height)
        value = value.reshape(*times.shape, -1)
        return Linearised(value, slopes.reshape(*value.shape, -1), covariance)

    def _on_grids(self, kind: str, times: np.ndarray) -> Linearised:
        """A curve of each cause that is summed over small steps."""

        def on_grid(times: np.ndarray) -> Linearised:
            first = _EARLIEST * times.min(where=times > 0, initial=self.last_time)
            grid = pad(times, _TIMES_PER_GRID, times[-1])
            grid = np.append(grid, np.geomspace(first, max(times.max(), first), _STEPS))
            place = np.argsort(np.argsort(grid))[: times.size]
            return self._evaluate(kind, np.sort(grid)[None], 4, place)

        spans = np.split(times, np.arange(_TIMES_PER_GRID, times.size, _TIMES_PER_GRID))
        values, slopes, covariances = zip(*map(on_grid, spans), strict=True)
        return Linearised(np.hstack(values), np.hstack(slopes), covariances[0])

    def _evaluate(
        self, name: Any, times: np.ndarray, height: int, kept: Any = slice(None)
    ) -> Linearised:
        inputs = self.subjects, np.broadcast_to(times, (len(self), times.shape[1]))

        def block(first: int) -> tuple[np.ndarray, ...]:
            rows = np.minimum(np.arange(first, first + height), len(self) - 1)
            found = _linearised(self.model, name, *jax.tree.map(lambda a: a[rows], inputs))
            return found[0][:, kept], found[1][:, kept], found[2]

        values, by_block, covariances = zip(*map(block, range(0, len(self), height)), strict=True)
        value, slopes = (np.concatenate(a)[: len(self)] for a in (values, by_block))
        return Linearised(value, slopes, covariances[0])


def _share(model: SubjectModel, name: Any, subjects: Any, times: Any) -> Shared | None:
    if (shared := model.shared(subjects)) is None:
        return None
    back = np.flatnonzero(shared[2] >= 0)

    def tight(found: tuple) -> tuple:
        return found[0], found[1][..., back], found[2][np.ix_(back, back)]

    return Shared((shared[0], name, shared[1], times), tight)


@partial(compiled, share=_share)
def _linearised(model: SubjectModel, name: Any, subjects: Any, times: Array) -> tuple[Array, ...]:
    point, covariance = model.parameters()

    def of_subject(subject: Any, times: Array) -> tuple[Array, Array]:
        def twice(point: Array) -> tuple[Array, Array]:
            value = model.curve(name, point, subject, times).T
            return value, value

        return jax.jacfwd(twice, has_aux=True)(point)[::-1]

    return *jax.vmap(of_subject)(subjects, times), jnp.asarray(covariance)
