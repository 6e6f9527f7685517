"""Quadratic forms, and tables of chi-square tests."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def quadratic_form(score: np.ndarray, covariance: np.ndarray) -> tuple[float, int]:
    """The statistic and its degrees of freedom, which are the rank of the covariance."""
    if not np.isfinite(covariance).all():
        return np.nan, len(score)
    size = np.diag(covariance)
    scale = (size > 0) / np.sqrt(np.where(size > 0, size, 1.0))
    variances, axes = np.linalg.eigh(covariance * scale * scale[:, None])
    kept = variances > 1e-10
    return float(((score * scale @ axes[:, kept]) ** 2 / variances[kept]).sum()), int(kept.sum())


def chi_square_table(tests: Mapping[Any, tuple[float, int]], *names: str) -> pd.DataFrame:
    """Statistics, degrees of freedom and p-values. `names` are those of the index's levels."""
    from scipy.special import chdtrc

    statistic, df = np.array(list(tests.values()), float).reshape(-1, 2).T
    p_value = np.where(df > 0, chdtrc(np.maximum(df, 1), np.maximum(statistic, 0)), np.nan)
    columns = {"statistic": statistic, "df": df.astype(int), "p_value": p_value}
    return pd.DataFrame(columns, pd.Index(list(tests))).rename_axis(index=list(names))


def for_summary(tests: pd.DataFrame) -> pd.DataFrame:
    """A table from `chi_square_table` under the headings that a summary uses."""
    return tests.set_axis(["chi-square", "df", "p"], axis=1)
