"""A study's output folder, which lets a stopped study resume and guards a finished one."""

import hashlib
import inspect
import io
import json
import platform
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jaxsurv
from jaxsurv.core.errors import DataError, DataWarning, listing, warn
from jaxsurv.reporting.export import atomically, write_text
from jaxsurv.studies.config import Config

FORMAT_VERSION = 2
"""The chunks of format 1 hold no tests of a null on a boundary."""

_MANIFEST, _CHUNKS, _LAST_WRITTEN, _LOCK = "study.json", "chunks", "summary.csv", ".lock"


class Folder:
    """Holds `study.json` with the config and versions, one file per chunk, then the reports."""

    def __init__(self, path: Any, config: Config) -> None:
        """Open the folder, refusing one that holds anything but this same study."""
        self.path = Path(path).expanduser()
        self.config = _described(config.raw)
        self.format = FORMAT_VERSION
        if (self.path / _MANIFEST).exists():
            self.format, versions = self._checked_manifest()
            if not self.is_finished and versions != _versions():
                where = repr(str(self.path))
                warn(f"The study in {where} began under other versions: {versions}.", DataWarning)
        elif self.path.exists() and (self.path.is_file() or any(self.path.glob("[!.]*"))):
            raise DataError(f"{str(self.path)!r} exists and holds no study. Choose a new folder.")

    @property
    def is_finished(self) -> bool:
        """Whether the reports were all written."""
        return (self.path / _LAST_WRITTEN).exists()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Be the folder's only writer, and record the config, which is now known to be sound.

        The operating system holds the lock, so it ends with the process, however that ends.
        """
        from filelock import FileLock, Timeout

        with ExitStack() as stack:
            if not self.is_finished:  # A finished folder may be read by many, or be read-only.
                self.path.mkdir(parents=True, exist_ok=True)
                try:
                    stack.enter_context(FileLock(self.path / _LOCK, timeout=0))
                except Timeout:
                    raise DataError(
                        f"Another study is running in {str(self.path)!r}. Wait for it to end, or "
                        "choose a new folder."
                    ) from None
            if (self.path / _MANIFEST).exists():
                self._checked_manifest()  # Another study may have got here first.
            else:
                manifest = {"format": self.format, "config": self.config, "versions": _versions()}
                write_text(self.path / _MANIFEST, json.dumps(manifest, indent=2) + "\n")
            (self.path / _CHUNKS).mkdir(exist_ok=True)
            yield

    def save_chunk(self, cell: tuple[int, int], results: dict[str, np.ndarray]) -> None:
        """Keep the results of some replicates of one (scenario, method)."""
        numbers = results["replicate"]
        name = f"{cell[0]}-{cell[1]}-{numbers[0]}-{numbers[-1]}.npz"
        with atomically(self.path / _CHUNKS / name) as draft, draft.open("wb") as file:
            np.savez(file, allow_pickle=False, cell=np.array(cell), **results)

    def chunks(self) -> Iterator[tuple[tuple[int, int], dict[str, np.ndarray]]]:
        """The chunks kept so far. A damaged one is deleted, so that it is run again."""
        for path in sorted((self.path / _CHUNKS).glob("*.npz")):
            content = path.read_bytes()
            try:
                results = dict(np.load(io.BytesIO(content), allow_pickle=False))
                scenario, method = results.pop("cell").tolist()
            except Exception:  # The kind depends on which bytes are wrong.
                warn(
                    f"The chunk {path.name} is damaged; its replicates will be rerun.", DataWarning
                )
                path.unlink(missing_ok=True)
            else:
                yield (scenario, method), results

    def _checked_manifest(self) -> tuple[int, Any]:
        """The folder's format, and the versions under which it was begun."""
        where = repr(str(self.path))
        try:
            manifest = json.loads((self.path / _MANIFEST).read_text(encoding="utf-8"))
            version, stored = int(manifest["format"]), dict(manifest["config"])
        except (ValueError, KeyError, TypeError) as error:
            raise DataError(
                f"The {_MANIFEST} in {where} is damaged. Choose a new folder."
            ) from error
        if version > FORMAT_VERSION:
            raise DataError(
                f"{where} was written by a newer jaxsurv (format {version}). Upgrade it."
            )
        # Order counts, since chunks name their scenario and method by position.
        keys = dict.fromkeys([*stored, *self.config])
        changed = [k for k in keys if json.dumps(stored.get(k)) != json.dumps(self.config.get(k))]
        if changed:
            raise DataError(
                f"{where} holds a study with a different config: {listing(changed)} changed. "
                "Restore the config to resume it, or choose a new folder."
            )
        return version, manifest.get("versions")


def _versions() -> dict[str, str]:
    versions = {"jaxsurv": jaxsurv.__version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}


def _described(value: Any, depth: int = 0) -> Any:
    """A config as JSON. Code stands as its name and a digest of its source and constants."""
    describe = partial(_described, depth=depth)
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(describe, value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(value).tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords])
    if isinstance(value, eqx.Module):
        return describe([type(value), jax.tree.leaves(value)])
    value = inspect.unwrap(value) if callable(value) else value
    name = getattr(value, "__qualname__", type(value).__name__)
    is_users = not getattr(value, "__module__", "").startswith(("jax", "numpy", "scipy"))
    if not is_users or depth > 2 or not (inspect.isfunction(value) or inspect.isclass(value)):
        return name
    if inspect.isclass(value):
        content: Any = [member for member in vars(value).values() if inspect.isfunction(member)]
    else:
        used = inspect.getclosurevars(value)
        defaults = value.__defaults__, value.__kwdefaults__
        content = [_source(value), defaults, used.nonlocals, used.globals]
    digest = hashlib.sha256(json.dumps(_described(content, depth + 1), sort_keys=True).encode())
    return f"{name}#{digest.hexdigest()[:16]}"


def _source(function: Any) -> str:
    try:
        return inspect.getsource(function)
    except OSError:  # Typed at a prompt.
        code = function.__code__
        constants = [c for c in code.co_consts if not inspect.iscode(c)]
        return repr((code.co_code, code.co_names, constants))
