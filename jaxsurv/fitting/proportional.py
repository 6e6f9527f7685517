"""Checks of proportional hazards for fits with random effects, written over their `Hazards`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_choice, listing
from jaxsurv.data.formula.names import known_name
from jaxsurv.data.prepare import Prepared
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.trends import Trends, trend_table
from jaxsurv.prediction.residuals import KINDS
from jaxsurv.reporting import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SCHOENFELD = ("schoenfeld", "scaled_schoenfeld")


class ProportionalFit(Fit):
    """A fit whose covariates multiply the hazard within a cluster."""

    def ph_test(self, transform: str = "km", *, terms: bool = True) -> pd.DataFrame:
        """Score tests of proportional hazards within clusters, as in cox.zph.

        The random effects are held at their predicted values, which makes the tests conservative.

        Args:
            transform: The g in beta(t) = beta + theta g(t): "km", "rank", "identity" or "log".
            terms: Whether to test the columns of a factor or spline together.
        """
        record, purpose = self._record, "the test of proportional hazards"
        record.refuse_penalty(purpose)
        hazards = self._trends(purpose)
        if record.sample.clusters or not record.rows(purpose).has_whole_weights:
            raise DataError(
                "The test of proportional hazards has no robust form for this model. Use js.cox "
                "with cluster= or weights=, whose test has one."
            )
        owners = record.coding.x.terms if terms else record.coding.x.names
        tests = {cause: trends.tests(transform, owners) for cause, trends in hazards.items()}
        return trend_table(tests)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """As `Fit.residuals`; or by term, "schoenfeld" or "scaled_schoenfeld"."""
        check_choice("kind", kind, (*KINDS, *SCHOENFELD))
        if kind in KINDS:
            return super().residuals(kind)
        names = pd.Index(self._record.coding.x.names, name="term")
        found = {
            cause: trends.data.by_row(trends.schoenfeld(scaled=kind != "schoenfeld"), names)
            for cause, trends in self._trends("Schoenfeld residuals").items()
        }
        return pd.concat(found, axis=1, names=["part"]) if len(found) > 1 else found.popitem()[1]

    def _plot_schoenfeld(
        self,
        ax: "Axes | None",
        term: str | None = None,
        cause: Any = None,
        transform: str = "km",
        level: float = 0.95,
    ) -> "Axes":
        hazards, names = self._trends("a Schoenfeld plot"), self._record.coding.x.names
        if (place := self._record.place_of(cause)) is None and len(hazards) > 1:
            raise DataError(f"For a Schoenfeld plot, give cause= as one of {listing(hazards)}.")
        trends = list(hazards.values())[place or 0]
        term = names[0] if term is None else known_name(term, names)
        check_choice("term", term, names)
        column, rows = names.index(term), np.flatnonzero(trends.event)
        time, clock = np.asarray(trends.data.design.time)[rows], trends.clock(transform)[rows]
        values, ylabel = trends.schoenfeld(scaled=True)[rows, column], f"Coefficient of {term}"
        return plots.trend(
            time, clock, values, trends.coef[column], f"{ylabel} over time", level, ax=ax
        )

    @property
    def _is_efron(self) -> bool:
        return True

    def _trends(self, purpose: str) -> dict[Any, Trends]:
        record = self._record
        if not len(record.coefficients):
            raise DataError("With no covariates, there is nothing to test for proportionality.")
        data = record.rows(purpose)
        reasons = {
            "its hazards are not proportional": record.acts_on != "hazard",
            "some times are known only to intervals": data.design.upper is not None,
            "its hazard is a subdistribution's; js.fine_gray has them": record.is_subdistribution,
        }
        for reason in filter(reasons.__getitem__, reasons):
            raise DataError(f"This fit does not allow {purpose}: {reason}.")
        options = {"frailty": "cluster"} if record.coding.random else {}
        hazards = record.hazards(data.as_new_rows(groups=True), **options)
        # Within a stratum, cumulative hazards to one time are in proportion to the risks.
        risks = hazards.expected_events(np.full(len(data.table), record.sample.last_time))
        if risks.shape[1] < len(record.modelled):  # Smooth hazards give only the causes' total.
            risks = _hazards_by_cause(hazards, data)
        coef = record.coef.to_numpy().reshape(len(record.modelled), -1)
        return {
            cause: Trends(
                data, record.coding.causes.index(cause) + 1, risks[:, k], coef[k], self._is_efron
            )
            for k, cause in enumerate(record.modelled)
        }


def _hazards_by_cause(hazards: Any, data: Prepared) -> np.ndarray:
    """Each row's, at a failure from that cause in its stratum, where it cannot be zero."""
    design: Any = data.design
    time, cause = design.time[design.mask], design.cause[design.mask]
    stratum = np.zeros_like(cause) if design.strata is None else design.strata.code[design.mask]
    latest = np.zeros((stratum.max() + 1, design.n_causes + 1))
    np.maximum.at(latest, (stratum, cause), time)
    return np.exp(hazards.log_hazard(latest[stratum, 1:]).value.diagonal(axis1=1, axis2=2))
