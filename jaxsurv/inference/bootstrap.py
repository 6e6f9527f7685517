"""The bootstrap of any fit, run in batches like a simulation study."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.batch import as_key, key_data, run_replicates
from jaxsurv.core.design import CENSORED, Design
from jaxsurv.core.errors import DataError, FitWarning, check_choice, check_count, warn
from jaxsurv.core.estimate import Label, Status
from jaxsurv.core.runtime import compiled
from jaxsurv.estimation.resampling import Multiplied, Replicates, Simulated
from jaxsurv.inference import wald
from jaxsurv.inference.record import Record
from jaxsurv.inference.schemes import METHODS, choose_scheme, simulation
from jaxsurv.reporting.progress import progress_bar
from jaxsurv.reporting.summary import Summary

MOST_REPLICATES = 1_000_000

# Leaving out more than this share of the replicates could move a 95% limit a long way.
_TOLERATED_LOSS = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of `Fit.bootstrap`. Summaries use the replicates that converged."""

    _fit: Record
    _values: np.ndarray
    _status: np.ndarray
    _facts: dict[str, str]
    _warnings: tuple[str, ...] = ()

    @property
    def status(self) -> pd.Series:
        """How each replicate's fit ended."""
        words = [Status(code).word for code in self._status]
        return pd.Series(words, name="status").rename_axis("replicate")

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients of each replicate that converged."""
        return self._table(self._fit.coefficients, self._fit.index())

    @property
    def draws(self) -> pd.DataFrame:
        """Every parameter of each replicate that converged, with (part, term) columns."""
        names = wald.named_estimates(self._labels, 0.0)[["part", "term"]]
        return self._table(self._fit.bootstrapped(), pd.MultiIndex.from_frame(names))

    @property
    def se(self) -> pd.Series:
        """Standard errors of the fit's `coef`."""
        return self.coef.std().rename("se")

    @property
    def vcov(self) -> pd.DataFrame:
        """Covariance of the fit's `coef`."""
        return self.coef.cov()

    @property
    def notes(self) -> tuple[str, ...]:
        """Why the result is doubtful, if it is. Each note was also given as a `FitWarning`."""
        lost = int((~self._converged).sum())
        if lost <= _TOLERATED_LOSS * len(self._status):
            return self._warnings
        return (
            *self._warnings,
            f"{lost:,} of {len(self._status):,} replicates did not converge and are left out "
            f"({self._counts(~self._converged)}), so the spread may be understated.",
        )

    def confint(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """Intervals for the fit's `coef`; see `tidy`."""
        chosen = np.isin(self._fit.bootstrapped(), self._fit.coefficients)
        table = self.tidy(level, method).loc[chosen, ["conf_low", "conf_high"]]
        return table.set_axis(self._fit.index())

    def tidy(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """One row per parameter: part, term, estimate, bias, std_error, conf_low and conf_high.

        Args:
            method: "percentile"; or "normal", Wald's interval with the bootstrap's error.
        """
        check_choice("method", method, ("percentile", "normal"))
        wald.critical_value(level)
        draws, value = self.draws, self._fit.estimate.values[self._fit.bootstrapped()]
        error = draws.std().to_numpy()
        if method == "percentile":
            low, high = draws.quantile([0.5 - level / 2, 0.5 + level / 2]).to_numpy()
        else:
            low, high = wald.intervals(np.asarray(value), error, self._labels, level)
        return wald.named_estimates(self._labels, value).assign(
            bias=draws.mean().to_numpy() - value, std_error=error, conf_low=low, conf_high=high
        )

    def summary(self, level: float = 0.95) -> Summary:
        """The result as text, with percentile intervals."""
        headings = ["estimate", "bias", "std. error", f"{100 * level:g}% low", "high"]
        tables = {
            self._fit.heading(part): rows.set_index("term").iloc[:, 1:].set_axis(headings, axis=1)
            for part, rows in self.tidy(level).groupby("part", sort=False)
        }
        facts = self._facts | {"Replicates": self._counts(slice(None)), "Intervals": "percentile"}
        return Summary(f"Bootstrap: {self._fit.title()}", facts, tables, self.notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _converged(self) -> np.ndarray:
        return self._status <= Status.BOUNDARY

    @property
    def _labels(self) -> list[Label]:
        return [self._fit.labels[k] for k in self._fit.bootstrapped()]

    def _table(self, positions: np.ndarray, columns: pd.Index) -> pd.DataFrame:
        index = pd.Index(np.flatnonzero(self._converged), name="replicate")
        return pd.DataFrame(self._values[np.ix_(self._converged, positions)], index, columns)

    def _counts(self, chosen: Any) -> str:
        counts = sorted(Counter(self._status[chosen].tolist()).items())
        return ", ".join(f"{count:,} {Status(code).word}" for code, count in counts)


def bootstrap(
    fit: Record, replicates: int, method: str, cluster: Any, seed: int, progress: bool | None
) -> Bootstrap:
    """See `Fit.bootstrap`."""
    check_choice("method", method, METHODS)
    replicates = check_count("replicates", replicates, 2, MOST_REPLICATES)
    if not len(fit.bootstrapped()):
        raise DataError("This fit has no parameters to bootstrap.")
    scheme, words = choose_scheme(fit, method, cluster)
    design = fit.rows("the bootstrap").design
    # An estimator that resamples for its own standard errors need not do so in every replicate.
    estimator = fit.estimator.without_errors()
    run = Replicates(estimator, design, scheme, key_data(seed))
    with progress_bar("Bootstrap", replicates, show=progress) as advance:
        values, status = run_replicates(run, replicates, advance)
    if design.weight is not None:
        words += ", with their case weights taken as sampling weights"
    warnings = fit.resampling_notes(scheme.units.grouping) if isinstance(scheme, Multiplied) else []
    result = Bootstrap(fit, values, status, {"Method": f"{words}; seed {seed}"}, tuple(warnings))
    for note in result.notes:
        warn(note, FitWarning)
    return result


def simulate(fit: Record, seed: int) -> pd.DataFrame:
    """See `Fit.simulate`."""
    scheme, data = simulation(fit, "simulation"), fit.rows("simulation")
    time, cause = _outcome(scheme, fit.estimator, data.design, key_data(seed))
    causes = fit.coding.causes
    censored = (fit.coding.formula.outcome.censored or (CENSORED,))[0]  # type: ignore[union-attr]
    status = data.by_row(cause, "status").map(dict(enumerate([censored, *causes])))
    return data.by_row(time[:, None], ["time"]).assign(status=status.array)


@compiled
def _outcome(scheme: Simulated, estimator: Any, design: Design, seed: Any) -> Any:
    return scheme.outcome(estimator, design, as_key(seed))
