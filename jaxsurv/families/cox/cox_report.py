"""The fit of Cox's model, for one cause or several."""

from jaxsurv.core.errors import listing
from jaxsurv.families.cox.estimator import CoxEstimator
from jaxsurv.families.cox.report import PartialFit, PartialRecord


class CoxRecord(PartialRecord):
    """The record of a `CoxFit`."""

    estimator: CoxEstimator

    @property
    def parts(self) -> tuple[str | None, ...]:
        return self.estimator.parts or super().parts

    @property
    def has_parts(self) -> bool:
        return len(self.modelled) > 1

    def title(self) -> str:
        several = len(self.modelled) > 1
        return "Cause-specific Cox models" if several else "Cox proportional hazards model"

    def family_facts(self) -> dict[str, str]:
        facts = {"Ties": self.estimator.ties.capitalize()} | super().family_facts()
        return facts | ({"Penalty": "Firth"} if self.estimator.firth else {})

    def family_notes(self) -> list[str]:
        advice = ["Firth's penalty gives a finite estimate: fit again with firth=True."]
        return super().family_notes() + (advice if self.estimate.diverging.any() else [])

    def likelihood_kind(self) -> str:
        kind = f"partial likelihood ({self.estimator.ties}){self.strata_words()}"
        # The penalty depends on the covariates, so it differs between any two models.
        terms = listing((label.term for label in self.parameters()), len(self.labels))
        return f"{kind}, with Firth's penalty on {terms}" if self.estimator.firth else kind


class CoxFit(PartialFit):
    """The result of `jaxsurv.cox`. See `PartialFit` for the options of `predict`."""

    _record: CoxRecord
