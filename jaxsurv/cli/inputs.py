"""Arguments that several commands share."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxsurv import datasets
from jaxsurv.core.errors import DataError, suggestion

_SMALL_TABLE = 2048
_EXAMPLES = {"--set": "OPTION=VALUE, as in --set nodes=20", "--null": "NAME=VALUE, as in beta=0"}

Settings = Annotated[
    list[str] | None, Option("--set", metavar="OPTION=VALUE", help="An option of the model.")
]
Decimal = Annotated[
    str | None, Option(metavar="MARK", help="The file's decimal mark, if it is in doubt: . or ,")
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="The file's encoding, if it is in doubt: cp1251, say.")
]


def table(name: str, formula: str, decimal: str | None, encoding: str | None) -> Any:
    """The table in a file, or else the bundled data set of that name."""
    from jaxsurv.data.files import Reading, locate, read_file

    if locate(name):
        return read_file(name, Reading(formula, decimal, encoding))
    if name in datasets.names():
        return datasets.load(name)
    hint = "" if Path(name).suffix else f" {suggestion(name, datasets.names())}"
    raise DataError(f"There is no file or bundled data set {name!r}.{hint}")


@contextmanager
def compiling_for(rows: int) -> Iterator[None]:
    """A command runs each program once, so for a small table compiling is nearly all its cost."""
    from jaxsurv.core.effort import preferring

    with preferring(quick=True) if rows <= _SMALL_TABLE else nullcontext():
        yield


def options(
    settings: list[str] | None, reserved: tuple[str, ...] = (), flag: str = "--set"
) -> dict[str, Any]:
    """`OPTION=VALUE` pairs. A value is a number, true, false, a list such as 1,2,3, or text.

    Args:
        reserved: Names that the command takes in another way.
    """
    pairs = {}
    for setting in settings or ():
        name, equals, text = setting.partition("=")
        if not equals or not name.strip():
            raise DataError(f"{flag} takes {_EXAMPLES[flag]}, not {setting!r}.")
        pairs[name.strip().replace("-", "_")] = _value(text.strip())
    if taken := pairs.keys() & set(reserved):
        raise DataError(f"{taken.pop()!r} is not an option for --set; see --help for its place.")
    return pairs


def _value(text: str) -> Any:
    words = {"true": True, "false": False, "none": None}
    if text.lower() in words:
        return words[text.lower()]
    for attempt in (text, f"[{text}]") if text else ():
        try:
            return tomllib.loads(f"value = {attempt}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            continue
    return text
