"""A job whose likelihood is the user's, and which explains a failure at its start."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxsurv.core.errors import DataError
from jaxsurv.core.estimate import Estimate, Status
from jaxsurv.families.custom.diagnosis import LikelihoodCheck
from jaxsurv.families.custom.estimator import ModelEstimator
from jaxsurv.fitting.job import F, Job

# The integral of a hazard is refined until more nodes would move the fit by less than this.
_SETTLED = 1e-3


@dataclass(frozen=True)
class OwnJob(Job[F]):
    """`check` examines the likelihood at the start values; it runs only if the fit fails."""

    check: Callable[[], LikelihoodCheck]

    def estimate(self) -> Estimate:
        try:
            estimate = super().estimate()
        except (TypeError, ValueError, NotImplementedError):
            self.check()  # It explains a function that can be run but not differentiated.
            raise
        if self._is_stuck(estimate) and (problems := self.check().problems):
            raise DataError(f"The fit cannot begin at these start values. {' '.join(problems)}")
        return estimate

    def _is_stuck(self, estimate: Estimate) -> bool:
        return bool(estimate.status == Status.FAILED)


@dataclass(frozen=True)
class ModelJob(OwnJob[F]):
    """The fit of a `Model`, which is repeated with more nodes in time while they would matter.

    Attributes:
        found: The estimator's result, once it is known.
    """

    estimator: ModelEstimator
    most_time_nodes: int
    found: Estimate | None = None

    def run(self) -> F:
        estimator, found = self.estimator, self.estimate()
        while _is_unsettled(found) and 4 * estimator.time_nodes <= self.most_time_nodes:
            finer = replace(estimator, time_nodes=4 * estimator.time_nodes)
            again = Job.estimate(replace(self, estimator=finer))
            if not np.isfinite(again.loglik):  # More nodes also reach nearer to time zero.
                break
            estimator, found = finer, again
        if _is_gross(found):
            raise DataError(found.details.time_error.describe(estimator.time_nodes))
        return Job.run(replace(self, estimator=estimator, found=found))

    def estimate(self) -> Estimate:
        return self.found or super().estimate()

    def _is_stuck(self, estimate: Estimate) -> bool:
        return super()._is_stuck(estimate) and not _is_gross(estimate)


def _is_gross(estimate: Estimate) -> bool:
    error = estimate.details.time_error
    return error is not None and bool(error.is_gross)


def _is_unsettled(estimate: Estimate) -> bool:
    error = estimate.details.time_error
    return error is not None and bool(error.exceeds(_SETTLED))
