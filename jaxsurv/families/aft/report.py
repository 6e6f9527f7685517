"""Fits of the semiparametric accelerated failure time models."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.components.frailty_law import FrailtyLaw
from jaxsurv.core.errors import DataError, DataWarning, check_choice, warn
from jaxsurv.core.runtime import compiled
from jaxsurv.data.coding import NewRows
from jaxsurv.families.aft.estimator import RankEstimator
from jaxsurv.families.aft.hazards import Path, Subjects, check_probabilities
from jaxsurv.families.aft.smoothed_em import AftFrailtyEstimator
from jaxsurv.fitting.fit import Fit
from jaxsurv.prediction.curves import Curves, step_times
from jaxsurv.reporting.effects import effects_table

# Beyond this share of failed resamples, those that are left may not be typical.
_MOST_FAILED_RESAMPLES = 0.05


class AftFit(Fit):
    """What the two models share. A positive coefficient lengthens survival."""

    _estimator: RankEstimator | AftFrailtyEstimator
    _ratio = "time ratio"
    _kinds = ("survival", "incidence", "cumulative_hazard", "quantile", "linear_predictor")
    _timeless_kinds = ("quantile", "linear_predictor")
    _steps = True

    def predict(
        self,
        data: Any = None,
        times: Any = None,
        *,
        kind: str = "survival",
        level: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """As `Fit.predict`, with two further kinds.

        "quantile" gives the times by which the shares in `probabilities=` have failed, by default
        the median; its table has a `probability` column in place of `time`. "linear_predictor" is
        x'beta plus any offset: the log time ratio against zero covariates.
        """
        if kind != "quantile":
            if "probabilities" in options:
                raise DataError("probabilities= goes with kind='quantile'.")
            return super().predict(data, times, kind=kind, level=level, **options)
        if times is not None:
            raise DataError("kind='quantile' takes probabilities=, such as [0.25, 0.5], not times.")
        new = self._new_rows(data, kind, options)
        probabilities = check_probabilities(options.pop("probabilities", 0.5), new.total)
        table = self._predict(new, probabilities, kind, level, **options).table(new, probabilities)
        return table.rename(columns={"time": "probability"})

    def residuals(self, kind: str = "martingale") -> pd.Series:
        """Residuals, by position in the fitted data; NaN for rows that were not used.

        Args:
            kind: "log_time" is log time less the linear predictor, and is censored as the time is.
                "cox_snell" is the cumulative hazard there, and "martingale" the event less that.
        """
        check_choice("kind", kind, ("martingale", "cox_snell", "log_time"))
        data, curve = self._rows("residuals"), self._estimate.details.curve
        design, coef = data.design, self.coef.to_numpy()
        offset = 0.0 if design.offset is None else design.offset
        with np.errstate(divide="ignore"):
            values = np.log(design.time) - offset - np.asarray(design.x) @ coef
        if kind != "log_time":
            step = np.searchsorted(curve.residual, values + curve.centre @ coef + 1e-10, "right")
            values = self._expected_events(step)
            values = values if kind == "cox_snell" else np.asarray(design.event) - values
        return pd.Series(data.aligned(values), name=kind)

    def _expected_events(self, step: np.ndarray) -> np.ndarray:
        """For the fitted rows, given how many steps of the curve each has passed."""
        raise NotImplementedError

    def _jump_times(self, data: Any) -> np.ndarray:
        residual = np.asarray(self._estimate.details.curve.residual)
        location = self._subjects(self._coding.code(data)).location
        jumps = np.exp(np.add.outer(location, residual[np.isfinite(residual)]))
        return step_times(jumps, self._sample.last_time)

    def _subjects(self, new: NewRows) -> Subjects:
        x = new.x - self._estimate.details.curve.centre
        location = x @ self.coef.to_numpy() + (0.0 if new.offset is None else new.offset)
        return Subjects(x, location, np.ones(len(x)), np.zeros(len(x)))

    @property
    def _baseline(self) -> Path:
        return Path.of(self._estimate.details.curve, self._estimate.covariance)

    def _along(
        self, path: Path, subjects: Subjects, at: np.ndarray, kind: str, level: float
    ) -> Curves:
        if kind == "linear_predictor":
            centre = path.curve.centre
            value, x = subjects.location + centre @ self.coef.to_numpy(), subjects.x + centre
            variance = np.sum(x @ self.vcov.to_numpy() * x, axis=1)
            return Curves.from_link(value[:, None], variance[:, None], np.positive, level)
        if kind == "quantile":
            return path.quantiles(subjects, at, level)
        return path.curves(subjects, at, kind, level)

    def _smoothing_fact(self) -> str:
        smoothing = self._estimator.smoothing
        return smoothing if isinstance(smoothing, str) else "a given matrix"

    def _own_notes(self) -> list[str]:
        asked, kept = self._estimator.resamples, int(self._estimate.details.resamples)
        if not self.converged or kept >= (1 - _MOST_FAILED_RESAMPLES) * asked:
            return []
        return [
            f"Only {kept:,} of {asked:,} resamples converged, so the standard errors may be too "
            "small. Allow more iterations, or try a simpler model."
        ]


class AftRankFit(AftFit):
    """The result of `jaxsurv.aft_rank`. Its curves are the residuals' Kaplan-Meier estimate."""

    _estimator: RankEstimator

    @property
    def smoothing(self) -> pd.DataFrame:
        """The smoothing matrix that was used, which `smoothing=` of another fit can take."""
        return pd.DataFrame(
            self._estimate.details.smoothing, self._index(), self._index(), copy=True
        )

    def _title(self) -> str:
        weights = {"gehan": "Gehan", "logrank": "log-rank"}[self._estimator.rank_weights]
        return f"Accelerated failure time, by smoothed ranks with {weights} weights"

    def _own_facts(self) -> dict[str, str]:
        estimator = self._estimator
        variance = f"{estimator.variance} sandwich"
        if estimator.resamples:
            variance = f"{int(self._estimate.details.resamples):,} multiplier resamples"
        if self._sample.clusters:
            variance += f", from {self._sample.clusters:,} clusters"
        return {"Smoothing": self._smoothing_fact(), "Variance": variance}

    def _own_notes(self) -> list[str]:
        notes = super()._own_notes()
        if self._estimate.details.abandoned:
            notes.append(
                "The iterated smoothing matrix did not settle, as happens with many tied times or "
                "very few events or clusters, so the one from least squares is used. The standard "
                "errors are rough; compare them with variance='resampling'."
            )
        return notes

    def _predict(self, new: NewRows, times: np.ndarray, kind: str, level: float) -> Curves:
        return self._along(self._baseline, self._subjects(new), times, kind, level)

    def _expected_events(self, step: np.ndarray) -> np.ndarray:
        # Nelson-Aalen jumps, which stay finite and make the martingale residuals sum to zero.
        with np.errstate(invalid="ignore"):
            falls = np.diff(self._estimate.details.curve.cumulative, prepend=0.0)
        return np.append(0.0, np.nancumsum(-np.expm1(-falls)))[step]


class AftFrailtyFit(AftFit):
    """The result of `jaxsurv.aft_frailty`.

    `predict` takes `frailty=`: "marginal" averages over the frailty, "zero" sets its log to zero,
    and "cluster" uses the posterior mean for the cluster that each row names. There, a cluster
    that the fit never saw is averaged over, with a warning.
    """

    _estimator: AftFrailtyEstimator

    @property
    def kendall_tau(self) -> float:
        """Kendall's tau of two failure times in one cluster, given their covariates."""
        return float(self._estimate.details.kendall_tau)

    @property
    def notes(self) -> tuple[str, ...]:
        """Why the fit is doubtful, if it is. Each note was also given as a `FitWarning`."""
        low, high = self._estimator.variance_range
        variance = self.variances.iloc[0]
        if self.status != "boundary" or (low == 0 and variance < high / 2):
            return super().notes
        note = f"The frailty variance is {variance:g}, at an end of variance_range."
        return f"{note} It has no standard error.", *self._own_notes()

    def baseline(self, log_times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The errors' cumulative hazard, for a frailty of one and zero covariates and offset.

        Args:
            log_times: Where to give it; by default at each of its steps.
        """
        curve = self._estimate.details.curve
        shift = curve.centre @ self.coef.to_numpy()
        steps = np.unique(curve.residual[np.isfinite(curve.residual)]) - shift
        try:
            at = steps if log_times is None else np.asarray(log_times, float).ravel()
        except (TypeError, ValueError):
            raise DataError(f"log_times must be numbers, not {log_times!r}.") from None
        # Each log time is a subject's location against a time of one, so none can overflow.
        ones = np.ones(len(at))
        subjects = Subjects(-np.outer(ones, curve.centre), -shift - at, ones, 0 * ones)
        found = self._baseline.curves(subjects, np.ones(1), "cumulative_hazard", level)
        columns = zip(("estimate", "conf_low", "conf_high"), found[:3], strict=True)
        return pd.DataFrame({"log_time": at} | {name: value[:, 0] for name, value in columns})

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's predicted `frailty`, its posterior mean, with the log of that as estimate.

        The standard error is the posterior's coefficient of variation, at the estimated parameters.
        """
        details = self._estimate.details
        error = np.sqrt(details.frailty_variance) / details.frailty
        groups = self._coding.random[0].groups
        return effects_table(groups, np.log(details.frailty), error, level, frailty=details.frailty)

    def _title(self) -> str:
        return "Accelerated failure time with a frailty, by smoothed EM"

    def _own_facts(self) -> dict[str, str]:
        details = self._estimate.details
        resamples = f"{int(details.resamples):,} weighted bootstrap resamples"
        return {
            "Frailty": f"{details.law.describe()}, Kendall's tau {self.kendall_tau:.3f}",
            "Smoothing": self._smoothing_fact(),
            "Variance": resamples if self._estimator.resamples else "not computed",
        }

    def _predict(
        self, new: NewRows, times: np.ndarray, kind: str, level: float, *, frailty: str = "marginal"
    ) -> Curves:
        check_choice("frailty", frailty, ("marginal", "zero", "cluster"))
        subjects, details = self._subjects(new), self._estimate.details
        if frailty != "cluster":
            path = self._marginal if frailty == "marginal" else self._baseline
            return self._along(path, subjects, times, kind, level)
        code = new.groups[0]
        mean, variance = details.frailty[code], details.frailty_variance[code]
        known = subjects._replace(frailty=mean, frailty_variance=variance / mean**2)
        own = self._along(self._baseline, known, times, kind, level)
        if (code >= 0).all():
            return own
        name = self._coding.random[0].groups.name
        message = f"The fit never saw the {name!r} of {new.table.at(code < 0)}"
        warn(f"{message}, so its frailty is averaged over.", DataWarning)
        averaged = self._along(self._marginal, subjects, times, kind, level)
        return Curves(*np.where((code >= 0)[:, None], own[:3], averaged[:3]))

    @cached_property
    def _marginal(self) -> Path:
        path, details = self._baseline, self._estimate.details
        value, slope, by_law, report = _averaged(details.law, path.cumulative)
        gradient = path.gradient.copy()
        gradient[:, -len(report) :] = by_law @ np.linalg.pinv(np.nan_to_num(report, posinf=0.0))
        return path._replace(cumulative=value, slope=slope, gradient=gradient)

    def _expected_events(self, step: np.ndarray) -> np.ndarray:
        details, code = self._estimate.details, self._rows("residuals").design.groups[0].code
        return details.frailty[code] * np.append(0.0, details.curve.cumulative)[step]


@compiled
def _averaged(law: FrailtyLaw, cumulative: Array) -> tuple[Array, ...]:
    """The marginal cumulative hazard, its derivatives, and those of the law's reported values."""

    def marginal(shift: Array, vector: Array) -> Array:
        return -law.with_vector(vector).log_laplace(cumulative + shift)

    at = jnp.zeros(()), law.vector()
    report = jax.jacfwd(lambda vector: law.with_vector(vector).report())(law.vector())
    return marginal(*at), *jax.jacfwd(marginal, (0, 1))(*at), report
