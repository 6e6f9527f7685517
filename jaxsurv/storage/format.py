"""Fits on disk: a ZIP archive of one JSON document and the raw bytes of its arrays.

There is no pickle, so opening a file runs none of its author's code.
"""

import json
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

from jaxsurv import __version__
from jaxsurv.core.errors import DataError
from jaxsurv.reporting.export import atomically, check_destination
from jaxsurv.storage import format1
from jaxsurv.storage.classes import Definitions, documented
from jaxsurv.storage.document import decode, encode, mapped

T = TypeVar("T")

FORMAT = "jaxsurv fit"
FORMAT_VERSION = 2

_MIGRATIONS = {1: format1.upgraded}
"""By version, what takes each record of a document to the next version."""

_DOCUMENT, _ARRAYS = "fit.json", "arrays.bin"
# What zipfile, json and `decode` raise between them when bytes are lost or changed.
_DAMAGE = (
    *(zipfile.BadZipFile, EOFError, OSError, RuntimeError, OverflowError),
    *(ValueError, LookupError, TypeError, AttributeError),
)


def save(fit: Any, path: str | os.PathLike) -> None:
    """Write `fit`. A file already at `path` is replaced only once the new one is whole."""
    path = Path(path).expanduser()
    check_destination(path)
    arrays = bytearray()
    document = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "fit": encode(documented(fit), arrays),
    }
    with atomically(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        # A bare ZipInfo has a fixed date, so equal fits give equal files.
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False))
        archive.writestr(zipfile.ZipInfo(_ARRAYS), arrays)


def load(path: str | os.PathLike, definitions: Iterable[Any], expected: type[T]) -> T:
    """The fit in a file, which must be of the class `expected`. See `jaxsurv.load`."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}.")
    known = Definitions(definitions)
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                document = json.loads(_member(archive, _DOCUMENT))
                _check_version(document)
                stored = decode(document["fit"], _member(archive, _ARRAYS))
            fit = mapped(known.build, upgraded(stored, document["version"]))
            if not isinstance(fit, expected):
                raise TypeError(f"it holds a {type(fit).__name__}")
        except DataError as error:
            raise DataError(f"Cannot open {str(path)!r}: {error}") from None
        except _DAMAGE as error:
            raise DataError(f"{str(path)!r} is damaged, or is not a saved fit.") from error
    return fit


def upgraded(document: Any, version: int) -> Any:
    """A document of an earlier format, in the present one."""
    for step in range(version, FORMAT_VERSION):
        document = mapped(_MIGRATIONS[step], document)
    return document


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    # Members are stored as they are, so a small file cannot unpack to fill the memory.
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise zipfile.BadZipFile(f"{name} is compressed")
    return archive.read(name)


def _check_version(document: dict) -> None:
    if document["format"] != FORMAT or document["version"] < 1:
        raise ValueError("unknown format")
    if document["version"] > FORMAT_VERSION:
        raise DataError(
            f"it is in format version {document['version']}, from a newer jaxsurv, and jaxsurv "
            f"{__version__} reads versions up to {FORMAT_VERSION}. Upgrade jaxsurv."
        )
