"""A two-stage design's strata, from the stage-one table alone."""

from typing import Any, NamedTuple

import numpy as np

from jaxsurv.core.errors import DataError, check_choice, listing
from jaxsurv.core.runtime import compiled
from jaxsurv.data.checks import finite_numbers
from jaxsurv.data.codes import factorize
from jaxsurv.data.columns import is_labels
from jaxsurv.data.padding import pad, row_bucket
from jaxsurv.data.regression import Regression
from jaxsurv.families.two_stage import sampling

MOST_STRATA = 1000

# The options that each design reads.
DESIGNS = {
    "residual": ("quantiles", "cuts", "coefficients"),
    "outcome": ("quantiles", "cuts"),
    "outcome-covariate": ("quantiles", "cuts", "covariate", "covariate_quantiles"),
    "stratified": ("strata",),
    "random": (),
}

_residuals = compiled(sampling.stage_one_residuals)
_quantiles = compiled(sampling.sample_quantiles)


class Strata(NamedTuple):
    """Each row's stratum, and the strata's names. Some may be empty."""

    code: np.ndarray
    names: tuple[Any, ...]

    @property
    def sizes(self) -> np.ndarray:
        """The number of rows in each."""
        return np.bincount(self.code, minlength=len(self.names))

    def variances(self, values: np.ndarray) -> np.ndarray:
        """Of `values` within each stratum; zero for an empty one."""

        def means(column: np.ndarray) -> np.ndarray:
            return np.bincount(self.code, column, len(self.names)) / np.maximum(self.sizes, 1)

        return means((values - means(values)[self.code]) ** 2)


def columns_needed(options: dict[str, Any]) -> list[str]:
    """The columns that the options name."""
    names = [options[key] for key in ("covariate", "strata") if options.get(key) is not None]
    if not all(isinstance(name, str) for name in names):
        raise DataError("covariate= and strata= each take the name of one column.")
    return names


def stratify(data: Regression, design: str, options: dict[str, Any]) -> Strata:
    """The strata of one of `DESIGNS`. An option that it does not read is refused."""
    check_choice("design", design, DESIGNS)
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() - set(DESIGNS[design]):
        takes = listing(DESIGNS[design]) or "no such options"
        raise DataError(f"{name}= has no use in design={design!r}, which takes {takes}.")
    if design == "random":
        strata = Strata(np.zeros(len(data.y), int), ("all",))
    elif design == "stratified":
        if "strata" not in given:
            raise DataError("design='stratified' needs strata=, the column of your own labels.")
        code, labels = factorize(data.table.columns[given["strata"]])
        strata = Strata(code, tuple(labels))
    elif design == "outcome-covariate":
        strata = _cells(data, given)
    else:
        values = data.y if design == "outcome" else residuals(data, given.get("coefficients"))
        strata = _bands(values, given.get("quantiles"), given.get("cuts"), (0.25, 0.75))
    if len(strata.names) > MOST_STRATA:
        raise DataError(f"The design has {len(strata.names):,} strata; the limit is {MOST_STRATA}.")
    return strata


def residuals(data: Regression, coefficients: Any = None) -> np.ndarray:
    """Of stage-one least squares, or from known coefficients, the intercept first."""
    rows = len(data.y)
    if not data.intercept:
        raise DataError("The stage-one regression needs its intercept; remove '0 +' or '- 1'.")
    if coefficients is None:
        columns = (pad(a, row_bucket(rows)) for a in (data.y, data.x, np.ones(rows, bool)))
        return _residuals(*columns)[:rows]
    known, names = numbers("coefficients", coefficients), data.covariates.names
    if len(known) != len(names):
        raise DataError(f"coefficients needs one number for each of {listing(names)}.")
    return data.y - known[0] - data.x @ known[1:]


def numbers(option: str, value: Any) -> np.ndarray:
    """An option as a flat array of finite numbers."""
    try:
        found = np.atleast_1d(np.asarray(value, float))
    except (TypeError, ValueError):
        found = np.array([np.nan])
    if found.ndim > 1 or not 0 < found.size <= MOST_STRATA or not np.isfinite(found).all():
        raise DataError(f"{option} must be a list of finite numbers, not {value!r}.")
    return found


def _bands(values: np.ndarray, quantiles: Any, cuts: Any, default: tuple[float, ...]) -> Strata:
    if quantiles is not None and cuts is not None:
        raise DataError("Give the strata's limits once: as quantiles= or as cuts=.")
    if cuts is not None:
        limits = edges = numbers("cuts", cuts)
    else:
        limits = numbers("quantiles", default if quantiles is None else quantiles)
        if not np.all((limits > 0) & (limits < 1)):
            raise DataError(f"Quantiles are between 0 and 1, such as 0.25, not {quantiles!r}.")
        size = row_bucket(len(values))
        edges = _quantiles(pad(values, size), limits, np.arange(size) < len(values))
    if (np.diff(limits) <= 0).any():
        raise DataError(f"The limits of the strata must increase, unlike {limits.tolist()}.")
    names = {1: ("low", "high"), 2: ("low", "middle", "high")}.get(len(edges))
    numbered = tuple(f"band {k + 1}" for k in range(len(edges) + 1))
    return Strata(np.searchsorted(edges, values, side="left"), names or numbered)


def _cells(data: Regression, given: dict[str, Any]) -> Strata:
    """Bands of the outcome within bands, or labels, of one covariate."""
    candidates = list(dict.fromkeys(data.covariates.variables))
    if "covariate" not in given and len(candidates) != 1:
        raise DataError("design='outcome-covariate' needs covariate=, the column to stratify by.")
    name = given["covariate"] if "covariate" in given else candidates[0]
    column, shares = data.table.columns[name], given.get("covariate_quantiles")
    code, labels = factorize(column)
    if shares is None and (is_labels(column) or len(labels) == 2):
        across = Strata(code, tuple(f"{name} {label}" for label in labels))
    else:
        across = _bands(finite_numbers(column, name, data.table), shares, None, (0.5,))
        across = across._replace(names=tuple(f"{name} {band}" for band in across.names))
    up = _bands(data.y, given.get("quantiles"), given.get("cuts"), (0.5,))
    names = tuple(f"{a}, {data.outcome} {b}" for a in across.names for b in up.names)
    return Strata(across.code * len(up.names) + up.code, names)
