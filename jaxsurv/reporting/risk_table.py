"""The numbers at risk beneath a plot of curves."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation

from jaxsurv.reporting.margins import make_room, widest

# In points: down to the first line, between lines, and left to the labels.
_DROP, _LEADING, _INDENT = 44, 13, 22


class RiskTable(Artist):
    """A line of `numbers(times)` for each label, under the ticks that the axis has when drawn.

    The numbers are ordinary texts of the axes, so layouts make room for them.
    """

    zorder = -1  # Drawn before the texts that it replaces.

    def __init__(
        self,
        ax: Axes,
        labels: Sequence[str],
        numbers: Callable[[np.ndarray], Any],
        colors: Sequence[Any],
    ) -> None:
        super().__init__()
        self.set_in_layout(False)
        self._ax, self._numbers = ax, numbers
        self._ticks, self._cells = np.zeros(0), list[Annotation]()
        top = max((a.lines[-1] + 1 for a in ax.artists if isinstance(a, RiskTable)), default=0)
        self.lines: list[int] = [top + k + bool(label) for k, label in enumerate(labels)]
        names = [self._name("At risk", top, weight="bold")]
        for label, line, color in zip(labels, self.lines, colors, strict=True):
            names.append(self._name(label, line, color=color))
        below = _DROP + _LEADING * (self.lines[-1] + 2)
        make_room(ax, left=widest(names) + _INDENT + _LEADING, below=below)
        self._follow()
        ax.callbacks.connect("xlim_changed", self._follow)

    def draw(self, renderer: Any) -> None:
        """No signal tells of new ticks, and the axes have by now listed what they will draw."""
        for cell in self._follow():
            cell.draw(renderer)

    def _follow(self, *_: Any) -> list[Annotation]:
        """Write the numbers again if the ticks in view have changed, and return the new texts."""
        low, high = sorted(self._ax.get_xlim())
        ticks, slack = self._ax.get_xticks(), 1e-10 * (high - low)
        ticks = ticks[(max(low - slack, 0) <= ticks) & (ticks <= high + slack)]
        if np.array_equal(ticks, self._ticks):
            return []
        for cell in self._cells:
            cell.set_visible(False)
            cell.remove()
        rows = np.asarray(self._numbers(ticks)) if len(ticks) else ()
        self._ticks = ticks
        self._cells = [
            self._write(f"{number:,.0f}", tick, line, ("data", "axes fraction"), ha="center")
            for line, row in zip(self.lines, rows, strict=False)
            for tick, number in zip(ticks, row, strict=True)
        ]
        return self._cells

    def _name(self, text: str, line: int, **style: Any) -> Annotation:
        return self._write(text, 0, line, "axes fraction", -_INDENT, ha="right", **style)

    def _write(
        self, text: str, x: float, line: int, frame: Any, dx: float = 0, **style: Any
    ) -> Annotation:
        place = (dx, -_DROP - _LEADING * line)
        return self._ax.annotate(
            text, (x, 0), place, frame, "offset points", va="top", size="small", **style
        )
