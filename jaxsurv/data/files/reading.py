"""What is known about a file before it is read."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from jaxsurv.core.errors import DataError, check_choice, listing, suggestion
from jaxsurv.data.columns import Unreadable

LINE = "line of the file"
"""The name of the index of a table that was read from text or from a sheet."""

_NAME = r"(`[^`]*`|(?<![\w.])[^\W\d][\w.]*)"
_VALUES = r"""(?:\b(?:c|in|ref|levels|censored|unknown)\b|[^\w'"`~+]|\d|'[^']*'|"[^"]*")*"""
_AS_NUMBER = re.compile(
    rf"(?:numeric|as\.integer)\(\s*{_NAME}\s*\)"
    rf"|{_NAME}\s*(?:[=!]=|[<>]=?|%in%|\bin\b)\s*(?:c?[(\[]\s*)?-?\d"
    # With censored=0, users also say that no row is censored.
    rf"|{_NAME}\s*,\s*(?:censored\s*=\s*0\s*,\s*)?(?:censored|unknown)\s*=\s*(?:c?[(\[]\s*)?-?[1-9]"
)


@dataclass(frozen=True)
class Reading:
    """The user's words about a file.

    Attributes:
        formula: Its names help to find the header, and the codes that it quotes are never taken
            for missing values.
        decimal: "." or ",", or None to tell from the numbers.
        encoding: Of the file's text, or None to tell from the file.
    """

    formula: str = ""
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        try:
            "a".encode("ascii" if self.encoding is None else self.encoding)
        except (LookupError, TypeError, ValueError):
            raise DataError(
                f"There is no encoding {self.encoding!r}. Common ones are 'utf-8', 'cp1252', "
                "'cp1250', 'cp1251', 'mac_roman' and 'shift_jis'."
            ) from None

    @cached_property
    def names(self) -> frozenset[str]:
        """Whatever in the formula may be a column, with "." if it stands for all of them."""
        found = re.findall(
            r"""`([^`]*)`|"[^"]*"|'[^']*'|([^\W\d][\w.]*|(?<!\d)\.(?!\w))""", self.formula
        )
        return frozenset(quoted or bare for quoted, bare in found) - {""}

    @cached_property
    def codes(self) -> frozenset[str]:
        """The formula's quoted words."""
        found = re.findall(r"""`[^`]*`|"([^"]*)"|'([^']*)'""", self.formula)
        return frozenset(map("".join, found)) - {""}

    @cached_property
    def numbers(self) -> frozenset[str]:
        """The columns that the formula treats as numbers, as in `numeric(x)` and `status == 1`."""
        return frozenset("".join(found).strip("`") for found in _AS_NUMBER.findall(self.formula))

    def words_for(self, column: str) -> frozenset[str]:
        """The words that the formula quotes after a column, before it names another."""
        found = re.findall(rf"(?<![\w.]){re.escape(column)}(?![\w.])`?({_VALUES})", self.formula)
        return Reading(" ".join(found)).codes

    def needs(self, column: str) -> bool:
        """Whether the formula may use a column. With no formula, every column is needed."""
        return not self.names or not self.names.isdisjoint({column, "."})

    def encoding_of(self, column: str, declared: str | None) -> str | None:
        """The encoding of a column of a binary file, or None if its bytes must tell."""
        return self.encoding or declared or (None if self.needs(column) else "utf-8")

    def unreadable(self, column: str, rows: int, reason: str) -> np.ndarray:
        """Refuse a column: now if the formula names it, or else when something first uses it."""
        if column in self.names:
            raise DataError(reason)
        return np.full(rows, Unreadable(reason), object)

    def choose(self, headers: Mapping[str, Sequence[str]], name: str | None, path: Path) -> str:
        """Among a file's tables, the named one, or else the one that suits the formula best."""
        if name is not None:
            if name not in headers:
                raise DataError(f"it has no table {name!r}. {suggestion(name, headers)}")
            return name
        merit = {k: (len(self.names.intersection(v)), len(v) > 1) for k, v in headers.items()}
        best = [title for title in merit if merit[title] == max(merit.values())]
        if len(best) > 1:
            raise DataError(
                f"it holds several tables: {listing(best)}. Name one, as in "
                f"'{path.name}#{best[0]}'."
            )
        return best[0]
