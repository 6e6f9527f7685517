"""Give columns of text their types, however the numbers and missing values are spelled."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.files.reading import Reading

_MISSING = {"", ".", "?", "NA", "na", "NaN", "nan", "NAN", "NaT"}
_MISSING_IN_ANY_CASE = {"n/a", "n.a.", "#n/a", "#na", "<na>", "null", "missing", "\\n"}
# Among words these may be real labels: no treatment, or a negative test.
_MISSING_AMONG_NUMBERS = {"none", "na", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
_TRUTH = {"true": 1.0, "false": 0.0}

_NUMBER = r"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
_WITH_MARK = {
    mark: re.compile(rf"{_NUMBER.format(mark=mark, group=group)}(?:e[-+]?\d+)?|[-+]?inf(?:inity)?")
    for mark, group in (".,", ",.")
}
_NOT_PLAIN = re.compile(r"[^-+.0-9eE]")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


def tidy(cell: str) -> str:
    """A cell without its padding, and with accents stored in one way."""
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell).strip()


def typed_columns(
    names: Sequence[str],
    columns: Sequence[Sequence[str]],
    lines: Sequence[int],
    reading: Reading,
    separator: str | None,
) -> list[np.ndarray]:
    """Numbers, booleans or text. A stray word stays among its numbers, for a message to name."""
    plain = [_plain_numbers(cells) for cells in columns]
    spelled = {k: _Spelled.of(columns[k], reading) for k, v in enumerate(plain) if v is None}
    if separator == ";" or "," in (reading.decimal, *(c.mark for c in spelled.values())):
        for k, cells in enumerate(columns):  # Here a point may separate thousands.
            if k not in spelled and "." in "".join(cells):
                plain[k], spelled[k] = None, _Spelled.of(cells, reading)
    marks = {column.mark for column in spelled.values()} - {None}
    if "," not in marks and any(v is not None and (v > np.floor(v)).any() for v in plain):
        marks.add(".")
    typed = []
    for k, numbers in enumerate(plain):
        if numbers is None:
            column = spelled[k]
            mark = reading.decimal or column.mark or column.likely_mark(marks, separator)
            if mark is None:
                row, cell = column.first_doubtful()
                numbers = reading.unreadable(
                    names[k],
                    len(lines),
                    f"{cell!r} in column {names[k]!r}, line {lines[row]}, may have a decimal mark "
                    "or a thousands separator. Name the file's decimal mark, as in "
                    "js.read_table(path, decimal=',') or --decimal ','.",
                )
            else:
                numbers = column.values(mark, reading)
        typed.append(_narrowed(numbers))
    return typed


def _plain_numbers(cells: Sequence[str]) -> np.ndarray | None:
    """The quick way, for a column of bare numbers that floats hold exactly."""
    if _NOT_PLAIN.search("".join(cells)):
        return None
    try:
        numbers = np.array([float(cell) if cell else np.nan for cell in cells])
    except ValueError:
        return None
    return None if (np.abs(numbers) >= 2**53).any() else numbers


@dataclass(frozen=True)
class _Spelled:
    """A column's distinct cells, None if missing, and how each reads with either decimal mark."""

    codes: np.ndarray
    cells: list[str | None]
    numbers: dict[str, list[Any]]

    @classmethod
    def of(cls, column: Sequence[str], reading: Reading) -> "_Spelled":
        codes, distinct = pd.factorize(np.array(column, dtype=object))
        cells = [None if _is_missing(cell, reading) else cell for cell in map(tidy, distinct)]
        return cls(codes, cells, {mark: [_number(c, mark) for c in cells] for mark in ".,"})

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark that the column itself shows, as 0,5 does and 1,234 does not."""
        point, comma = (sum(v is not None for v in self.numbers[mark]) for mark in ".,")
        if point == comma or not self._is_numeric("." if point > comma else ","):
            return None
        return "." if point > comma else ","

    def likely_mark(self, marks: set, separator: str | None) -> str | None:
        """The decimal mark, given those that other columns show; None if it is in doubt."""
        signs = {m[1] for cell in self.cells if (m := _EITHER_WAY.fullmatch(cell or ""))}
        if not signs or not self._is_numeric("."):
            return "."
        if signs == {"."}:
            if separator == ";" and marks == {","}:
                return ","
            whole = any(cell and cell.isdigit() for cell in self.cells)
            return None if "," in marks or (separator == ";" and whole and not marks) else "."
        if signs == {","} and len(marks) == 1:
            return next(iter(marks))
        return "," if signs == {","} and separator == ";" and not marks else None

    def first_doubtful(self) -> tuple[int, str]:
        """The first row that the two marks read differently, and its cell."""
        k = next(k for k, cell in enumerate(self.cells) if _EITHER_WAY.fullmatch(cell or ""))
        return int(np.argmax(self.codes == k)), str(self.cells[k])

    def values(self, mark: str, reading: Reading) -> np.ndarray:
        """One for each row."""
        words = {cell.lower() for cell in self.cells if cell is not None}
        if words and words <= _TRUTH.keys():
            truth = np.array([_TRUTH.get(str(cell).lower(), np.nan) for cell in self.cells])
            return (truth if None in self.cells else truth.astype(bool))[self.codes]
        if not self._is_numeric(mark):
            return np.array(self.cells, dtype=object)[self.codes]
        values = [
            cell if number is None else number
            for cell, number in zip(self.cells, self.numbers[mark], strict=True)
        ]
        strays = {value for value in values if isinstance(value, str)} - reading.codes
        if all(word.lower() in _MISSING_AMONG_NUMBERS for word in strays):
            values = [None if value in strays else value for value in values]
        # Floats would merge long identifiers.
        exact = any(isinstance(v, str) or (isinstance(v, int) and abs(v) > 2**53) for v in values)
        return np.array(values, dtype=object if exact else float)[self.codes]

    def _is_numeric(self, mark: str) -> bool:
        """Whether there are numbers, and no more kinds of word than of number."""
        numbers = sum(number is not None for number in self.numbers[mark])
        words = [c for c in self.cells if c and c.lower() not in _MISSING_AMONG_NUMBERS]
        return 2 * numbers >= len(words) and (numbers > 0 or not any(self.cells))


def _is_missing(cell: str, reading: Reading) -> bool:
    return cell not in reading.codes and (cell in _MISSING or cell.lower() in _MISSING_IN_ANY_CASE)


def _number(cell: str | None, mark: str) -> int | float | None:
    if cell is None:
        return None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
        cell = cell.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    if len(cell) > 400 or not _WITH_MARK[mark].fullmatch(cell.lower()):
        return None
    bare = re.sub("[, ']" if mark == "." else "[. ']", "", cell).replace(",", ".")
    return int(bare) if bare.lstrip("+-").isdigit() else float(bare)


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Whole numbers as integers, which is how they read as labels."""
    is_whole = values.dtype.kind == "f" and np.all(
        (np.abs(values) < 2**53) & (values == np.floor(values))
    )
    return values.astype(np.int64) if is_whole else values
