"""A study's output folder, which lets a stopped study resume and guards a finished one."""

import hashlib
import inspect
import io
import json
import platform
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jaxsurv
from jaxsurv.core.digests import digest
from jaxsurv.core.errors import DataError, DataWarning, listing, warn
from jaxsurv.fitting.fit import Fit, record_of
from jaxsurv.reporting.export import atomically, write_text
from jaxsurv.studies.config import Config, identity, scenarios_of
from jaxsurv.studies.replicates import Cell, Results
from jaxsurv.studies.uncompiled import is_uncompiled

FORMAT_VERSION = 2
"""The chunks of format 1 hold no tests of a null on a boundary."""

_MANIFEST, _CHUNKS, _LAST_WRITTEN, _LOCK = "study.json", "chunks", "summary.csv", ".lock"


class Folder:
    """Holds `study.json` with the config and versions, one file per chunk, then the reports.

    A chunk names its scenario and method by their places in the manifest's `cells`, which only
    grow, or without those, in its config. That config is replaced only once an extension has
    finished, so the study that was there stays whole until then.

    Attributes:
        is_growing: Whether this run's config is an extension of the folder's.
    """

    def __init__(self, path: Any, config: Config, *, extend: bool = False) -> None:
        """Open the folder, refusing one that holds anything but this study, or a part of it."""
        self.path, self.extend = Path(path).expanduser(), extend
        self.config, self.replicates = _described(config.raw), config.replicates
        self.format, self.is_growing = FORMAT_VERSION, False
        self._manifest: dict[str, Any] = {"format": FORMAT_VERSION, "config": self.config}
        self._manifest["versions"] = _versions()
        self._places = tuple(list(range(len(names))) for names in _cells(self.config).values())
        self._begun = {path.name.rsplit("-", 2)[0] for path in self.path.glob(f"{_CHUNKS}/*.npz")}
        self.is_new = not (self.path / _MANIFEST).exists()
        if not self.is_new:
            self._read_manifest()
            if not self.is_finished and (versions := self._manifest.get("versions")) != _versions():
                where = repr(str(self.path))
                warn(f"The study in {where} began under other versions: {versions}.", DataWarning)
        elif self.path.exists() and (self.path.is_file() or any(self.path.glob("[!.]*"))):
            raise DataError(f"{str(self.path)!r} exists and holds no study. Choose a new folder.")

    @property
    def is_finished(self) -> bool:
        """Whether the reports were all written."""
        return not self.is_growing and (self.path / _LAST_WRITTEN).exists()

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
            if exists := (self.path / _MANIFEST).exists():
                self._read_manifest()  # Another study may have got here first.
            if self.is_growing or not exists:
                self._write_manifest(self._manifest)
            (self.path / _CHUNKS).mkdir(exist_ok=True)
            yield

    def record_growth(self) -> None:
        """Make an extension the folder's own study, now that its reports are written."""
        if self.is_growing:
            del self._manifest["growing_to"]
            grown = {"format": FORMAT_VERSION, "config": self.config, "versions": _versions()}
            self._write_manifest(self._manifest | grown)

    def has_begun(self, cell: Cell) -> bool:
        """Whether any replicates of this (scenario, method) were there when it was opened."""
        return "{}-{}".format(*self._stored(cell)) in self._begun

    def save_chunk(self, cell: Cell, results: Results) -> None:
        """Keep the results of some replicates of one (scenario, method)."""
        numbers, cell = results["replicate"], self._stored(cell)
        name = f"{cell[0]}-{cell[1]}-{numbers[0]}-{numbers[-1]}.npz"
        with atomically(self.path / _CHUNKS / name) as draft, draft.open("wb") as file:
            np.savez(file, allow_pickle=False, cell=np.array(cell), **results)

    def chunks(self) -> Iterator[tuple[Cell, Results]]:
        """This study's chunks so far. A damaged one is deleted, so that it is run again."""
        scenarios, methods = ({at: k for k, at in enumerate(places)} for places in self._places)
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
                continue
            # An extension that was stopped may have left more.
            wanted = results["replicate"] < self.replicates
            if scenario in scenarios and method in methods and wanted.any():
                kept = {name: values[wanted] for name, values in results.items()}
                yield (scenarios[scenario], methods[method]), kept

    def _stored(self, cell: Cell) -> Cell:
        return self._places[0][cell[0]], self._places[1][cell[1]]

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        write_text(self.path / _MANIFEST, json.dumps(manifest, indent=2) + "\n")

    def _read_manifest(self) -> None:
        """Check that the folder can hold this study, and find the places of its chunks."""
        where = repr(str(self.path))
        try:
            manifest = json.loads((self.path / _MANIFEST).read_text(encoding="utf-8"))
            version, stored = int(manifest["format"]), dict(manifest["config"])
            if version <= FORMAT_VERSION:
                held = manifest.get("cells") or _cells(stored)
                cells = {axis: list(held[axis]) for axis in ("scenarios", "methods")}
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise DataError(
                f"The {_MANIFEST} in {where} is damaged. Choose a new folder."
            ) from error
        if version > FORMAT_VERSION:
            raise DataError(
                f"{where} was written by a newer jaxsurv (format {version}). Upgrade it."
            )
        changed = _changed(stored, self.config)
        if changed and not self.extend and _changed(manifest.get("growing_to", {}), self.config):
            raise DataError(
                f"{where} holds a study with a different config: {listing(changed)} changed. "
                "Restore the config to resume it, or choose a new folder. To add replicates, "
                "methods or scenarios, pass extend=True, or --extend."
            )
        if changed and (obstacle := _obstacle(stored, self.config)):
            raise DataError(
                f"The study in {where} cannot be extended: {obstacle}. Restore that, or choose a "
                "new folder."
            )
        ours = _cells(self.config)
        cells = {axis: list(dict.fromkeys([*cells[axis], *ours[axis]])) for axis in ours}
        places = {axis: {name: k for k, name in enumerate(cells[axis])} for axis in ours}
        self._places = tuple([places[axis][name] for name in ours[axis]] for axis in ours)
        self.is_growing, self.format = bool(changed), FORMAT_VERSION if changed else version
        self._manifest = manifest | ({"cells": cells, "growing_to": self.config} if changed else {})


def _changed(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The keys whose values differ. Order counts, since it is that of the tables."""
    keys = dict.fromkeys([*old, *new])
    return [key for key in keys if json.dumps(old.get(key)) != json.dumps(new.get(key))]


def _comparisons(config: Mapping[str, Any]) -> dict[str, Any]:
    estimands = config["estimands"].items()
    return {name: spec for name, spec in estimands if isinstance(spec, dict) and "compare" in spec}


def _cells(config: Mapping[str, Any]) -> dict[str, list[str]]:
    """What each scenario and method of a described config computes, in the order of the study."""
    methods = config["methods"]
    computed = [*methods.items()]
    computed += [(k, [methods[m] for m in s["compare"]]) for k, s in _comparisons(config).items()]
    return {
        "scenarios": [identity(scenario.values) for scenario in scenarios_of(config)],
        "methods": [json.dumps(method, sort_keys=True) for method in computed],
    }


def _obstacle(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """Why the chunks of `old` are not all a part of `new`."""

    def shared(config: Mapping[str, Any]) -> dict[str, Any]:
        # A comparison has chunks of its own, so one may be added.
        added = _comparisons(config).keys() - old["estimands"].keys()
        estimands = {name: spec for name, spec in config["estimands"].items() if name not in added}
        curves = {k: v for k, v in config.get("curves", {}).items() if k in ("times", "until")}
        listed = config.get("curves", {}).get("methods", config["methods"])
        curves["methods"] = [name for name in old["methods"] if name in listed]
        fixed = {"generator": config["generator"], "estimands": estimands, "curves": curves}
        return fixed | {"seed": config.get("seed", 0), "level": config.get("level", 0.95)}

    before, after = _cells(old), {axis: set(names) for axis, names in _cells(new).items()}
    if changed := _changed(shared(old), shared(new)):
        return f"{listing(changed)} changed"
    if new["replicates"] < old["replicates"]:
        return f"it has {old['replicates']:,} replicates already"
    if lost := [json.loads(name)[0] for name in before["methods"] if name not in after["methods"]]:
        return f"the method {listing(lost)} changed or is gone"
    if lost := [
        name or "default" for name in before["scenarios"] if name not in after["scenarios"]
    ]:
        return f"the scenario {listing(lost, 3)} changed or is gone"
    return None


def _versions() -> dict[str, str]:
    versions = {"jaxsurv": jaxsurv.__version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}


def _described(value: Any, depth: int = 0, tables: bool = False) -> Any:
    """A config as JSON. Code stands as its name and a digest of its source and constants.

    Args:
        tables: Whether this is within uncompiled code, where a table counts by its contents.
    """
    tables = tables or is_uncompiled(value)
    describe = partial(_described, depth=depth, tables=tables)
    if isinstance(value, Fit) and (tables or not depth):
        record = record_of(value)
        contents = np.asarray(record.estimate.values), record.sample.fingerprint
        return f"{record.title()}, {record.coding.formula.text}#{digest(*contents)}"
    if tables and isinstance(value, pd.DataFrame | pd.Series):
        return digest(value.to_csv())
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(describe, value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(value).tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if is_uncompiled(value) and hasattr(value, "__wrapped__"):
        return describe(value.__wrapped__)
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords])
    if isinstance(value, eqx.Module):
        return describe([type(value), jax.tree.leaves(value)])
    value = inspect.unwrap(value) if callable(value) else value
    name = getattr(value, "__qualname__", type(value).__name__)
    is_users = not str(getattr(value, "__module__", "")).startswith(("jax", "numpy", "scipy"))
    if not is_users or depth > 2 or not (inspect.isfunction(value) or inspect.isclass(value)):
        return name
    if inspect.isclass(value):
        content: Any = [member for member in vars(value).values() if inspect.isfunction(member)]
    else:
        used = inspect.getclosurevars(value)
        defaults = value.__defaults__, value.__kwdefaults__
        source, read = _source(value), [used.nonlocals, used.globals]
        if tables:  # Ordinary code may keep a log or a count, which is no part of what it computes.
            read = [{k: v for k, v in each.items() if not _changes(source, k)} for each in read]
        content = [source, defaults, *read]
    text = json.dumps(_described(content, depth + 1, tables), sort_keys=True)
    return f"{name}#{hashlib.sha256(text.encode()).hexdigest()[:16]}"


def _changes(source: str, name: str) -> bool:
    """Whether the code plainly assigns to this outer name, or adds to it."""
    assigned = rf"^\s*({name}\[.*\] *[-+]?=[^=]|(global|nonlocal) [\w, ]*\b{name}\b)"
    return bool(re.search(rf"{assigned}|(?<![\w.]){name}\.(append|extend)\(", source, re.M))


def _source(function: Any) -> str:
    try:
        return inspect.getsource(function)
    except OSError:  # Typed at a prompt.
        code = function.__code__
        constants = [c for c in code.co_consts if not inspect.iscode(c)]
        return repr((code.co_code, code.co_names, constants))
