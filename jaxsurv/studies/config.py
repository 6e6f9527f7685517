"""Read and check a study's config."""

import itertools
import math
import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from jaxsurv.core.errors import DataError, check_count, suggestion
from jaxsurv.data.formula.expressions import evaluate, variables
from jaxsurv.studies.generator import KIND_NAMES, check_values
from jaxsurv.studies.papers import built_in

MOST_SCENARIOS, MOST_FITS = 10_000, 20_000_000

_TEXT, _TABLE = (str,), (Mapping,)
_KEYS: dict[str, tuple[type, ...]] = {
    "title": _TEXT,
    "generator": (str, Callable),  # type: ignore[dict-item]
    "replicates": (int, np.integer),
    "seed": (int, np.integer),
    "level": (float,),
    "parameters": _TABLE,
    "grid": _TABLE,
    "scenarios": (list, tuple),
    "estimands": _TABLE,
    "methods": _TABLE,
    "statistics": _TABLE,
    "curves": _TABLE,
    "published": _TABLE,
}


@dataclass(frozen=True)
class Estimand:
    """A quantity to estimate: the `term` of `tidy()` that holds it, and its true value.

    Attributes:
        truth: A number, or an expression in the generator's parameters.
        null: The value that the rejection rate tests.
    """

    term: str
    truth: float | str | None = None
    part: Any = None
    null: float = 0.0


@dataclass(frozen=True)
class Scenario:
    """One cell of the grid: its label, and every value that the config gives the generator."""

    label: str
    values: dict[str, Any]


@dataclass(frozen=True)
class Config:
    """A checked config. `raw` is what the user gave, and `folder` is where its paths start."""

    raw: dict[str, Any]
    folder: Path
    title: str
    generator: Callable
    replicates: int
    seed: int
    level: float
    scenarios: tuple[Scenario, ...]
    estimands: dict[str, Estimand]

    @classmethod
    def of(cls, source: Any, replicates: int | None = None) -> "Config":
        """From a TOML file's path or a dict; `replicates` overrides the config's."""
        is_path = isinstance(source, str | os.PathLike)
        raw = _read(Path(source).expanduser()) if is_path else source
        raw = dict(section(raw, "The config", _KEYS))
        raw |= {} if replicates is None else {"replicates": replicates}
        for key in ("generator", "replicates", "estimands", "methods"):
            if key not in raw or raw[key] == {}:
                raise DataError(f"The config needs {key!r}.")
        generator = raw["generator"]
        generator = built_in(generator, "generator") if isinstance(generator, str) else generator
        if not 0 < raw.get("level", 0.95) < 1:
            raise DataError(f"level must be between 0 and 1, not {raw['level']!r}.")
        config = cls(
            raw,
            Path(source).expanduser().parent if is_path else Path(),
            raw.get("title", Path(source).stem if is_path else "Simulation study"),
            generator,
            check_count("replicates", raw["replicates"], 1, MOST_FITS),
            check_count("seed", raw.get("seed", 0), 0, 2**63 - 1),
            raw.get("level", 0.95),
            _scenarios(raw),
            {name: _estimand(name, spec) for name, spec in raw["estimands"].items()},
        )
        if (fits := config.replicates * len(config.scenarios) * len(raw["methods"])) > MOST_FITS:
            raise DataError(f"The study has {fits:,} fits; the limit is {MOST_FITS:,}. Split it.")
        for scenario in config.scenarios:
            config.truths(scenario)
        return config

    def truths(self, scenario: Scenario) -> dict[str, float]:
        """Each estimand's true value, or NaN if it has none."""
        return {
            name: float(self.formula_value(estimand.truth, scenario, f"estimands.{name}.truth"))
            for name, estimand in self.estimands.items()
        }

    def formula_value(self, text: Any, scenario: Scenario, key: str, **more: Any) -> Any:
        """A number, or an expression in the scenario's parameters and `more`."""
        known = check_values(self.generator, scenario.values).arguments | scenario.values | more
        if not isinstance(text, str):
            return np.nan if text is None else text
        for name in set(variables(text)) - set(known):
            raise DataError(
                f"{key} uses {name!r}, which is no parameter. {suggestion(name, known)}"
            )
        value = evaluate(text, known)
        if np.asarray(value).dtype.kind not in "bif" or (np.ndim(value) and not more):
            raise DataError(f"{key} must be one number, but {text!r} is {value!r}.")
        return value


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


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise DataError(f"There is no config file {str(path)!r}.")
    content = path.read_bytes()
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:  # Guessing a code page could garble a label unnoticed.
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(f"Line {line} of {str(path)!r} is not UTF-8. Save it as UTF-8.") from None
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(f"{str(path)!r} is not valid TOML: {error}.") from error


def _estimand(name: str, spec: Any) -> Estimand:
    spec = spec if isinstance(spec, Mapping) else {"truth": spec}
    kinds = {"term": (str,), "truth": (Real, str), "part": (str, int), "null": (Real,)}
    return Estimand(**{"term": name, **section(spec, f"estimands.{name}", kinds)})


def _scenarios(raw: Mapping[str, Any]) -> tuple[Scenario, ...]:
    """Every combination of the grid's values, crossed with the listed scenarios."""
    grid = {
        k: v if isinstance(v, list | tuple | np.ndarray) else [v]
        for k, v in raw.get("grid", {}).items()
    }
    listed = raw.get("scenarios") or [{}]
    for name in (name for name, values in grid.items() if not len(values)):
        raise DataError(f"grid.{name} has no values.")
    if not all(isinstance(entry, Mapping) for entry in listed):
        raise DataError("Each entry of 'scenarios' must be a table of parameters.")
    if (count := len(listed) * math.prod(map(len, grid.values()))) > MOST_SCENARIOS:
        raise DataError(f"The config has {count:,} scenarios; the limit is {MOST_SCENARIOS:,}.")
    scenarios = {}
    for entry, cell in itertools.product(listed, itertools.product(*grid.values())):
        for name in entry.keys() & grid.keys():
            raise DataError(f"{name!r} is in both 'grid' and 'scenarios'; give it once.")
        shown = dict(zip(grid, cell, strict=True)) | dict(entry)
        label = ";".join(f"{name}={word(value)}" for name, value in shown.items()) or "default"
        if label in scenarios:
            raise DataError(f"The scenario {label!r} appears twice.")
        scenarios[label] = Scenario(label, {**raw.get("parameters", {}), **shown})
    return tuple(scenarios.values())


def word(value: Any) -> str:
    """A value as a scenario's label spells it, so that 1 and 1.0 are the same."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple) or np.ndim(value):
        return "|".join(map(word, value))
    return f"{float(value):.12g}" if isinstance(value, Real) else str(value)
