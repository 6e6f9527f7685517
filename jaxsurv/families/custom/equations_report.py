"""The fit of a user's estimating equations."""

from jaxsurv.core.design import Grouping
from jaxsurv.core.estimate import Status
from jaxsurv.families.custom.bare_report import PytreeFit, PytreeRecord
from jaxsurv.families.custom.equations_checks import has_true_influence
from jaxsurv.families.custom.equations_estimator import EquationsEstimator


class EquationsRecord(PytreeRecord):
    """The record of an `EquationsFit`."""

    estimator: EquationsEstimator
    function_kind = "Equations"

    @property
    def is_robust(self) -> bool:
        return True

    def title(self) -> str:
        return "Estimating equations"

    def family_notes(self) -> list[str]:
        notes = super().family_notes()
        if self.estimate.status == Status.ITERATION_LIMIT:
            notes.append(
                "The equations may have no root, or none near the start values; or they may have "
                "jumps, which autodiff cannot see."
            )
        if self.estimate.status == Status.SINGULAR and self.estimate.df is None:
            notes.append("Look for an equation that repeats others, or an unused parameter.")
        return notes

    def resampling_notes(self, units: Grouping) -> list[str]:
        estimator, design = self.estimator, self.rows("the bootstrap").design
        if estimator.takes_weights or not self.converged:
            return []
        if has_true_influence(estimator, self.estimate, design, units):
            return []
        return ["A row's terms depend on other units than its own, so this bootstrap is not valid."]

    def refuses(self, what: str) -> str | None:
        return (
            "it solves estimating equations, and has no likelihood" if what == "profile" else None
        )


class EquationsFit(PytreeFit):
    """The result of `jaxsurv.solve`. `coef` lists every free parameter, on the user's scale."""

    _record: EquationsRecord
