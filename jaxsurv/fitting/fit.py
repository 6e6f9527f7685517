"""What every model returns. A family adds its own public methods in a subclass."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.fitting import calls, plots, predictions, standardised_plot, standardising
from jaxsurv.fitting.effect_plot import effect_plot
from jaxsurv.fitting.forest import forest
from jaxsurv.fitting.funnel import funnel
from jaxsurv.fitting.subgroup_table import Subgroups
from jaxsurv.fitting.subgroups import subgroups
from jaxsurv.inference import wald
from jaxsurv.inference.bootstrap import Bootstrap, bootstrap, simulate
from jaxsurv.inference.comparison import comparison
from jaxsurv.inference.delta import delta_table
from jaxsurv.inference.hypotheses import HypothesisTest, hypothesis_test
from jaxsurv.inference.likelihood import LogLikelihood, log_likelihood
from jaxsurv.inference.profile import profile_table
from jaxsurv.inference.record import Record
from jaxsurv.inference.refit import Refit, refit
from jaxsurv.prediction import residuals
from jaxsurv.prediction.concordance import Concordance
from jaxsurv.reporting.summary import Summary
from jaxsurv.storage import format as storage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

F = TypeVar("F", bound="Fit")


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. It is immutable, and each table that it hands out is a fresh copy."""

    _record: Record

    @property
    def coef(self) -> pd.Series:
        """Regression coefficients, by term, or by (part, term) if the model has several parts."""
        return self._record.coef

    @property
    def se(self) -> pd.Series:
        """Standard errors of `coef`."""
        return self._record.se

    @property
    def vcov(self) -> pd.DataFrame:
        """Covariance of `coef`."""
        return self._record.vcov

    @property
    def variances(self) -> pd.Series:
        """Variances of the random effects, by grouping, outermost first."""
        return self._record.variances

    @property
    def loglik(self) -> float:
        """The log-likelihood with all its constants; NaN for a method that has none."""
        return self._record.loglik

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._record.aic

    @property
    def effective_df(self) -> float:
        """The number of parameters that `aic` counts, which a penalty lowers."""
        return self._record.parameter_count

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.sample.rows

    @property
    def status(self) -> str:
        """One of "converged", "boundary", "diverging", "singular", "iteration limit", "failed"."""
        return self._record.status

    @property
    def converged(self) -> bool:
        """Whether a maximum was found; one on a boundary counts."""
        return self._record.converged

    @property
    def notes(self) -> tuple[str, ...]:
        """Why the fit is doubtful, if it is. Each note was also given as a warning."""
        return self._record.notes

    def confint(self, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
        """Intervals for `coef`, by the method "wald" or "profile"."""
        check_choice("method", method, ("wald", "profile"))
        if method == "profile":
            low, high = (
                profile_table(self._record, self._record.coefficients, level)
                .iloc[:, -2:]
                .to_numpy()
                .T
            )
        else:
            labels = [self._record.labels[k] for k in self._record.coefficients]
            value, error = self.coef.to_numpy(), self.se.to_numpy()
            low, high = wald.intervals(value, error, labels, level, self._record.estimate.df)
        return pd.DataFrame({"conf_low": low, "conf_high": high}, self._record.index())

    def profile(self, terms: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Profile-likelihood intervals: part, term, estimate, conf_low and conf_high.

        Args:
            terms: A name from `tidy()`, as "term" or "part/term", or a list of them. By default,
                the coefficients and variances.
        """
        usual = [
            *self._record.coefficients,
            *self._record.with_role("variance"),
        ] or self._record.with_role("other")
        positions = np.array(usual if terms is None else self._record.terms.find(terms), int)
        return profile_table(self._record, positions, level)

    def test(self, hypothesis: Any, value: Any = None, *, method: str = "wald") -> HypothesisTest:
        """Test linear restrictions jointly.

        Args:
            hypothesis: Text such as "a = b, 2*c = 1", in the names of `tidy()`, as "term" or
                "part/term". A formula's term alone, such as a factor, sets all its coefficients to
                zero. Or a dict from names to values, or a matrix R for R @ coef = `value`.
            method: "wald", or "lr" for the likelihood ratio, which may put a variance at zero.
        """
        return hypothesis_test(self._record, hypothesis, value, method)

    def delta(
        self, function: Callable, level: float = 0.95, scale: str = "identity"
    ) -> pd.DataFrame:
        """A function of the parameters, with delta-method standard errors and intervals.

        Args:
            function: Written with jax.numpy. It takes the parameters, by default as a dict keyed by
                "term" and "part/term", and returns a number, an array or a dict of these.
            scale: Where the intervals are symmetric: "identity", "log", "logit" or "atanh".
        """
        return delta_table(self._record, function, level, scale)

    def likelihood(self, kind: str | None = None) -> LogLikelihood:
        """The log-likelihood as a JAX function, which at its `.params` equals `loglik`.

        Args:
            kind: For `cox_frailty`, whose likelihood is p_v, "restricted" gives p_{beta,v}.
        """
        return log_likelihood(self._record, kind)

    def refit(self, columns: Any = None, *, weights: Any = None) -> Refit:
        """The same model fitted again, as a JAX function that works under jit, vmap and grad.

        It gives the arrays `coef`, `se`, `variances`, `loglik` and `status`, and never warns.

        Args:
            columns: New values for some of the columns that the model reads, by name, with one
                for each row of the fitted table. Rows that the fit dropped stay out.
            weights: Case weights, one for each row, which multiply the fit's own.
        """
        return refit(self._record, columns, weights)

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        method: str = "cluster",
        cluster: Any = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Run the fit's own estimator on bootstrap replicates, on every core.

        Args:
            method: "cluster" draws the independent units with replacement; "multiplier" gives them
                exponential weights; "parametric" draws new times as `simulate` does.
            cluster: The independent units, as one label per row of the data. By default they are
                the model's outermost clusters, or else its rows.
            progress: Whether to show a bar; by default, in a terminal or notebook.
        """
        return bootstrap(self._record, replicates, method, cluster, seed, progress)

    def simulate(self, seed: int = 0) -> pd.DataFrame:
        """A new time and status for each fitted row, with new random effects.

        A censored row keeps its time of censoring; any other draws one, later than its own time,
        from the Kaplan-Meier curve of censoring.
        """
        return simulate(self._record, seed)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row per parameter. Intervals for variances are symmetric on the log scale."""
        return self._record.tidy(level)

    def summary(self, level: float = 0.95) -> Summary:
        """The fit as text, which a notebook shows as HTML."""
        return Summary(
            self._record.title(), self._record.facts(), self._record.tables(level), self.notes
        )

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
        return predictions.predict(self._record, data, times, kind, level, options)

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
        return predictions.quantiles(self._record, data, probabilities, level, cause, options)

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
        return predictions.hazard_ratio(self._record, data, reference, times, level, frailty)

    def concordance(self, data: Any = None, cause: Any = None, **options: Any) -> Concordance:
        """Harrell's concordance, on the fitted rows or on new ones that have their outcomes.

        Rows are ranked by the linear predictor, within strata, where that orders their hazards at
        all times. Otherwise they are ranked by their mean incidence over the follow-up.

        Args:
            cause: The cause whose failures count; the others are censored. It is needed where
                each cause has a linear predictor of its own.
            options: As for `predict`. With frailty="cluster", the clusters' effects count too.
        """
        if cause is None and np.isscalar(data) and data in self._record.coding.causes:
            data, cause = None, data
        return predictions.harrells_concordance(self._record, data, cause, options)

    def subgroups(
        self, term: str, by: Any, *, level: float = 0.95, method: str = "wald", **options: Any
    ) -> Subgroups:
        """The ratio for `term` in each subgroup, with tests of interaction, as a table and plot.

        For each of `by` in turn, the model is fitted again with that factor and its interaction
        with `term`. The result has `tidy()`, `plot()` and the formats of `js.table`.

        Args:
            by: Columns of the fitted table, in the model or not, or expressions like "age >= 60".
            method: Of the tests: "wald", or "lr" for the likelihood ratio.
            options: `labels=` and `digits=`, as for `js.table`.
        """
        options = plots.known(subgroups, "subgroups", options)
        return subgroups(self._record, calls.of(self), term, by, level, method, **options)

    def standardize(
        self,
        values: Any,
        times: Any = None,
        kind: str = "survival",
        data: Any = None,
        contrast: str | None = None,
        *,
        weights: Any = None,
        level: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """The mean curve over the covariates and any random effects, with some columns set.

        It has those columns, then time, [cause,] estimate, std_error, conf_low and conf_high.

        Args:
            values: Such as {"arm": ["A", "B"]}. Several columns give every combination.
            kind: "survival", "incidence", "restricted_mean", or a cure model's "cure".
            data: A target population, taken as fixed. By default it is the fitted rows, and the
                errors then allow for their being a sample.
            contrast: "difference" or "ratio" sets each later value against the first.
            weights: A column name or one number for each row. They multiply the fit's own weights
                if the rows are the fit's own.
            options: As for `predict`.
        """
        asked = standardising.Request(values, kind, data, contrast, weights, level, options)
        return standardising.standardize(self._record, asked, times)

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
        if not self._record.kinds:
            raise DataError(f"This model has no residuals: {self._record.title()}.")
        check_choice("kind", kind, residuals.KINDS)
        data = self._record.rows("residuals")
        return residuals.residual_table(
            kind, self._record.expected_events(data), data, self._record.modelled
        )

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw on `ax`, or on new axes, and return them.

        Args:
            kind: "forest" for the coefficients; "effect" for one `term=`, against a `reference=`;
                "caterpillar" or "funnel" for the clusters, with `group=`;
                or a kind of `predict`, with its arguments. By default it is "survival" if `data=`
                is given or there are no coefficients, and otherwise "forest". A step curve is
                drawn with all its steps, up to the last of `times=`.
        """
        curves = [name for name in self._record.kinds if name not in self._record.timeless_kinds]
        others = [name.removeprefix("_plot_") for name in dir(self) if name.startswith("_plot_")]
        if kind is None:
            wants_curves = curves and ("data" in options or not len(self._record.coefficients))
            kind = curves[0] if wants_curves else "forest"
        check_choice("kind", kind, [*others, *curves])
        if kind in others:
            return getattr(self, f"_plot_{kind}")(ax=ax, **options)
        return plots.curves(self._record, kind, ax, options)

    def save(self, path: str | os.PathLike, *, include_data: bool = False) -> None:
        """Write the fit to a file that `js.load` reads, without its rows unless asked."""
        storage.save(replace(self, _record=self._record.for_saving(include_data)), path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    # A method `_plot_name(ax, ...)` adds `plot("name")`.

    def _plot_forest(self, ax: "Axes | None", **options: Any) -> "Axes":
        return forest(self._record, ax, **plots.known(forest, "forest", options))

    def _plot_effect(self, ax: "Axes | None", **options: Any) -> "Axes":
        return effect_plot(self._record, ax, **plots.known(effect_plot, "effect", options))

    def _plot_funnel(self, ax: "Axes | None", **options: Any) -> "Axes":
        options = plots.known(funnel, "funnel", options)
        return funnel(self._record, calls.of(self), self.residuals, ax, **options)

    def _plot_standardized(self, ax: "Axes | None", values: Any = None, **options: Any) -> "Axes":
        return standardised_plot.draw(self._record, ax, values, **options)

    def _plot_caterpillar(
        self, ax: "Axes | None", group: str | None = None, level: float = 0.95
    ) -> "Axes":
        return plots.caterpillar(self.random_effects(level), group, level, ax)


def new_fit(cls: type[F], *contents: Any, **more: Any) -> F:
    """A fit of this class, from the fields of the kind of `Record` that it declares."""
    return cls(cls.__annotations__["_record"](*contents, **more))


def record_of(fit: Fit) -> Record:
    """What a fit holds, for the rest of the library."""
    return fit._record


def compare(*fits: Fit) -> pd.DataFrame:
    """One row per fit, each tested against the one before it if either is nested in the other.

    Testing a variance against zero puts the null on a boundary, so the statistic is referred to a
    mixture of chi-squared laws (Self and Liang 1987), which the column `null` spells out. For one
    variance it is half and half, and exact in large samples. For several, the weights are
    binomial, which takes their estimates to be uncorrelated.

    Returns:
        The columns model, parameters, loglik, aic, statistic, df, p_value and null. The last four
        are empty for the first fit, and where neither fit is nested in the other.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise DataError("compare takes two or more fits, as in js.compare(smaller, larger).")
    return comparison(tuple(map(record_of, fits)))


def load(path: str | os.PathLike, *, definitions: Iterable[Any] = ()) -> Fit:
    """Open a file that `Fit.save` wrote. It predicts exactly as the fit that was saved.

    Args:
        definitions: Your own classes and functions that the fit uses, since a file holds their
            names but never their code. A `Baseline`, `FrailtyLaw` or `Model` that is already
            defined under the same name need not be listed.
    """
    return storage.load(path, definitions, Fit)
