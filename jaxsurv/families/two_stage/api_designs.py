"""Compare two-stage designs by their large-sample variance."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.core.design import Design
from jaxsurv.core.errors import DataError, check_choice, check_count
from jaxsurv.core.runtime import compiled, double_precision
from jaxsurv.data.regression import Regression
from jaxsurv.data.table import as_frame
from jaxsurv.families.two_stage.api import check_loss
from jaxsurv.families.two_stage.data import regression_design
from jaxsurv.families.two_stage.estimator import Loss, Measured, TwoStageEstimator
from jaxsurv.families.two_stage.quotas import quotas
from jaxsurv.families.two_stage.strata import Strata, columns_needed, stratify


@double_precision
def compare_designs(
    formula: str,
    data: Any,
    *,
    stage_one: str,
    size: int,
    designs: Mapping[str, Mapping[str, Any]] | None = None,
    cohort: int | None = None,
    target: str | None = None,
    loss: str | Loss = "squared",
    missing: str = "drop",
) -> pd.DataFrame:
    """Large-sample standard errors of candidate designs, from a table that has every covariate.

    Returns a row for each design and term: `std_error`, the `relative_efficiency` against a simple
    random sample of the same size, and the design's `allocation`.

    Args:
        formula: The model that will be fitted, such as "y ~ x + z".
        data: Stands for the population: a pilot study, an earlier cohort or simulated rows.
        stage_one: The formula that `two_stage_sample` will get, such as "y ~ x".
        size: How many will be measured.
        designs: For each name, options of `two_stage_sample`. By default, the random, outcome and
            residual designs. Here the "optimal" allocation comes from the data, not from a guess.
        cohort: The number of stage-one subjects; by default, the rows of `data`.
        target: The coefficient that an optimal allocation favours; by default the last.
        loss: As for `two_stage_fit`.
    """
    frame = as_frame(data, formula)
    if designs is None:
        designs = {name: {"design": name} for name in ("random", "outcome", "residual")}
    specs = list(designs.values()) if isinstance(designs, Mapping) else []
    if not specs or not all(isinstance(spec, Mapping) for spec in specs):
        raise DataError(
            "designs must map names to options, as in {'tails': {'design': 'outcome'}}."
        )
    also = [name for spec in specs for name in columns_needed(dict(spec))]
    first = Regression.of("compare_designs", stage_one, frame, missing, also=also)
    flagged = partial(np.isin, np.arange(len(frame)))
    full = Regression.of("compare_designs", formula, frame, missing, rows=flagged(first.table.rows))
    if len(full.y) < len(first.y):
        rows = flagged(full.table.rows)
        first = Regression.of("compare_designs", stage_one, frame, missing, rows=rows, also=also)
    terms = full.covariates.names
    target = terms[-1] if target is None and terms else target
    influence = _population_influence(full, loss)
    check_choice("target", target, terms)
    cohort = len(full.y) if cohort is None else check_count("cohort", cohort, 2, 10**12)
    size = check_count("size", size, 2, cohort)

    complete, tables = np.mean(influence**2, axis=0), []
    for name, spec in designs.items():
        try:
            found, sizes, wanted = _planned(
                first, spec, cohort, size, influence[:, terms.index(target)]
            )
        except DataError as error:
            raise DataError(f"In the design {name!r}: {error}") from error
        price = sizes / cohort * (sizes / np.maximum(wanted, 1) - 1)
        variance = (complete + [price @ found.variances(column) for column in influence.T]) / cohort
        columns = {"design": name, "term": terms, "std_error": np.sqrt(variance)}
        columns["relative_efficiency"] = complete / wanted.sum() / variance
        tables.append(pd.DataFrame(columns | {"allocation": [tuple(wanted.tolist())] * len(terms)}))
    return pd.concat(tables, ignore_index=True)


def _planned(
    first: Regression, spec: Mapping[str, Any], cohort: int, size: int, influence: np.ndarray
) -> tuple[Strata, np.ndarray, np.ndarray]:
    """A design's strata in the data, their sizes in the cohort, and their quotas."""
    options = dict(spec)
    allocation, if_short = options.pop("allocation", "optimal"), options.pop("if_short", "raise")
    found = stratify(first, options.pop("design", "residual"), options)
    sizes = np.diff(np.rint(np.cumsum(found.sizes) * (cohort / len(first.y))), prepend=0).astype(
        int
    )
    wanted = quotas(
        found.names, sizes, size, allocation, if_short, lambda: found.variances(influence)
    )
    return found, sizes, wanted


def _population_influence(full: Regression, loss: str | Loss) -> np.ndarray:
    """Each row's influence function for the coefficients."""
    rows, estimator = len(full.y), TwoStageEstimator(loss, full.intercept)
    design = regression_design(full, np.zeros(rows, int), 1, None)
    check_loss(estimator, design)
    influence, is_sound = _influence(estimator, design)
    if not is_sound:
        raise DataError("The model has no finite fit to these data, so designs cannot be compared.")
    return rows * influence[:rows, : len(full.covariates.names)]


@compiled
def _influence(estimator: TwoStageEstimator, design: Design) -> tuple[Array, Array]:
    rows = Measured.of(design, estimator.intercept)
    solved = estimator.solve(rows)
    return estimator.influence(rows, solved), solved.converged & ~solved.diverging.any()
