"""What the fits of Cox's and of Fine and Gray's models share."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_choice, listing
from jaxsurv.data.coding import NewRows
from jaxsurv.families.cox.diagnostics import RESIDUALS, Diagnostics
from jaxsurv.families.cox.proportional import PartialEstimator
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.chi_square import chi_square_table, for_summary, quadratic_form
from jaxsurv.prediction.curves import Curves, step_times
from jaxsurv.prediction.steps import STEP_KINDS, StepModel, compact
from jaxsurv.reporting import fit_plots, plots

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
    _kinds = STEP_KINDS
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
        """Residuals, by position in the fitted data; NaN for rows that were not used.

        Args:
            kind: "martingale" or "deviance"; or one column per term with "score", "dfbeta",
                "dfbetas", "schoenfeld" or "scaled_schoenfeld". The last two are NaN but for events.
                Only "dfbeta" and "dfbetas" are multiplied by the case weights.
            cause: With several causes, each has its own columns unless one is named.
        """
        check_choice("kind", kind, RESIDUALS)
        found = {k: own.residuals(kind) for k, own in self._diagnostics(cause, "residuals").items()}
        return pd.concat(found, axis=1, names=["part"]) if len(found) > 1 else found.popitem()[1]

    def ph_test(self, transform: str = "km", *, terms: bool = True) -> pd.DataFrame:
        """Score tests of proportional hazards against beta(t) = beta + theta g(t), as in cox.zph.

        Args:
            transform: The g: "km" for one minus the Kaplan-Meier curve, "rank", "identity", "log".
            terms: Whether to test the columns of a factor or spline together.
        """
        hazards = self._diagnostics(None, "the test of proportional hazards")
        tests = {cause: own.trend_tests(transform, terms) for cause, own in hazards.items()}
        if not any(tests.values()):
            raise DataError("With no covariates, there is nothing to test for proportionality.")
        if len(tests) == 1:
            return chi_square_table(tests.popitem()[1], "term")
        flat = {(cause, term): test for cause, own in tests.items() for term, test in own.items()}
        return chi_square_table(flat, "part", "term")

    def _plot_stacked(self, ax: "Axes | None", data: Any = None, **options: Any) -> "Axes":
        times = fit_plots.times_to_draw(self, data, options.pop("times", None))
        table = self.predict(data, times, kind="incidence", **options)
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
        term = own.names[0] if term is None else term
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
    def _modelled(self) -> tuple[Any, ...]:
        """The label of each cause whose hazard is modelled."""
        return self._coding.causes

    @property
    def _parts(self) -> tuple[str | None, ...]:
        """For each of them, the name of its own formula, if it has one."""
        return (None,) * len(self._modelled)

    @cached_property
    def _model(self) -> StepModel:
        coef = np.reshape(self._estimate.values, self._details.null_score.shape)
        return StepModel(compact(self._details.steps), coef, np.asarray(self._estimate.covariance))

    def _diagnostics(self, cause: Any, purpose: str) -> dict[Any, Diagnostics]:
        data, model = self._rows(purpose), self._model
        if cause is not None and cause not in self._modelled:
            raise DataError(f"cause={cause!r} is not among {listing(self._modelled)}.")
        return {
            label: Diagnostics(
                self._estimator,
                data,
                which,
                self._coding.causes.index(label) + 1,
                part,
                model.coef[which],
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

    def _new_rows(self, data: Any, kind: str, options: dict[str, Any]) -> NewRows:
        return self._coding.code(data, tuple(filter(None, self._parts)))

    def _predict(
        self,
        new: NewRows,
        times: np.ndarray,
        kind: str,
        level: float,
        *,
        interval: str = "log",
        product_limit: bool = False,
    ) -> Curves:
        x = new.x
        if any(self._parts):
            x = np.zeros((len(x), *self._model.coef.shape))
            for which, part in enumerate(self._parts):
                own = new.x if part is None else new.extra[part]
                x[:, which, : own.shape[1]] = own
        return self._model.predict(
            x,
            times,
            kind,
            level,
            offset=new.offset,
            strata=new.strata,
            causes=self._modelled,
            interval=interval,
            product_limit=product_limit,
        )

    def _default_times(self) -> np.ndarray:
        return step_times(self._model.steps.time, self._sample.last_time)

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
        clusters, terms = self._sample.clusters, len(self._coefficients)
        if clusters is None or clusters > terms:
            return []
        return [
            f"With {clusters} clusters for {terms} coefficients the robust covariance is singular, "
            "and its standard errors are too small. More clusters are needed."
        ]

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
