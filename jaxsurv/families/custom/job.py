"""A job whose likelihood is the user's, and which explains a failure at its start."""

from collections.abc import Callable
from dataclasses import dataclass

from jaxsurv.core.errors import DataError
from jaxsurv.core.estimate import Estimate, Status
from jaxsurv.families.custom.diagnosis import LikelihoodCheck
from jaxsurv.fitting.job import F, Job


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
        if estimate.status == Status.FAILED and (problems := self.check().problems):
            raise DataError(f"The fit cannot begin at these start values. {' '.join(problems)}")
        return estimate
