"""Room for the text that stands outside a pair of axes."""

from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
from matplotlib.text import Text


def widest(texts: Iterable[Text]) -> float:
    """The greatest width among texts that are in a figure, in points."""
    widths = (72 * t.get_window_extent().width / t.figure.dpi for t in texts)
    return max(widths, default=0.0)


def make_room(ax: Axes, *, left: float = 0, right: float = 0, below: float = 0) -> None:
    """In a figure with no automatic layout, widen margins and gaps to so many points."""
    figure: Any = ax.figure
    place = ax.get_subplotspec()
    engine = figure.figure.get_layout_engine()
    if place is None or isinstance(engine, ConstrainedLayoutEngine | TightLayoutEngine):
        return
    rows, columns = place.get_gridspec().get_geometry()
    margins, point = figure.subplotpars, figure.dpi / 72
    for needs, size, names, count in (
        ((below, 0), figure.bbox.height, ("bottom", "top", "hspace"), rows),
        ((left, right), figure.bbox.width, ("left", "right", "wspace"), columns),
    ):
        if not (need := sum(needs) * point / size):
            continue
        # Whatever the text needs, the panels keep some of the figure.
        kept = min(need, 0.75 / count)
        before, after = (kept * side / sum(needs) for side in needs)
        start, end, gap = (getattr(margins, name) for name in names)
        start, end = max(before, start), min(1 - after, end)
        if (panel := (end - start - (count - 1) * kept) / count) > 0:
            values = start, end, max(kept / panel, gap)
            figure.subplots_adjust(**dict(zip(names, values, strict=True)))
