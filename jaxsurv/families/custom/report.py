"""The fit of a user's `Model`."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.components.model import TIME_NODES, Model, has_method, latent_fields
from jaxsurv.components.named import with_vector
from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.core.estimate import effect_term
from jaxsurv.core.runtime import compiled, double_precision
from jaxsurv.data.coding import NewRows
from jaxsurv.data.prepare import Prepared
from jaxsurv.families.custom.bare_report import COUNTED, fixed_values, holds_the_same
from jaxsurv.families.custom.coordinates import Regressors
from jaxsurv.families.custom.estimator import ModelEstimator
from jaxsurv.families.custom.hazards import IntegratedHazards, ModelSubject, UsersModel
from jaxsurv.families.custom.marginal import ModelSolution
from jaxsurv.families.custom.methods import hazard_count
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.diagnostics import coarse_quadrature
from jaxsurv.inference.effects import effects_table
from jaxsurv.inference.record import Record, parameters_nest
from jaxsurv.prediction.averaging import square_roots
from jaxsurv.prediction.contrasts import Predictor
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.hazards import FRAILTIES, KINDS
from jaxsurv.prediction.smooth import SmoothHazards

# Of the log-likelihood, and in standard errors, for the integral of a hazard.
_MATERIAL = 0.02


@compiled
def _user_factors(solution: ModelSolution) -> list:
    vectors = solution.coordinates.split(solution.point)[1]
    return [a.user_factor(v) for a, v in zip(solution.coordinates.levels, vectors, strict=True)]


class ModelRecord(Record):
    """The record of a `ModelFit`."""

    estimator: ModelEstimator
    ratio = None
    kinds = (*KINDS, "hazard")
    simulates_entry = True

    def expected_events(self, data: Prepared) -> np.ndarray:
        self.require_cumulative_hazard("residuals")
        if data.design.upper is not None or self.has_own_columns:
            raise DataError(
                "Residuals need exact times, and a `loglik` that reads no other column."
            )
        return super().expected_events(data)

    @property
    def has_own_columns(self) -> bool:
        """Whether `loglik` reads a column that the hazard does not, and so means something more."""
        return bool(set(self.estimator.columns) - set(self.estimator.hazard_columns))

    @property
    def has_hazard(self) -> bool:
        """Whether the model gives one that can be used."""
        estimator = self.estimator
        return bool(estimator.time_nodes) or has_method(estimator.model, "log_cumulative_hazard")

    @cached_property
    @double_precision
    def hazard_count(self) -> int:
        """One for each cause, or one for all."""
        return hazard_count(self.estimator.model, self.estimator.hazard_columns)

    @property
    def formulas(self) -> tuple[str, ...]:
        return (*super().formulas, *self.estimator.hazard_columns)

    @property
    def solution(self) -> ModelSolution:
        return self.estimate.details

    @property
    def level_of(self) -> np.ndarray:
        """For each standardised effect, its random term."""
        sizes = [level.structure.size for level in self.solution.coordinates.levels]
        return np.repeat(np.arange(len(sizes)), np.array(sizes, int))

    @property
    def has_parts(self) -> bool:
        return len(self.estimator.fields) > 1

    def leaves(self, level: int) -> np.ndarray:
        """One innermost cluster from each group of a level."""
        assert self.solution.effects is not None
        groups, first = np.unique(self.solution.effects.ancestors[level], return_index=True)
        return first[groups >= 0]

    def title(self) -> str:
        effects = " with normal random effects" * bool(self.coding.random)
        return f"{type(self.estimator.model).__name__} model{effects}"

    def heading(self, part: Any) -> str:
        if part == "model":
            return "At zero covariates"
        return f"Effects on {part}" if part in self.estimator.fields else super().heading(part)

    def family_facts(self) -> dict[str, str]:
        estimator = self.estimator
        facts, latent = {"Acts on": estimator.fields[0]}, latent_fields(estimator.model)
        if fixed := [f"{k} = {v:g}" for k, v in fixed_values(self).items() if k not in latent]:
            facts["Fixed"] = ", ".join(fixed)
        if estimator.time_nodes:
            facts["Hazard"] = f"integrated with {estimator.time_nodes} nodes per row"
        if self.coding.random:
            facts["Random effects"] = f"on {', '.join(estimator.random)}"
            facts["Quadrature"] = f"adaptive, {estimator.nodes} nodes per effect"
        if self.coding.random and self.coding.formula.outcome.entry:  # type: ignore[union-attr]
            facts["Entry"] = "truncated" if estimator.truncated else "recurrent: spells at risk"
        return facts

    def family_notes(self) -> list[str]:
        return [*self._time_notes(), *self._other_notes()]

    def _time_notes(self) -> list[str]:
        error = self.solution.time_error
        if error is None or self.status == "failed":
            return []
        if not np.isfinite(error.loglik_shift):
            return [
                "The integral of log_hazard could not be checked, since a finer rule is not "
                "finite. Guard the formula against rounding at times near zero."
            ]
        return [error.describe(self.estimator.time_nodes)] if error.exceeds(_MATERIAL) else []

    def _other_notes(self) -> list[str]:
        effects, nodes = self.solution.effects, self.estimator.nodes
        if effects is None:
            return self.cluster_notes(int(self.parameter_count))
        if self.status == "failed" or not np.isfinite(effects.loglik_shift):
            return [
                "The model or its derivatives are not finite at some quadrature nodes, which lie "
                "well beyond the fitted values. Guard its formula against overflow and underflow."
            ]
        return coarse_quadrature(self.estimate, nodes, effects.loglik_shift, effects.estimate_shift)

    def refuses(self, what: str) -> str | None:
        estimator, coding = self.estimator, self.coding
        if what == "parametric":
            if estimator.marker is not None:
                return "marker_loglik does not say how to draw a marker. Model.sample draws times"
            if self.has_own_columns or not self.has_hazard or self._pools_causes:
                return "it needs a model that is wholly described by the hazard of each cause"
            if estimator.truncated:
                return "with entry='truncated', the effects of those who enter are not normal"
        counted = coding.weights and not coding.random and not coding.cluster
        return COUNTED if counted and what != "profile" else None

    def nests_in(self, larger: Record) -> bool:
        if not isinstance(larger, ModelRecord):
            return False
        ours, other = self.estimator, larger.estimator
        same = type(ours.model) is type(other.model) and ours.truncated == other.truncated
        has_variances = set(self.variances.index) <= set(larger.variances.index)
        same &= not self.coding.random or (ours.random == other.random and has_variances)
        return same and parameters_nest(self, larger) and holds_the_same(self, larger)

    def require_cumulative_hazard(self, purpose: str) -> None:
        if not self.has_hazard:
            raise DataError(
                f"For {purpose}, give {type(self.estimator.model).__name__} a "
                "log_cumulative_hazard or a log_hazard, of the time and columns of the data."
            )

    @property
    def _pools_causes(self) -> bool:
        """Whether there are several causes, but no hazard for each."""
        return self.estimator.model.causes > (self.hazard_count if self.has_hazard else 1)

    @property
    def predictors(self) -> dict[Any, Predictor]:
        main, *others = self.estimator.fields
        return {main: Predictor()} | {field: Predictor(field, offset=False) for field in others}

    def place_of(self, cause: Any) -> int | None:
        if cause is not None and self._pools_causes:
            raise DataError("A Model's cumulative hazard is for all causes, so it takes no cause=.")
        return super().place_of(cause)

    def hazards(self, new: NewRows, *, frailty: str = "marginal") -> SmoothHazards:
        self.require_cumulative_hazard("predictions")
        check_choice("frailty", frailty, FRAILTIES)
        subjects, nodes = self.subjects(new, frailty), self.estimator.time_nodes
        solution = self.solution._replace(effects=None, time_error=None)
        return (IntegratedHazards if nodes else SmoothHazards)(
            subjects=subjects,
            causes=self.coding.causes[: self.hazard_count],
            last_time=self.sample.last_time,
            model=UsersModel(solution, nodes and max(nodes, TIME_NODES)),
            cells=(256 if subjects.averaged is None else 16) if nodes else None,
        )

    def check_curves(self, new: NewRows, times: np.ndarray, kind: str, curves: Curves) -> None:
        if self._pools_causes and kind == "incidence":
            raise DataError(
                "A Model's cumulative hazard is for all causes; ask for kind='survival'."
            )

    def subjects(self, new: NewRows, frailty: str) -> Any:
        count, level_of, effects = len(new.x), self.level_of, self.solution.effects
        leaf, known = np.zeros(count, int), np.zeros((count, len(level_of)), bool)
        for k, code in enumerate(new.groups):
            seen = code >= 0
            leaf[seen], known[seen] = self.leaves(k)[code[seen]], level_of <= k
        mean, covariance = 0.0 * known, 0.0 * known[..., None] * known[:, None]
        slopes = np.zeros((*known.shape, self.solution.point.size))
        if effects is not None:
            mean = known * effects.posterior.mean.T[leaf]
            covariance = known[..., None] * known[:, None] * effects.posterior.covariance.T[leaf]
            slopes = known[..., None] * effects.slopes.swapaxes(0, 1)[leaf]
        x = (new.x, *(new.extra[name] for name in self.estimator.fields[1:]))
        offset = np.zeros(count) if new.offset is None else new.offset
        rows: Any = (x, offset, new.slopes)
        columns = {name: new.extra[name] for name in self.estimator.hazard_columns}
        averaged = ~known & (frailty != "zero")
        beliefs: Any = (
            mean,
            square_roots(covariance),
            slopes,
            averaged if averaged.any() else None,
        )
        return ModelSubject(Regressors(*rows), *beliefs, columns)  # type: ignore[call-arg]


class ModelFit(Fit):
    """The result of `jaxsurv.fit`. With formulas on several fields, each field is a part of `coef`.

    `predict` takes `frailty=`: "marginal" averages over the random effects, "zero" sets them to
    zero, and "cluster" uses their posterior means for the clusters that each row names. There, a
    cluster that the fit never saw is averaged over, with a warning.
    """

    _record: ModelRecord

    @property
    def params(self) -> Model:
        """The fitted model, at zero covariates and zero random effects."""
        of_model = self._record.estimate.values[-len(self._record.estimator.free) :]
        return with_vector(self._record.estimator.model, np.array(of_model))

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's effects, as posterior means and standard deviations at the estimates."""
        effects = self._record.solution.effects
        if effects is None:
            return super().random_effects(level)
        tables, names = [], self._record.estimator.effect_names(self._record.coding.names)
        for k, factor in enumerate(_user_factors(self._record.solution)):
            estimator, leaf, groups = (
                self._record.level_of == k,
                self._record.leaves(k),
                self._record.coding.random[k].groups,
            )
            mean = factor @ effects.posterior.mean[estimator][:, leaf]
            covariance = effects.posterior.covariance[estimator][:, estimator][..., leaf]
            error = np.sqrt(np.einsum("ij,jkl,ik->il", factor, covariance, factor))
            tables += [
                effects_table(groups, mean[j], error[j], level, effect_term(groups.name, name))
                for j, name in enumerate(names[k])
            ]
        return pd.concat(tables, ignore_index=True)
