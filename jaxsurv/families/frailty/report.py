"""The fit of a smooth baseline with frailties integrated out."""

from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv.components.laws import PositiveStable
from jaxsurv.core.errors import DataError, FitWarning, check_choice, warn
from jaxsurv.core.estimate import effect_term
from jaxsurv.core.runtime import compiled
from jaxsurv.data.coding import NewRows
from jaxsurv.families.frailty import hazards as prediction
from jaxsurv.families.frailty.dependence import kendall_tau
from jaxsurv.families.frailty.effects.base import Effects
from jaxsurv.families.frailty.effects.normal import NormalFrailties
from jaxsurv.families.frailty.estimator import FrailtyEstimator
from jaxsurv.families.frailty.nesting import members, nests
from jaxsurv.families.frailty.rows import martingale_residuals
from jaxsurv.families.frailty.solution import FrailtySolution
from jaxsurv.families.frailty.subjects import subjects
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference import wald
from jaxsurv.inference.nesting import parameters_nest
from jaxsurv.prediction.curves import FROM_LOG_CUMULATIVE_HAZARD, Curves, check_times, in_blocks
from jaxsurv.prediction.quantiles import quantile_table
from jaxsurv.reporting.effects import effects_table
from jaxsurv.reporting.notes import coarse_quadrature

_cluster_effects = compiled(prediction.cluster_effects)
_log_curves = compiled(prediction.log_curves)
_log_cause_curves = compiled(prediction.log_cause_curves)
_kendall_tau = compiled(kendall_tau)
_log_ratios = compiled(prediction.log_ratios)
_martingale_residuals = compiled(martingale_residuals)


class FrailtyFit(Fit):
    """The result of `jaxsurv.frailty`.

    Predictions take `frailty=`: "marginal" averages over the frailties, "zero" sets their logs to
    zero, and "cluster" uses the posterior mean for the clusters that each row names. There, a
    cluster that the fit never saw is averaged over, with a warning.
    """

    _estimator: FrailtyEstimator
    _kinds = ("survival", "incidence", "hazard", "cumulative_hazard")

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's effect on the linear predictor, given its rows and the estimates.

        For normal effects, the estimate and its error are the posterior mean and standard
        deviation. For other laws the estimate is the log of the posterior mean, `frailty`.
        """
        if not self._coding.random:
            return super().random_effects(level)
        frailties, names = self._solution.frailties, [["intercept"]] * len(self._effects)
        if isinstance(frailties, NormalFrailties):
            names = frailties.effect_names(self._coding.names)
        tables = []
        for term, own, effects in zip(self._coding.random, self._effects, names, strict=True):
            for effect, mean, variance in zip(effects, own.mean.T, own.variance.T, strict=True):
                name, error = effect_term(term.groups.name, effect), np.sqrt(variance)
                tables.append(effects_table(term.groups, mean, error, level, name, **own.columns))
        return pd.concat(tables, ignore_index=True)

    def kendall_tau(self, level: float = 0.95) -> pd.DataFrame:
        """Kendall's tau for two members of one cluster at each level, given their covariates."""
        solution = self._solution
        if not self._coding.random:
            raise DataError("This model has no frailty, so its rows are independent.")
        is_normal = isinstance(solution.frailties, NormalFrailties)
        if (
            solution.causes > 1
            or any(self._coding.names.slopes)
            or (is_normal and solution.accelerated)
        ):
            raise DataError(
                "Kendall's tau is given for one cause and frailties that multiply the hazard, "
                "with no random slopes."
            )
        tau, variance = _kendall_tau(solution)
        error = np.sqrt(np.where(variance > 0, variance, np.nan))
        low, high = wald.interval(tau, error, "logit", level)
        columns = {"estimate": tau, "std_error": error, "conf_low": low, "conf_high": high}
        return pd.DataFrame(columns, pd.Index(self._coding.names.groups, name="group"))

    def quantiles(
        self,
        data: Any = None,
        probabilities: Any = 0.5,
        *,
        level: float = 0.95,
        frailty: str = "marginal",
    ) -> pd.DataFrame:
        """The times by which these shares have failed; infinite if that share never does."""
        self._require_one_cause("Quantiles")
        new = self._new_rows(data, "quantile", {"frailty": frailty})
        curves = partial(_log_curves, self._solution)
        return quantile_table(curves, self._subjects(new, frailty), new, probabilities, level)

    def hazard_ratio(
        self, data: Any, reference: Any, times: Any, *, level: float = 0.95, frailty: str = "zero"
    ) -> pd.DataFrame:
        """The hazard of each row of `data` over that of the one row of `reference`, by time."""
        self._require_one_cause("Hazard ratios over time")
        check_choice("frailty", frailty, ("zero", "marginal"))
        new, base = (self._new_rows(rows, "hazard", {}) for rows in (data, reference))
        if (base.total, len(base.x)) != (1, 1):
            raise DataError(f"reference must be one complete row, but it has {base.total}.")
        times, first = check_times(times, new.total), np.zeros(len(new.x), int)
        repeated = jax.tree.map(lambda a: a[first], self._subjects(base, frailty))
        pairs = self._subjects(new, frailty), repeated
        value, variance = in_blocks(partial(_log_ratios, self._solution), pairs, times)
        return Curves.from_link(value, variance, np.exp, level).table(new, times)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals, by position in the fitted data, with a column for each of several causes.

        Args:
            kind: "martingale" is events less expected events, with each frailty at its posterior
                mean; "cox_snell" is the expected events; "deviance" is the first made symmetric.
        """
        check_choice("kind", kind, ("martingale", "deviance", "cox_snell"))
        data, causes, truncated = (
            self._rows("residuals"),
            self._coding.causes,
            self._estimator.truncated,
        )
        if kind != "martingale" and (truncated or data.design.upper is not None):
            raise DataError("With truncation or interval censoring, use kind='martingale'.")
        values = _martingale_residuals(self._solution, data.design, truncated)
        events = np.asarray(data.design.cause)[:, None] == 1 + np.arange(len(causes))
        if kind == "cox_snell":
            values = events - values
        if kind == "deviance":
            with np.errstate(divide="ignore"):
                log_expected = np.log(np.where(events, np.maximum(1 - values, 0.0), 1.0))
            values = np.sign(values) * np.sqrt(np.maximum(-2 * (values + log_expected), 0.0))
        table = pd.DataFrame(data.aligned(values), columns=pd.Index(causes, name="part"))
        return table if len(causes) > 1 else table.iloc[:, 0].rename(kind)

    @property
    def _solution(self) -> FrailtySolution:
        return self._estimate.details.solution

    @cached_property
    def _effects(self) -> tuple[Effects, ...]:
        return _cluster_effects(self._estimate.details)

    def _subjects(self, new: NewRows, frailty: str) -> Any:
        return subjects(new, frailty, self._solution, self._coding, lambda: self._effects)

    def _require_one_cause(self, what: str) -> None:
        if self._solution.causes > 1:
            raise DataError(f"{what} are given for models with one cause; use predict.")

    def _predict(
        self, new: NewRows, times: np.ndarray, kind: str, level: float, *, frailty: str = "marginal"
    ) -> Curves:
        solution, rows = self._solution, self._subjects(new, frailty)
        inverse = np.exp if kind == "hazard" else FROM_LOG_CUMULATIVE_HAZARD[kind]
        if solution.causes == 1:
            both = in_blocks(partial(_log_curves, solution), rows, times)
            if solution.may_fall and np.isneginf(both[0][..., 1]).any():
                warn(
                    "The fitted hazard is not positive for some of these rows and times, so their "
                    "survival curves rise. The spline does not hold there.",
                    FitWarning,
                )
            value, variance = (a[..., int(kind == "hazard")] for a in both)
            return Curves.from_link(value, variance, inverse, level)
        horizon = np.array(self._sample.last_time)
        value, variance = in_blocks(
            partial(_log_cause_curves, solution, kind, horizon), rows, times
        )
        if kind == "survival":
            return Curves.from_link(value[..., 0], variance[..., 0], inverse, level)
        return Curves.from_link(value, variance, inverse, level, self._coding.causes)

    def _title(self) -> str:
        solution = self._solution
        family = "Proportional hazards" if solution.causes == 1 else "Cause-specific hazards"
        family = "Hazards with time-varying effects" if solution.varying else family
        family = "Accelerated failure time" if solution.accelerated else family
        return family + solution.frailties.describe()

    def _ratio_of(self, part: Any) -> str:
        if self._solution.varying is not None:
            return "cum. hazard ratio"
        return "time ratio" if self._solution.accelerated else "hazard ratio"

    def _own_facts(self) -> dict[str, str]:
        solution, formula = self._solution, self._coding.formula
        first, *others = (member.describe() for member in members(solution))
        each = " and ".join(["cause"] * (solution.causes > 1) + ["stratum"] * (solution.strata > 1))
        if any(other != first for other in others):
            first = first.partition(",")[0]
        facts = {"Baseline": f"{first}, one for each {each}" if others else first}
        if solution.varying is not None:
            facts["Time-varying"] = f"coefficients hold at time {float(solution.varying.pivot):.4g}"
        if self._coding.random and formula.outcome is not None and formula.outcome.entry:
            facts["Entry"] = (
                "truncated: clusters are conditioned on surviving to it"
                if self._estimator.truncated
                else "recurrent: it marks the time at risk, and does not select frailties"
            )
        if isinstance(getattr(solution.frailties, "law", None), PositiveStable):
            facts["Frailty"] = "has no variance; the table gives nu, which is Kendall's tau"
        if self._estimator.reml:
            facts["Method"] = "REML; the log-likelihood is the restricted one"
        return facts | solution.frailties.facts()

    def _own_notes(self) -> list[str]:
        details, notes = self._estimate.details, []
        shifts = details.loglik_shift, details.estimate_shift
        if any(shifts):  # They are zero where the integrals are exact.
            notes += coarse_quadrature(self._estimate, details.solution.frailties.nodes, *shifts)
        if self.converged and details.negative_hazard:
            notes.append(
                "The fitted hazard is not positive at the times of some censored rows, so their "
                "survival curves rise. Use fewer knots, or a smaller time_varying_df."
            )
        return notes

    def _likelihood_kind(self) -> str:
        if not self._estimator.reml:
            return super()._likelihood_kind()
        terms, solution = (
            sorted(a.term for a in self._parameters() if a.role == "coefficient"),
            self._solution,
        )
        fixed = [*terms, *(a.term for a in self._parameters() if a.part == "time_varying")]
        baselines = "; ".join(member.describe() for member in members(solution))
        scale = "log time" if solution.accelerated else "the log hazard"
        return f"likelihood restricted for [{', '.join(fixed)}] on {scale} ({baselines})"

    def _nests_in(self, larger: Fit) -> bool:
        if not isinstance(larger, FrailtyFit) or not parameters_nest(
            self, larger, but=("baseline",)
        ):
            return False
        own, other = (fit._coding for fit in (self, larger))
        slopes = [
            {(term.groups.by[-1], name) for term in coding.random for name in term.effects.names}
            for coding in (own, other)
        ]
        return (
            own.formula.strata in ((), other.formula.strata)
            and slopes[0] <= slopes[1]
            and (not own.random or self._estimator.truncated == larger._estimator.truncated)
            and nests(self._solution, larger._solution)
        )

    def _refuses(self, what: str) -> str | None:
        outcome = self._coding.formula.outcome
        if what == "parametric" and outcome is not None and (outcome.entry or outcome.upper):
            return "the model does not say how entry or inspection times arise"
        return None
