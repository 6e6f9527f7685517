"""From instances of our classes and the user's to the records of a document, and back."""

import dataclasses
import importlib
import inspect
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NoReturn

from jaxsurv.components.baseline import Baseline
from jaxsurv.components.frailty_law import FrailtyLaw
from jaxsurv.components.model import Model
from jaxsurv.core.errors import DataError, listing
from jaxsurv.storage.document import Stored
from jaxsurv.storage.tags import TAGS

_TAG_OF = {f"jaxsurv.{place}": tag for tag, place in TAGS.items()}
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

    def build(self, stored: Stored) -> Any:
        """The instance or function that a record stands for. As in copying, no constructor runs."""
        if stored.fields is None:
            return self._given.get(stored.tag, Absent(stored.tag))
        is_ours = stored.module is None
        cls: Any = tagged(stored.tag) if is_ours else self._users(stored.tag, stored.module)
        fields, names = _defaults(cls) | stored.fields, field_names(cls)
        if odd := sorted(fields.keys() ^ set(names)):
            hint = _NEWER if is_ours else "The class has changed since the fit was saved."
            raise DataError(
                f"the file and the class {stored.tag!r} differ in {listing(odd)}. {hint}"
            )
        if issubclass(cls, tuple):
            return tuple.__new__(cls, [fields[name] for name in names])
        instance = object.__new__(cls)
        for name in names:
            object.__setattr__(instance, name, fields[name])
        return instance

    def _users(self, name: str, module: str | None) -> type:
        if _has_fields(self._given.get(name)):
            return self._given[name]
        known = {c for base in (Baseline, FrailtyLaw, Model) for c in _subclasses(base)}
        found = [c for c in known if (c.__name__, c.__module__) == (name, module)]
        if len(found) != 1:
            raise DataError(
                f"it uses the class {name!r} from {module!r}, and a saved fit holds no code. "
                "Define the class, then pass it: js.load(path, definitions=[TheClass])."
            )
        return found[0]


def documented(value: Any) -> Any:
    """`value` with a `Stored` record for each class instance and function in it."""
    cls = type(value)
    if _has_fields(cls):
        fields = {name: documented(getattr(value, name)) for name in field_names(cls)}
        if cls.__module__.partition(".")[0] != "jaxsurv":
            return Stored(cls.__name__, fields, cls.__module__)
        if (place := f"{cls.__module__}.{cls.__qualname__}") not in _TAG_OF:
            raise DataError(f"Cannot save a fit that holds a {place}.")
        return Stored(_TAG_OF[place], fields)
    if isinstance(value, Mapping):
        return {key: documented(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(documented, value))
    if callable(value) and not inspect.isclass(value):
        return Stored(getattr(value, "__name__", cls.__name__), None)
    return value


def tagged(tag: str) -> type:
    """Our class with this tag."""
    if tag not in TAGS:
        raise DataError(f"it names {tag!r}, which is no part of a fit in this release. {_NEWER}")
    module, _, name = TAGS[tag].rpartition(".")
    return getattr(importlib.import_module(f"jaxsurv.{module}"), name)


def field_names(cls: Any) -> tuple[str, ...]:
    """The fields of a dataclass or a named tuple."""
    return cls._fields if issubclass(cls, tuple) else tuple(f.name for f in dataclasses.fields(cls))


def _has_fields(cls: Any) -> bool:
    """Whether `cls` is a dataclass, as Equinox modules are, or a named tuple."""
    if not isinstance(cls, type) or cls is Absent:
        return False
    return dataclasses.is_dataclass(cls) or (issubclass(cls, tuple) and hasattr(cls, "_fields"))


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
