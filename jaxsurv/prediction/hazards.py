"""The Hazards contract: what a fit says about some subjects, from which all predictions follow.

A family supplies one of three kinds:

- `StepHazards` for proportional hazards with a step baseline, given as `Increments`;
- `SmoothHazards` for hazards written in JAX, whose errors come from autodiff;
- `LinearisedHazards` for any other, by giving the derivatives of its cumulative hazard.
"""

import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxsurv.core.errors import DataError, DataWarning
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.means import Mean

KINDS = ("survival", "incidence", "cumulative_hazard", "restricted_mean")
"""The curves that all hazards give."""

FRAILTIES = ("marginal", "zero", "cluster")
"""What to do with random effects: average over them, leave them out, or use a cluster's own."""

NO_HAZARD = "this fit's cumulative hazard is a step function, which has no slope"

_CELLS_PER_BLOCK = 2**17


def is_by_cluster(frailty: Any) -> bool:
    """Whether this `frailty=` asks for the effects of the clusters that the rows name."""
    return isinstance(frailty, str) and frailty == "cluster"


class Linearised(NamedTuple):
    """Estimates, with their derivatives in parameters that have this covariance."""

    value: Float[np.ndarray, "*cells"]
    slopes: Float[np.ndarray, "*cells parameters"]
    covariance: Float[np.ndarray, "parameters parameters"]

    @property
    def variance(self) -> Float[np.ndarray, "*cells"]:
        """By the delta method."""
        flat = self.slopes.reshape(self.value.size, len(self.covariance))
        return np.einsum("cp,cp->c", flat @ self.covariance, flat).clip(0).reshape(self.value.shape)

    def less(self, other: "Linearised") -> "Linearised":
        """The difference from estimates of the same parameters."""
        return self._replace(value=self.value - other.value, slopes=self.slopes - other.slopes)

    def mapped(self, value: np.ndarray, slope: np.ndarray) -> "Linearised":
        """A function of the estimates that has this value and slope, and no error where level."""
        moving = (np.abs(slope) > 0)[..., None]
        return self._replace(
            value=value, slopes=np.where(moving, slope[..., None] * self.slopes, 0)
        )

    def curves(self, inverse: Callable, level: float, causes: tuple[Any, ...] = ()) -> Curves:
        """Intervals for `inverse(value)`. The last axis is of `causes`, or else of length one."""
        if len(causes) > 1:
            return Curves.from_link(self.value, self.variance, inverse, level, causes)
        return Curves.from_link(self.value[..., 0], self.variance[..., 0], inverse, level)


@dataclass(frozen=True, kw_only=True)
class Hazards(abc.ABC):
    """The fitted hazards of some subjects. Arrays are NumPy's.

    Attributes:
        subjects: A pytree of arrays with one entry for each subject.
        causes: The labels of the causes whose hazards are modelled.
        last_time: The end of follow-up.
    """

    subjects: Any
    causes: tuple[Any, ...]
    last_time: float

    @abc.abstractmethod
    def curves(self, kind: str, times: Float[np.ndarray, " times"], level: float) -> Curves:
        """One of `KINDS`, or of the family's own, for each subject and time."""

    @abc.abstractmethod
    def mean(
        self, kind: str, times: Float[np.ndarray, " times"], weights: Float[np.ndarray, " rows"]
    ) -> Mean:
        """The weighted sum of "survival", "restricted_mean", or several causes' "incidence"."""

    def estimates(
        self, kind: str, times: Float[np.ndarray, " times"]
    ) -> Float[np.ndarray, "rows times curves"]:
        """The curves of `mean`, where no errors are wanted."""
        return self.mean(kind, times, np.zeros(len(self))).each

    @abc.abstractmethod
    def expected_events(self, time: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows causes"]:
        """Each subject's cumulative hazard at its own time: of each cause, or of all in one."""

    @abc.abstractmethod
    def quantiles(
        self, shares: Float[np.ndarray, " shares"], level: float, cause: int | None
    ) -> tuple[Curves, Float[np.ndarray, "rows shares"]]:
        """The times by which these shares have failed, and their standard errors.

        Args:
            cause: The place in `causes` of the one whose incidence counts; None for all.
        """

    def jump_times(self) -> Float[np.ndarray, "#rows steps"] | None:
        """Where the curves may jump, ascending; None if they are continuous."""
        return None

    def log_hazard_ratio(self, reference: Self, times: Float[np.ndarray, " times"]) -> Linearised:
        """Against the one subject of `reference`, shaped (rows, times, causes)."""
        raise DataError(f"There is no hazard ratio here: {NO_HAZARD}.")

    def caveats(self, times: Float[np.ndarray, " times"] | None) -> Iterator[Warning]:
        """What deserves a warning in these subjects' curves, at any `times` that the user chose."""
        if times is not None and (end := np.min(self.followed_until())) < times.max():
            yield DataWarning(
                f"Follow-up ends at time {end:g}, so the data say nothing of time {times.max():g}. "
                "The curve is held level from there on."
            )

    def followed_until(self) -> Float[np.ndarray, " #rows"] | float:
        """The time past which a curve stays level only for want of data."""
        return np.inf

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.subjects)[0])

    def take(self, rows: Int[np.ndarray, " chosen"]) -> Self:
        """The hazards of some of the subjects."""
        return replace(self, subjects=jax.tree.map(lambda a: a[rows], self.subjects))

    def by_blocks(self, function: Callable[[Self], Any], width: int) -> Any:
        """`function` of blocks of subjects, each of whom needs `width` cells, joined by row.

        Memory is then bounded, whatever the number of subjects.
        """
        count = min(len(self), 1 + len(self) * width // _CELLS_PER_BLOCK)
        with np.errstate(all="ignore"):
            found = [function(self.take(b)) for b in np.array_split(np.arange(len(self)), count)]
        return jax.tree.map(lambda *a: np.concatenate(a) if np.ndim(a[0]) else a[0], *found)
