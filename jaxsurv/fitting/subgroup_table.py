"""The table and forest plot of effects by subgroup."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv.data.columns import plain
from jaxsurv.data.formula.syntax import display_name
from jaxsurv.fitting.interactions import Treatment
from jaxsurv.fitting.sections import ratio_name, shown
from jaxsurv.inference.record import Record
from jaxsurv.reporting.grid import Grid, Row, Table
from jaxsurv.reporting.numbers import interval_text, p_text, scale_heading
from jaxsurv.reporting.term_rows import Wording, level_words, short_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUMBERS = ["estimate", "conf_low", "conf_high", "p_value", "statistic", "df", "p_interaction"]


class _Drawing(NamedTuple):
    ends: np.ndarray
    xlabel: str
    is_ratio: bool


class Subgroups(Table):
    """The result of `Fit.subgroups`.

    `tidy()` has the columns part, contrast, by, level, rows, events, estimate (the ratio),
    conf_low, conf_high and p_value, then the test of interaction: statistic, df and p_interaction.
    The line for all the rows has None for `by` and `level`.
    """

    _drawing: _Drawing

    def __new__(cls, grid: Grid, numbers: pd.DataFrame, drawing: _Drawing) -> Self:
        table = super().__new__(cls, grid, numbers)
        table._drawing = drawing
        return table

    def __getnewargs__(self) -> tuple:  # type: ignore[override]
        return self._grid, self._numbers, self._drawing

    def plot(self, *, ax: "Axes | None" = None, color: Any = None, xlim: Any = None) -> "Axes":
        """Draw the table as a forest plot, on `ax` or on new axes, and return them."""
        from jaxsurv.reporting.forest import forest

        rows, (ends, xlabel, is_ratio) = [r for b in self._grid.blocks for r in b], self._drawing
        style: dict = {"ratio": is_ratio, "ax": ax, "color": color, "xlim": xlim}
        return forest(rows, ends, self._grid.columns, xlabel, **style)


def subgroup_table(
    record: Record,
    treatment: Treatment,
    lines: pd.DataFrame,
    notes: list[str],
    level: float,
    words: Wording,
    digits: int,
) -> Subgroups:
    """Lay out the lines, with a block for each part and comparison."""
    ratio = ratio_name(map(record.ratio_of, treatment.parts))
    lines = lines.rename(columns={"log": "estimate", "low": "conf_low", "high": "conf_high"})
    lines = shown(lines.astype(dict.fromkeys(_NUMBERS, float)), ratio is not None)
    names = _comparisons(record, treatment, words)
    is_divided = len(treatment.parts) > 1 or record.has_parts or len(names) > 1
    width, blocks, ends, kept = len(lines["counts"][0]), [], [], []
    for part, (arm, (contrast, _)) in ((p, c) for p in treatment.parts for c in names.items()):
        own = lines[[line.part == part and line.arm == arm for line in lines.itertuples()]]
        kept.append(own.assign(contrast=contrast))
        heading = words(record.heading(part)) if record.has_parts else ""
        heading += f" ({record.ratio_of(part)}s)" if ratio == "ratio" else ""
        heading = ", ".join(filter(None, [heading, contrast if len(names) > 1 else ""]))
        rows: list[tuple[Row, Any]] = [(Row(heading, is_heading=True), None)] if is_divided else []
        last, depth = None, int(is_divided)
        for line in own.itertuples():
            found = line.estimate, line.conf_low, line.conf_high
            cells = [f"{e:,}/{n:,}" for e, n in line.counts]
            cells.append(interval_text(*found, digits))
            if line.by is None:
                rows.append((Row(words("Overall"), cells, depth, not is_divided), found))
                continue
            if line.by != last:
                test = [*[""] * (width + 1), p_text(line.p_interaction)]
                rows.append((Row(words(last := line.by), test, depth, not is_divided), None))
            rows.append((Row(words.level(line.by, line.level), cells, depth + 1), found))
        blocks.append([row for row, _ in rows])
        ends += [found or (np.nan,) * 3 for _, found in rows]
    words.check()
    contrast, sides = next(iter(names.values()))
    sides = ("Level", sides[1]) if len(names) > 1 else sides
    counts = [f"{side}, events/n" for side in sides] if width == 2 else ["Events/n"]
    xlabel = (ratio or "coefficient").capitalize() + (f" ({contrast})" if len(names) == 1 else "")
    notes = [f"{xlabel}."] * (len(names) == 1) + notes
    grid = Grid([*counts, scale_heading(ratio, level), "p for interaction"], blocks, (), notes)
    numbers = pd.concat(kept, ignore_index=True)
    numbers["events"], numbers["rows"] = np.array(list(numbers["counts"])).sum(axis=1).T
    numbers = numbers[["part", "contrast", "by", "level", "rows", "events", *_NUMBERS]]
    return Subgroups(grid, numbers, _Drawing(np.array(ends, float), xlabel, ratio is not None))


def _comparisons(
    record: Record, treatment: Treatment, words: Wording
) -> dict[int, tuple[str, tuple[str, ...]]]:
    """For each level that is compared, the comparison in words, and a name for each side."""
    factor = treatment.factor
    name, levels = short_name(factor.text), level_words(factor)
    if not levels:
        values = np.unique(factor.block(record.rows("subgroups").table, True)(0))
        title = words(name, display_name(factor.text))
        if len(values) != 2:
            return {0: (f"per unit of {title}", ())}
        sides = tuple(words.level(name, plain(value)) for value in values[::-1])
        is_step = np.isclose(values[1] - values[0], 1)
        contrast = f"{title} {sides[0]} vs {sides[1]}" if is_step else f"per unit of {title}"
        return {0: (contrast, tuple(f"{title} {side}" for side in sides))}
    title, found = words(name, display_name(factor.text)), {}
    for arm in treatment.compared:
        sides = tuple(words.level(name, levels[k]) for k in (arm, treatment.reference))
        found[arm] = f"{title}: {sides[0]} vs {sides[1]}", sides
    return found
