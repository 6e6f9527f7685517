"""The fit of a user's `Model`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.components.model import Model, has_cumulative_hazard
from jaxsurv.components.named import with_vector
from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.core.estimate import effect_term
from jaxsurv.core.runtime import compiled
from jaxsurv.data.coding import NewRows
from jaxsurv.data.prepare import Prepared
from jaxsurv.families.custom.bare_report import COUNTED, fixed_facts, holds_the_same
from jaxsurv.families.custom.coordinates import Regressors
from jaxsurv.families.custom.estimator import ModelEstimator
from jaxsurv.families.custom.hazards import ModelSubject, UsersModel
from jaxsurv.families.custom.marginal import ModelSolution
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.diagnostics import coarse_quadrature
from jaxsurv.inference.effects import effects_table
from jaxsurv.inference.record import Record, parameters_nest
from jaxsurv.prediction.averaging import square_roots
from jaxsurv.prediction.contrasts import Predictor
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.hazards import FRAILTIES, KINDS
from jaxsurv.prediction.smooth import SmoothHazards


@compiled
def _user_factors(solution: ModelSolution) -> list:
    vectors = solution.coordinates.split(solution.point)[1]
    return [a.user_factor(v) for a, v in zip(solution.coordinates.levels, vectors, strict=True)]


class ModelRecord(Record):
    """The record of a `ModelFit`."""

    estimator: ModelEstimator
    ratio = None
    kinds = (*KINDS, "hazard")

    def expected_events(self, data: Prepared) -> np.ndarray:
        self.require_cumulative_hazard("residuals")
        if data.design.upper is not None or self.estimator.columns:
            raise DataError(
                "Residuals need exact times, and a `loglik` that reads no other column."
            )
        return super().expected_events(data)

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
        facts = {"Acts on": estimator.fields[0]} | fixed_facts(self)
        if self.coding.random:
            facts["Random effects"] = f"on {', '.join(estimator.random)}"
            facts["Quadrature"] = f"adaptive, {estimator.nodes} nodes per effect"
        if self.coding.random and self.coding.formula.outcome.entry:  # type: ignore[union-attr]
            facts["Entry"] = "truncated" if estimator.truncated else "recurrent: spells at risk"
        return facts

    def family_notes(self) -> list[str]:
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
        model, coding = self.estimator.model, self.coding
        plain = has_cumulative_hazard(model) and model.causes == 1 and not self.estimator.columns
        if what == "parametric" and not plain:
            return "it needs a model with one cause, wholly described by its log_cumulative_hazard"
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
        if not has_cumulative_hazard(model := self.estimator.model):
            raise DataError(f"For {purpose}, give {type(model).__name__} a log_cumulative_hazard.")

    @property
    def predictors(self) -> dict[Any, Predictor]:
        main, *others = self.estimator.fields
        return {main: Predictor()} | {field: Predictor(field, offset=False) for field in others}

    def place_of(self, cause: Any) -> int | None:
        if cause is not None and self.estimator.model.causes > 1:
            raise DataError("A Model's cumulative hazard is for all causes, so it takes no cause=.")
        return super().place_of(cause)

    def hazards(self, new: NewRows, *, frailty: str = "marginal") -> SmoothHazards:
        self.require_cumulative_hazard("predictions")
        check_choice("frailty", frailty, FRAILTIES)
        return SmoothHazards(
            subjects=self.subjects(new, frailty),
            causes=self.coding.causes[:1],
            last_time=self.sample.last_time,
            model=UsersModel(self.solution._replace(effects=None)),
        )

    def check_curves(self, new: NewRows, times: np.ndarray, kind: str, curves: Curves) -> None:
        if self.estimator.model.causes > 1 and kind == "incidence":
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
        averaged = ~known & (frailty != "zero")
        beliefs: Any = (
            mean,
            square_roots(covariance),
            slopes,
            averaged if averaged.any() else None,
        )
        return ModelSubject(Regressors(*rows), *beliefs)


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
