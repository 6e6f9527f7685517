"""Choose the stage-two sample."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.core.batch import as_key, key_data
from jaxsurv.core.errors import DataError, listing
from jaxsurv.core.runtime import compiled, double_precision
from jaxsurv.data.padding import bucket, pad, row_bucket
from jaxsurv.data.regression import Regression
from jaxsurv.data.table import as_frame
from jaxsurv.families.two_stage import sampling
from jaxsurv.families.two_stage.data import ADDED_COLUMNS
from jaxsurv.families.two_stage.quotas import expected_variances, quotas
from jaxsurv.families.two_stage.strata import columns_needed, residuals, stratify


@double_precision
def two_stage_sample(
    formula: str,
    data: Any,
    *,
    size: int | None = None,
    design: str = "residual",
    allocation: Any = "optimal",
    quantiles: Any = None,
    cuts: Any = None,
    covariate: str | None = None,
    covariate_quantiles: Any = None,
    strata: str | None = None,
    coefficients: Any = None,
    correlation: float = 0.0,
    if_short: str = "raise",
    seed: int = 0,
    missing: str = "drop",
) -> pd.DataFrame:
    """Choose the subjects on whom to measure a costly covariate (Johnson 2013, Chapter 4).

    Returns the table with three more columns: `stratum`, `selected` and `sampling_weight`. Add the
    measurements to it, and pass it to `two_stage_fit`.

    Args:
        formula: The outcome and the cheap covariates, such as "y ~ age + sex".
        data: The stage-one table.
        size: How many to measure. A fixed allocation implies it.
        design: What to stratify by: "residual", of the outcome on the cheap covariates; "outcome";
            "outcome-covariate", the cells of both; "stratified", your own labels; or "random".
        allocation: A number for each stratum, in order or by name; or "equal", "proportional", or
            "optimal": Neyman's rule for the costly covariate's coefficient in a linear model.
        quantiles: Where to cut the residual or outcome; by default (0.25, 0.75), or the median
            for cells. Intervals are closed on the right, so tied values stay together.
        cuts: Fixed limits in their place.
        covariate: The column for cells, if the formula has several.
        covariate_quantiles: Where to cut it; by default at its median, or by its labels.
        strata: The column of labels for design="stratified".
        coefficients: Known stage-one coefficients, the intercept first, in place of least squares.
        correlation: For the optimal allocation, a guess at the partial correlation of the outcome
            and the costly covariate given the cheap ones.
        if_short: "raise" refuses a stratum smaller than its quota; "take-all" takes all of it.
        missing: "drop" leaves incomplete rows out of every stratum; "raise" refuses them.
    """
    frame = as_frame(data, formula)
    if taken := [name for name in ADDED_COLUMNS if name in frame.columns and name != strata]:
        raise DataError(f"The result needs the column names {listing(taken)}; rename yours.")
    options = {
        "quantiles": quantiles,
        "cuts": cuts,
        "covariate": covariate,
        "covariate_quantiles": covariate_quantiles,
        "strata": strata,
        "coefficients": coefficients,
    }
    first = Regression.of("two_stage_sample", formula, frame, missing, also=columns_needed(options))
    found = stratify(first, design, options)
    wanted = quotas(
        *(found.names, found.sizes, size, allocation, if_short),
        lambda: expected_variances(found, residuals(first), correlation),
    )
    rows, slots = len(first.y), row_bucket(len(first.y))
    padded = pad(found.code, slots), pad(wanted, bucket(len(wanted))), np.arange(slots) < rows
    chosen = _draw(key_data(seed), *padded)[:rows]

    code, selected, weight = (
        np.full(len(frame), -1),
        np.zeros(len(frame), bool),
        np.zeros(len(frame)),
    )
    code[first.table.rows], selected[first.table.rows] = found.code, chosen
    weight[selected] = found.sizes[code[selected]] / wanted[code[selected]]
    added = pd.Categorical.from_codes(code, found.names), selected, weight
    return frame.assign(**dict(zip(ADDED_COLUMNS, added, strict=True)))


@compiled
def _draw(seed: Array, stratum: Array, wanted: Array, mask: Array) -> Array:
    return sampling.draw(as_key(seed), stratum, wanted, mask)
