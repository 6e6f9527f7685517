"""The fit of a user's bare log-likelihood."""

from typing import Any

import numpy as np

from jaxsurv.components.named import with_vector
from jaxsurv.core.design import Grouping
from jaxsurv.families.custom.bare_estimator import BareEstimator
from jaxsurv.families.custom.independence import dependence
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference import wald
from jaxsurv.inference.nesting import parameters_nest
from jaxsurv.reporting.notes import few_clusters

COUNTED = "a weighted row stands for several subjects; repeat the rows, or fit with cluster="


class BareFit(Fit):
    """The result of `jaxsurv.maximize`. `coef` lists every free parameter, on the user's scale."""

    _estimator: BareEstimator
    _ratio = None
    _resamples_by_weight = True

    @property
    def params(self) -> Any:
        """The estimates, as a pytree like the start values."""
        return self._structured(np.array(self._estimate.values))

    @property
    def params_se(self) -> Any:
        """Their standard errors, likewise; NaN for one that is fixed or on a boundary."""
        return self._structured(wald.standard_errors(self._estimate))

    def _structured(self, values: Any) -> Any:
        return with_vector(self._estimator.start, values)

    def _title(self) -> str:
        return "Maximum likelihood"

    def _facts(self) -> dict[str, str]:
        facts, dropped = super()._facts(), self._sample.dropped
        rows = f"{self.nobs:,} rows" + f"; {dropped:,} dropped for a missing value" * bool(dropped)
        return {"Likelihood": facts.pop("Formula")} | facts | {"Data": rows}

    def _own_facts(self) -> dict[str, str]:
        by_row = self._estimator.robust and not self._sample.clusters
        return ({"Variance": "robust, from independent rows"} if by_row else {}) | fixed_facts(self)

    def _own_notes(self) -> list[str]:
        return few_clusters(self._sample.clusters, int(self._parameter_count))

    def _resampling_notes(self, units: Grouping) -> list[str]:
        design = self._rows("the bootstrap").design
        return dependence(self._estimator, self._estimate, design, units, "The bootstrap")

    def _refuses(self, what: str) -> str | None:
        if what == "profile" and self._estimator.robust:
            return "its errors are robust, and a likelihood ratio would take the model to be true"
        if what != "profile" and not self._estimator.robust and self._data is not None:
            return None if self._data.design.weight is None else COUNTED
        return None

    def _nests_in(self, larger: Fit) -> bool:
        same = isinstance(larger, BareFit) and larger._estimator.loglik is self._estimator.loglik
        return same and parameters_nest(self, larger) and holds_the_same(self, larger)

    def _boundary_restrictions(self, smaller: Fit) -> int:
        edges = {"log": (0,), "logit": (0, 1)}
        held = fixed_values(smaller)
        return sum(held.get(a.term) in edges.get(a.scale, ()) for a in self._parameters())


def fixed_values(fit: Fit) -> dict[str, float]:
    """The parameters that the user held fixed."""
    held = np.flatnonzero(~fit._estimate.used)
    return {fit._labels[k].term: float(fit._estimate.values[k]) for k in held}


def fixed_facts(fit: Fit) -> dict[str, str]:
    """The summary's line for them, if there are any."""
    text = ", ".join(f"{term} = {value:g}" for term, value in fixed_values(fit).items())
    return {"Fixed": text} if text else {}


def holds_the_same(smaller: Fit, larger: Fit) -> bool:
    """Whether all that `larger` holds fixed is fixed in `smaller` too, at the same values."""
    return fixed_values(larger).items() <= fixed_values(smaller).items()
