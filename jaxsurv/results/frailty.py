"""The fit of a smooth baseline with frailties integrated out."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataWarning, check_choice, warn
from jaxsurv.core.runtime import compiled
from jaxsurv.data.coding import NewRows
from jaxsurv.estimators.frailty import FrailtyEstimator, FrailtySolution
from jaxsurv.estimators.frailty_prediction import Effects, Subjects, cluster_effects, log_curves
from jaxsurv.results.curves import FROM_LOG_CUMULATIVE_HAZARD, Curves, in_blocks
from jaxsurv.results.effects import effects_table
from jaxsurv.results.fit import Fit

# Doubling the nodes is material beyond these: a share of a standard error, and a log-likelihood.
_MATERIAL_SHIFT, _MATERIAL_LOGLIK = 0.05, 0.1

_cluster_effects, _log_curves = compiled(cluster_effects), compiled(log_curves)


class FrailtyFit(Fit):
    """The result of `jaxsurv.frailty`.

    `predict` takes `frailty=`: "marginal" averages over the frailties, "zero" sets their logs to
    zero, and "cluster" uses the posterior mean for the clusters that each row names. There, a
    cluster that the fit never saw is averaged over, with a warning.
    """

    _estimator: FrailtyEstimator
    _kinds = ("survival", "incidence", "hazard", "cumulative_hazard")

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's effect on the log hazard: posterior mean, standard deviation and mode.

        The posterior is taken at the estimated parameters.
        """
        if not self._coding.random:
            return super().random_effects(level)
        tables = (
            effects_table(term.groups, own.mean, np.sqrt(own.variance), level, mode=mode)
            for term, (own, mode, _, _) in zip(self._coding.random, self._effects, strict=True)
        )
        return pd.concat(tables, ignore_index=True)

    @property
    def _solution(self) -> FrailtySolution:
        return self._estimate.details.solution

    @cached_property
    def _effects(self) -> tuple[Effects, ...]:
        return _cluster_effects(self._estimate.details)

    def _title(self) -> str:
        frailty = ("", " with a lognormal frailty", " with nested lognormal frailties")
        return f"Proportional hazards{frailty[len(self._coding.random)]}"

    def _own_facts(self) -> dict[str, str]:
        facts = {"Baseline": self._solution.baseline.describe()}
        rule, nodes = self._estimator.quadrature, self._estimator.nodes
        if self._coding.random:
            is_laplace = (rule, nodes) == ("adaptive", 1)
            facts["Quadrature"] = "Laplace" if is_laplace else f"{rule}, {nodes} nodes per level"
        return facts

    def _own_notes(self) -> list[str]:
        details, nodes = self._estimate.details, self._estimator.nodes
        shift, change = float(details.estimate_shift), abs(float(details.loglik_shift))
        if not self.converged or (shift <= _MATERIAL_SHIFT and change <= _MATERIAL_LOGLIK):
            return []
        return [
            f"The quadrature is too coarse: doubling the nodes from {nodes} would move an estimate "
            f"by {shift:.2g} standard errors and the log-likelihood by {change:.2g}. "
            f"Use quadrature='adaptive' with nodes={max(2 * nodes, 10)}."
        ]

    def _nests_in(self, larger: Fit) -> bool:
        if not isinstance(larger, FrailtyFit) or not self._terms_nest_in(larger, but=("baseline",)):
            return False
        return self._solution.baseline.nests_in(larger._solution.baseline)

    def _predict(
        self, new: NewRows, times: np.ndarray, kind: str, level: float, *, frailty: str = "marginal"
    ) -> Curves:
        check_choice("frailty", frailty, ("marginal", "zero", "cluster"))
        curves = partial(_log_curves, self._solution)
        value, variance = in_blocks(curves, self._subjects(new, frailty), times)
        which, inverse = (1, np.exp) if kind == "hazard" else (0, FROM_LOG_CUMULATIVE_HAZARD[kind])
        return Curves.from_link(value[..., which], variance[..., which], inverse, level)

    def _subjects(self, new: NewRows, frailty: str) -> Any:
        rows, levels = len(new.x), self._solution.levels
        mean, variance = np.zeros((2, rows))
        slopes = np.zeros((rows, self._solution.point.size))
        averaged = np.full((rows, levels), frailty != "zero")
        for k, code in enumerate(new.groups):
            seen, effects = code >= 0, self._effects[k]
            mean[seen], variance[seen] = (moment[code[seen]] for moment in effects.total)
            slopes[seen] = effects.total_slopes[code[seen]]
            averaged[seen, : k + 1] = False
            if not seen.all():
                name = self._coding.random[k].groups.name
                message = f"The fit never saw the {name!r} of {new.table.at(~seen)}"
                warn(f"{message}, so its frailty is averaged over.", DataWarning)
        return Subjects._make((new.x, mean, slopes, variance, averaged))
