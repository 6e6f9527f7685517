"""Lay a study's plots out as a grid of panels."""

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.reporting.plots import literal
from jaxsurv.studies import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("zip", "lollipop", "qq", "curves")

_MOST_PANEL_ROWS, _MOST_LOLLIPOPS = 12, 60


def grid(new_figure: Callable, kind: str, table: pd.DataFrame, level: float) -> "Figure":
    """Panels of one of `KINDS`, from the table of replicates, the summary or the curves."""
    table = table.assign(label=_short_labels(table, with_method=kind != "curves"))
    aims = {"bias": 0.0, "sd": 0.0, "coverage": level, "rejection_rate": 1 - level}
    aims |= {"convergence_rate": 1.0}
    every = table.drop_duplicates("label")[["label", "method"]].head(_MOST_LOLLIPOPS)
    down, across, height = "label", "curve" if kind == "curves" else "parameter", 2.4
    if kind == "lollipop":
        table, down = table[table["statistic"].isin(aims)], "statistic"
        height = 0.9 + 0.22 * len(every)
    rows, columns = list(table[down].unique())[:_MOST_PANEL_ROWS], list(table[across].unique())
    size = 1.5 + 2.7 * len(columns), height * len(rows) + 0.3
    figure = new_figure(figsize=size, layout="tight")
    for (i, j), ax in np.ndenumerate(figure.subplots(len(rows), len(columns), squeeze=False)):
        panel = table[(table[down] == rows[i]) & (table[across] == columns[j])]
        ax.spines[["top", "right"]].set_visible(False)
        ax.locator_params(axis="x", nbins=4)
        if kind == "lollipop":
            plots.lollipop_plot(ax, every.merge(panel, how="left"), aims[rows[i]])
            ax.tick_params(labelleft=j == 0)
        elif kind == "zip":
            plots.zip_plot(ax, panel, level)
        else:
            (plots.qq_plot if kind == "qq" else plots.band_plot)(ax, panel)
        title = textwrap.fill(", ".join(filter(None, [columns[j], rows[i]])), 36)
        ax.set_title(literal(title), fontsize="small")
    return figure


def _short_labels(table: pd.DataFrame, *, with_method: bool) -> pd.Series:
    """Scenario and method, less what all rows share."""
    pieces = {label: label.split(";") for label in table["scenario"].unique()}
    shared = set.intersection(*map(set, pieces.values()))
    short = {
        label: " ".join(p for p in words if p not in shared) for label, words in pieces.items()
    }
    labels = table["scenario"].map(short)
    if with_method and (table["method"].nunique() > 1 or len(pieces) == 1):
        labels = (labels + " " + table["method"]).str.strip()
    return labels
