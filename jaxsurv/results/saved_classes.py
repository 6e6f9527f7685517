"""Which classes a saved fit may name, and how files outlive changes to them.

A file names each of our classes by its place in the package, and lists its fields by name:

- a new field needs a default that means what older releases did, and nothing more;
- a class that moves or is renamed gets a line in `MOVED`;
- any other change to fields gets a function in `UPGRADES`, and a new format version.

The saved fits in tests/saving/fixtures fail to open if one of these is forgotten.
"""

import dataclasses
import importlib
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

import jaxsurv
from jaxsurv.core.errors import DataError, listing

MOVED = {"estimators.cure_mixture.MixtureSolution": "estimators.cure_smooth.MixtureSolution"}
"""Former names, and the present one of each."""

UPGRADES: dict[str, Callable[[dict[str, Any]], dict[str, Any]]] = {}
"""By present name, a function from any earlier layout of a class's fields to the present one."""

_LAYERS = "numerics|core|components|likelihoods|estimators|data|results"
_OUR_NAME = re.compile(rf"((?:{_LAYERS})(?:\.[a-z]\w*)+)\.(\w+)")
_NEWER = "It may come from a newer jaxsurv; try upgrading."


@dataclasses.dataclass(frozen=True)
class Absent:
    """Stands for a user's function. The fit's tables need none; whatever calls it is refused."""

    __name__: str

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise DataError(
            f"A saved fit holds no code, and this needs your function {self.__name__!r}. "
            f"Open the fit with js.load(path, definitions=[{self.__name__}])."
        )


class Definitions:
    """Finds what a file names. Nothing outside this package is ever imported for it."""

    def __init__(self, given: Iterable[Any]) -> None:
        items = [given] if callable(given) else given
        self._given: dict[str, Any] = {
            getattr(item, "__name__", type(item).__name__): item for item in items
        }

    def record(self, name: str, module: str | None) -> type:
        """One of our classes, or with `module`, one of the user's."""
        if module is None:
            return _our_class(MOVED.get(name, name))
        if is_record(self._given.get(name)):
            return self._given[name]
        bases = (jaxsurv.Baseline, jaxsurv.FrailtyLaw, jaxsurv.Model)
        named = {c for base in bases for c in _subclasses(base) if c.__name__ == name}
        found = [c for c in named if c.__module__ == module]
        if len(found) != 1:
            raise DataError(
                f"it uses the class {name!r} from {module!r}, and a saved fit holds no code. "
                "Define the class, then pass it: js.load(path, definitions=[TheClass])."
            )
        return found[0]

    def function(self, name: str) -> Callable:
        """The user's function of that name, if it was given."""
        return self._given.get(name, Absent(name))


def is_record(cls: Any) -> bool:
    """Whether `cls` is a dataclass, as Equinox modules are, or a named tuple."""
    if not isinstance(cls, type) or cls is Absent:
        return False
    return dataclasses.is_dataclass(cls) or (issubclass(cls, tuple) and hasattr(cls, "_fields"))


def field_names(cls: Any) -> tuple[str, ...]:
    """The fields of a record."""
    return cls._fields if issubclass(cls, tuple) else tuple(f.name for f in dataclasses.fields(cls))


def identify(cls: type) -> dict[str, str]:
    """What a file says of a class. Only the user's classes have a `module`."""
    package, _, inside = cls.__module__.partition(".")
    if package != "jaxsurv":
        return {"name": cls.__name__, "module": cls.__module__}
    name = f"{inside}.{cls.__qualname__}"
    if not _OUR_NAME.fullmatch(name):
        raise DataError(f"Cannot save a fit that holds a {name}.")
    return {"name": name}


def build(cls: Any, fields: dict[str, Any]) -> Any:
    """A record with these fields. As in copying, its constructor is not run."""
    name = identify(cls)["name"]
    fields = _defaults(cls) | UPGRADES.get(name, dict)(fields)
    if odd := sorted(fields.keys() ^ set(field_names(cls))):
        hint = _NEWER if "." in name else "The class has changed since the fit was saved."
        raise DataError(f"the file and the class {name!r} differ in {listing(odd)}. {hint}")
    if issubclass(cls, tuple):
        return tuple.__new__(cls, [fields[name] for name in field_names(cls)])
    record = object.__new__(cls)
    for field, value in fields.items():
        object.__setattr__(record, field, value)
    return record


def _our_class(name: str) -> type:
    if match := _OUR_NAME.fullmatch(name):
        home = f"jaxsurv.{match[1]}"
        try:
            cls: Any = getattr(importlib.import_module(home), match[2], None)
        except ModuleNotFoundError:
            cls = None
        if is_record(cls) and cls.__module__ == home:
            return cls
    raise DataError(f"it names {name!r}, which is no part of a fit in this release. {_NEWER}")


def _defaults(cls: Any) -> dict[str, Any]:
    if issubclass(cls, tuple):
        return dict(cls._field_defaults)
    defaults = {}
    for field in dataclasses.fields(cls):
        if field.default is not dataclasses.MISSING:
            defaults[field.name] = field.default
        elif field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    return defaults


def _subclasses(base: type) -> Iterator[type]:
    children: list[type] = base.__subclasses__()
    for cls in children:
        yield cls
        yield from _subclasses(cls)
