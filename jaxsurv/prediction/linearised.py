"""Curves, restricted means and quantiles from a cumulative hazard and its derivatives."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxsurv.core.errors import DataError
from jaxsurv.prediction.curves import Curves, at_origin
from jaxsurv.prediction.hazards import NO_HAZARD, Hazards, Linearised
from jaxsurv.prediction.means import Mean
from jaxsurv.prediction.quantiles import crossings, inverted

FROM_LOG_CUMULATIVE_HAZARD: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "survival": lambda value: np.exp(-np.exp(value)),
    "incidence": lambda value: -np.expm1(-np.exp(value)),
    "cumulative_hazard": np.exp,
}

# The area under a continuous curve is a Gauss-Legendre sum over panels: some of equal width, and
# some that grow by a ratio from a small share of the earliest time, where survival can be steep.
_NODES, _EVEN_PANELS, _RATIO, _EARLIEST = 6, 32, 1.5, 1e-5

_CELLS_PER_MEAN = 2**16


@dataclass(frozen=True, kw_only=True)
class LinearisedHazards(Hazards):
    """Hazards whose errors follow from those of finitely many parameters.

    Intervals are symmetric in the log of a hazard or cumulative hazard.
    """

    @abc.abstractmethod
    def log_cumulative_hazard(self, times: Float[np.ndarray, "#rows times"]) -> Linearised:
        """Of failure from any cause, shaped (rows, times, 1)."""

    def log_hazard(self, times: Float[np.ndarray, "#rows times"]) -> Linearised:
        """Of each cause at positive times, shaped (rows, times, causes)."""
        raise DataError(f"There is no hazard or hazard ratio here: {NO_HAZARD}.")

    def by_cause(self, kind: str, times: Float[np.ndarray, " times"], level: float) -> Curves:
        """With several causes, the "incidence" or "cumulative_hazard" of each."""
        raise NotImplementedError

    def curves(self, kind: str, times: Float[np.ndarray, " times"], level: float) -> Curves:
        def areas(block: Self) -> Curves:
            return block._restricted_mean(times).curves(lambda a: np.clip(a, 0, times), level)

        if kind == "restricted_mean":
            return self.by_blocks(areas, self._width(kind, times))
        if kind != "hazard" and kind != "survival" and len(self.causes) > 1:
            return self.by_cause(kind, times, level)

        def curves(block: Self) -> Curves:
            if kind == "hazard":
                return at_origin(
                    lambda at: block.log_hazard(at[None]).curves(np.exp, level, self.causes), times
                )
            inverse = FROM_LOG_CUMULATIVE_HAZARD[kind]
            return block.log_cumulative_hazard(times[None]).curves(inverse, level)

        return self.by_blocks(curves, times.size)

    def linearised(self, kind: str, times: Float[np.ndarray, " times"]) -> Linearised:
        """A curve of `mean` on its own scale, shaped (rows, times, curves)."""
        if kind == "restricted_mean":
            return self._restricted_mean(times)
        logs = self.log_cumulative_hazard(times[None])
        cumulative = np.exp(logs.value)
        return logs.mapped(np.exp(-cumulative), -np.exp(logs.value - cumulative))

    def mean(
        self, kind: str, times: Float[np.ndarray, " times"], weights: Float[np.ndarray, " rows"]
    ) -> Mean:
        count = min(len(self), 1 + len(self) * self._width(kind, times) // _CELLS_PER_MEAN)
        each, total = [], 0.0
        for block in np.array_split(np.arange(len(self)), count):
            with np.errstate(all="ignore"):
                value, slopes, covariance = self.take(block).linearised(kind, times)
            each.append(value)
            total += np.tensordot(weights[block], slopes, 1)
        return Mean(np.concatenate(each), np.asarray(total), covariance, {})

    def expected_events(self, time: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows 1"]:
        blocks = np.array_split(np.arange(len(self)), 1 + len(self) // 2**16)
        logs = (self.take(b).log_cumulative_hazard(time[b, None]).value[:, 0] for b in blocks)
        return np.exp(np.concatenate(list(logs)))

    def quantiles(
        self, shares: Float[np.ndarray, " shares"], level: float, cause: int | None
    ) -> tuple[Curves, np.ndarray]:
        if cause is not None or self.take(np.zeros(1, int)).jump_times() is not None:
            return crossings(self, shares, level, cause)
        return self.by_blocks(
            lambda block: inverted(block.log_cumulative_hazard, len(block), shares, level),
            shares.size,
        )

    def log_hazard_ratio(self, reference: Self, times: Float[np.ndarray, " times"]) -> Linearised:
        return self.log_hazard(times[None]).less(reference.log_hazard(times[None]))

    def _width(self, kind: str, times: np.ndarray) -> int:
        """The cells that a subject's curve needs."""
        if kind != "restricted_mean":
            return times.size
        jumps = self.take(np.zeros(1, int)).jump_times()
        return (
            _NODES * (2 * _EVEN_PANELS + times.size) if jumps is None else jumps.size + times.size
        )

    def _restricted_mean(self, times: np.ndarray) -> Linearised:
        jumps = self.jump_times()
        edges = _panels(times, self.last_time) if jumps is None else np.minimum(jumps, times.max())
        edges = np.hstack([np.tile(np.append(times, 0.0), (len(edges), 1)), edges])
        order = np.argsort(edges, axis=1)
        edges, place = np.take_along_axis(edges, order, 1), np.argsort(order)[:, : times.size]
        # A step curve is level on each panel, so its middle gives the exact area.
        points, weights = np.polynomial.legendre.leggauss(_NODES if jumps is None else 1)
        half = np.diff(edges)[..., None] / 2
        nodes = edges[:, :-1, None] + half * (points + 1)
        logs, slopes, covariance = self.log_cumulative_hazard(nodes.reshape(len(edges), -1))
        cumulative = np.exp(logs).reshape(len(self), *nodes.shape[1:])
        strips = half * weights * np.exp(-cumulative)
        falls = np.where(strips > 0, strips * cumulative, 0.0)[..., None]
        moves = np.where(falls > 0, -falls * slopes.reshape(*cumulative.shape, -1), 0.0)

        def up_to_times(values: np.ndarray) -> np.ndarray:
            totals = np.cumsum(np.insert(values.sum(axis=2), 0, 0.0, axis=1), axis=1)
            return totals[np.arange(len(self))[:, None], place][:, :, None]

        return Linearised(up_to_times(strips), up_to_times(moves), covariance)


def _panels(times: np.ndarray, last_time: float) -> Float[np.ndarray, "1 edges"]:
    end = times.max()
    first = _EARLIEST * times.min(where=times > 0, initial=last_time)
    growing = first * _RATIO ** np.arange(np.log(max(end / first, 1.0)) / np.log(_RATIO))
    return np.append(growing, np.linspace(0, end, _EVEN_PANELS + 1)[1:-1])[None]
