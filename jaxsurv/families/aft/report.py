"""Fits of the semiparametric accelerated failure time models."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.components.frailty_law import FrailtyLaw
from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.data.coding import NewRows
from jaxsurv.data.prepare import Prepared
from jaxsurv.families.aft.estimator import RankEstimator
from jaxsurv.families.aft.hazards import AftHazards, Errors, Subjects
from jaxsurv.families.aft.smoothed_em import AftFrailtyEstimator
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.effects import effects_table
from jaxsurv.inference.record import Record
from jaxsurv.prediction import residuals
from jaxsurv.prediction.hazards import FRAILTIES, KINDS

# Beyond this share of failed resamples, those that are left may not be typical.
_MOST_FAILED_RESAMPLES = 0.05


class AftRecord(Record):
    """The record of an `AftFit`."""

    estimator: RankEstimator | AftFrailtyEstimator
    ratio = "time ratio"
    kinds = (*KINDS, "quantile")
    timeless_kinds = ("quantile", "linear_predictor")
    has_steps = True
    acts_on = "time"

    def subjects(self, new: NewRows) -> Subjects:
        x = new.x - self.estimate.details.curve.centre
        return Subjects.of(
            x, x @ self.coef.to_numpy() + (0.0 if new.offset is None else new.offset)
        )

    def along(self, subjects: Subjects, law: FrailtyLaw | None = None) -> AftHazards:
        curve = self.estimate.details.curve
        return AftHazards(
            subjects=subjects,
            causes=self.coding.causes,
            last_time=self.sample.last_time,
            curve=curve,
            errors=Errors.of(curve, law),
            covariance=np.asarray(self.estimate.covariance),
        )

    def smoothing_fact(self) -> str:
        smoothing = self.estimator.smoothing
        return smoothing if isinstance(smoothing, str) else "a given matrix"

    def family_notes(self) -> list[str]:
        asked, kept = self.estimator.resamples, int(self.estimate.details.resamples)
        if not self.converged or kept >= (1 - _MOST_FAILED_RESAMPLES) * asked:
            return []
        return [
            f"Only {kept:,} of {asked:,} resamples converged, so the standard errors may be too "
            "small. Allow more iterations, or try a simpler model."
        ]


class AftFit(Fit):
    """What the two models share. A positive coefficient lengthens survival."""

    _record: AftRecord

    def predict(
        self,
        data: Any = None,
        times: Any = None,
        *,
        kind: str = "survival",
        level: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """As `Fit.predict`. The linear predictor is the log time ratio against zero covariates.

        kind="quantile" gives the table of `quantiles` for `probabilities=`, less `std_error`.
        """
        if kind == "linear_predictor" and options.get("frailty") == "cluster":
            options["frailty"] = "zero"  # A frailty acts on the errors' hazard, not on log time.
        if kind != "quantile":
            if "probabilities" in options:
                raise DataError("probabilities= goes with kind='quantile'.")
            return super().predict(data, times, kind=kind, level=level, **options)
        if times is not None:
            raise DataError("kind='quantile' takes probabilities=, such as [0.25, 0.5], not times.")
        return self.quantiles(data, level=level, **options).drop(columns="std_error")

    def residuals(self, kind: str = "martingale") -> pd.Series:
        """As `Fit.residuals`; or "log_time", the censored log time less the linear predictor."""
        check_choice("kind", kind, (*residuals.KINDS, "log_time"))
        if kind != "log_time":
            return super().residuals(kind)
        data = self._record.rows("residuals")
        with np.errstate(divide="ignore"):
            log_time = np.log(data.design.time[: len(data.table)])
        return data.by_row(
            log_time - self._record.linear_predictors(data.as_new_rows()).value[:, 0, 0], kind
        )


class AftRankRecord(AftRecord):
    """The record of an `AftRankFit`."""

    estimator: RankEstimator

    def title(self) -> str:
        weights = {"gehan": "Gehan", "logrank": "log-rank"}[self.estimator.rank_weights]
        return f"Accelerated failure time, by smoothed ranks with {weights} weights"

    def family_facts(self) -> dict[str, str]:
        estimator = self.estimator
        variance = f"{estimator.variance} sandwich"
        if estimator.resamples:
            variance = f"{int(self.estimate.details.resamples):,} multiplier resamples"
        if self.sample.clusters:
            variance += f", from {self.sample.clusters:,} clusters"
        return {"Smoothing": self.smoothing_fact(), "Variance": variance}

    def family_notes(self) -> list[str]:
        notes = super().family_notes()
        if self.estimate.details.abandoned:
            notes.append(
                "The iterated smoothing matrix did not settle, as happens with many tied times or "
                "very few events or clusters, so the one from least squares is used. The standard "
                "errors are rough; compare them with variance='resampling'."
            )
        return notes

    def hazards(self, new: NewRows) -> AftHazards:
        return self.along(self.subjects(new))

    def expected_events(self, data: Prepared) -> np.ndarray:
        # Nelson-Aalen jumps, which stay finite and make the martingale residuals sum to zero.
        hazards = self.hazards(data.as_new_rows())
        with np.errstate(invalid="ignore"):
            jumps = -np.expm1(-np.diff(hazards.errors.cumulative, prepend=0.0))
        errors = hazards.errors._replace(cumulative=np.nancumsum(jumps, axis=1))
        return residuals.expected_events(replace(hazards, errors=errors), data)


class AftRankFit(AftFit):
    """The result of `jaxsurv.aft_rank`. Its curves are the residuals' Kaplan-Meier estimate."""

    _record: AftRankRecord

    @property
    def smoothing(self) -> pd.DataFrame:
        """The smoothing matrix that was used, which `smoothing=` of another fit can take."""
        return pd.DataFrame(
            self._record.estimate.details.smoothing,
            self._record.index(),
            self._record.index(),
            copy=True,
        )


class AftFrailtyRecord(AftRecord):
    """The record of an `AftFrailtyFit`."""

    estimator: AftFrailtyEstimator

    @property
    def kendall_tau(self) -> float:
        """Kendall's tau of two failure times in one cluster, given their covariates."""
        return float(self.estimate.details.kendall_tau)

    @property
    def notes(self) -> tuple[str, ...]:
        """Why the fit is doubtful, if it is. Each note was also given as a `FitWarning`."""
        low, high = self.estimator.variance_range
        variance = self.variances.iloc[0]
        if self.status != "boundary" or (low == 0 and variance < high / 2):
            return super().notes
        note = f"The frailty variance is {variance:g}, at an end of variance_range."
        return f"{note} It has no standard error.", *self.family_notes()

    def title(self) -> str:
        return "Accelerated failure time with a frailty, by smoothed EM"

    def family_facts(self) -> dict[str, str]:
        details = self.estimate.details
        resamples = f"{int(details.resamples):,} weighted bootstrap resamples"
        return {
            "Frailty": f"{details.law.describe()}, Kendall's tau {self.kendall_tau:.3f}",
            "Smoothing": self.smoothing_fact(),
            "Variance": resamples if self.estimator.resamples else "not computed",
        }

    def hazards(self, new: NewRows, *, frailty: str = "marginal") -> AftHazards:
        check_choice("frailty", frailty, FRAILTIES)
        subjects, details = self.subjects(new), self.estimate.details
        subjects.averaged[:] = frailty != "zero"
        for code in new.groups:
            seen, mean = code >= 0, details.frailty[code[code >= 0]]
            subjects.frailty[seen], subjects.averaged[seen] = mean, 0
            subjects.frailty_error[seen] = np.sqrt(details.frailty_variance[code[seen]]) / mean
        return self.along(subjects, details.law if subjects.averaged.any() else None)


class AftFrailtyFit(AftFit):
    """The result of `jaxsurv.aft_frailty`.

    `predict` takes `frailty=`: "marginal" averages over the frailty, "zero" sets its log to zero,
    and "cluster" uses the posterior mean for the cluster that each row names. There, a cluster
    that the fit never saw is averaged over, with a warning.
    """

    _record: AftFrailtyRecord

    @property
    def kendall_tau(self) -> float:
        """Kendall's tau of two failure times in one cluster, given their covariates."""
        return self._record.kendall_tau

    def baseline(self, log_times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The errors' cumulative hazard, for a frailty of one and zero covariates and offset.

        Args:
            log_times: Where to give it; by default at each of its steps.
        """
        curve = self._record.estimate.details.curve
        shift = curve.centre @ self.coef.to_numpy()
        steps = np.unique(curve.residual[np.isfinite(curve.residual)]) - shift
        try:
            at = steps if log_times is None else np.asarray(log_times, float).ravel()
        except (TypeError, ValueError):
            raise DataError(f"log_times must be numbers, not {log_times!r}.") from None
        # Each log time is a subject's location against a time of one, so none can overflow.
        subjects = Subjects.of(-np.outer(np.ones(len(at)), curve.centre), -shift - at)
        found = self._record.along(subjects).curves("cumulative_hazard", np.ones(1), level)
        columns = zip(("estimate", "conf_low", "conf_high"), found[:3], strict=True)
        return pd.DataFrame({"log_time": at} | {name: value[:, 0] for name, value in columns})

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's predicted `frailty`, its posterior mean, with the log of that as estimate.

        The standard error is the posterior's coefficient of variation, at the estimated parameters.
        """
        details = self._record.estimate.details
        error = np.sqrt(details.frailty_variance) / details.frailty
        groups = self._record.coding.random[0].groups
        return effects_table(groups, np.log(details.frailty), error, level, frailty=details.frailty)
