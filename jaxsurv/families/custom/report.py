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
from jaxsurv.families.custom.hazards import Subject, UsersModel
from jaxsurv.families.custom.marginal import ModelSolution
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.nesting import parameters_nest
from jaxsurv.prediction.averaging import square_roots
from jaxsurv.prediction.contrasts import Predictor
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.hazards import FRAILTIES, KINDS
from jaxsurv.prediction.smooth import SmoothHazards
from jaxsurv.reporting.effects import effects_table
from jaxsurv.reporting.notes import coarse_quadrature, few_clusters


@compiled
def _user_factors(solution: ModelSolution) -> list:
    vectors = solution.coordinates.split(solution.point)[1]
    return [a.user_factor(v) for a, v in zip(solution.coordinates.levels, vectors, strict=True)]


class ModelFit(Fit):
    """The result of `jaxsurv.fit`. With formulas on several fields, each field is a part of `coef`.

    `predict` takes `frailty=`: "marginal" averages over the random effects, "zero" sets them to
    zero, and "cluster" uses their posterior means for the clusters that each row names. There, a
    cluster that the fit never saw is averaged over, with a warning.
    """

    _estimator: ModelEstimator
    _ratio = None
    _kinds = (*KINDS, "hazard")

    @property
    def params(self) -> Model:
        """The fitted model, at zero covariates and zero random effects."""
        own = self._estimate.values[-len(self._estimator.free) :]
        return with_vector(self._estimator.model, np.array(own))

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's effects, as posterior means and standard deviations at the estimates."""
        effects = self._solution.effects
        if effects is None:
            return super().random_effects(level)
        tables, names = [], self._estimator.effect_names(self._coding.names)
        for k, factor in enumerate(_user_factors(self._solution)):
            own, leaf, groups = self._level_of == k, self._leaves(k), self._coding.random[k].groups
            mean = factor @ effects.posterior.mean[own][:, leaf]
            covariance = effects.posterior.covariance[own][:, own][..., leaf]
            error = np.sqrt(np.einsum("ij,jkl,ik->il", factor, covariance, factor))
            tables += [
                effects_table(groups, mean[j], error[j], level, effect_term(groups.name, name))
                for j, name in enumerate(names[k])
            ]
        return pd.concat(tables, ignore_index=True)

    def _expected_events(self, data: Prepared) -> np.ndarray:
        self._require_cumulative_hazard("residuals")
        if data.design.upper is not None or self._estimator.columns:
            raise DataError(
                "Residuals need exact times, and a `loglik` that reads no other column."
            )
        return super()._expected_events(data)

    @property
    def _solution(self) -> ModelSolution:
        return self._estimate.details

    @property
    def _level_of(self) -> np.ndarray:
        """For each standardised effect, its random term."""
        sizes = [level.structure.size for level in self._solution.coordinates.levels]
        return np.repeat(np.arange(len(sizes)), np.array(sizes, int))

    @property
    def _has_parts(self) -> bool:
        return len(self._estimator.fields) > 1

    def _leaves(self, level: int) -> np.ndarray:
        """One innermost cluster from each group of a level."""
        assert self._solution.effects is not None
        groups, first = np.unique(self._solution.effects.ancestors[level], return_index=True)
        return first[groups >= 0]

    def _title(self) -> str:
        effects = " with normal random effects" * bool(self._coding.random)
        return f"{type(self._estimator.model).__name__} model{effects}"

    def _heading(self, part: Any) -> str:
        if part == "model":
            return "At zero covariates"
        return f"Effects on {part}" if part in self._estimator.fields else super()._heading(part)

    def _own_facts(self) -> dict[str, str]:
        estimator = self._estimator
        facts = {"Acts on": estimator.fields[0]} | fixed_facts(self)
        if self._coding.random:
            facts["Random effects"] = f"on {', '.join(estimator.random)}"
            facts["Quadrature"] = f"adaptive, {estimator.nodes} nodes per effect"
        if self._coding.random and self._coding.formula.outcome.entry:  # type: ignore[union-attr]
            facts["Entry"] = "truncated" if estimator.truncated else "recurrent: spells at risk"
        return facts

    def _own_notes(self) -> list[str]:
        effects, nodes = self._solution.effects, self._estimator.nodes
        if effects is None:
            return few_clusters(self._sample.clusters, int(self._parameter_count))
        if self.status == "failed" or not np.isfinite(effects.loglik_shift):
            return [
                "The model or its derivatives are not finite at some quadrature nodes, which lie "
                "well beyond the fitted values. Guard its formula against overflow and underflow."
            ]
        return coarse_quadrature(
            self._estimate, nodes, effects.loglik_shift, effects.estimate_shift
        )

    def _refuses(self, what: str) -> str | None:
        model, coding = self._estimator.model, self._coding
        plain = has_cumulative_hazard(model) and model.causes == 1 and not self._estimator.columns
        if what == "parametric" and not plain:
            return "it needs a model with one cause, wholly described by its log_cumulative_hazard"
        counted = coding.weights and not coding.random and not coding.cluster
        return COUNTED if counted and what != "profile" else None

    def _nests_in(self, larger: Fit) -> bool:
        if not isinstance(larger, ModelFit):
            return False
        own, other = self._estimator, larger._estimator
        same = type(own.model) is type(other.model) and own.truncated == other.truncated
        spreads = set(self.variances.index) <= set(larger.variances.index)
        same &= not self._coding.random or (own.random == other.random and spreads)
        return same and parameters_nest(self, larger) and holds_the_same(self, larger)

    def _require_cumulative_hazard(self, purpose: str) -> None:
        if not has_cumulative_hazard(model := self._estimator.model):
            raise DataError(f"For {purpose}, give {type(model).__name__} a log_cumulative_hazard.")

    @property
    def _predictors(self) -> dict[Any, Predictor]:
        main, *others = self._estimator.fields
        return {main: Predictor()} | {field: Predictor(field, offset=False) for field in others}

    def _place_of(self, cause: Any) -> int | None:
        if cause is not None and self._estimator.model.causes > 1:
            raise DataError("A Model's cumulative hazard is for all causes, so it takes no cause=.")
        return super()._place_of(cause)

    def _hazards(self, new: NewRows, *, frailty: str = "marginal") -> SmoothHazards:
        self._require_cumulative_hazard("predictions")
        check_choice("frailty", frailty, FRAILTIES)
        return SmoothHazards(
            subjects=self._subjects(new, frailty),
            causes=self._coding.causes[:1],
            last_time=self._sample.last_time,
            model=UsersModel(self._solution._replace(effects=None)),
        )

    def _check_curves(self, new: NewRows, times: np.ndarray, kind: str, curves: Curves) -> None:
        if self._estimator.model.causes > 1 and kind == "incidence":
            raise DataError(
                "A Model's cumulative hazard is for all causes; ask for kind='survival'."
            )

    def _subjects(self, new: NewRows, frailty: str) -> Any:
        count, level_of, effects = len(new.x), self._level_of, self._solution.effects
        leaf, known = np.zeros(count, int), np.zeros((count, len(level_of)), bool)
        for k, code in enumerate(new.groups):
            seen = code >= 0
            leaf[seen], known[seen] = self._leaves(k)[code[seen]], level_of <= k
        mean, covariance = 0.0 * known, 0.0 * known[..., None] * known[:, None]
        slopes = np.zeros((*known.shape, self._solution.point.size))
        if effects is not None:
            mean = known * effects.posterior.mean.T[leaf]
            covariance = known[..., None] * known[:, None] * effects.posterior.covariance.T[leaf]
            slopes = known[..., None] * effects.slopes.swapaxes(0, 1)[leaf]
        x = (new.x, *(new.extra[name] for name in self._estimator.fields[1:]))
        offset = np.zeros(count) if new.offset is None else new.offset
        rows: Any = (x, offset, new.slopes)
        averaged = ~known & (frailty != "zero")
        beliefs: Any = (
            mean,
            square_roots(covariance),
            slopes,
            averaged if averaged.any() else None,
        )
        return Subject(Regressors(*rows), *beliefs)
