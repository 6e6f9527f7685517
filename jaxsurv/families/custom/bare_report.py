"""The fit of a user's bare log-likelihood."""

from typing import Any, ClassVar

import numpy as np

from jaxsurv.components.named import with_vector
from jaxsurv.core.design import Grouping
from jaxsurv.data.arrays import with_columns
from jaxsurv.data.revised import Revised
from jaxsurv.families.custom.bare_estimator import BareEstimator, PytreeEstimator
from jaxsurv.families.custom.independence import dependence
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference import wald
from jaxsurv.inference.record import Record, parameters_nest

COUNTED = "a weighted row stands for several subjects; repeat the rows, or fit with cluster="


class PytreeRecord(Record):
    """The record of a `PytreeFit`."""

    estimator: PytreeEstimator
    function_kind: ClassVar[str]
    ratio = None
    resamples_by_weight = True

    def structured(self, values: Any) -> Any:
        return with_vector(self.estimator.start, values)

    def lacks(self, what: str) -> str | None:
        return "your function has no linear predictor" if what == "offset" else None

    def rebuilt(self, columns: Any, weights: Any) -> Revised:
        return with_columns(self.rows("a refit"), columns, weights)

    @property
    def is_robust(self) -> bool:
        """Whether the covariance is a sandwich."""
        raise NotImplementedError

    def facts(self) -> dict[str, str]:
        facts, dropped = super().facts(), self.sample.dropped
        rows = f"{self.sample.rows:,} rows" + f"; {dropped:,} dropped for a missing value" * bool(
            dropped
        )
        return {self.function_kind: facts.pop("Formula")} | facts | {"Data": rows}

    def family_facts(self) -> dict[str, str]:
        by_row = self.is_robust and not self.sample.clusters
        return ({"Variance": "robust, from independent rows"} if by_row else {}) | fixed_facts(self)

    def family_notes(self) -> list[str]:
        return self.cluster_notes(int(self.parameter_count))


class BareRecord(PytreeRecord):
    """The record of a `BareFit`."""

    estimator: BareEstimator
    function_kind = "Likelihood"

    @property
    def is_robust(self) -> bool:
        return self.estimator.robust

    def title(self) -> str:
        return "Maximum likelihood"

    def resampling_notes(self, units: Grouping) -> list[str]:
        design = self.rows("the bootstrap").design
        return dependence(self.estimator, self.estimate, design, units, "The bootstrap")

    def refuses(self, what: str) -> str | None:
        if what == "profile" and self.estimator.robust:
            return "its errors are robust, and a likelihood ratio would take the model to be true"
        if what != "profile" and not self.estimator.robust and self.data is not None:
            return None if self.data.design.weight is None else COUNTED
        return None

    def nests_in(self, larger: Record) -> bool:
        same = isinstance(larger, BareRecord) and larger.estimator.loglik is self.estimator.loglik
        return same and parameters_nest(self, larger) and holds_the_same(self, larger)

    def boundary_restrictions(self, smaller: Record) -> int:
        edges = {"log": (0,), "logit": (0, 1)}
        held = fixed_values(smaller)
        return sum(held.get(a.term) in edges.get(a.scale, ()) for a in self.parameters())


class PytreeFit(Fit):
    """A fit whose parameters are a user's pytree."""

    _record: PytreeRecord

    @property
    def params(self) -> Any:
        """The estimates, as a pytree like the start values."""
        return self._record.structured(np.array(self._record.estimate.values))

    @property
    def params_se(self) -> Any:
        """Their standard errors, likewise; NaN for one that is fixed or on a boundary."""
        return self._record.structured(wald.standard_errors(self._record.estimate))


class BareFit(PytreeFit):
    """The result of `jaxsurv.maximize`. `coef` lists every free parameter, on the user's scale."""

    _record: BareRecord


def fixed_values(fit: Record) -> dict[str, float]:
    """The parameters that the user held fixed."""
    held = np.flatnonzero(~fit.estimate.used)
    return {fit.labels[k].term: float(fit.estimate.values[k]) for k in held}


def fixed_facts(fit: Record) -> dict[str, str]:
    """The summary's line for them, if there are any."""
    text = ", ".join(f"{term} = {value:g}" for term, value in fixed_values(fit).items())
    return {"Fixed": text} if text else {}


def holds_the_same(smaller: Record, larger: Record) -> bool:
    """Whether all that `larger` holds fixed is fixed in `smaller` too, at the same values."""
    return fixed_values(larger).items() <= fixed_values(smaller).items()
