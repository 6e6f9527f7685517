"""Plots that every family shares. Each draws on the given or new axes, and returns them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICK_LABELS = 50
_LINE_STYLES = ("-", "--", ":", "-.")


def axes(ax: "Axes | None", height: float = 4.2) -> "Axes":
    """The user's axes, or new ones in the house style."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(label: Any) -> str:
    """A user's label, which matplotlib would otherwise read as maths or leave out of a legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def curves(
    table: pd.DataFrame,
    labels: Sequence[str],
    ylabel: str,
    *,
    steps: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """A line and band for each row and cause of a table from `Fit.predict`."""
    ax = axes(ax)
    by_cause = table.groupby("cause", sort=False) if "cause" in table else [(None, table)]
    for k, (cause, lines) in enumerate(by_cause):
        for row, line in lines.sort_values("time").groupby("row"):
            words = filter(None, [labels[row], None if cause is None else f"cause {cause}"])
            colour = f"C{(k if len(labels) == 1 else row) % 10}"
            ax.plot(
                line["time"],
                line["estimate"],
                color=colour,
                linestyle=_LINE_STYLES[0 if len(labels) == 1 else k % 4],
                drawstyle="steps-post" if steps else "default",
                label=literal(", ".join(words)),
            )
            band = line["time"], line["conf_low"], line["conf_high"]
            ax.fill_between(*band, color=colour, alpha=0.15, lw=0, step="post" if steps else None)
    ax.set(xlabel="Time", ylabel=ylabel, xlim=(0, None), ylim=(0, None))
    if 0 < len(ax.get_legend_handles_labels()[1]) <= 12:
        ax.legend(frameon=False)
    return ax


def intervals(
    table: pd.DataFrame, xlabel: str, *, ratio: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """Estimates and intervals, one below another, named by the index.

    With `ratio` they are logs, shown as ratios on a log axis.
    """
    from matplotlib import ticker

    named = len(table) <= _MOST_TICK_LABELS
    ax = axes(ax, height=1.3 + 0.22 * len(table) if named else 4.8)
    ends = table[["estimate", "conf_low", "conf_high"]].to_numpy().T
    value, low, high = np.exp(np.clip(ends, -20, 20)) if ratio else ends
    place = np.arange(len(table))
    ax.axvline(float(ratio), color="0.6", linewidth=0.8, zorder=0)
    ax.hlines(
        place, low, high, color="C0", linewidth=1.5 if named else 0.6, alpha=1 if named else 0.5
    )
    ax.plot(value, place, "o", color="C0", markersize=5 if named else 2)
    ax.set_yticks(place if named else [], list(map(literal, table.index)) if named else [])
    ax.set(xlabel=xlabel, ylim=(len(table) - 0.4, -0.6))
    if ratio:
        ax.set_xscale("log")
        decades = np.ptp(np.log10(ax.get_xlim()))
        steps = (1, 2, 5) if decades < 3 else (1,)
        ax.xaxis.set_major_locator(
            ticker.AutoLocator() if decades < 0.8 else ticker.LogLocator(subs=steps)
        )
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    return ax


def row_labels(rows: pd.DataFrame) -> list[str]:
    """Describe each row by the columns in which the rows differ."""
    varying = [name for name in rows.columns if rows[name].nunique() > 1]

    def word(value: Any) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return [", ".join(f"{c} = {word(rows[c].iloc[k])}" for c in varying) for k in range(len(rows))]
