"""A table for a paper, with headed groups of rows, as text, HTML, Markdown or LaTeX."""

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple, Self

import pandas as pd

from jaxsurv.reporting.export import escape


class Row(NamedTuple):
    """A label, indented `depth` times, and the text of its cells; a heading may have none."""

    label: str
    cells: Sequence[str] = ()
    depth: int = 0
    is_heading: bool = False


class Grid(NamedTuple):
    """What a `Table` shows.

    Attributes:
        columns: The headings of the cells.
        blocks: Of rows, with a rule between one and the next.
        spans: Headings above `columns`, each with the number of columns that it covers.
    """

    columns: Sequence[str]
    blocks: Sequence[Sequence[Row]]
    spans: Sequence[tuple[str, int]] = ()
    notes: Sequence[str] = ()

    def cells(self, row: Row) -> list[str]:
        return [*row.cells, *[""] * (len(self.columns) - len(row.cells))]


class Table(str):
    """The text of a table, which a notebook shows as HTML. Labels stay text in every format."""

    _grid: Grid
    _numbers: pd.DataFrame

    def __new__(cls, grid: Grid, numbers: pd.DataFrame) -> Self:
        grid = grid._replace(blocks=[block for block in grid.blocks if block])
        table = super().__new__(cls, _text(grid))
        table._grid, table._numbers = grid, numbers
        return table

    def __getnewargs__(self) -> tuple:  # type: ignore[override]
        return self._grid, self._numbers

    def __repr__(self) -> str:
        return str(self)

    def tidy(self) -> pd.DataFrame:
        """The numbers behind the table, unrounded, with a line for each estimate."""
        return self._numbers.copy()

    def to_markdown(self) -> str:
        """A pipe table, then any notes."""
        grid = self._grid

        def line(label: str, cells: Sequence[str]) -> str:
            return f"| {' | '.join([label, *(escape(cell, 'markdown') for cell in cells)])} |"

        # Markdown has one row of headings, so the second is an ordinary row.
        top = [cell for name, count in grid.spans for cell in (name, *[""] * (count - 1))]
        lines = [line("", top or grid.columns), "| --- |" + " ---: |" * len(grid.columns)]
        lines += [line("", grid.columns)] if top else []
        for row in (row for block in grid.blocks for row in block):
            label = escape(row.label, "markdown").strip()
            label = f"**{label}**" if row.is_heading and label else label
            lines.append(line("&emsp;" * row.depth + label, grid.cells(row)))
        notes = (escape(f"Note: {note}", "markdown") for note in grid.notes)
        return "\n\n".join(["\n".join(lines), *notes])

    def to_latex(self) -> str:
        """A `tabular` that needs no package, then any notes."""
        grid = self._grid

        def line(label: str, cells: Sequence[str]) -> str:
            return " & ".join([label, *(escape(cell, "latex") for cell in cells)]) + r" \\"

        lines = [rf"\begin{{tabular}}{{l{'r' * len(grid.columns)}}}", r"\hline"]
        if grid.spans:
            top = (rf"\multicolumn{{{n}}}{{c}}{{{escape(k, 'latex')}}}" for k, n in grid.spans)
            lines.append(" & ".join(["", *top]) + r" \\")
        lines += [line("", grid.columns), r"\hline"]
        for block in grid.blocks:
            for row in block:
                label = escape(row.label, "latex")
                label = rf"\textbf{{{label}}}" if row.is_heading else label
                lines.append(line(r"\quad " * row.depth + label, grid.cells(row)))
            lines.append(r"\hline")
        notes = (escape(f"Note: {note}", "latex") for note in grid.notes)
        return "\n\n".join(["\n".join([*lines, r"\end{tabular}"]), *notes])

    def to_html(self) -> str:
        """A `table` with its own few styles, then any notes. Word processors open it."""
        grid = self._grid

        def cell(tag: str, text: str, style: str, span: int = 1) -> str:
            opening = f'{tag} colspan="{span}"' if span > 1 else tag
            text = html.escape(escape(text, "text"))
            return f'<{opening} style="padding:0.15em 0.6em;{style}">{text}</{tag}>'

        def line(label: str, cells: Sequence[str], tag: str = "td") -> str:
            return f"<tr>{label}{''.join(cell(tag, c, 'text-align:right') for c in cells)}</tr>"

        rule = 'style="border-top:1px solid;border-bottom:1px solid"'
        # These classes stop a notebook from typesetting a label that has dollar signs.
        lines = ['<div class="tex2jax_ignore mathjax_ignore">']
        lines += ['<table style="border-collapse:collapse">', f"<thead {rule}>"]
        if top := "".join(cell("th", k, "text-align:center", n) for k, n in grid.spans):
            lines.append(f"<tr><th></th>{top}</tr>")
        lines += [line("<th></th>", grid.columns, "th"), "</thead>"]
        for block in grid.blocks:
            lines.append(f"<tbody {rule}>")
            for row in block:
                style = f"text-align:left;padding-left:{0.6 + row.depth}em"
                label = cell("th" if row.is_heading else "td", row.label, style)
                lines.append(line(label, grid.cells(row)))
            lines.append("</tbody>")
        notes = (f"<p>Note: {html.escape(escape(note, 'text'))}</p>" for note in grid.notes)
        return "\n".join([*lines, "</table>", *notes, "</div>"])

    def _repr_html_(self) -> str:
        return self.to_html()


def _text(grid: Grid) -> str:
    def plain(row: Row) -> list[str]:
        return [escape(cell, "text") for cell in ("  " * row.depth + row.label, *grid.cells(row))]

    blocks = [[plain(row) for row in block] for block in ([Row("", grid.columns)], *grid.blocks)]
    rows = (row for block in blocks for row in block)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    top, start = [" " * widths[0]], 1
    for name, count in grid.spans:
        room = sum(widths[start : start + count]) + 2 * (count - 1)
        widths[start] += max(len(name) - room, 0)
        top.append(escape(name, "text").center(room))
        start += count
    rule = "-" * (sum(widths) + 2 * len(grid.columns))
    lines = ["  ".join(top)] if grid.spans else []
    for block in blocks:
        for label, *cells in block:
            lines.append("  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
        lines.append(rule)
    notes = (textwrap.fill(escape(f"Note: {note}", "text"), 100) for note in grid.notes)
    return "\n".join([*map(str.rstrip, lines), *notes])
