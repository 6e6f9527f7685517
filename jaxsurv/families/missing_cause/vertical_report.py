"""The fit of a vertical model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.checks import complete_rows
from jaxsurv.data.coding import NewRows
from jaxsurv.data.formula.syntax import column_expression
from jaxsurv.data.over_time import OverTime
from jaxsurv.data.table import Table, as_frame
from jaxsurv.families.missing_cause.hazards import subjects
from jaxsurv.families.missing_cause.relative_hazards import (
    RelativeHazards,
    VerticalHazards,
    contrast_variance,
)
from jaxsurv.families.missing_cause.report import UnknownCauseFit, baselines_nest
from jaxsurv.families.missing_cause.vertical import TOTAL
from jaxsurv.families.missing_cause.working_models import CAUSE_MODEL
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.nesting import parameters_nest
from jaxsurv.prediction.contrasts import Predictor
from jaxsurv.prediction.curves import INTERVALS, Curves, check_times
from jaxsurv.prediction.hazards import Hazards, Linearised
from jaxsurv.reporting import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class VerticalFit(UnknownCauseFit):
    """The result of `jaxsurv.vertical`.

    `coef` has the part "total", and for each cause but the last, its log odds against the last.

    `predict` gives "survival", and for each cause "incidence", "cumulative_hazard",
    "relative_hazard" and "hazard_ratio"; with a smooth baseline, "hazard" too. A hazard ratio is
    against `reference=`, one row of covariates, by default the typical row. `interval=` is as for
    `jaxsurv.cox`. With a Cox total hazard, survival is a product limit unless
    `product_limit=False`.
    """

    _estimator: Any

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood of the relative hazards."""
        return -2 * float(self._relative.fit.loglik)

    def average_hazard_ratio(
        self, data: Any, reference: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """For each row and cause, the hazard ratio averaged over time as a Cox model would.

        The log ratios are weighted by the information of each failure (Nicolaie 2014, 3.15). The
        intervals hold those weights fixed.
        """
        fitted, new = self._rows("an average hazard ratio"), self._new_rows(data)
        base, design, scaling = self._reference_row(reference), fitted.design, self._total.scaling
        failed = design.mask & (design.cause != 0)
        times, place = np.unique(design.time[failed], return_inverse=True)
        share = self._relative.fitted(np.asarray(design.extra[CAUSE_MODEL][failed]))
        x, beta = (
            (design.x - scaling.centre) / scaling.scale,
            self._total.point[: scaling.scale.size],
        )
        hazards, against = self._hazards(new), self._hazards(base)

        def average(row: int) -> Curves:
            value, slopes, covariance = hazards.take(np.array([row])).log_hazard_ratio(
                against, times
            )
            value, slopes = value[0, place], slopes[0, place]
            contrast = (new.x[row] - base.x[0]) / scaling.scale
            weight = share * contrast_variance(fitted, x, beta, contrast, value - contrast @ beta)
            weight /= weight.sum(axis=0)
            value, slopes = (weight * value).sum(axis=0), (weight[..., None] * slopes).sum(axis=0)
            mean = Linearised(value[None, None], slopes[None, None], covariance)
            return mean.curves(np.exp, level, self._coding.causes)

        curves = Curves.joined([average(row) for row in range(len(new.x))])
        return curves.table(new, np.zeros(1)).drop(columns="time")

    def predict(
        self,
        data: Any = None,
        times: Any = None,
        *,
        kind: str = "survival",
        level: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """As `Fit.predict`, with the kinds "relative_hazard" and "hazard_ratio"."""
        reference = options.pop("reference", None)
        if reference is not None and kind != "hazard_ratio":
            raise DataError("reference= applies only to kind='hazard_ratio'.")
        if kind not in ("relative_hazard", "hazard_ratio"):
            return super().predict(data, times, kind=kind, level=level, **options)
        self._check_predicts(options, level)
        times = self._default_times() if times is None else times
        if kind == "hazard_ratio":
            return self.hazard_ratio(data, reference, times, level=level)
        new, relative = self._new_rows(data), self._relative
        times = check_times(times, new.total)

        def shares(block: Hazards) -> Curves:
            logits = relative.logits(new.table.take(block.subjects.row), times)
            found = Linearised(*logits, relative.fit.verdict.covariance)
            return found.curves(INTERVALS["logit"][2], level, block.causes)

        return (
            self._hazards(new).by_blocks(shares, times.size * len(self._labels)).table(new, times)
        )

    @property
    def _kinds(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*super()._kinds, "relative_hazard", "hazard_ratio")

    @property
    def _predictors(self) -> dict[Any, Predictor]:
        return {TOTAL: Predictor()}

    @property
    def _total(self) -> Any:
        return self._estimate.details.hazards

    @property
    def _relative(self) -> RelativeHazards:
        formula = OverTime.of(self._coding, CAUSE_MODEL)
        return RelativeHazards(self._estimate.details.relative, formula)

    @property
    def _covariance(self) -> np.ndarray:
        own, other = self._total.covariance, self._relative.fit.verdict.covariance
        return np.pad(own, (0, len(other))) + np.pad(other, (len(own), 0))

    def _title(self) -> str:
        return "Vertical model: total hazard and relative hazards"

    def _own_facts(self) -> dict[str, str]:
        total, criteria = self._estimator.total, self._criteria()
        kind = (
            total.baseline.__class__.__name__.lower() if self._smooth else f"Cox, {total.ties} ties"
        )
        return {
            "Unknown causes": self._unknown_share(),
            "Total hazard": kind,
            "Relative hazards": criteria[CAUSE_MODEL],
            "Their deviance": f"{self.deviance:.3f} (AIC {criteria['relative_aic']:.3f})",
        }

    def _own_notes(self) -> list[str]:
        relative = np.arange(len(self._labels)) >= self._total.point.size
        notes = self._aliased(relative)
        if (self._estimate.diverging & relative).any():
            notes.append(
                "The relative hazards are separated, so some are 0 or 1. The deviance, its tests "
                "and the predicted curves are those of that limit, with intervals too short there."
            )
        return notes

    def _heading(self, part: Any) -> str:
        if part in self._coding.causes:
            return f"Log odds of cause {part} against {self._coding.causes[-1]}"
        return "Total hazard" if part == TOTAL else super()._heading(part)

    def _ratio_of(self, part: Any) -> str:
        return "hazard ratio" if part == TOTAL else "odds ratio"

    def _criteria(self) -> dict[str, Any]:
        rank = self._estimate.used[self._total.point.size :].sum()
        return {
            CAUSE_MODEL: self._terms_of(CAUSE_MODEL),
            "deviance": self.deviance,
            "relative_aic": self.deviance + 2.0 * rank,
        }

    def _likelihood_kind(self) -> str:
        if self._smooth:
            return "full likelihood"
        return f"vertical {self._estimator.total.ties} partial likelihood{self._strata()}"

    def _nests_in(self, larger: Fit) -> bool:
        if not isinstance(larger, VerticalFit) or (
            self._smooth and not baselines_nest(self, larger)
        ):
            return False
        if self._data is None or larger._data is None:
            return parameters_nest(self, larger, but=("baseline",))
        # Spans decide, since one basis in time may lie within another of a different name.
        own, other = self._data, larger._data
        known = own.design.cause[np.argsort(own.table.rows)] > 0
        total = [rows.design.x[np.argsort(rows.table.rows)] for rows in (own, other)]
        relative = [
            rows.design.extra[CAUSE_MODEL][np.argsort(rows.table.rows)][known]
            for rows in (own, other)
        ]
        return _spanned(*total) and _spanned(*relative)

    def _new_rows(self, data: Any, frailty: Any = None) -> NewRows:
        needed = (*self._coding.predictors(), *self._relative.formula.variables)
        if data is None:
            data = pd.DataFrame({name: [self._coding.typical[name]] for name in needed}, index=[0])
        frame = as_frame(data, " + ".join(map(column_expression, needed)))
        table = Table.of(frame, needed)
        complete = complete_rows(table, fate="No prediction for")
        new = self._coding.code(frame[complete])
        return replace(new, table=table.take(complete), total=len(frame))

    def _hazards(
        self, new: NewRows, *, interval: str = "log", product_limit: bool | None = None
    ) -> Hazards:
        stepped = VerticalHazards(
            subjects=subjects(self._total, 1, len(self._covariance), new),
            causes=self._coding.causes,
            last_time=self._sample.last_time,
            baseline=self._total.steps,
            covariance=self._covariance,
            interval=interval,
            product_limit=not self._smooth if product_limit is None else product_limit,
            relative=self._relative,
            table=new.table,
            midpoints=self._smooth,
        )
        return self._with_baseline(stepped)

    def _plot_relative_hazard(self, ax: "Axes | None", **options: Any) -> "Axes":
        ax = self._draw_smooth("relative_hazard", ax, **options)
        ax.set_ylim(0, 1)
        return ax

    def _plot_hazard_ratio(self, ax: "Axes | None", **options: Any) -> "Axes":
        from matplotlib import ticker

        ax = self._draw_smooth("hazard_ratio", ax, **options)
        ax.axhline(1.0, color="0.6", linewidth=0.8, zorder=0)
        heights = np.concatenate([line.get_ydata() for line in ax.get_lines()])
        heights = np.clip(heights, 1e-3, 1e3)
        ax.set(ylim=(np.nanmin(heights) / 3, np.nanmax(heights) * 3), yscale="log")
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_locator(ticker.NullLocator())
        return ax

    def _draw_smooth(
        self, kind: str, ax: "Axes | None", data: Any = None, **options: Any
    ) -> "Axes":
        labels = [""]
        if data is not None:
            data = as_frame(data)
            used = {*self._coding.predictors(), *self._relative.formula.variables}
            labels = plots.row_labels(data[[name for name in data.columns if name in used]])
        options.setdefault("times", np.linspace(0, self._sample.last_time, 201)[1:])
        table = self.predict(data, kind=kind, **options)
        return plots.curves(table, labels, kind.replace("_", " ").capitalize(), ax=ax)


def _spanned(own: Any, other: Any) -> bool:
    own, other = (x - x.mean(axis=0) for x in (own, other))
    other = other / np.maximum(other.std(axis=0), 1e-300)
    left = own - other @ np.linalg.lstsq(other, own)[0]
    return bool(np.all(left.std(axis=0) <= 1e-7 * own.std(axis=0)))
