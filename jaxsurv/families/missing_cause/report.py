"""The fit of cause-specific hazards when some causes are unknown."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.core.design import UNKNOWN_CAUSE, Design
from jaxsurv.core.errors import DataError, check_choice, listing
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.runtime import compiled
from jaxsurv.data.coding import NewRows
from jaxsurv.data.table import as_frame
from jaxsurv.families.missing_cause.hazards import SmoothCauseHazards, subjects
from jaxsurv.families.missing_cause.imputation import ImputedEstimator
from jaxsurv.families.missing_cause.smooth import SmoothEstimator
from jaxsurv.families.missing_cause.working_models import (
    CAUSE_MODEL,
    PROBABILITIES,
    SELECTION,
    Working,
)
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.nesting import parameters_nest
from jaxsurv.prediction.clusters import with_unit_errors
from jaxsurv.prediction.curves import step_times
from jaxsurv.prediction.hazards import KINDS, Hazards
from jaxsurv.prediction.steps import StepHazards

# A known cause that stands for more than ten failures, or an unknown one with no such stand-in.
_SMALL_CHANCES = (0.1, 0.02)

# With fewer degrees of freedom, a normal 95% interval covers under 93%.
_FEWEST_DF = 15

_METHODS = {
    "dr": "doubly robust",
    "wcc": "weighted complete cases",
    "cc": "complete cases",
    "recode": "unknown causes recoded",
    "mi": "multiple imputation",
    "gr": "Goetghebeur-Ryan",
    "ml": "maximum likelihood",
}
_VARIANCES = {
    "robust": "robust",
    "model": "model-based",
    "known": "robust, with the working models taken as known",
    "tang": "Tang's, with the weights taken as known and predictable",
}


@compiled
def _imputations(estimator: ImputedEstimator, design: Design, working: Working) -> Array:
    numbers = jnp.arange(estimator.imputations)
    return jax.lax.map(lambda k: estimator.draw(design, working, k).argmax(axis=1), numbers)


class UnknownCauseFit(Fit):
    """What the fits of `jaxsurv.missing_cause` and `jaxsurv.vertical` share."""

    @property
    def _has_parts(self) -> bool:
        return True

    @property
    def _smooth(self) -> bool:
        return self._estimate.details.hazards.steps is None

    @property
    def _steps(self) -> bool:  # type: ignore[override]
        return not self._smooth

    @property
    def _kinds(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*KINDS, *["hazard"] * self._smooth)

    def _with_baseline(self, stepped: StepHazards) -> Hazards:
        """`stepped` itself, unless its baseline is smooth."""
        if not self._smooth:
            return stepped
        check_choice("product_limit", stepped.product_limit, (False,))
        return SmoothCauseHazards(
            subjects=stepped.subjects,
            causes=stepped.causes,
            last_time=stepped.last_time,
            fitted=self._estimate.details.hazards,
            stepped=stepped,
        )

    def _default_times(self) -> np.ndarray:
        steps = self._estimate.details.hazards.steps
        if steps is None:
            return super()._default_times()
        return step_times(steps.time, self._sample.last_time)

    def _unknown_share(self) -> str:
        unknown = self._sample.unknown
        failures = unknown + sum(self._sample.events)
        return f"{unknown:,} of {failures:,} failures ({unknown / failures:.1%})"

    def _strata(self) -> str:
        return f" within {self._coding.strata.name}" if self._coding.strata else ""

    def _terms_of(self, part: str) -> str:
        return " + ".join(dict.fromkeys(self._coding.parts[part].terms)) or "1"

    def _aliased(self, among: np.ndarray) -> list[str]:
        """A note on the flagged parameters that could not be estimated."""
        dropped = np.flatnonzero(among & ~self._estimate.used)
        if not dropped.size:
            return []
        names = listing(f"{self._labels[k].part}: {self._labels[k].term}" for k in dropped)
        return [
            f"{names} is aliased: among the failures that inform it, its column is constant or a "
            "combination of earlier ones. It is left out, which extrapolates to any other rows."
        ]


class MissingCauseFit(UnknownCauseFit):
    """The result of `jaxsurv.missing_cause`.

    `interval=` and `product_limit=` of `predict` are as for `jaxsurv.cox`. Only a smooth baseline
    gives a "hazard".
    """

    _estimator: Any
    _acts_on = "hazard"

    def completed(self, data: Any = None) -> list[pd.DataFrame]:
        """The completed tables of method="mi", each with an imputed cause for every unknown.

        Args:
            data: The fitted table, to keep all its columns. By default, only those the fit read.
        """
        if not isinstance(self._estimator, ImputedEstimator):
            raise DataError("Only method='mi' completes the data.")
        rows, outcome = self._rows("the completed tables"), self._coding.formula.outcome
        assert outcome is not None
        order = np.argsort(rows.table.rows)
        if data is None:
            frame = pd.DataFrame(dict(rows.table.columns), rows.table.rows).iloc[order]
        elif len(frame := as_frame(data, self._coding.formula.text)) == rows.total:
            frame = frame.iloc[rows.table.rows[order]]
        else:
            raise DataError(f"data has {len(frame):,} rows; the fitted table had {rows.total:,}.")
        column = str(outcome.status).strip("`")
        if column not in frame:
            raise DataError(f"To be completed, the status must be a column, not {column!r}.")
        hidden, labels = rows.design.cause[order] == UNKNOWN_CAUSE, pd.Index(self._coding.causes)
        tables = []
        for drawn in _imputations(self._estimator, rows.design, self._estimate.details.imputer):
            status = frame[column].to_numpy(object, copy=True)
            status[hidden] = labels[drawn[order][hidden]]
            tables.append(frame.assign(**{column: pd.Series(status, frame.index).infer_objects()}))
        return tables

    def information(self) -> dict[str, pd.DataFrame]:
        """The "observed" information of the profile likelihood, as "complete" less "missing".

        The first is what the data hold, and the second what they would hold with every cause known
        (Louis 1982).
        """
        complete, used = self._estimate.details.complete_covariance, self._estimate.used
        if complete is None or self._estimator.variance != "model":
            raise DataError("This needs method='ml' with a step baseline and variance='model'.")
        index = pd.MultiIndex.from_tuples(
            [(label.part, label.term) for label in self._parameters()], names=["part", "term"]
        )
        observed, complete = (
            pd.DataFrame(np.linalg.inv(covariance[np.ix_(used, used)]), index, index)
            for covariance in (self._estimate.covariance, complete)
        )
        return {"observed": observed, "complete": complete, "missing": complete - observed}

    @property
    def _method(self) -> str:
        if isinstance(self._estimator, ImputedEstimator):
            return "mi"
        return "ml" if isinstance(self._estimator, SmoothEstimator) else self._estimator.method

    def _title(self) -> str:
        return f"Cause-specific hazards with unknown causes: {_METHODS[self._method]}"

    def _own_facts(self) -> dict[str, str]:
        estimator, parts = self._estimator, self._coding.parts
        facts = {"Unknown causes": self._unknown_share()}
        if self._smooth:
            facts["Baselines"] = type(estimator.baseline).__name__.lower()
        elif self._sample.unknown:
            models = {SELECTION: "Selection model", CAUSE_MODEL: "Cause model"}
            facts |= {name: self._terms_of(part) for part, name in models.items() if part in parts}
        if (chances := self._estimate.details.chances) is not None:
            source = "supplied" if PROBABILITIES in parts else "fitted"
            facts["Largest weight"] = f"{1 / chances[0]:.3g}, from {source} probabilities"
        if self._method == "recode":
            facts["Recoded as"] = str(self._coding.causes[estimator.recode - 1])
        if self._method == "mi":
            rule = "proper, with Rubin's rule" if estimator.proper else "as by Lu and Tsiatis"
            facts["Imputations"] = f"{estimator.imputations}, {rule}"
        if not self._sample.clusters:
            facts["Variance"] = _VARIANCES[estimator.variance]
        return facts

    def _own_notes(self) -> list[str]:
        notes, clusters, terms = (
            self._working_notes() + self._imputation_notes(),
            self._sample.clusters,
            len(self._coefficients),
        )
        if clusters is not None and clusters <= terms:
            notes.append(
                f"With {clusters} clusters for {terms} coefficients the robust covariance is "
                "singular, and the standard errors are too small. Use strata() for so few groups."
            )
        return notes

    def _imputation_notes(self) -> list[str]:
        """Rubin's degrees of freedom, with the unknown share as that of the missing information."""
        if self._method != "mi" or not self._estimator.proper:
            return []
        count, unknown = self._estimator.imputations, self._sample.unknown
        share = unknown / (unknown + sum(self._sample.events))
        between = (count + 1) * share / (count + share)
        if count - 1 >= _FEWEST_DF * between**2:
            return []
        return [
            f"{count} imputations are too few when {share:.0%} of the causes are unknown: Rubin's "
            f"variance has about {(count - 1) / between**2:.0f} degrees of freedom, so normal "
            "intervals are too short. Use imputations=50 or more."
        ]

    def _working_notes(self) -> list[str]:
        working = np.array([label.role == "other" for label in self._labels], bool)
        if self._smooth or self.status == "failed":
            return []
        if not self._sample.unknown and self._method not in ("gr", "ml"):
            return []
        notes = self._aliased(working)
        if (self._estimate.diverging & working).any() and self._method not in ("gr", "ml"):
            notes.append(
                "A working model is separated, so some of its probabilities are 0 or 1. The hazard "
                "ratios are those of that limit; a simpler selection= or cause_model= avoids it."
            )
        chances = self._estimate.details.chances
        if chances is not None and chances[0] < _SMALL_CHANCES[0]:
            notes.append(
                f"The weights are extreme: one failure of known cause stands for "
                f"{1 / chances[0]:.3g}. The estimates may rest on a few rows; simplify the "
                "selection model, or compare with method='mi'."
            )
        elif chances is not None and chances[1] < _SMALL_CHANCES[1]:
            notes.append(
                f"The weights are extreme: some failures had a chance of {chances[1]:.2g} that "
                "their cause would be known, so no weighted row stands for them. Only the cause "
                "model of method='dr' or 'mi' can, by extrapolation."
            )
        return notes

    def _likelihood_kind(self) -> str:
        if self._smooth:
            return "full likelihood"
        if self._method == "ml":
            return f"profile likelihood for unknown causes{self._strata()}"
        way = self._own_facts().get("Recoded as", "deleted")
        return f"{self._estimator.ties} partial likelihood (unknown: {way}){self._strata()}"

    def _nests_in(self, larger: Fit) -> bool:
        if self._refuses("profile") or larger._refuses("profile"):
            return False
        if not isinstance(larger, MissingCauseFit) or not self._smooth:
            return super()._nests_in(larger)
        baselines = tuple({label.part for label in self._labels if label.role == "other"})
        return parameters_nest(self, larger, but=baselines) and baselines_nest(self, larger)

    def _heading(self, part: Any) -> str:
        # The names of the other parts hold the user's labels, whose case must stay.
        return f"Cause {part}" if part in self._coding.causes else part[0].upper() + part[1:]

    def _bootstrapped(self) -> np.ndarray:
        has_knots = self._smooth and any("[" in a.term for a in self._estimator.baseline.labels())
        return self._coefficients if has_knots else super()._bootstrapped()

    def _refuses(self, what: str) -> str | None:
        if what == "profile" and not np.isfinite(self.loglik):
            return f"method={self._method!r} maximises no likelihood"
        if what == "profile" and self._estimator.variance == "robust":
            return "a robust covariance means that the likelihood is not to be trusted"
        return None

    @cached_property
    def _settled(self) -> Estimate:
        details = self._estimate.details
        if details.influence is None:
            return self._estimate
        design = self._rows("curves").design
        steps, units = with_unit_errors(details.hazards.steps, details.influence, design)
        details = details._replace(hazards=details.hazards._replace(steps=steps), influence=None)
        return replace(self._estimate, details=details._replace(units=units))

    def _hazards(
        self, new: NewRows, *, interval: str = "log", product_limit: bool = False
    ) -> Hazards:
        details, causes = self._settled.details, self._coding.causes
        stepped = StepHazards(
            subjects=subjects(details.hazards, len(causes), details.hazards.point.size, new),
            causes=causes,
            last_time=self._sample.last_time,
            baseline=details.hazards.steps,
            covariance=details.hazards.covariance,
            sandwich=bool(self._sample.clusters),
            units=details.units,
            interval=interval,
            product_limit=product_limit,
        )
        return self._with_baseline(stepped)


def baselines_nest(smaller: Fit, larger: Fit) -> bool:
    """Whether each smooth baseline of one fit is a special case of the other's."""
    stacks = [fit._estimate.details.hazards.baseline for fit in (smaller, larger)]
    for k in range(len(jax.tree.leaves(stacks[0])[0])):
        own, other = jax.tree.map(lambda a, k=k: a[k] if np.ndim(a) else a, stacks)
        if not own.nests_in(other):
            return False
    return True
