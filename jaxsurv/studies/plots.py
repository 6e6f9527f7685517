"""Plots of a study's replicates (Morris, White and Crowther 2019)."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.reporting.plots import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 1000


def zip_plot(ax: "Axes", rows: pd.DataFrame, level: float) -> None:
    """Intervals ranked by their distance from the truth; those that miss it stand out on top."""
    rows = rows[np.isfinite(rows["conf_low"]) & np.isfinite(rows["conf_high"])]
    truth, value = rows["truth"], rows["estimate"]
    reach = (rows["conf_high"] - value).where(truth > value, value - rows["conf_low"])
    rows = rows.assign(distance=(value - truth).abs() / reach).sort_values("distance")
    rows = rows.assign(centile=100 * (np.arange(len(rows)) + 0.5) / max(len(rows), 1))
    rows = rows.iloc[:: len(rows) // _MOST_LINES + 1]
    colours = np.where(rows["distance"] > 1, "C3", "C0").tolist()
    ax.hlines(rows["centile"], rows["conf_low"], rows["conf_high"], colors=colours, linewidth=0.6)
    ax.axhline(100 * level, color="0.3", linestyle="--", linewidth=0.8)
    if len(rows):
        ax.axvline(truth.iloc[0], color="black", linewidth=0.8)
        # One enormous interval would flatten the rest.
        low, high = rows["conf_low"].quantile(0.02), rows["conf_high"].quantile(0.95)
        ax.set_xlim(low - 0.2 * (high - low) - 1e-12, high + 0.2 * (high - low) + 1e-12)
    ax.set(ylim=(0, 100), xlabel="Interval", ylabel="Centile of |z|")


def qq_plot(ax: "Axes", rows: pd.DataFrame) -> None:
    """Estimates against normal quantiles, with the line of their mean and spread."""
    from scipy.special import ndtri

    values = np.sort(rows["estimate"].dropna())
    normal = ndtri((np.arange(len(values)) + 0.5) / max(len(values), 1))
    ax.plot(normal, values, ".", markersize=3, rasterized=True)
    if len(values) > 1:
        ax.axline((0, values.mean()), slope=values.std(ddof=1), color="0.4", linewidth=0.8)
    ax.set(xlabel="Normal quantile", ylabel="Estimate")


def lollipop_plot(ax: "Axes", rows: pd.DataFrame, reference: float) -> None:
    """One statistic of the summary for each row, with its 95% Monte Carlo interval in brackets."""
    place = np.arange(len(rows))
    colours = [f"C{k % 10}" for k in pd.factorize(rows["method"])[0]]
    ax.axvline(reference, color="0.6", linewidth=0.8)
    ax.hlines(place, reference, rows["value"], colors=colours, linewidth=1)
    ax.scatter(rows["value"], place, color=colours, s=18, zorder=3)
    for sign, marker in ((-1, "$($"), (1, "$)$")):
        ends = rows["value"] + sign * 1.96 * rows["mcse"]
        ax.scatter(ends, place, color=colours, marker=marker, lw=0, s=50)
    ax.set_yticks(place, list(map(literal, rows["label"])), fontsize="small")
    ax.set_ylim(len(rows) - 0.4, -0.6)


def band_plot(ax: "Axes", rows: pd.DataFrame) -> None:
    """The mean estimated curve of each method, its percentile band, and the truth."""
    for k, (method, curve) in enumerate(rows.groupby("method", sort=False)):
        ax.plot(curve["time"], curve["mean"], color=f"C{k}", label=literal(method))
        ax.fill_between(curve["time"], curve["low"], curve["high"], color=f"C{k}", alpha=0.2, lw=0)
    if len(rows) and curve["truth"].notna().any():
        ax.plot(curve["time"], curve["truth"], "k--", linewidth=1, label="truth")
    ax.set_xlabel("Time")
    ax.legend(frameon=False, fontsize="small")
