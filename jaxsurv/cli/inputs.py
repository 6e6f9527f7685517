"""Arguments that several commands share."""

import tomllib
from pathlib import Path
from typing import Any

from jaxsurv import datasets
from jaxsurv.core.errors import DataError, suggestion


def table(name: str) -> Any:
    """A file's path, or else the bundled data set of that name."""
    if Path(name).expanduser().is_file():
        return name
    if name in datasets.names():
        return datasets.load(name)
    hint = "" if Path(name).suffix else f" {suggestion(name, datasets.names())}"
    raise DataError(f"There is no file or bundled data set {name!r}.{hint}")


def options(settings: list[str] | None) -> dict[str, Any]:
    """`OPTION=VALUE` pairs. A value is a number, true, false, a list such as 1,2,3, or text."""
    pairs = {}
    for setting in settings or ():
        name, equals, text = setting.partition("=")
        if not equals or not name.strip():
            raise DataError(f"--set takes OPTION=VALUE, as in --set nodes=20, not {setting!r}.")
        pairs[name.strip().replace("-", "_")] = _value(text.strip())
    return pairs


def _value(text: str) -> Any:
    words = {"true": True, "false": False, "none": None}
    if text.lower() in words:
        return words[text.lower()]
    for attempt in (text, f"[{text}]") if text else ():
        try:
            return tomllib.loads(f"value = {attempt}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    return text
