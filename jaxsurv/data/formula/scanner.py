"""Cut formula text at its operators, minding brackets and quotes."""

import re
from collections.abc import Callable, Iterator

from jaxsurv.core.errors import DataError

QUOTED = re.compile(r"""("[^"]*"|'[^']*'|`[^`]*`)""")
NAME = re.compile(r"(?<![\w.])[^\W\d][\w.\u0300-\u036f]*")
"""A name that needs no back quotes. It may have dots, and accents stored as separate marks."""


def masked(text: str) -> str:
    """`text` with everything in quotes blanked out, and the same length."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def outside_quotes(text: str, change: Callable[[str], str]) -> str:
    """`text` with a change made to each stretch that is not in quotes."""
    pieces = QUOTED.split(text)
    pieces[::2] = map(change, pieces[::2])
    return "".join(pieces)


def split(text: str, separators: str) -> list[str]:
    """Split at separators outside brackets and quotes; later pieces start with their separator."""
    cuts = [0, *(i for i, char, depth in _scan(text) if depth == 0 and char in separators)]
    return [text[start:end] for start, end in zip(cuts, [*cuts[1:], len(text)], strict=True)]


def call(text: str) -> tuple[str, str] | None:
    """The name and the inside of `name(...)`, if that is the whole of `text`."""
    match = re.fullmatch(r"([\w.]*)\s*\((.*)\)", text)
    whole = match and sum(char == ")" and depth == 0 for _, char, depth in _scan(text)) == 1
    return (match[1], match[2]) if match and whole else None


def arguments(inside: str) -> list[str]:
    """The arguments of a call, from its inside."""
    return [argument.removeprefix(",").strip() for argument in split(inside, ",")]


def closing(text: str, start: int) -> int:
    """Where the bracket at `start` closes."""
    scan = _scan(text[start:])
    return start + next(i for i, char, depth in scan if depth == 0 and char in ")]}")


def _scan(text: str) -> Iterator[tuple[int, str, int]]:
    """Each character outside quotes, with its position and the number of brackets around it."""
    depth = 0
    for position, char in enumerate(masked(text)):
        depth -= char in ")]}"
        if depth < 0 or depth > 50 or char in "\"'`":
            break
        yield position, char, depth
        depth += char in "([{"
    else:
        if depth == 0:
            return
    raise DataError(f"The brackets or quotes in {text!r} do not match, or nest too deeply.")
