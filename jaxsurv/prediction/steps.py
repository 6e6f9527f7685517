"""Proportional hazards whose baseline is a step function."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsurv.core.errors import DataError, FitWarning, check_choice, critical_value
from jaxsurv.data.coding import NewRows
from jaxsurv.prediction.averaging import Rule
from jaxsurv.prediction.clusters import few_units
from jaxsurv.prediction.curves import INTERVALS, Curves, with_intervals
from jaxsurv.prediction.hazards import Hazards
from jaxsurv.prediction.increments import coarsened, merged, of_stratum
from jaxsurv.prediction.means import Jumps, Mean, path_sums
from jaxsurv.prediction.paths import Path
from jaxsurv.prediction.quantiles import crossings

_NUMBERS_PER_BLOCK = 2**20

# A mean over more subjects times steps than this joins neighbouring steps, but leaves so many.
_EXACT_CELLS, _FEWEST_STEPS, _USUAL_NODES = 2**23, 256, 40


class StepSubjects(NamedTuple):
    """Rows to predict for.

    Attributes:
        log_risk: The log of each cause's hazard over the baseline's.
        slopes: Of `log_risk`, laid out as the baseline's are.
        loading: What multiplies each random effect that is to be averaged over.
        row: Each subject's place among the new rows, for a family that needs more of them.
    """

    log_risk: Float[np.ndarray, "rows causes"]
    slopes: Float[np.ndarray, "rows causes slopes"]
    stratum: Int[np.ndarray, " rows"]
    loading: Float[np.ndarray, "rows causes effects"] | None = None
    row: Int[np.ndarray, " rows"] | None = None

    @classmethod
    def of(cls, new: NewRows, log_risk: np.ndarray, slopes: np.ndarray) -> "StepSubjects":
        """For new rows, in their strata."""
        stratum = np.zeros(len(new.x), int) if new.strata is None else new.strata
        return cls(log_risk, slopes, stratum, row=np.arange(len(new.x)))

    @property
    def risk(self) -> Float[np.ndarray, "rows causes"]:
        """Kept so small that its square is finite."""
        return np.exp(np.minimum(self.log_risk, 300.0))


@dataclass(frozen=True, kw_only=True)
class StepHazards(Hazards):
    """Each cause's hazard is the baseline's times the subject's risk.

    Attributes:
        baseline: Compact `Increments`.
        covariance: Of the parameters that the slopes refer to.
        sandwich: Whether the fit's covariance allows for clusters or sampling weights.
        units: If the baseline's errors do too, each stratum's number of independent units.
        rule: The values and weights of the effects to average over.
        interval: The scale on which an interval for a probability is symmetric.
        product_limit: See `sensitivities`.
        subdistribution: Whether the one hazard is that of a cause's incidence.
        competing: Whether some competing cause's hazard is not modelled.
    """

    subjects: StepSubjects
    baseline: Any
    covariance: np.ndarray
    sandwich: bool = False
    units: Any = None
    rule: Rule | None = None
    interval: str = "log"
    product_limit: bool = False
    subdistribution: bool = False
    competing: bool = False

    has_constant_risks: ClassVar[bool] = True
    """Whether `path` gives each subject the same risks at every step."""

    def __post_init__(self) -> None:
        check_choice("interval", self.interval, INTERVALS)
        check_choice("product_limit", self.product_limit, (False, True))

    def curves(self, kind: str, times: Float[np.ndarray, " times"], level: float) -> Curves:
        several, is_hazard = len(self.causes) > 1, kind == "cumulative_hazard"
        averaged = self.rule is not None
        if self.competing and not is_hazard:
            raise DataError(
                f"The {kind} depends on the hazards of all causes, and this fit has only that of "
                f"cause {self.causes[0]!r}. Fit without cause=, or use kind='cumulative_hazard'."
            )
        if is_hazard and averaged and (several or self.competing):
            raise DataError(
                "With competing risks, a cause's cumulative hazard is given only at a known "
                "frailty: use frailty='zero', a number, or clusters that the fit has seen."
            )
        from_survival = (kind == "incidence" and not several) or (is_hazard and averaged)
        with np.errstate(all="ignore"):
            value, variance = self._averaged("survival" if from_survival else kind, times)
            if is_hazard and averaged:
                value, variance = np.maximum(-np.log(value), 0.0), variance / value**2
        if not several or kind in ("survival", "restricted_mean"):
            curves = with_intervals(
                value[..., 0], variance[..., 0], kind, times, level, self.interval
            )
            if kind == "incidence" and self.subdistribution:
                return curves.mapped(lambda a: a[..., None])._replace(causes=self.causes)
            return curves
        curves = with_intervals(value, variance, kind, times, level, self.interval, self.causes)
        # An estimate held at zero by its running maximum has no log, but it has an error.
        reach = np.minimum(critical_value(level) * np.sqrt(variance), np.inf if is_hazard else 1)
        return curves._replace(high=np.where(value > 0, curves.high, reach))

    def mean(
        self,
        kind: str,
        times: Float[np.ndarray, " times"],
        weights: Float[np.ndarray, " rows"] | None,
    ) -> Mean:
        curves = len(self.causes) if kind == "incidence" else 1
        shares = np.ones(1) if self.rule is None else np.exp(self.rule.log_weights)
        each, jumps = np.zeros((len(self), times.size, curves)), {}
        slopes = np.zeros((times.size, curves, len(self.covariance)))
        for stratum, rows in self._strata():
            steps, ends = self._steps_for_mean(stratum, kind, times)
            size = shares.size * (len(ends) * self.numbers_per_step() + times.size * curves)
            blocks = min(len(rows), 1 + 2 * len(rows) * size // _NUMBERS_PER_BLOCK)
            in_jumps: Any = 0.0
            for block in np.array_split(rows, blocks):
                of_members = None if weights is None else np.outer(weights[block], shares).ravel()
                path = self.take(block)._members().path(steps)
                with np.errstate(all="ignore"):
                    values, *moved = path_sums(path, of_members, times, kind, self.product_limit)
                by_member = values.reshape(len(block), shares.size, *values.shape[1:])
                each[block] = np.tensordot(shares, by_member, (0, 1))
                if weights is not None:
                    in_jumps, is_shared = in_jumps + moved[0], moved[1].shape[3] == slopes.shape[2]
                    slopes += moved[1].sum(axis=2) if is_shared else moved[1].reshape(slopes.shape)
            jumps[int(stratum)] = Jumps(steps, ends, in_jumps)
        return Mean(each, slopes, self.covariance, jumps)

    def estimates(self, kind: str, times: Float[np.ndarray, " times"]) -> np.ndarray:
        return self.mean(kind, times, None).each

    def expected_events(self, time: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows causes"]:
        totals = np.zeros(self.subjects.log_risk.shape)
        for stratum, rows in self._strata():
            steps = of_stratum(self.baseline, stratum)
            so_far = np.cumsum(np.insert(steps.hazard, 0, 0.0, axis=0), axis=0)
            totals[rows] = so_far[np.searchsorted(steps.time, time[rows], side="right")]
        return self.subjects.risk * totals

    def quantiles(
        self, shares: Float[np.ndarray, " shares"], level: float, cause: int | None
    ) -> tuple[Curves, np.ndarray]:
        return crossings(self, shares, level, cause)

    def jump_times(self) -> Float[np.ndarray, "1 steps"] | None:
        ours = np.isin(self.baseline.stratum, self.subjects.stratum)
        return np.unique(self.baseline.time[ours])[None]

    def caveats(self, times: np.ndarray | None) -> Iterator[Warning]:
        yield from super().caveats(times)
        if self.units is not None:
            yield from few_units(self.units[self.subjects.stratum])
        elif self.sandwich:
            yield FitWarning(
                "This fit was saved by a release whose baseline ignored clusters and sampling "
                "weights, so its curves' intervals may be too narrow. Fit it again to mend them."
            )

    def followed_until(self) -> float:
        return self.last_time

    def increments(self, stratum: int, times: np.ndarray, every_jump: bool) -> Any:
        """A stratum's steps up to `times`. Unless `every_jump`, only their totals there matter."""
        steps = of_stratum(self.baseline, stratum, times.max())
        if (steps.hazard < 0).any():
            # Doubly robust jumps can be negative. The running maximum has the same limit law.
            highest = np.maximum.accumulate(np.maximum(np.cumsum(steps.hazard, axis=0), 0.0))
            steps = steps._replace(hazard=np.diff(highest, axis=0, prepend=0.0))
        return steps if every_jump else merged(steps, times)

    def log_shares(self, times: Float[np.ndarray, " times"]) -> tuple[Any, Any]:
        """What each cause adds to the log risk at each time, and its slopes; by default nothing."""
        return 0.0, 0.0

    def path(self, steps: Any) -> Path:
        """The subjects' jumps."""
        return Path(steps, self.subjects.risk[:, None], self.subjects.slopes[:, None])

    def numbers_per_step(self) -> int:
        """Roughly how many `path` needs for each subject and step."""
        return 4 * len(self.causes)

    def _averaged(self, kind: str, times: np.ndarray) -> Float[np.ndarray, "2 rows times curves"]:
        """The mean of the members' standard errors is a close upper bound on that of their mean."""
        if self.rule is None:
            return self._moments(kind, times)
        weights = np.exp(self.rule.log_weights)

        def average(block: StepHazards) -> np.ndarray:
            value, variance = block._members()._moments(kind, times)
            both = np.stack([value, np.sqrt(variance)], axis=1)
            return np.tensordot(weights, both.reshape(len(block), -1, *both.shape[1:]), (0, 1))

        value, error = self.by_blocks(average, len(weights) * (times.size + 8)).swapaxes(0, 1)
        return np.stack([value, error**2])

    def _members(self) -> "StepHazards":
        """Each subject in turn, with the effects at each point of the rule."""
        if self.rule is None:
            return self
        assert self.subjects.loading is not None
        members = self.take(np.arange(len(self)).repeat(len(self.rule.points))).subjects
        effects = (self.rule.points @ self.subjects.loading.mT).reshape(members.log_risk.shape)
        return replace(self, subjects=members._replace(log_risk=members.log_risk + effects))

    def _steps_for_mean(self, stratum: int, kind: str, times: np.ndarray) -> tuple[Any, np.ndarray]:
        """Joining steps leaves survival exact, and changes other curves in the second order."""
        steps = self.increments(stratum, times, every_jump=True)
        if self.product_limit or not self.has_constant_risks:
            return steps, steps.time
        # Means that are to be combined need the same steps, though their rules may differ.
        members = len(self) * (1 if self.rule is None else _USUAL_NODES)
        most = max(_EXACT_CELLS // members, _FEWEST_STEPS)
        return coarsened(steps, times, 0 if kind == "survival" else most)

    def _moments(self, kind: str, times: np.ndarray) -> Float[np.ndarray, "2 rows times curves"]:
        by_cause = kind in ("incidence", "cumulative_hazard")
        moments = np.zeros((2, len(self), len(times), len(self.causes) if by_cause else 1))
        totals_serve = kind == "cumulative_hazard" or (
            kind == "survival" and not self.product_limit
        )
        for stratum, rows in self._strata():
            steps = self.increments(stratum, times, every_jump=not totals_serve)
            widest = max(a.shape[2] for a in steps[3:] if a is not None and a.ndim == 3)
            size = (
                len(steps.time) * self.numbers_per_step() + len(times) * len(self.causes) * widest
            )
            blocks = min(len(rows), 1 + len(rows) * size // _NUMBERS_PER_BLOCK)
            for block in np.array_split(rows, blocks):
                path = self.take(block).path(steps)
                moments[:, block] = path.moments(self.covariance, times, kind, self.product_limit)
        return moments

    def _strata(self) -> list[tuple[int, np.ndarray]]:
        order = np.argsort(self.subjects.stratum, kind="stable")
        strata, firsts = np.unique(self.subjects.stratum[order], return_index=True)
        return list(zip(strata, np.split(order, firsts[1:]), strict=True))
