"""Plots that every family shares. Each draws on the given or new axes, and returns them."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICK_LABELS, _MOST_LEGEND_ENTRIES, _MOST_POINTS = 50, 12, 5000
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
    entries = len(ax.get_legend_handles_labels()[1])
    if 0 < entries <= _MOST_LEGEND_ENTRIES:
        # A long legend would cover the bands, so it goes above them.
        above: dict = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2}
        ax.legend(frameon=False, **(above if entries > 4 else {}))
    return ax


def numbers_at_risk(
    ax: "Axes", labels: Sequence[str], numbers: Callable[[np.ndarray], Any]
) -> None:
    """Keep a line of `numbers(times)` for each label beneath the ticks of the time axis."""
    from jaxsurv.reporting.risk_table import RiskTable

    if len(labels) <= _MOST_LEGEND_ENTRIES:
        ax.add_artist(RiskTable(ax, [literal(label) for label in labels], numbers))


def stacked(
    table: pd.DataFrame, title: str = "", end: float = 0.0, *, ax: "Axes | None" = None
) -> "Axes":
    """The incidences of one row of a table from `Fit.predict`, each on top of the last."""
    ax = axes(ax)
    by_cause = table.groupby("cause", sort=False) if "cause" in table else [(None, table)]
    time = np.append(np.unique(table["time"]), max(end, table["time"].max()))
    heights, labels = [], []
    for cause, line in by_cause:
        height = line.drop_duplicates("time").sort_values("time")["estimate"].to_numpy()
        heights.append(np.append(height, height[-1]))
        labels.append(literal("failed" if cause is None else f"cause {cause}"))
    ax.stackplot(time, heights, labels=labels, step="post", alpha=0.8, linewidth=0)
    ax.set(xlabel="Time", ylabel="Cumulative incidence", xlim=(0, time[-1] or 1), ylim=(0, 1))
    ax.set_title(literal(title))
    ax.legend(frameon=False, loc="upper left", reverse=True)
    return ax


def trend(
    time: np.ndarray,
    clock: np.ndarray,
    values: np.ndarray,
    reference: float,
    ylabel: str,
    level: float = 0.95,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Points against `clock`, which increases with `time`, and their cubic trend with its band."""
    reach, ax = critical_value(level), axes(ax)
    shown = slice(None, None, 1 + len(values) // _MOST_POINTS)
    ax.plot(clock[shown], values[shown], "o", color="0.45", markersize=3, alpha=0.5, mew=0)
    ax.axhline(reference, color="C1", linestyle="--", linewidth=1)
    knots, first = np.unique(clock, return_index=True)
    if len(knots) > 4:
        grid = np.linspace(knots[0], knots[-1], 100)
        basis, on_grid = (np.vander((a - clock.mean()) / clock.std(), 4) for a in (clock, grid))
        solver = np.linalg.pinv(basis)
        weights = solver @ values
        influence = solver * (values - basis @ weights)
        curve = on_grid @ weights
        reach *= np.sqrt((on_grid @ (influence @ influence.T) * on_grid).sum(axis=1))
        ax.plot(grid, curve, color="C0")
        ax.fill_between(grid, curve - reach, curve + reach, color="C0", alpha=0.15, lw=0)
    if not np.array_equal(time, clock):
        marks = np.interp(np.linspace(knots[0], knots[-1], 7), knots, time[first])
        marks = np.unique([float(f"{mark:.2g}") for mark in marks])
        marks = marks[(time.min() <= marks) & (marks <= time.max())]
        ax.set_xticks(np.interp(marks, time[first], knots), [f"{mark:g}" for mark in marks])
    ax.set(xlabel="Time", ylabel=literal(ylabel))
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
