"""A titled set of facts, tables and notes, shown as text, HTML, Markdown or LaTeX."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, Self

import pandas as pd

from jaxsurv.reporting.export import escape, render

_WIDTH = 100


class Summary(str):
    """The text of a summary, which also keeps its pieces for other formats."""

    heading: str
    facts: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame]
    notes: Sequence[str]

    def __new__(
        cls,
        title: str,
        facts: Mapping[str, str],
        tables: Mapping[str, pd.DataFrame],
        notes: Sequence[str] = (),
    ) -> Self:
        """Each table's index names its rows. Empty tables are left out."""
        tables = {heading: table for heading, table in tables.items() if len(table)}
        indent = max(map(len, facts), default=0) + 2
        lines = (_wrap(text, f"{name}:".ljust(indent)) for name, text in facts.items())
        blocks = ["\n".join([escape(title, "text"), *lines])]
        blocks += [render(_rows(heading, table, indent="  ")) for heading, table in tables.items()]
        blocks += [_wrap(note, "Note: ") for note in notes]
        summary = super().__new__(cls, "\n\n".join(blocks))
        summary.heading, summary.facts, summary.tables, summary.notes = title, facts, tables, notes
        return summary

    def __getnewargs__(self) -> tuple:  # type: ignore[override]
        return self.heading, self.facts, self.tables, self.notes

    def __repr__(self) -> str:
        return str(self)

    def to_markdown(self) -> str:
        """The facts as a list, then a pipe table for each part."""
        facts = (f"- {_line(name, text, 'markdown')}" for name, text in self.facts.items())
        blocks = [f"**{escape(self.heading, 'markdown')}**", "\n".join(facts)]
        blocks += [render(_rows(*item), "markdown") for item in self.tables.items()]
        return "\n\n".join([*blocks, *(_line("Note", note, "markdown") for note in self.notes)])

    def to_latex(self) -> str:
        """A `tabular` for each part, needing no package, then any notes. The facts are comments."""
        facts = (_line(name, text, "latex") for name, text in self.facts.items())
        blocks = ["\n".join(f"% {line}" for line in (escape(self.heading, "latex"), *facts))]
        blocks += [render(_rows(*item), "latex") for item in self.tables.items()]
        return "\n\n".join([*blocks, *(_line("Note", note, "latex") for note in self.notes)])

    def _repr_html_(self) -> str:
        facts = (f"<b>{html.escape(k)}:</b> {html.escape(v)}" for k, v in self.facts.items())
        blocks = [f"<h4>{html.escape(self.heading)}</h4>", f"<p>{'<br>'.join(facts)}</p>"]
        for heading, table in self.tables.items():
            blocks.append(cells(table).rename_axis(columns=heading).to_html(escape=True, border=0))
        blocks += [f"<p><b>Note:</b> {html.escape(note)}</p>" for note in self.notes]
        # These classes stop a notebook from typesetting a label that has dollar signs.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *blocks, "</div>"])


def cells(table: pd.DataFrame) -> pd.DataFrame:
    """A table's values as the text to show."""
    shown = {name: [_cell(value, name) for value in table[name]] for name in table.columns}
    return pd.DataFrame(shown, index=[str(label) for label in table.index])


def _cell(value: Any, column: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if value != value:
        return ""
    if column == "p":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if column in ("z", "t") and abs(value) < 1e4:
        return f"{value:.2f}"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"


def _rows(heading: str, table: pd.DataFrame, indent: str = "") -> list[list[str]]:
    text = cells(table)
    body = ([f"{indent}{label}", *values] for label, *values in text.itertuples())
    return [[str(heading), *map(str, text.columns)], *body]


def _line(name: str, text: str, style: str) -> str:
    return escape(f"{name}: {text}", style)


def _wrap(text: str, lead: str) -> str:
    text, lead = escape(text, "text"), escape(lead, "text")
    return textwrap.fill(
        text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )
