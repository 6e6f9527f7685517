"""Likelihood-ratio tests and information criteria for fits to the same rows."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, FitWarning, warn
from jaxsurv.inference.record import Record
from jaxsurv.inference.wald import boundary_mixture


def comparison(fits: tuple[Record, ...]) -> pd.DataFrame:
    """See `jaxsurv.compare`."""
    fits = _comparable(fits)
    rows = []
    for k, fit in enumerate(fits):
        row = {"model": fit.coding.formula.text, "parameters": fit.parameter_count}
        row |= {"loglik": fit.loglik, "aic": fit.aic, **fit.criteria()}
        row |= {"statistic": np.nan, "df": np.nan, "p_value": np.nan, "null": ""}
        rows.append(row | (_test(fits[k - 1], fit) if k else {}))
    return pd.DataFrame(rows)


def _comparable(fits: tuple[Record, ...]) -> tuple[Record, ...]:
    first = fits[0]
    for k, fit in enumerate(fits):
        if len({fit.sample.fingerprint, first.sample.fingerprint} - {""}) > 1:
            raise DataError(
                f"Fits 0 and {k} are to different rows, outcomes or weights ({first.sample.rows:,} "
                f"and {fit.sample.rows:,} rows), so their likelihoods cannot be compared. If one "
                "dropped rows with missing values, fit both to the complete rows."
            )
    for fit in tuple(fits):
        fits = fit.on_one_scale(fits)
    first = fits[0]
    for k, fit in enumerate(fits):
        if not np.isfinite(fit.loglik):
            raise DataError(f"Fit {k} has no likelihood to compare: {fit.title()}.")
        if fit.likelihood_kind() != first.likelihood_kind():
            raise DataError(
                f"Fits 0 and {k} cannot be compared: one maximises a {first.likelihood_kind()} "
                f"and the other a {fit.likelihood_kind()}."
            )
        if not fit.converged:
            warn(f"Fit {k} has the status {fit.status!r}, so its test is doubtful.", FitWarning)
    return fits


def _test(*pair: Record) -> dict[str, Any]:
    smaller, larger = sorted(pair, key=lambda fit: fit.parameter_count)
    if any(fit.estimate.shrinkage is not None for fit in pair):
        return {"null": "no test: a fit is penalised, so compare the AIC"}
    df = int(larger.parameter_count - smaller.parameter_count)
    same_offsets = smaller.coding.formula.offsets == larger.coding.formula.offsets
    if not df or not same_offsets or not smaller.nests_in(larger):
        return {}
    if reason := smaller.not_a_likelihood() or larger.not_a_likelihood():
        return {"df": df, "null": f"no test: {reason}"}
    statistic = 2 * (larger.loglik - smaller.loglik)
    if statistic < -1e-3:
        warn(
            "The larger model has the lower likelihood, so it has not reached its maximum or the "
            "two approximate the likelihood differently.",
            FitWarning,
        )
    statistic = statistic if statistic > 1e-7 else 0.0
    p_value, law = boundary_mixture(statistic, df, larger.boundary_restrictions(smaller))
    return {"statistic": statistic, "df": df, "p_value": p_value, "null": law}
