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
from jaxsurv.families.cox.report import PartialFit
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.increments import compact


class FineGrayFit(PartialFit):
    """The result of `jaxsurv.fine_gray`.

    "incidence" is that of the modelled cause. "survival" is one minus it, "cumulative_hazard" is
    the subdistribution's, and "restricted_mean" is the mean time before a failure of that cause.
    """

    _estimator: FineGrayEstimator
    _ratio = "subhazard ratio"
    _kinds = ("incidence", "survival", "cumulative_hazard", "restricted_mean")

    def overall_tests(self) -> pd.DataFrame:
        """Wald and robust score tests that every coefficient is zero."""
        return super().overall_tests().loc[["Wald", "robust score"]]

    @property
    def _modelled(self) -> tuple[Any, ...]:
        return (self._coding.causes[int(self._estimator.cause) - 1],)

    @property
    def _is_subdistribution(self) -> bool:
        return True

    @cached_property
    def _rivals(self) -> list["FineGrayFit"]:
        """The same model for each other cause, if the data are at hand and it converges."""
        if self._data is None:
            return []
        rivals = []
        for code in set(range(1, len(self._coding.causes) + 1)) - {int(self._estimator.cause)}:
            estimator = replace(self._estimator, cause=np.asarray(code, np.int32))  # type: ignore[arg-type]
            found = run_estimator(estimator, self._data.design)
            details = found.details._replace(steps=compact(found.details.steps), influence=None)
            if found.status == Status.CONVERGED:
                rivals.append(
                    replace(self, _estimator=estimator, _estimate=replace(found, details=details))
                )
        return rivals

    def _check_curves(self, new: NewRows, times: np.ndarray, kind: str, curves: Curves) -> None:
        if kind != "incidence":
            return
        others = (rival._hazards(new).curves(kind, times, 0.95).estimate for rival in self._rivals)
        total = sum(others, curves.estimate)[..., 0]
        if (excess := np.asarray((total > 1 + 1e-9).any(axis=1))).any():
            warn(
                f"For {new.table.at(excess)}, this incidence and those of the same model for the "
                f"other causes total up to {total.max():.3f}, so the models cannot all hold "
                "there. The cause-specific incidences of js.cox never total more than 1.",
                DataWarning,
            )

    def _title(self) -> str:
        return f"Fine-Gray model for cause {self._modelled[0]}"

    def _own_facts(self) -> dict[str, str]:
        by = [name for part in self._coding.parts.values() for name in part.variables]
        source = f"Kaplan-Meier by {', '.join(by)}" if by else "Kaplan-Meier"
        known = ", treated as known" if self._estimator.censoring_variance == "none" else ""
        return {"Censoring": source + known} | super()._own_facts()

    def _refuses(self, what: str) -> str | None:
        if what == "parametric" and CENSORING_GROUPS in self._coding.parts:
            return "it would censor every group of censoring_by alike. Use the cluster bootstrap"
        return super()._refuses(what)

    def _likelihood_kind(self) -> str:
        return f"pseudo-likelihood of cause {self._modelled[0]}{self._strata_words()}"
