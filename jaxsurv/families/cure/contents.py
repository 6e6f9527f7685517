"""What a cure fit's notes, checks and tests read from it."""

from jaxsurv.families.cure.solution import CureDetails, CureEstimator
from jaxsurv.inference.record import Record


class CureContents(Record):
    """The base of every cure model's record."""

    estimator: CureEstimator

    @property
    def details(self) -> CureDetails:
        """The solution, and the grounds for doubting it."""
        return self.estimate.details

    @property
    def form(self) -> str:
        """One of "interior", "boundary" and "no-cure"."""
        restrictions = self.estimator.restrictions
        if restrictions.no_cure:
            return "no-cure"
        return "boundary" if restrictions.reference else "interior"
