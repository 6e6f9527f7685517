"""What every model returns. A family adds its predictions and summary lines in a subclass."""

import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import jax
import numpy as np
import pandas as pd

from jaxsurv.core.design import Grouping
from jaxsurv.core.errors import DataError, DataWarning, check_choice, listing, suggestion, warn
from jaxsurv.core.estimate import Estimate, Estimator, Label, Status
from jaxsurv.data.coding import Coding, NewRows
from jaxsurv.data.prepare import Prepared
from jaxsurv.data.sample import Sample
from jaxsurv.data.table import as_frame
from jaxsurv.inference import wald
from jaxsurv.inference.nesting import parameters_nest
from jaxsurv.inference.terms import Terms
from jaxsurv.prediction import residuals
from jaxsurv.prediction.concordance import Concordance, concordance, observed, predicted_risk
from jaxsurv.prediction.contrasts import Predictor, hazard_ratios, linear_predictors
from jaxsurv.prediction.curves import Curves, check_times, times_to_draw
from jaxsurv.prediction.hazards import NO_HAZARD, Hazards, Linearised
from jaxsurv.prediction.quantiles import quantile_table
from jaxsurv.reporting import fit_plots
from jaxsurv.reporting.notes import doubts
from jaxsurv.reporting.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurv.inference.bootstrap import Bootstrap
    from jaxsurv.inference.hypotheses import HypothesisTest


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. It is immutable, and each table that it hands out is a fresh copy.

    Members with a leading underscore are for subclasses and the rest of the library. `_data` holds
    the fitted rows; all but residuals and refitting must work without it, as in a saved fit.
    """

    _estimator: Estimator
    _estimate: Estimate
    _coding: Coding
    _sample: Sample
    _data: Prepared | None

    _ratio: ClassVar[str | None] = "hazard ratio"
    """What exp(coefficient) is called, or None if it has no meaning."""
    _kinds: ClassVar[tuple[str, ...]] = ()
    """What `predict` can give."""
    _timeless_kinds: ClassVar[tuple[str, ...]] = ("linear_predictor",)
    """Those of `_kinds` that need no times."""
    _steps: ClassVar[bool] = False
    """Whether predicted curves are step functions."""
    _acts_on: ClassVar[Literal["hazard", "time"] | None] = None
    """What the linear predictor multiplies, if it alone tells the subjects of a stratum apart."""
    _resamples_by_weight: ClassVar[bool] = False
    """Whether the cluster bootstrap weights rows by their counts instead of copying them."""

    @property
    def coef(self) -> pd.Series:
        """Regression coefficients, by term, or by (part, term) if the model has several parts."""
        return pd.Series(self._estimate.values[self._coefficients], self._index(), name="coef")

    @property
    def se(self) -> pd.Series:
        """Standard errors of `coef`."""
        errors = wald.standard_errors(self._estimate)[self._coefficients]
        return pd.Series(errors, self._index(), name="se")

    @property
    def vcov(self) -> pd.DataFrame:
        """Covariance of `coef`."""
        block = self._estimate.covariance[np.ix_(self._coefficients, self._coefficients)]
        return pd.DataFrame(block, self._index(), self._index())

    @property
    def variances(self) -> pd.Series:
        """Variances of the random effects, by grouping, outermost first."""
        chosen = self._with_role("variance")
        index = pd.Index([self._labels[k].term for k in chosen], name="group", dtype=str)
        return pd.Series(self._estimate.values[chosen], index, name="variance")

    @property
    def loglik(self) -> float:
        """The log-likelihood with all its constants; NaN for a method that has none."""
        return float(self._estimate.loglik)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self._parameter_count - 2 * self.loglik

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._sample.rows

    @property
    def status(self) -> str:
        """One of "converged", "boundary", "diverging", "singular", "iteration limit", "failed"."""
        return Status(int(self._estimate.status)).word

    @property
    def converged(self) -> bool:
        """Whether a maximum was found; one on a boundary counts."""
        return Status(int(self._estimate.status)).converged

    @property
    def notes(self) -> tuple[str, ...]:
        """Why the fit is doubtful, if it is. Each note was also given as a warning."""
        of_data = self._sample.doubts
        of_status = doubts(self._estimate, lambda: self._labels, is_determined=not of_data)
        return (*of_data, *of_status, *self._own_notes())

    def confint(self, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
        """Intervals for `coef`, by the method "wald" or "profile"."""
        check_choice("method", method, ("wald", "profile"))
        if method == "profile":
            from jaxsurv.inference.profile import profile_table

            low, high = profile_table(self, self._coefficients, level).iloc[:, -2:].to_numpy().T
        else:
            labels = [self._labels[k] for k in self._coefficients]
            low, high = wald.intervals(self.coef.to_numpy(), self.se.to_numpy(), labels, level)
        return pd.DataFrame({"conf_low": low, "conf_high": high}, self._index())

    def profile(self, terms: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Profile-likelihood intervals: part, term, estimate, conf_low and conf_high.

        Args:
            terms: A name from `tidy()`, as "term" or "part/term", or a list of them. By default,
                the coefficients and variances.
        """
        from jaxsurv.inference.profile import profile_table

        usual = [*self._coefficients, *self._with_role("variance")] or self._with_role("other")
        positions = np.array(usual if terms is None else self._terms.find(terms), int)
        return profile_table(self, positions, level)

    def test(self, hypothesis: Any, value: Any = None, *, method: str = "wald") -> "HypothesisTest":
        """Test linear restrictions jointly.

        Args:
            hypothesis: Text such as "a = b, 2*c = 1", in the names of `tidy()`, as "term" or
                "part/term". A formula's term alone, such as a factor, sets all its coefficients to
                zero. Or a dict from names to values, or a matrix R for R @ coef = `value`.
            method: "wald", or "lr" for the likelihood ratio, which may put a variance at zero.
        """
        from jaxsurv.inference.hypotheses import hypothesis_test

        return hypothesis_test(self, hypothesis, value, method)

    def delta(
        self, function: Callable, level: float = 0.95, scale: str = "identity"
    ) -> pd.DataFrame:
        """A function of the parameters, with delta-method standard errors and intervals.

        Args:
            function: Written with jax.numpy. It takes the parameters, by default as a dict keyed by
                "term" and "part/term", and returns a number, an array or a dict of these.
            scale: Where the intervals are symmetric: "identity", "log", "logit" or "atanh".
        """
        from jaxsurv.inference.delta import delta_table

        return delta_table(self, function, level, scale)

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        method: str = "cluster",
        cluster: Any = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> "Bootstrap":
        """Run the fit's own estimator on bootstrap replicates, on every core.

        Args:
            method: "cluster" draws the independent units with replacement; "multiplier" gives them
                exponential weights; "parametric" draws new times as `simulate` does.
            cluster: The independent units, as one label per row of the data. By default they are
                the model's outermost clusters, or else its rows.
            progress: Whether to show a bar; by default, in a terminal or notebook.
        """
        from jaxsurv.inference.bootstrap import bootstrap

        return bootstrap(self, replicates, method, cluster, seed, progress)

    def simulate(self, seed: int = 0) -> pd.DataFrame:
        """A new time and status for each fitted row, with new random effects.

        A censored row keeps its time of censoring; any other draws one, later than its own time,
        from the Kaplan-Meier curve of censoring.
        """
        from jaxsurv.inference.bootstrap import simulate

        return simulate(self, seed)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row per parameter. Intervals for variances are symmetric on the log scale."""
        return wald.parameter_table(self._estimate, self._labels, level)

    def summary(self, level: float = 0.95) -> Summary:
        """The fit as text, which a notebook shows as HTML."""
        return Summary(self._title(), self._facts(), self._tables(level), self.notes)

    def predict(
        self,
        data: Any = None,
        times: Any = None,
        *,
        kind: str = "survival",
        level: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """A long table with the columns row, time, [cause,] estimate, conf_low and conf_high.

        Args:
            data: New rows; `row` is the position in them, from zero. A row with a missing value
                gets NaN. By default, one row with the fitted means and commonest labels.
            times: By default, 100 times spread evenly over the follow-up.
            kind: "survival", "incidence", "hazard", "cumulative_hazard", "restricted_mean" (the
                mean event-free time up to each of `times`), "linear_predictor" (x'beta plus any
                offset, with no centring and no random effect), or a family's own.
            options: The family's own, such as `frailty=`.
        """
        self._check_predicts(options, level)
        if kind == "hazard" and self._steps:
            raise DataError(f"kind='hazard' is not supported: {NO_HAZARD}.")
        check_choice("kind", kind, (*self._kinds, "linear_predictor"))
        new = self._new_rows(data, options.get("frailty"))
        if kind == "linear_predictor":
            return self._predictor_table(self._fixed_part(new, options), np.positive, new, level)
        hazards, asked = self._hazards(new, **options), None
        if kind in self._timeless_kinds:
            times = np.array([np.nan])
        elif times is None:
            times = check_times(self._default_times(), new.total)
        else:
            times = asked = check_times(times, new.total)
        return self._curve_table(hazards, new, kind, times, level, asked)

    def quantiles(
        self,
        data: Any = None,
        probabilities: Any = 0.5,
        *,
        level: float = 0.95,
        cause: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The times by which these shares have failed, with a line for each row and probability.

        A share that a smooth curve never reaches gives infinity. One that a step curve or a
        cause's incidence does not reach gives NaN, and those have intervals but no `std_error`.

        Args:
            cause: Count only the failures from this cause, by its cumulative incidence.
            options: As for `predict`.
        """
        self._check_predicts(options, level)
        new = self._new_rows(data, options.get("frailty"))
        hazards = self._hazards(new, **options)
        table = quantile_table(hazards, new, probabilities, level, self._place_of(cause))
        for caveat in hazards.caveats(None):
            warn(str(caveat), type(caveat))
        return table

    def hazard_ratio(
        self,
        data: Any,
        reference: Any = None,
        times: Any = None,
        *,
        level: float = 0.95,
        frailty: str = "zero",
    ) -> pd.DataFrame:
        """The hazard of each row of `data` over that of the one row of `reference`.

        Args:
            reference: By default, the row that `predict` takes by default.
            times: A ratio that is constant needs none, and its `time` is then NaN. For any other
                they are by default those of `predict`.
            frailty: "zero" compares within a cluster, and "marginal" averages over the clusters.
        """
        self._check_predicts({}, level)
        check_choice("frailty", frailty, ("zero", "marginal"))
        new, base = self._new_rows(data), self._reference_row(reference)
        options = {"frailty": frailty} if self._coding.random else {}
        same_baseline = new.strata is None or (new.strata == base.strata).all()
        if self._acts_on == "hazard" and same_baseline and options.get("frailty") != "marginal":
            logs = self._fixed_part(new, {}).less(self._fixed_part(base, {}))
            return self._predictor_table(logs, np.exp, new, level, times)
        if self._acts_on == "hazard" and self._steps and not same_baseline:
            raise DataError("A hazard ratio needs a reference in the same stratum as the data.")
        times = check_times(self._ratio_times() if times is None else times, new.total)
        hazards, against = (self._hazards(rows, **options) for rows in (new, base))
        return hazard_ratios(hazards, against, times, level).table(new, times)

    def concordance(self, data: Any = None, cause: Any = None, **options: Any) -> Concordance:
        """Harrell's concordance, on the fitted rows or on new ones that have their outcomes.

        Rows are ranked by the linear predictor, within strata, where that orders their hazards at
        all times. Otherwise they are ranked by their mean incidence over the follow-up.

        Args:
            cause: The cause whose failures count; the others are censored. It is needed where
                each cause has a linear predictor of its own.
            options: As for `predict`. With frailty="cluster", the clusters' effects count too.
        """
        if cause is None and np.isscalar(data) and data in self._coding.causes:
            data, cause = None, data
        self._check_predicts(options)
        frailty, place = options.get("frailty"), self._place_of(cause)
        by_cluster = isinstance(frailty, str) and frailty == "cluster"
        by_predictor = self._acts_on is not None and not by_cluster
        if by_predictor and place is None and len(self._predictors) > 1:
            raise DataError(
                f"For the concordance, give cause= as one of {listing(self._modelled)}."
            )
        if data is None:
            rows = self._rows("the concordance")
            new, kept = rows.as_new_rows(groups=by_cluster), np.arange(len(rows.table))
        else:
            frame = as_frame(data, self._coding.wording)
            rows = observed(self._coding, frame)
            new = self._new_rows(frame.iloc[rows.table.rows], frailty)
            kept = new.table.rows
        if by_predictor:
            value = self._fixed_part(new, {}).value[:, 0]
            risk = value[:, min(place or 0, value.shape[1] - 1)] * (-1) ** (self._acts_on == "time")
        else:
            risk = predicted_risk(self._hazards(new, **options), place)
        design = jax.tree.map(lambda a: np.asarray(a)[kept], replace(rows.design, key=None))
        if design.upper is not None:
            raise DataError(
                "The concordance needs exact times, and some are known only to intervals."
            )
        design = replace(design, strata=None)
        if by_predictor and new.strata is not None:
            design = replace(design, strata=Grouping(new.strata, 0))
        if design.cluster is None and new.groups:
            design = replace(design, cluster=Grouping(new.groups[0], 0))
        return self._concordance(design, risk, place)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's predicted effect: group, level, estimate, std_error and an interval."""
        raise DataError("This model has no random effects.")

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals under the index of the fitted data; NaN for rows that were not used.

        Random effects are held at their predicted values. Where each cause has its own hazard and
        every cause is known, each has a column; otherwise any failure counts.

        Args:
            kind: "martingale" is events less expected events, "cox_snell" is the expected events,
                and "deviance" is the first made symmetric.
        """
        if not self._kinds:
            raise DataError(f"This model has no residuals: {self._title()}.")
        check_choice("kind", kind, residuals.KINDS)
        data = self._rows("residuals")
        return residuals.residual_table(kind, self._expected_events(data), data, self._modelled)

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw on `ax`, or on new axes, and return them.

        Args:
            kind: "forest" for the coefficients; "caterpillar" for the clusters, with `group=`;
                or a kind of `predict`, with its arguments. By default it is "survival" if `data=`
                is given or there are no coefficients, and otherwise "forest". A step curve is
                drawn with all its steps, up to the last of `times=`.
        """
        return fit_plots.draw(self, kind, ax, options)

    def save(self, path: str | os.PathLike, *, include_data: bool = False) -> None:
        """Write the fit to a file that `js.load` reads, without its rows unless asked."""
        from jaxsurv.storage.format import save

        save(replace(self, _estimate=self._settled), path, include_data=include_data)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    # What a family may override. A method `_plot_name(ax, ...)` adds `plot("name")`.

    def _title(self) -> str:
        return type(self._estimator).__name__

    def _facts(self) -> dict[str, str]:
        """The lines above the tables."""
        facts = {
            "Formula": self._coding.formula.text,
            "Data": self._sample.describe(self._coding.causes),
        }
        if counts := [f"{len(t.groups):,} {t.groups.name}" for t in self._coding.random]:
            facts["Clusters"] = ", ".join(counts)
        if self._sample.clusters:
            facts["Variance"] = f"robust, from {self._sample.clusters:,} clusters"
        facts |= self._own_facts()
        if np.isfinite(self.loglik):
            facts["Log-likelihood"] = f"{self.loglik:.3f} (AIC {self.aic:.3f})"
        return facts | {
            "Status": f"{self.status} after {int(self._estimate.iterations)} iterations"
        }

    def _own_facts(self) -> dict[str, str]:
        return {}

    def _own_notes(self) -> list[str]:
        return []

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        """One table for each part of the model."""
        tidy = self.tidy(level)
        tidy["role"] = [self._labels[k].role for k in np.flatnonzero(self._estimate.used)]
        tables = {}
        for (part, is_coef), rows in tidy.groupby(
            [tidy["part"], tidy["role"] == "coefficient"], sort=False
        ):
            ratio = self._ratio_of(part) if is_coef else None
            heading = "Coefficients" if is_coef and not self._has_parts else self._heading(part)
            heading += ", other" if heading in tables else ""
            tables[heading] = wald.display_table(rows, level, ratio, tests=is_coef)
        return tables

    def _heading(self, part: Any) -> str:
        if part in self._coding.causes:
            return f"Cause {part}"
        return str(part).replace("_", " ").capitalize()

    def _refuses(self, what: str) -> str | None:
        """Why "profile", or the bootstrap "cluster", "multiplier" or "parametric", is invalid."""
        return None

    def _resampling_notes(self, units: Grouping) -> list[str]:
        """Why a bootstrap that weights these units is doubtful."""
        return []

    def _not_a_likelihood(self) -> str | None:
        """Why a ratio of two values of `loglik` does not follow a chi-squared law."""
        robust = "its errors are cluster-robust, and a likelihood ratio would ignore the clusters"
        return self._refuses("profile") or (robust if self._sample.clusters else None)

    def _bootstrapped(self) -> np.ndarray:
        """The values that mean the same in every replicate; knots move, so a spline's do not."""
        has_basis = any(a.part == "baseline" and "[" in a.term for a in self._parameters())
        kept = np.array([not has_basis or a.part != "baseline" for a in self._labels], bool)
        return np.flatnonzero(kept & self._estimate.used)

    def _structured(self, values: Any) -> Any:
        """`values` as the function in `delta` takes them."""
        return {name: values[at[0]] for name, at in self._terms.positions.items() if len(at) == 1}

    def _ratio_of(self, part: Any) -> str | None:
        return self._ratio

    def _default_times(self) -> np.ndarray:
        return np.linspace(0, self._sample.last_time, 101)[1:]

    def _ratio_times(self) -> np.ndarray:
        return np.linspace(0, self._sample.last_time, 101)[1:]

    def _new_rows(self, data: Any, frailty: Any = None) -> NewRows:
        """Code the rows to predict for, and their clusters if `frailty` asks for those."""
        by_cluster = isinstance(frailty, str) and frailty == "cluster"
        new = self._coding.code(data, self._formulas, groups=by_cluster)
        outer, unseen_outer = None, False
        for term, code in zip(self._coding.random, new.groups, strict=False):
            unseen = (code < 0) & ~np.logical_and(unseen_outer, term.groups.by[:-1] == outer)
            outer, unseen_outer = term.groups.by, code < 0
            if unseen.any():
                message = f"The fit never saw the {term.groups.name!r} of {new.table.at(unseen)}"
                warn(f"{message}, so its frailty is averaged over.", DataWarning)
        return new

    def _hazards(self, new: NewRows) -> Hazards:
        """What the fit says about complete rows. Take the family's options by keyword."""
        raise NotImplementedError

    def _check_curves(self, new: NewRows, times: np.ndarray, kind: str, curves: Curves) -> None:
        """Warn if the model cannot hold where it was asked to predict."""

    def _expected_events(self, data: Prepared) -> np.ndarray:
        """Of each fitted row: for each of `_modelled`, or for all in one column."""
        options = {"frailty": "cluster"} if self._coding.random else {}
        hazards = self._hazards(data.as_new_rows(groups=True), **options)
        return residuals.expected_events(hazards, data)

    def _concordance(self, design: Any, risk: np.ndarray, place: int | None) -> Concordance:
        event = design.cause != 0
        if place is not None or len(self._modelled) < len(self._coding.causes):
            event = design.cause == self._coding.causes.index(self._modelled[place or 0]) + 1
        if self._is_subdistribution:  # Those who fail otherwise never will (Wolbers et al. 2009).
            design = replace(
                design, time=np.where((design.cause != 0) & ~event, np.inf, design.time)
            )
        return concordance(design, event, risk, counts=self._weights_count)

    @property
    def _modelled(self) -> tuple[Any, ...]:
        """The label of each cause whose hazard is modelled."""
        return self._coding.causes

    @property
    def _is_subdistribution(self) -> bool:
        return False

    @property
    def _weights_count(self) -> bool:
        """Whether a weight is a number of independent, identical rows."""
        return True

    @property
    def _formulas(self) -> tuple[str, ...]:
        """The further formulas that new rows are coded for."""
        return tuple(own.formula for own in self._predictors.values() if own.formula)

    @property
    def _predictors(self) -> dict[Any, Predictor]:
        """The parts that have a linear predictor: by default, one for each cause."""
        parts = [a.part for a in self._labels if a.role == "coefficient"][:1] or ["hazard"]
        return dict.fromkeys(self._modelled if len(self._modelled) > 1 else parts, Predictor())

    @cached_property
    def _settled(self) -> Estimate:
        """With all that predictions need, some of which a family may leave until it is needed."""
        return self._estimate

    @property
    def _has_parts(self) -> bool:
        """Whether `coef` is indexed by (part, term)."""
        return len({self._labels[k].part for k in self._coefficients}) > 1

    @property
    def _parameter_count(self) -> float:
        return int(self._estimator.parameter_count(self._estimate))

    def _criteria(self) -> dict[str, float]:
        """Further columns for `compare`, such as a conditional AIC."""
        return {}

    def _likelihood_kind(self) -> Any:
        """Equal for fits whose log-likelihoods can be compared; a few words for messages."""
        return "full likelihood"

    def _on_one_scale(self, fits: tuple["Fit", ...]) -> tuple["Fit", ...]:
        """The fits that `compare` was given, restated so that their likelihoods match ours."""
        return fits

    def _nests_in(self, larger: "Fit") -> bool:
        """Whether this is a special case of `larger`."""
        return type(self) is type(larger) and parameters_nest(self, larger)

    def _boundary_restrictions(self, smaller: "Fit") -> int:
        """How many of the restrictions that give `smaller` put a parameter on its boundary."""
        return len(self.variances) - len(smaller.variances)

    _plot_forest = fit_plots.forest
    _plot_caterpillar = fit_plots.caterpillar

    # Helpers for subclasses.

    @cached_property
    def _labels(self) -> tuple[Label, ...]:
        return self._estimator.labels(self._coding.names)

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return self._with_role("coefficient")

    @cached_property
    def _terms(self) -> Terms:
        return Terms.of(self._labels, np.asarray(self._estimate.used), self._coding)

    def _check_predicts(self, options: dict[str, Any], level: float = 0.95) -> None:
        """Refuse a keyword that the family's `_hazards` does not take."""
        if not self._kinds:
            raise DataError(f"This model makes no predictions of survival: {self._title()}.")
        wald.critical_value(level)
        taken = inspect.signature(self._hazards).parameters.values()
        known = [
            "data",
            "times",
            "kind",
            "level",
            *(p.name for p in taken if p.kind is p.KEYWORD_ONLY),
        ]
        for name in options.keys() - set(known):
            raise DataError(f"predict has no option {name!r}. {suggestion(name, known)}")

    def _reference_row(self, reference: Any) -> NewRows:
        base = self._new_rows(reference)
        if base.total != 1:
            raise DataError(f"reference must be one row of covariates, not {base.total:,}.")
        return base

    def _curve_table(
        self, hazards: Hazards, new: NewRows, kind: str, times: np.ndarray, level: float, asked: Any
    ) -> pd.DataFrame:
        curves = hazards.curves(kind, times, level)
        self._check_curves(new, times, kind, curves)
        for caveat in hazards.caveats(asked):
            warn(str(caveat), type(caveat))
        return curves.table(new, times)

    def _drawn(
        self, kind: str, data: Any = None, times: Any = None, level: float = 0.95, **options: Any
    ) -> pd.DataFrame:
        """The table of `predict` for a plot. Steps between the user's own times would be false."""
        if not self._steps:
            return self.predict(data, times, kind=kind, level=level, **options)
        self._check_predicts(options, level)
        new, last_time = self._new_rows(data, options.get("frailty")), self._sample.last_time
        hazards = self._hazards(new, **options)
        asked = None if times is None else check_times(times, 1)
        end = last_time if asked is None else asked.max()
        times = check_times(
            times_to_draw(np.ravel(hazards.jump_times()), last_time, end), new.total
        )  # type: ignore[arg-type]
        return self._curve_table(hazards, new, kind, times, level, asked)

    def _place_of(self, cause: Any) -> int | None:
        """Among `_modelled`; None if there is no other to tell it from."""
        if cause is not None and cause not in self._modelled:
            raise DataError(f"cause={cause!r} is not among {listing(self._modelled)}.")
        return None if cause is None or len(self._modelled) == 1 else self._modelled.index(cause)

    def _fixed_part(self, new: NewRows, options: dict[str, Any]) -> Linearised:
        if (
            np.any(np.asarray(options.get("frailty"), object) == "cluster")
            and self._acts_on != "time"
        ):
            raise DataError(
                "The linear predictor has no random effect; add that from random_effects()."
            )
        names = self._coding.names
        return linear_predictors(self._predictors, self._estimate, self._labels, names, new)

    def _predictor_table(
        self, found: Linearised, inverse: Callable, new: NewRows, level: float, times: Any = None
    ) -> pd.DataFrame:
        times = np.array([np.nan]) if times is None else check_times(times, new.total)
        parts = tuple(self._predictors)
        curves = found.curves(inverse, level, parts)
        repeated = Curves(*(a.repeat(times.size, axis=1) for a in curves[:3]), curves.causes)  # type: ignore[call-arg]
        table = repeated.table(new, times)
        return table if parts == self._modelled else table.rename(columns={"cause": "part"})

    def _with_role(self, role: str) -> np.ndarray:
        has_role = np.array([label.role == role for label in self._labels], bool)
        return np.flatnonzero(has_role & self._estimate.used)

    def _parameters(self) -> list[Label]:
        return [self._labels[k] for k in np.flatnonzero(self._estimate.used)]

    def _index(self) -> pd.Index:
        labels = [self._labels[k] for k in self._coefficients]
        if not self._has_parts:
            return pd.Index([label.term for label in labels], name="term", dtype=str)
        # Listing the parts in their own order keeps the index sorted, as pandas wants for slicing.
        parts, terms = (
            pd.factorize(pd.Index([getattr(a, f) for a in labels])) for f in ("part", "term")
        )
        return pd.MultiIndex([parts[1], terms[1]], [parts[0], terms[0]], names=["part", "term"])

    def _rows(self, purpose: str) -> Prepared:
        """The fitted rows, which `purpose` cannot do without."""
        if self._data is None:
            raise DataError(
                f"The data are needed for {purpose}, but this fit was saved without them. "
                "Fit it again, or save it with include_data=True."
            )
        return self._data
