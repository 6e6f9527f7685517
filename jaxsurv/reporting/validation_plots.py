"""A calibration plot, and a score against time."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.reporting.plots import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS, _FEW_TIMES = 50, 8


def calibration(
    table: pd.DataFrame, risk: np.ndarray, weight: np.ndarray, time: float, ax: "Axes | None"
) -> "Axes":
    """Each group's observed risk against its predicted, above a histogram of the predictions."""
    ax = axes(ax, height=4.8)
    ends = [*table["conf_high"], *table["observed"], *table["predicted"], np.quantile(risk, 0.99)]
    top = min(1.05 * np.nanmax(ends), 1.0) or 1.0
    heights, edges = np.histogram(risk, _BINS, (0, top), weights=weight)
    ax.stairs(0.08 * top * heights / heights.max(), edges, fill=True, color="0.85", zorder=0)
    ax.plot([0, 1], [0, 1], color="0.5", linestyle="--", linewidth=1)
    ax.vlines(table["predicted"], table["conf_low"], table["conf_high"], color="C0", linewidth=1.2)
    ax.plot(table["predicted"], table["observed"], "o", color="C0", markersize=5, clip_on=False)
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.set(xlabel=f"Predicted risk by time {time:g}", ylabel="Observed risk")
    return ax


def over_time(
    table: pd.DataFrame, ylabel: str, null: pd.DataFrame | None, ax: "Axes | None"
) -> "Axes":
    """One metric with its intervals, and beside it any value for a model with no covariates."""
    ax, is_sparse = axes(ax), len(table) < _FEW_TIMES
    band, marker = (table["time"], table["conf_low"], table["conf_high"]), "o" * is_sparse
    ax.plot(table["time"], table["estimate"], color="C0", marker=marker, label="Model")
    if is_sparse:
        ax.vlines(*band, color="C0", linewidth=1.2)
    else:
        ax.fill_between(*band, color="C0", alpha=0.15, lw=0)
    if null is not None:
        ax.plot(null["time"], null["estimate"], f"{marker}--", color="0.5", label="No covariates")
        ax.legend(frameon=False)
    ax.set(xlabel="Time", ylabel=ylabel, xlim=(0, None))
    return ax
