"""The fit of a cure model."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, DataWarning, check_choice, warn
from jaxsurv.core.runtime import compiled
from jaxsurv.data.coding import NewRows
from jaxsurv.families.cure import checks as cure_checks
from jaxsurv.families.cure import hypotheses as cure_tests
from jaxsurv.families.cure import notes as cure_notes
from jaxsurv.families.cure.bounded import BoundedEstimator
from jaxsurv.families.cure.estimator import MixtureEstimator
from jaxsurv.families.cure.hazards import KINDS, Subjects, at_exit, links
from jaxsurv.families.cure.parameters import Covariates
from jaxsurv.families.cure.solution import CureDetails, CureEstimator
from jaxsurv.fitting.fit import Fit
from jaxsurv.prediction.curves import Curves, in_blocks, step_times
from jaxsurv.reporting.effects import effects_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_links, _at_exit = compiled(links), compiled(at_exit)


class CureFit(Fit):
    """The result of `jaxsurv.cure` with smooth latencies.

    Besides the usual kinds, `predict` gives "cure", "conditional_cure" (given survival to each
    time), "cause_probability" and "cause_share" (of ever failing from each cause, among all and
    among the uncured), "total_hazard", and for those bound to fail from each cause
    "latency_survival", "latency_incidence" and "latency_hazard". With a cluster effect it takes
    `frailty=` "marginal", "zero" or "cluster", as `jaxsurv.frailty` does.

    `plot("check", by=, of=)` sets the fitted curves against Kaplan-Meier's or Aalen-Johansen's.
    """

    _estimator: CureEstimator
    _kinds = tuple(KINDS)
    _timeless_kinds = tuple(name for name, kind in KINDS.items() if kind.timeless)

    def test_cure(
        self, bootstrap: int = 0, *, seed: int = 0, reference: Any = None
    ) -> pd.DataFrame:
        """Test for long-term survivors: the no-cure model against the boundary model.

        Args:
            bootstrap: If positive, a second row has the p-value from that many data sets drawn
                from the no-cure fit. The first row's limit is conservative with long follow-up.
            reference: The boundary model's reference cause; by default the fit's, or the last.
        """
        return cure_tests.test_cure(self, bootstrap, seed, reference)

    def hypotheses(self) -> pd.DataFrame:
        """Likelihood-ratio tests of those of Tan's H02 to H05 that restrict this model.

        They say that no covariate acts on the incidence (H02) or on a latency (H03), that all
        causes have the same latency (H04), and that the latencies are exponential (H05).
        """
        return cure_tests.hypotheses(self)

    def modes(self) -> pd.DataFrame:
        """Where each start ended: its log-likelihood, and whether the likelihood was flat there."""
        return pd.DataFrame(self._details.modes._asdict()).rename_axis("start")

    def posterior(self) -> pd.DataFrame:
        """Each row's probability of each cause and of cure, given its outcome; NaN if unused."""
        data = self._rows("posterior probabilities")
        columns = pd.Index([*self._coding.causes, "cure"], dtype=object)
        return pd.DataFrame(data.aligned(_at_exit(self._details, data.design)[0]), columns=columns)

    def distance(self, by: str | None = None) -> pd.Series:
        """The Kolmogorov-Smirnov distance from the mean fitted survival to Kaplan-Meier's.

        It describes the fit, within each value of the covariate `by`; it is not a test.
        """
        return cure_checks.distances(self, by)

    def residuals(self, kind: str = "martingale") -> pd.Series:
        """Martingale or "cox-snell" residuals for failure of any cause; NaN for unused rows."""
        check_choice("kind", kind, ("martingale", "cox-snell"))
        data = self._rows("residuals")
        expected = _at_exit(self._details, data.design)[1]
        values = data.design.event - expected if kind == "martingale" else expected
        return pd.Series(data.aligned(values), name=kind)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's effect: its posterior mean and standard deviation at the estimate."""
        if self._details.effects is None:
            return super().random_effects(level)
        (mean, variance), sd = self._details.effects, self._details.solution.parameters.sd[0]
        groups = self._coding.random[0].groups
        return effects_table(groups, sd * mean, abs(sd) * np.sqrt(variance), level)

    @property
    def _details(self) -> CureDetails:
        return self._estimate.details

    @property
    def _form(self) -> str:
        own = self._estimator.restrictions
        return "no-cure" if own.no_cure else "boundary" if own.reference else "interior"

    @property
    def _has_parts(self) -> bool:
        return True

    def _title(self) -> str:
        return (
            "Mixture of causes, with no cure" if self._form == "no-cure" else "Mixture cure model"
        )

    def _own_facts(self) -> dict[str, str]:
        own, causes = self._estimator, self._coding.causes
        reference = f"cause {causes[own.restrictions.reference - 1]}"
        facts = {
            "Incidence": f"log odds against {'cure' if self._form == 'interior' else reference}"
        }
        if self._form != "interior" and len(causes) == 1:
            facts = {}
        if not isinstance(own, MixtureEstimator):
            return (
                facts | {"Latency": "Cox, with Breslow's rule for ties"} | cure_notes.starts(self)
            )
        facts["Latency"] = self._details.solution.baseline.describe()
        if self._coding.random:
            facts["Cluster effect"] = f"normal, on the {own.effect_on}; {own.nodes} adaptive nodes"
        return facts | cure_notes.starts(self)

    def _own_notes(self) -> list[str]:
        return cure_notes.notes(self)

    def _ratio_of(self, part: Any) -> str | None:
        kind = str(part).partition(":")[0]
        is_gamma = cure_notes.latency_is(self, "gamma")
        return {"incidence": "odds ratio", "shape": "shape ratio"}.get(
            kind, "rate ratio" if is_gamma else "hazard ratio"
        )

    def _nests_in(self, larger: Fit) -> bool:
        return type(larger) is type(self) and cure_tests.nests(self, larger)

    def _boundary_restrictions(self, smaller: Fit) -> int:
        assert isinstance(smaller, CureFit)
        at_zero = smaller._form == "no-cure" != self._form
        return super()._boundary_restrictions(smaller) + at_zero

    def _bootstrapped(self) -> np.ndarray:
        kept = super()._bootstrapped()
        labels = [self._labels[k] for k in kept]
        has_basis = any(a.part.startswith("baseline:") and "[" in a.term for a in labels)
        return kept[[not (has_basis and a.part.startswith("baseline:")) for a in labels]]

    def _heading(self, part: Any) -> str:
        kind, _, cause = part.partition(":")
        return kind.capitalize() + (f" of cause {cause}" if cause else "")

    def _new_rows(self, data: Any, kind: str, options: dict[str, Any]) -> NewRows:
        by_cluster = options.get("frailty") == "cluster"
        return self._coding.code(data, tuple(self._coding.parts), groups=by_cluster)

    def _predict(
        self, new: NewRows, times: np.ndarray, kind: str, level: float, *, frailty: str = "marginal"
    ) -> Curves:
        check_choice("frailty", frailty, ("marginal", "zero", "cluster"))
        if frailty == "cluster" and not self._coding.random:
            raise DataError("frailty='cluster' needs a model with a random term such as (1 | g).")
        quantity, causes = KINDS[kind], self._coding.causes
        if quantity.timeless:
            times = np.array([self._sample.last_time])
        curves = partial(_links, self._details.solution, np.array(list(KINDS).index(kind)))
        value, variance = in_blocks(curves, self._subjects(new, frailty), times)
        inverse = np.exp if quantity.is_hazard else _probability
        inverse = partial(np.logaddexp, 0.0) if kind == "cumulative_hazard" else inverse
        if quantity.by_cause and len(causes) > 1:
            return Curves.from_link(value, variance, inverse, level, causes)
        return Curves.from_link(value[..., 0], variance[..., 0], inverse, level)

    def _subjects(self, new: NewRows, frailty: str) -> Subjects:
        effect, variance = np.zeros((2, len(new.x)))
        averaged = np.full(len(new.x), float(frailty != "zero"))
        for code in new.groups:
            assert self._details.effects is not None
            seen = code >= 0
            effect[seen], variance[seen] = (moment[code[seen]] for moment in self._details.effects)
            averaged[seen] = 0.0
            if not seen.all():
                name = self._coding.random[0].groups.name
                message = f"The fit never saw the {name!r} of {new.table.at(~seen)}"
                warn(f"{message}, so its effect is averaged over.", DataWarning)
        offset = np.zeros(len(new.x)) if new.offset is None else new.offset
        return Subjects(
            Covariates.of(new.x, new.extra), offset, effect, np.sqrt(variance), averaged
        )

    def _plot_check(self, ax: "Axes | None", by: str | None = None, of: str = "survival") -> "Axes":
        return cure_checks.overlay(self, by, of, ax)


class StepCureFit(CureFit):
    """The result of `jaxsurv.cure` with latency="cox". It predicts no hazards."""

    _kinds = tuple(name for name, kind in KINDS.items() if not kind.is_hazard)
    _steps = True

    def _jump_times(self, data: Any) -> np.ndarray:
        time = np.asarray(self._details.solution.steps.time)
        return step_times(time[time >= 0], self._sample.last_time)

    def _likelihood_kind(self) -> Any:
        return "nonparametric likelihood"


class BoundedFit(StepCureFit):
    """The result of `jaxsurv.cure` with latency="bounded".

    `tidy()` has each cause's share of the failures and each fate's probability, at zero covariates.
    """

    _estimator: BoundedEstimator

    @property
    def _form(self) -> str:
        return "bounded"

    def _title(self) -> str:
        return "Proportional cause-specific hazards with a bounded baseline"

    def _own_facts(self) -> dict[str, str]:
        return {"Probabilities": "at zero covariates, from the plateau of Breslow's estimate"}

    def _likelihood_kind(self) -> Any:
        return "partial likelihood of the failures and their causes"


def _probability(log_odds: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0.0, -log_odds))
