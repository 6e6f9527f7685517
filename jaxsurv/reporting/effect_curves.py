"""Draw a term's effect: curves with their bands, or a forest plot of its levels."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxsurv.reporting import plots
from jaxsurv.reporting.grid import Row
from jaxsurv.reporting.numbers import interval_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RUG = 500


class Series(NamedTuple):
    """One curve, or one group of intervals: the estimate and its limits at each value."""

    label: str
    shade: int
    dashes: int
    ends: np.ndarray


def curves(
    ax: "Axes | None", x: np.ndarray, series: list[Series], is_ratio: bool, band: bool, colors: Any
) -> "Axes":
    """Each series against `x`, above the line of no effect."""
    colors, ax = plots.palette(colors, range(1 + max(s.shade for s in series))), plots.axes(ax)
    for label, shade, dashes, (value, low, high) in series:
        style = plots.LINE_STYLES[dashes % 4]
        ax.plot(x, value, color=colors[shade], linestyle=style, label=plots.literal(label))
        if band:
            ax.fill_between(x, low, high, color=colors[shade], alpha=0.15, lw=0)
    ax.axhline(float(is_ratio), color="0.6", linewidth=0.8, zorder=0)
    ax.margins(x=0.01)
    if is_ratio:
        ax.set_yscale("log")
        # Where data are sparse a band has no bounds, and would flatten the curve.
        heights = np.clip([1, *np.concatenate([s.ends[0] for s in series])], 1e-8, 1e8)
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, np.nanmin(heights) / 8), min(top, np.nanmax(heights) * 8))
        plots.ratio_axis(ax.yaxis)
    plots.legend(ax)
    return ax


def rug(ax: "Axes", seen: np.ndarray) -> None:
    """Where the fitted values lie; if they are many, their quantiles."""
    at = np.unique(
        np.quantile(seen, np.linspace(0, 1, min(len(seen), _MOST_RUG)), method="nearest")
    )
    limits = ax.get_xlim()
    ax.vlines(at, 0, 0.02, "0.3", linewidth=0.5, transform=ax.get_xaxis_transform())
    ax.set_xlim(limits)


def intervals(
    ax: "Axes | None",
    series: list[Series],
    title: str,
    names: list[str],
    reference: list[int],
    xlabel: str,
    heading: str,
    is_ratio: bool,
    colors: Any,
) -> "Axes":
    """Each series as a group of rows. `reference` has the places of that level among `names`."""
    from jaxsurv.reporting.forest import forest

    rows: list[Row] = []
    ends, references, blank = [], [], np.full(3, np.nan)
    for label, _, _, found in series:
        rows.append(Row(f"{label}: {title}" if label else title, is_heading=True))
        ends.append(blank)
        for k, (name, (value, low, high)) in enumerate(zip(names, found.T, strict=True)):
            is_base = k in reference
            references += [len(rows)] * is_base
            rows.append(Row(name, ["reference" if is_base else interval_text(value, low, high)], 1))
            ends.append(blank if is_base else found[:, k])
    style: dict = {"ratio": is_ratio, "references": references, "ax": ax, "color": colors}
    return forest(rows, np.array(ends), [heading], xlabel, **style)
