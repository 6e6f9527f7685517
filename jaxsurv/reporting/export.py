"""Write tables as text, Markdown, LaTeX and CSV, in which users' labels stay plain text."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsurv.core.errors import DataError, check_choice

FORMATS = ("text", "markdown", "latex")

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {char: f"\\{char}" for char in "&%$#_{}"}
_LATEX |= {"*": "{*}"}  # As with a bracket, the end of the row before would take it as its own.
_FORMULA_START = re.compile(r"'*\s*[=+\-@]")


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
        if not isinstance(cell, str):
            return cell
        return ("'" if _FORMULA_START.match(cell) else "") + escape(cell, "text")

    labels = {name: table[name].map(guard) for name in table if table[name].dtype.kind == "O"}
    return table.assign(**labels).rename(columns=guard).to_csv(index=False, lineterminator="\n")


def check_destination(path: Path) -> None:
    """Refuse a path at which no file can be made."""
    if path.is_dir():
        raise DataError(f"{str(path)!r} is a folder; give the name of a file.")
    if not path.parent.is_dir():
        raise DataError(f"There is no folder {str(path.parent)!r} for {path.name!r}.")


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a path to write to; it replaces `path` only once it is whole and on disk."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if path.is_file():  # A file that was private stays so.
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomically(path) as draft:
        draft.write_text(text, encoding="utf-8")
