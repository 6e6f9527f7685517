"""A forest plot: labels on the left, intervals in the middle, and columns of text on the right."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxsurv.core.errors import DataError
from jaxsurv.reporting import plots
from jaxsurv.reporting.export import escape
from jaxsurv.reporting.grid import Row
from jaxsurv.reporting.margins import make_room, widest

# In points: the height of a row, the gap between columns, and the width of the intervals' panel.
_ROW, _GAP, _PANEL = 17, 12, 200
_LABEL_WIDTH, _HEADING_WIDTH = 38, 15  # In characters.
_WIDEST = 12  # An interval of a log ratio that is wider says nothing, and sets no limit.


def forest(
    rows: Sequence[Row],
    ends: Float[np.ndarray, "rows 3"],
    columns: Sequence[str],
    xlabel: str,
    *,
    ratio: bool,
    references: Sequence[int] = (),
    ax: Axes | None = None,
    color: Any = None,
    xlim: Any = None,
) -> Axes:
    """Draw each row's estimate and interval, where it has them, beside its cells.

    Args:
        ends: Estimate, lower and upper limit, as shown; NaN for none.
        references: The places of the rows that others are set against.
        xlim: An interval that runs past these ends in an arrow.
    """
    (color,), null = plots.palette(color, ["the plot"]), float(ratio)
    low_limit, high_limit = _limits(ends, ratio) if xlim is None else _checked(xlim, ratio)
    labels = [_wrapped(row.label, _LABEL_WIDTH, "   " * row.depth) for row in rows]
    heights = np.array([1 + 0.75 * label.count("\n") for label in labels])
    place = np.cumsum(heights) - heights / 2 - 0.5
    is_new, ax = ax is None, plots.axes(ax)
    value, low, high = ends.T
    ax.axvline(null, color="0.6", linewidth=0.8, zorder=0)
    has = ~np.isnan(value)
    ax.hlines(place[has], *np.clip([low[has], high[has]], low_limit, high_limit), color=color)
    ax.plot(value[has], place[has], "s", color=color, markersize=5.5)
    at = place[list(references)]
    ax.scatter(np.full(len(at), null), at, 26, "white", marker="s", edgecolors=color, zorder=2)
    for past, edge, arrow in (
        (low < low_limit, low_limit, "<"),
        (high > high_limit, high_limit, ">"),
    ):
        if past.any():
            x = np.full(past.sum(), edge)
            ax.scatter(x, place[past], 22, color=color, marker=arrow, linewidths=0, clip_on=False)
    ax.set(xscale="log" if ratio else "linear", xlim=(low_limit, high_limit))
    ax.set(xlabel=plots.literal(xlabel), ylim=(heights.sum() - 0.4, -0.6))
    if ratio:
        plots.ratio_axis(ax.xaxis)
    ax.spines[["left", "top", "right"]].set_visible(False)
    left, right = _write_labels(ax, rows, labels, place), _write_cells(ax, rows, columns, place)
    if is_new:
        height = 85 + _ROW * heights.sum()
        ax.figure.figure.set_size_inches((left + _PANEL + right) / 72, height / 72)
    make_room(ax, left=left + _GAP, right=right + _GAP)
    return ax


def _write_labels(ax: Axes, rows: Sequence[Row], labels: list[str], place: np.ndarray) -> float:
    """As ticks that are flush left. Returns their width, in points."""
    ax.set_yticks(place, labels, ha="left", va="center", multialignment="left")
    for text, row in zip(ax.get_yticklabels(), rows, strict=True):
        text.set_fontweight("bold" if row.is_heading else "normal")
    width = widest(ax.get_yticklabels()) + _GAP
    ax.tick_params(axis="y", length=0, pad=width)
    return width


def _write_cells(ax: Axes, rows: Sequence[Row], columns: Sequence[str], place: np.ndarray) -> float:
    """Column by column, to the right of the axes. Returns their width, in points."""
    offset, frame = 0.0, ("axes fraction", "data")
    for k, name in enumerate(columns):
        heading = _wrapped(name, _HEADING_WIDTH)
        style: dict = {"textcoords": "offset points", "ha": "right", "annotation_clip": False}
        texts = [ax.annotate(heading, (1, 1), (0, 3), "axes fraction", weight="bold", **style)]
        texts[0].set_verticalalignment("bottom")
        for row, y in zip(rows, place, strict=True):
            if len(row.cells) > k and row.cells[k]:
                cell = plots.literal(row.cells[k])
                texts.append(ax.annotate(cell, (1, y), (0, 0), frame, va="center", **style))
        offset += _GAP + widest(texts)
        for text in texts:
            text.set_x(offset)
    return offset


def _wrapped(label: str, width: int, indent: str = "") -> str:
    text = escape(label, "text")
    # An interval's level stays in one piece.
    lines = textwrap.wrap(text.replace("% CI)", "%\0CI)"), width, break_on_hyphens=False)
    return "\n".join(indent + line.replace("\0", " ").replace("$", r"\$") for line in lines)


def _limits(ends: np.ndarray, ratio: bool) -> tuple[float, float]:
    """Around the null and every interval that says something."""
    with np.errstate(all="ignore"):
        scaled = np.log(ends) if ratio else ends
        if ratio:
            scaled = scaled[
                ~(scaled[:, 2] - scaled[:, 1] > _WIDEST) & (abs(scaled[:, 0]) < _WIDEST)
            ]
    shown = np.append(scaled[np.isfinite(scaled)], 0.0)
    margin = 0.06 * np.ptp(shown) or 1.0
    limits = np.array([shown.min() - margin, shown.max() + margin])
    return tuple(np.exp(limits) if ratio else limits)


def _checked(xlim: Any, ratio: bool) -> tuple[float, float]:
    try:
        low, high = map(float, xlim)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (0 if ratio else -np.inf) < low < high < np.inf:
        rule = "positive numbers" if ratio else "numbers"
        raise DataError(f"xlim must be two {rule} in ascending order, not {xlim!r}.")
    return low, high
