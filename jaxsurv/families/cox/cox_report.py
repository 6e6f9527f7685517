"""The fit of Cox's model, for one cause or several."""

from jaxsurv.core.errors import listing
from jaxsurv.families.cox.estimator import CoxEstimator
from jaxsurv.families.cox.report import PartialFit


class CoxFit(PartialFit):
    """The result of `jaxsurv.cox`. See `PartialFit` for the options of `predict`."""

    _estimator: CoxEstimator

    @property
    def _parts(self) -> tuple[str | None, ...]:
        return self._estimator.parts or super()._parts

    @property
    def _has_parts(self) -> bool:
        return len(self._modelled) > 1

    def _title(self) -> str:
        several = len(self._modelled) > 1
        return "Cause-specific Cox models" if several else "Cox proportional hazards model"

    def _own_facts(self) -> dict[str, str]:
        facts = {"Ties": self._estimator.ties.capitalize()} | super()._own_facts()
        return facts | ({"Penalty": "Firth"} if self._estimator.firth else {})

    def _own_notes(self) -> list[str]:
        advice = ["Firth's penalty gives a finite estimate: fit again with firth=True."]
        return super()._own_notes() + (advice if self._estimate.diverging.any() else [])

    def _likelihood_kind(self) -> str:
        kind = f"partial likelihood ({self._estimator.ties}){self._strata_words()}"
        # The penalty depends on the covariates, so it differs between any two models.
        terms = listing((label.term for label in self._parameters()), len(self._labels))
        return f"{kind}, with Firth's penalty on {terms}" if self._estimator.firth else kind
