"""Find the table among the rows of a text file or sheet: under a title, above a footnote."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.data.files.cells import tidy, typed_columns
from jaxsurv.data.files.reading import LINE, Reading

_HEADER_WITHIN = 50
_NUMBER = re.compile(r"[-+]?[\d.,]+")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


@dataclass(frozen=True)
class Grid:
    """A header, and the rows below it that are not blank.

    Attributes:
        lines: Where each row stands in the file, from one.
        separator: Of a text file; None for a sheet.
    """

    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    reading: Reading
    separator: str | None

    @classmethod
    def of(
        cls, numbered: Iterable[tuple[int, list[str]]], reading: Reading, separator: str | None
    ) -> "Grid":
        """Skip what stands above the header, its repeats, and notes below the table."""
        filled = [(line, row) for line, row in numbered if "".join(row).strip()]
        top = [row for _, row in filled[:_HEADER_WITHIN]]
        if not top:
            return cls([], [], [], reading, separator)
        width = Counter(map(len, reversed(top))).most_common(1)[0][0]
        first = max(range(len(top)), key=lambda k: _header_score(top[k], width, reading))
        body = [(line, row) for line, row in filled[first + 1 :] if row != top[first]]
        while body and width > 1 and _is_note(body[-1][1], separator):
            body.pop()
        header = [tidy(cell) for cell in top[first]]
        return cls(header, [r for _, r in body], [n for n, _ in body], reading, separator)

    def table(self) -> pd.DataFrame:
        """The columns with their types, indexed by line."""
        if not self.header:
            raise DataError("it is empty.")
        header = self._checked_header()
        self._refuse_totals()
        named = [k for k, name in enumerate(header) if name]
        names = [header[k] for k in named]
        columns = typed_columns(
            names,
            [[row[k] for row in self.rows] for k in named],
            self.lines,
            self.reading,
            self.separator,
        )
        frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(len(self.rows)))
        return frame.set_axis(names, axis=1).set_axis(pd.Index(self.lines, name=LINE), axis=0)

    def _checked_header(self) -> list[str]:
        """A row with a cell too many or too few may have its values under the wrong names."""
        header = self.header
        if self._has_row_names():
            header = ["", *header]
        needed = max(k + 1 for k, name in enumerate([" ", *header], -1) if name)
        for line, row in zip(self.lines, self.rows, strict=True):
            if len(row) != len(header) and (len(row) < needed or "".join(row[needed:]).strip()):
                raise DataError(
                    f"line {line} has {len(row)} cells, but the header has {needed}. Put quotes "
                    f"around a cell that holds {self.separator!r}, and leave missing cells empty."
                )
        return header

    def _has_row_names(self) -> bool:
        """R's write.table gives the column of row names no cell in the header."""
        longer = all(len(row) == len(self.header) + 1 for row in self.rows)
        if self.separator == "," or not longer or not any(row[-1].strip() for row in self.rows):
            return False
        return len({row[0] for row in self.rows}) == len(self.rows)

    def _refuse_totals(self) -> None:
        last = self.rows[-1] if len(self.rows) > 2 else []
        for k, cell in enumerate(last):
            if _TOTAL.fullmatch(cell.strip()) and all(
                r[k : k + 1] != [cell] for r in self.rows[:-1]
            ):
                raise DataError(
                    f"line {self.lines[-1]} holds {cell.strip()!r}, so it looks like a row of "
                    "totals. Delete it."
                )


def _header_score(row: list[str], width: int, reading: Reading) -> tuple[int, int]:
    """A header names the formula's columns, and has more words than a title or a row of data."""
    words = {tidy(cell) for cell in row if not _NUMBER.fullmatch(cell.strip())} - {""}
    return len(words & reading.names), len(words) - 2 * len(words & set(map(tidy, row[width:])))


def _is_note(row: list[str], separator: str | None) -> bool:
    """Text in the first cell alone: a whole line, or a sentence in a row of empty cells."""
    is_text = not _NUMBER.fullmatch(row[0].strip()) and not "".join(row[1:]).strip()
    return is_text and ((separator is not None and len(row) == 1) or len(row[0].split()) > 2)
