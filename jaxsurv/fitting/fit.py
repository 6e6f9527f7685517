"""What every model returns. A family adds its predictions and summary lines in a subclass."""

import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_choice, suggestion
from jaxsurv.core.estimate import Estimate, Estimator, Label, Status
from jaxsurv.data.coding import Coding, NewRows
from jaxsurv.data.prepare import Prepared
from jaxsurv.data.sample import Sample
from jaxsurv.inference import wald
from jaxsurv.inference.nesting import parameters_nest
from jaxsurv.inference.terms import Terms
from jaxsurv.prediction.curves import Curves, check_times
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
    _timeless_kinds: ClassVar[tuple[str, ...]] = ()
    """Those of `_kinds` that need no times."""
    _steps: ClassVar[bool] = False
    """Whether predicted curves are step functions."""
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
            kind: "survival", "incidence", "hazard", "cumulative_hazard", or a family's own.
            options: The family's own, such as `frailty=`.
        """
        if not self._kinds:
            raise DataError(f"This model makes no predictions: {self._title()}.")
        check_choice("kind", kind, self._kinds)
        wald.critical_value(level)
        self._check_options(options)
        new = self._new_rows(data, kind, options)
        if kind in self._timeless_kinds:
            times = np.array([np.nan])
        else:
            times = check_times(self._default_times() if times is None else times, new.total)
        return self._predict(new, times, kind, level, **options).table(new, times)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's predicted effect: group, level, estimate, std_error and an interval."""
        raise DataError("This model has no random effects.")

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals, by position in the fitted data; NaN for rows that were not used."""
        raise DataError(f"This model has no residuals: {self._title()}.")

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

        save(self, path, include_data=include_data)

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

    def _jump_times(self, data: Any) -> np.ndarray:
        """Where the step curves of these rows jump, or some of those times if there are many."""
        return self._default_times()

    def _new_rows(self, data: Any, kind: str, options: dict[str, Any]) -> NewRows:
        """Code the rows to predict for; override to ask for further formulas or for clusters."""
        return self._coding.code(data, groups=options.get("frailty") == "cluster")

    def _predict(self, new: NewRows, times: np.ndarray, kind: str, level: float) -> Curves:
        """Predict for complete rows and checked times. Take the family's options by keyword."""
        raise NotImplementedError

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

    def _check_options(self, options: dict[str, Any]) -> None:
        """Refuse a keyword that the family's `_predict` does not take."""
        taken = inspect.signature(self._predict).parameters.values()
        known = [
            "data",
            "times",
            "kind",
            "level",
            *(p.name for p in taken if p.kind is p.KEYWORD_ONLY),
        ]
        if not any(p.kind is p.VAR_KEYWORD for p in taken):
            for name in options.keys() - set(known):
                raise DataError(f"predict has no option {name!r}. {suggestion(name, known)}")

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
