"""The fit of Fine and Gray's model."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataWarning, warn
from jaxsurv.core.estimate import Status, run_estimator
from jaxsurv.data.coding import NewRows
from jaxsurv.families.cox.fine_gray import CENSORING_GROUPS, FineGrayEstimator
from jaxsurv.families.cox.report import PartialFit, PartialRecord
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.increments import compact


class FineGrayRecord(PartialRecord):
    """The record of a `FineGrayFit`."""

    estimator: FineGrayEstimator
    ratio = "subhazard ratio"
    kinds = ("incidence", "survival", "cumulative_hazard", "restricted_mean")

    def overall_tests(self) -> pd.DataFrame:
        """Wald and robust score tests that every coefficient is zero."""
        return super().overall_tests().loc[["Wald", "robust score"]]

    @property
    def modelled(self) -> tuple[Any, ...]:
        return (self.coding.causes[int(self.estimator.cause) - 1],)

    @property
    def is_subdistribution(self) -> bool:
        return True

    @cached_property
    def rivals(self) -> list["FineGrayRecord"]:
        """The same model for each other cause, if the data are at hand and it converges."""
        if self.data is None:
            return []
        rivals = []
        for code in set(range(1, len(self.coding.causes) + 1)) - {int(self.estimator.cause)}:
            estimator = replace(self.estimator, cause=np.asarray(code, np.int32))  # type: ignore[arg-type]
            found = run_estimator(estimator, self.data.design)
            details = found.details._replace(steps=compact(found.details.steps), influence=None)
            if found.status == Status.CONVERGED:
                rivals.append(
                    replace(self, estimator=estimator, estimate=replace(found, details=details))
                )
        return rivals

    def check_curves(self, new: NewRows, times: np.ndarray, kind: str, curves: Curves) -> None:
        if kind != "incidence":
            return
        others = (rival.hazards(new).curves(kind, times, 0.95).estimate for rival in self.rivals)
        total = sum(others, curves.estimate)[..., 0]
        if (excess := np.asarray((total > 1 + 1e-9).any(axis=1))).any():
            warn(
                f"For {new.table.at(excess)}, this incidence and those of the same model for the "
                f"other causes total up to {total.max():.3f}, so the models cannot all hold "
                "there. The cause-specific incidences of js.cox never total more than 1.",
                DataWarning,
            )

    def title(self) -> str:
        return f"Fine-Gray model for cause {self.modelled[0]}"

    def family_facts(self) -> dict[str, str]:
        by = [name for part in self.coding.parts.values() for name in part.variables]
        source = f"Kaplan-Meier by {', '.join(by)}" if by else "Kaplan-Meier"
        known = ", treated as known" if self.estimator.censoring_variance == "none" else ""
        return {"Censoring": source + known} | super().family_facts()

    def refuses(self, what: str) -> str | None:
        if what == "parametric" and CENSORING_GROUPS in self.coding.parts:
            return "it would censor every group of censoring_by alike. Use the cluster bootstrap"
        return super().refuses(what)

    def likelihood_kind(self) -> str:
        return f"pseudo-likelihood of cause {self.modelled[0]}{self.strata_words()}"


class FineGrayFit(PartialFit):
    """The result of `jaxsurv.fine_gray`.

    "incidence" is that of the modelled cause. "survival" is one minus it, "cumulative_hazard" is
    the subdistribution's, and "restricted_mean" is the mean time before a failure of that cause.
    """

    _record: FineGrayRecord

    def overall_tests(self) -> pd.DataFrame:
        """Wald and robust score tests that every coefficient is zero."""
        return self._record.overall_tests()
