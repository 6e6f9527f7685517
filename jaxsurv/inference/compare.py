"""Likelihood-ratio tests and information criteria for fits to the same rows."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, FitWarning, warn
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.wald import boundary_mixture


def compare(*fits: Fit) -> pd.DataFrame:
    """One row per fit, each tested against the one before it if either is nested in the other.

    Testing a variance against zero puts the null on a boundary, so the statistic is referred to a
    mixture of chi-squared laws (Self and Liang 1987), which the column `null` spells out. For one
    variance it is half and half, and exact in large samples. For several, the weights are
    binomial, which takes their estimates to be uncorrelated.

    Returns:
        The columns model, parameters, loglik, aic, statistic, df, p_value and null. The last four
        are empty for the first fit, and where neither fit is nested in the other.
    """
    fits = _comparable(fits)
    rows = []
    for k, fit in enumerate(fits):
        row = {"model": fit._coding.formula.text, "parameters": fit._parameter_count}
        row |= {"loglik": fit.loglik, "aic": fit.aic, **fit._criteria()}
        row |= {"statistic": np.nan, "df": np.nan, "p_value": np.nan, "null": ""}
        rows.append(row | (_test(fits[k - 1], fit) if k else {}))
    return pd.DataFrame(rows)


def _comparable(fits: tuple[Fit, ...]) -> tuple[Fit, ...]:
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise DataError("compare takes two or more fits, as in js.compare(smaller, larger).")
    first = fits[0]
    for k, fit in enumerate(fits):
        if len({fit._sample.fingerprint, first._sample.fingerprint} - {""}) > 1:
            raise DataError(
                f"Fits 0 and {k} are to different rows, outcomes or weights ({first.nobs:,} and "
                f"{fit.nobs:,} rows), so their likelihoods cannot be compared. If one dropped rows "
                "with missing values, fit both to the complete rows."
            )
    for fit in tuple(fits):
        fits = fit._on_one_scale(fits)
    first = fits[0]
    for k, fit in enumerate(fits):
        if not np.isfinite(fit.loglik):
            raise DataError(f"Fit {k} has no likelihood to compare: {fit._title()}.")
        if fit._likelihood_kind() != first._likelihood_kind():
            raise DataError(
                f"Fits 0 and {k} cannot be compared: one maximises a {first._likelihood_kind()} "
                f"and the other a {fit._likelihood_kind()}."
            )
        if not fit.converged:
            warn(f"Fit {k} has the status {fit.status!r}, so its test is doubtful.", FitWarning)
    return fits


def _test(*pair: Fit) -> dict[str, Any]:
    smaller, larger = sorted(pair, key=lambda fit: fit._parameter_count)
    df = int(larger._parameter_count - smaller._parameter_count)
    same_offsets = smaller._coding.formula.offsets == larger._coding.formula.offsets
    if not df or not same_offsets or not smaller._nests_in(larger):
        return {}
    if reason := smaller._not_a_likelihood() or larger._not_a_likelihood():
        return {"df": df, "null": f"no test: {reason}"}
    statistic = 2 * (larger.loglik - smaller.loglik)
    if statistic < -1e-3:
        warn(
            "The larger model has the lower likelihood, so it has not reached its maximum or the "
            "two approximate the likelihood differently.",
            FitWarning,
        )
    statistic = statistic if statistic > 1e-7 else 0.0
    p_value, law = boundary_mixture(statistic, df, larger._boundary_restrictions(smaller))
    return {"statistic": statistic, "df": df, "p_value": p_value, "null": law}
