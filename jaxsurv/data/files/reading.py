"""What is known about a file before it is read."""

import re
from dataclasses import dataclass
from functools import cached_property

from jaxsurv.core.errors import check_choice

LINE = "line of the file"
"""The name of the index of a table that was read from text or from a sheet."""


@dataclass(frozen=True)
class Reading:
    """The user's words about a file.

    Attributes:
        formula: Its names help to find the header, and the codes that it quotes are never taken
            for missing values.
        decimal: "." or ",", or None to tell from the numbers.
        encoding: Of a text file, or None to tell from its bytes.
    """

    formula: str = ""
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))

    @cached_property
    def names(self) -> frozenset[str]:
        """Whatever in the formula may be a column."""
        found = re.findall(r"""`([^`]*)`|"[^"]*"|'[^']*'|([^\W\d][\w.]*)""", self.formula)
        return frozenset(quoted or bare for quoted, bare in found) - {""}

    @cached_property
    def codes(self) -> frozenset[str]:
        """The formula's quoted words."""
        found = re.findall(r"""`[^`]*`|"([^"]*)"|'([^']*)'""", self.formula)
        return frozenset(map("".join, found)) - {""}
