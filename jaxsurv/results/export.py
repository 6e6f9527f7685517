"""Write tables as text, Markdown, LaTeX and CSV, in which users' labels stay plain text."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsurv.core.errors import check_choice

FORMATS = ("text", "markdown", "latex")

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {char: f"\\{char}" for char in "&%$#_{}"}
_FORMULA_START = re.compile(r"'*[=+\-@\t\r]")


def render(rows: list[list[str]], style: str = "text", left: int = 1) -> str:
    """A table whose first row is its header; the first `left` columns are aligned left."""
    check_choice("format", style, FORMATS)
    rows = [[escape(cell, style) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = ["l" if k < left else "r" for k in range(len(widths))]
    lines = [
        [
            c.ljust(w) if side == "l" else c.rjust(w)
            for c, w, side in zip(row, widths, sides, strict=True)
        ]
        for row in rows
    ]
    if style == "text":
        return "\n".join("  ".join(line).rstrip() for line in lines)
    if style == "markdown":
        rule = [
            "-" * max(w - 1, 2) + ("-" if s == "l" else ":")
            for w, s in zip(widths, sides, strict=True)
        ]
        return "\n".join(f"| {' | '.join(line)} |" for line in [lines[0], rule, *lines[1:]])
    head, *body = (" & ".join(line) + r" \\" for line in lines)
    begin = rf"\begin{{tabular}}{{{''.join(sides)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])


def escape(text: str, style: str) -> str:
    """`text` with no markup or control character left active."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
    if style == "latex":
        return "".join(_LATEX.get(char, char) for char in text)
    if style == "markdown":
        text = re.sub(r"([\\`*_\[\]|$~])", r"\\\1", text)
        return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return text


def to_csv(table: pd.DataFrame) -> str:
    """CSV in which a quote stops a spreadsheet from taking a label for a formula."""

    def guard(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA_START.match(cell) else cell

    labels = {name: table[name].map(guard) for name in table if table[name].dtype.kind == "O"}
    return table.assign(**labels).rename(columns=guard).to_csv(index=False, lineterminator="\n")


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a path to write to; it replaces `path` only once it is whole and on disk."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomically(path) as draft:
        draft.write_text(text, encoding="utf-8")
