"""What a search for a wanted power returns: its answer, its doubts and its plot."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import FitWarning, warn
from jaxsurv.reporting import export, plots
from jaxsurv.studies.config import word
from jaxsurv.studies.search import Crossing, Point, Search

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOLERATED_FAILURES = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class SampleSize:
    """The result of `jaxsurv.sample_size`.

    Attributes:
        vary: The parameter that was searched.
        target: The power that was wanted.
        value: What reaches it, rounded towards more power; NaN if nothing does.
        conf_low: With `conf_high`, the 95% interval of `value` for the chance in the simulation.
        size: The share of replicates that reject at `value` when the null is true, if known.
        size_mcse: Its Monte Carlo error.
        table: Each value that was tried, with power, mcse, replicates and failed.
        notes: Why the answer is doubtful, or what it lacks.
    """

    vary: str
    target: float
    value: float
    conf_low: float
    conf_high: float
    size: float
    size_mcse: float
    table: pd.DataFrame
    notes: tuple[str, ...]
    _lines: tuple[str, ...]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Power at each value with its 95% Monte Carlo interval, and the answer with its own."""
        from matplotlib.ticker import LogFormatter

        ax, table = plots.axes(ax), self.table
        values = table.iloc[:, 0]
        ax.errorbar(values, table["power"], 1.96 * table["mcse"], fmt="o-", ms=4, lw=1, capsize=2)
        ax.axhline(self.target, color="0.4", linestyle="--", linewidth=0.8)
        title = f"Power {self.target:.4g} is not reached"
        if np.isfinite(self.value):
            ends = np.nan_to_num([self.conf_low, self.conf_high], nan=self.value)
            ends = ends.clip(values.min(), values.max())
            ax.axvspan(*ends, color="C1", alpha=0.2, linewidth=0)
            ax.axvline(self.value, color="C1", zorder=1)
            title = f"Power {self.target:.4g} at {self.vary} = {self.value:,g}"
        if values.max() > 10 * values.min() > 0:
            ax.set_xscale("log")
            ax.xaxis.set(major_formatter=LogFormatter(), minor_formatter=LogFormatter())
        ax.set(xlabel=plots.literal(self.vary), ylabel="Power", title=plots.literal(title))
        return ax

    def __repr__(self) -> str:
        rows = [
            [f"{value:,g}", f"{power:.3f} ({mcse:.3f})", f"{replicates:,}", f"{failed:,}"]
            for value, power, mcse, replicates, failed in self.table.itertuples(index=False)
        ]
        table = export.render([[self.vary, "power", "replicates", "failed"], *rows], left=0)
        lines, notes = (
            "\n".join(export.escape(a, "text") for a in each) for each in (self._lines, self.notes)
        )
        return "\n\n".join(filter(None, [lines, table, notes]))


def answer(
    search: Search,
    found: Crossing | None,
    name: str,
    typed: Callable[[float], Any],
    heading: str,
    under_null: Mapping[str, Any],
    size: Point | None,
) -> SampleSize:
    """Put a finished search in words, and warn of what is doubtful.

    Args:
        typed: Gives a value of the parameter `name` its own type.
        size: The run at the answer with the values `under_null`.
    """
    value, low, high = map(typed, found or [np.nan] * 3)
    lines, doubts = [heading], list(_doubts(search, found, name, size))
    for doubt in doubts:
        warn(doubt, FitWarning)
    if found is not None:
        interval = f" Its 95% Monte Carlo interval is {low:,g} to {high:,g}." * (not np.isnan(low))
        lines.append(f"{name} = {value:,g} for a power of {search.target:g}.{interval}")
    if size is not None:
        shown = ", ".join(f"{key} = {word(setting)}" for key, setting in under_null.items())
        lines.append(f"With {shown}, the size of the test is {size.power:.3f} ({size.mcse:.3f}).")
    elif found is not None:
        doubts.append("For the size of the test, give 'null': the values that make the null true.")
    rows = [(typed(v), p.power, p.mcse, *p[1:]) for v, p in sorted(search.points.items())]
    table = pd.DataFrame(rows, columns=[name, "power", "mcse", "replicates", "failed"])
    sizes = (np.nan, np.nan) if size is None else (size.power, size.mcse)
    words = tuple(doubts), tuple(lines)
    return SampleSize(name, search.target, value, low, high, *sizes, table, *words)


def _doubts(search: Search, found: Crossing | None, name: str, size: Point | None) -> Iterator[str]:
    points, nominal = search.points, search.size
    tried = f"from {min(points):,g} to {max(points):,g}"
    if found is None:
        best = max(points, key=lambda value: points[value].power)
        yield (
            f"A power of {search.target:g} cannot be reached with {name} {tried}. The most is "
            f"{points[best].power:.3f}, at {best:,g}. Vary another parameter, or widen 'between'. "
            f"{search.obstacle}"
        ).rstrip()
        return
    if np.isnan(found.low):
        yield f"The power is above {search.target:g} at every {name} that was tried, {tried}."
    elif np.isinf(found.low):
        yield (
            f"The power hardly changes with {name} near {found.value:,g}, so the simulation cannot "
            "place the answer. Use more replicates, or vary another parameter."
        )
    if (point := points[found.value]).failed > _TOLERATED_FAILURES * point.replicates:
        yield (
            f"{point.failed:,} of {point.replicates:,} fits failed at {name} = {found.value:,g}, "
            "and count as not rejecting."
        )
    if size and size.power > nominal + 3 * np.sqrt(nominal * (1 - nominal) / size.replicates):
        yield (
            f"The test rejects a true null in {size.power:.1%} of the replicates, and not "
            f"{nominal:.1%}, so some of its power is spurious."
        )
