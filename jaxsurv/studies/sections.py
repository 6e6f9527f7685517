"""Check the keys and types of a table in a config."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from jaxsurv.core.errors import DataError, suggestion

KIND_NAMES: dict[type, str] = {str: "text", int: "a whole number", bool: "true or false"}
KIND_NAMES |= {float: "a number", Real: "a number", Mapping: "a table", list: "a list"}


def section(table: Any, where: str, kinds: Mapping[str, tuple]) -> Mapping[str, Any]:
    """`table`, if it holds only the keys of `kinds`, each with a value of one of its types."""
    if not isinstance(table, Mapping):
        raise DataError(f"{where} must be a table of keys and values, not {table!r}.")
    for key, value in table.items():
        if key not in kinds:
            raise DataError(f"{where} has an unknown key {key!r}. {suggestion(key, kinds)}")
        is_stray_flag = isinstance(value, bool) and bool not in kinds[key]
        if is_stray_flag or not isinstance(value, kinds[key]):
            kind = KIND_NAMES.get(kinds[key][0], kinds[key][0].__name__)
            raise DataError(f"{where} needs {kind} for {key!r}, not {value!r}.")
    return table
