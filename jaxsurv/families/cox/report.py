"""What the fits of Cox's and of Fine and Gray's models share."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_choice, listing
from jaxsurv.core.estimate import Estimate
from jaxsurv.data.coding import NewRows
from jaxsurv.data.formula.names import known_name
from jaxsurv.families.cox.diagnostics import RESIDUALS, Diagnostics
from jaxsurv.families.cox.hazards import subjects
from jaxsurv.families.cox.proportional import PartialEstimator
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.chi_square import chi_square_table, for_summary, quadratic_form
from jaxsurv.prediction.clusters import with_unit_errors
from jaxsurv.prediction.contrasts import Predictor
from jaxsurv.prediction.curves import step_times
from jaxsurv.prediction.hazards import KINDS
from jaxsurv.prediction.steps import StepHazards
from jaxsurv.reporting import plots
from jaxsurv.reporting.notes import few_clusters

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PartialFit(Fit):
    """Proportional hazards with step baselines.

    `predict` gives "survival", "incidence", "cumulative_hazard" or "restricted_mean", the mean
    event-free time up to each of `times`. `interval=` is the scale on which an interval for a
    probability is symmetric: "log", "log-log", "logit" or "plain". With `product_limit=True`,
    survival is the product of 1 - jump rather than of exp(-jump). Curves stay level after the
    last event.
    """

    _estimator: PartialEstimator
    _kinds = KINDS
    _acts_on = "hazard"
    _steps = True

    @property
    def model_se(self) -> pd.Series:
        """Standard errors from the information alone, which are `se` unless that is robust."""
        variance = np.diagonal(self._details.model_covariance, axis1=1, axis2=2).ravel()
        return pd.Series(np.sqrt(variance[self._coefficients]), self._index(), name="model_se")

    @property
    def null_loglik(self) -> float:
        """The log partial likelihood with every coefficient zero."""
        return float(self._details.null_loglik)

    def overall_tests(self) -> pd.DataFrame:
        """Tests that every coefficient is zero: likelihood ratio, Wald, score and robust score.

        The first and third suppose independent rows, even if the covariance is robust.
        """
        from scipy.linalg import block_diag

        used, details = self._coefficients, self._details
        block, score = np.ix_(used, used), details.null_score.ravel()[used]
        tests = {
            "likelihood ratio": (2 * (self.loglik - self.null_loglik), len(used)),
            "Wald": quadratic_form(self.coef.to_numpy(), self.vcov.to_numpy()),
        }
        if not self._estimator.firth:
            tests["score"] = quadratic_form(score, block_diag(*details.null_information)[block])
        if details.null_spread is not None:
            tests["robust score"] = quadratic_form(score, details.null_spread[block])
        return chi_square_table(tests, "test")

    def residuals(self, kind: str = "martingale", *, cause: Any = None) -> pd.Series | pd.DataFrame:
        """Residuals, under the index of the fitted data; NaN for rows that were not used.

        Args:
            kind: As for `Fit.residuals`; or one column per term with "score", "dfbeta", "dfbetas",
                "schoenfeld" or "scaled_schoenfeld". The last two are NaN but for events.
                Only "dfbeta" and "dfbetas" are multiplied by the case weights.
            cause: With several causes, each has its own columns unless one is named.
        """
        check_choice("kind", kind, RESIDUALS)
        found = {k: own.residuals(kind) for k, own in self._diagnostics(cause, "residuals").items()}
        return pd.concat(found, axis=1, names=["part"]) if len(found) > 1 else found.popitem()[1]

    def ph_test(
        self, transform: str = "km", *, terms: bool = True, robust: bool | None = None
    ) -> pd.DataFrame:
        """Score tests of proportional hazards against beta(t) = beta + theta g(t), as in cox.zph.

        Args:
            transform: The g: "km" for one minus the Kaplan-Meier curve, "rank", "identity", "log".
            terms: Whether to test the columns of a factor or spline together.
            robust: Whether the score's covariance is a sandwich. By default it is for clusters,
                sampling weights and Fine and Gray's model, where cox.zph's test is not valid.
        """
        check_choice("robust", robust, (None, False, True))
        hazards = self._diagnostics(None, "the test of proportional hazards")
        tests = {cause: own.trend_tests(transform, terms, robust) for cause, own in hazards.items()}
        if not any(tests.values()):
            raise DataError("With no covariates, there is nothing to test for proportionality.")
        if len(tests) == 1:
            return chi_square_table(tests.popitem()[1], "term")
        flat = {(cause, term): test for cause, own in tests.items() for term, test in own.items()}
        return chi_square_table(flat, "part", "term")

    def _plot_stacked(self, ax: "Axes | None", data: Any = None, **options: Any) -> "Axes":
        table = self._drawn("incidence", data, **options)
        if table["row"].max() > 0:
            raise DataError("A stacked plot shows one row of data.")
        return plots.stacked(table, ax=ax)

    def _plot_schoenfeld(
        self,
        ax: "Axes | None",
        term: str | None = None,
        cause: Any = None,
        transform: str = "km",
        level: float = 0.95,
    ) -> "Axes":
        own = self._one_hazard(cause, "a Schoenfeld plot")
        if not own.names:
            raise DataError("A Schoenfeld plot needs coefficients, and this model has none.")
        term = own.names[0] if term is None else known_name(term, own.names)
        check_choice("term", term, own.names)
        column, rows = own.names.index(term), own.event
        time, clock = own.design.time[rows], own.clock(transform)[rows]
        values = own.scaled_schoenfeld[rows, column]
        ylabel = f"Coefficient of {term} over time"
        return plots.trend(time, clock, values, own.coef[column], ylabel, level, ax=ax)

    @property
    def _details(self) -> Any:
        """The `CoxDetails`, in NumPy."""
        return self._estimate.details

    @property
    def _parts(self) -> tuple[str | None, ...]:
        """For each of them, the name of its own formula, if it has one."""
        return (None,) * len(self._modelled)

    @property
    def _predictors(self) -> dict[Any, Predictor]:
        return dict(zip(super()._predictors, map(Predictor, self._parts), strict=True))

    @property
    def _weights_count(self) -> bool:
        return self._estimator.counts

    @cached_property
    def _settled(self) -> Estimate:
        details = self._details
        if details.influence is None:
            return self._estimate
        steps, units = with_unit_errors(
            details.steps, details.influence, self._rows("curves").design
        )
        details = details._replace(steps=steps, influence=None, units=units)
        return replace(self._estimate, details=details)

    def _diagnostics(self, cause: Any, purpose: str) -> dict[Any, Diagnostics]:
        data, coef = self._rows(purpose), self._estimate.values.reshape(self._details.centre.shape)
        self._place_of(cause)
        return {
            label: Diagnostics(
                self._estimator,
                data,
                which,
                self._coding.causes.index(label) + 1,
                part,
                coef[which],
                self._details.model_covariance[which],
            )
            for which, (label, part) in enumerate(zip(self._modelled, self._parts, strict=True))
            if cause is None or label == cause
        }

    def _one_hazard(self, cause: Any, purpose: str) -> Diagnostics:
        hazards = self._diagnostics(cause, purpose)
        if len(hazards) > 1:
            raise DataError(f"For {purpose}, give cause= as one of {listing(hazards)}.")
        return hazards.popitem()[1]

    def _hazards(
        self, new: NewRows, *, interval: str = "log", product_limit: bool = False
    ) -> StepHazards:
        details, is_sampled = (
            self._settled.details,
            self._coding.weights and not self._weights_count,
        )
        return StepHazards(
            subjects=subjects(self._estimate, self._parts, new),
            causes=self._modelled,
            last_time=self._sample.last_time,
            baseline=details.steps,
            covariance=np.asarray(self._estimate.covariance),
            sandwich=bool(self._sample.clusters or is_sampled),
            units=details.units,
            interval=interval,
            product_limit=product_limit,
            subdistribution=self._is_subdistribution,
        )

    def _default_times(self) -> np.ndarray:
        return step_times(self._details.steps.time, self._sample.last_time)

    def _own_facts(self) -> dict[str, str]:
        facts = {}
        if self._estimator.robust and not self._sample.clusters:
            facts["Variance"] = "robust, from independent rows"
        if self._coding.weights:
            meaning = "counts of rows" if self._estimator.counts else "sampling weights"
            facts["Weights"] = f"{self._coding.weights.strip('`()')}, as {meaning}"
        if self._coding.strata:
            facts["Strata"] = f"{len(self._coding.strata):,} of {self._coding.strata.name}"
        return facts

    def _own_notes(self) -> list[str]:
        return few_clusters(self._sample.clusters, len(self._coefficients))

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        tables = super()._tables(level)
        if len(self._coefficients):
            tests = self.overall_tests()
            valid = tests.index.isin(["Wald", "robust score"]) | (not self._estimator.robust)
            tables["Overall test"] = for_summary(tests[valid])
        return tables

    def _refuses(self, what: str) -> str | None:
        if what == "profile" and self._estimator.robust:
            return "a robust covariance means that the partial likelihood is not a likelihood"
        if what == "parametric" and self._coding.formula.outcome.entry:  # type: ignore[union-attr]
            return "start-stop rows do not say how long a subject would have been followed"
        counted = self._coding.weights and self._estimator.counts and not self._sample.clusters
        if counted and what != "profile":
            return "a row with a count stands for several subjects; repeat the rows instead"
        return super()._refuses(what)

    def _nests_in(self, larger: Fit) -> bool:
        """A robust fit has no likelihood-ratio test."""
        pair = (self, larger)
        robust = any(isinstance(fit, PartialFit) and fit._estimator.robust for fit in pair)
        return not robust and super()._nests_in(larger)

    def _strata_words(self) -> str:
        strata = self._coding.strata
        return f", stratified by {':'.join(sorted(strata.by))}" if strata else ""
