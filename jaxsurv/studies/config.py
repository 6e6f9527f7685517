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
from jaxsurv.fitting.fit import Fit, load
from jaxsurv.studies.described import Described
from jaxsurv.studies.estimands import Estimand, estimands_of
from jaxsurv.studies.fitted import Fitted
from jaxsurv.studies.generator import check_values
from jaxsurv.studies.named_code import with_code
from jaxsurv.studies.papers import built_in
from jaxsurv.studies.sections import section

MOST_SCENARIOS, MOST_FITS = 10_000, 20_000_000

_TEXT, _TABLE = (str,), (Mapping,)
_KEYS: dict[str, tuple[type, ...]] = {
    "title": _TEXT,
    "generator": (str, Callable, Mapping, Fit),  # type: ignore[dict-item]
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
    "sample_size": _TABLE,
}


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
    def of(cls, source: Any, replicates: int | None = None, code: Any = None) -> "Config":
        """From a TOML file's path or a dict. See `jaxsurv.study` for the other arguments."""
        is_path, raw = isinstance(source, str | os.PathLike), read_config(source, code)
        raw |= {} if replicates is None else {"replicates": replicates}
        for key in ("generator", "replicates", "estimands", "methods"):
            if key not in raw or raw[key] == {}:
                raise DataError(f"The config needs {key!r}.")
        generator = generator_of(raw["generator"])
        estimands = estimands_of(raw["estimands"], list(raw["methods"]))
        if isinstance(generator, Fitted):
            estimands = {name: generator.with_truth(name, e) for name, e in estimands.items()}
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
            scenarios_of(raw),
            estimands,
        )
        if (fits := config.replicates * len(config.scenarios) * len(raw["methods"])) > MOST_FITS:
            raise DataError(f"The study has {fits:,} fits; the limit is {MOST_FITS:,}. Split it.")
        for scenario in config.scenarios:
            config.truths(scenario)
        return config

    def truths(self, scenario: Scenario) -> dict[str, float]:
        """Each estimand's true value, or NaN if it has none."""
        return {
            name: float(self.formula_value(e.truth, scenario, f"estimands.{e.key}.truth", e.time))
            for name, e in self.estimands.items()
        }

    def formula_value(self, text: Any, scenario: Scenario, key: str, time: Any = None) -> Any:
        """A number, or an expression in the scenario's parameters and any `time`."""
        known = check_values(self.generator, scenario.values).arguments | scenario.values
        known |= {} if time is None else {"time": np.asarray(time, float)}
        if not isinstance(text, str):
            return np.nan if text is None else text
        for name in set(variables(text)) - set(known):
            raise DataError(
                f"{key} uses {name!r}, which is no parameter. {suggestion(name, known)}"
            )
        value = evaluate(text, known)
        if np.asarray(value).dtype.kind not in "bif" or np.ndim(value) > np.ndim(time):
            raise DataError(f"{key} must be one number, but {text!r} is {value!r}.")
        return value


def read_config(source: Any, code: Any = None) -> dict[str, Any]:
    """A config's keys, with the objects that it names in the file `code`, and any saved fit."""
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    raw = source if path is None else _read(path)
    raw = dict(section(raw if code is None else with_code(raw, code), "The config", _KEYS))
    if isinstance(generator := raw.get("generator"), Mapping) and "fit" in generator:
        fit = section(generator, "generator", {"fit": (str, os.PathLike, Fit)})["fit"]
        folder = Path() if path is None else path.parent
        raw["generator"] = fit if isinstance(fit, Fit) else load(folder / Path(fit).expanduser())
    return raw


def generator_of(given: Any) -> Callable:
    """The function that a config's `generator` stands for."""
    if given is None:
        raise DataError("The config needs 'generator'.")
    if isinstance(given, Mapping):
        return Described(given)
    if isinstance(given, Fit):
        return Fitted(given)
    return built_in(given, "generator") if isinstance(given, str) else given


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


def scenarios_of(raw: Mapping[str, Any]) -> tuple[Scenario, ...]:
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


def identity(values: Mapping[str, Any]) -> str:
    """What tells a scenario's data from another's, wherever the config gives its values."""
    return ";".join(f"{name}={word(values[name])}" for name in sorted(values))


def word(value: Any) -> str:
    """A value as a scenario's label spells it, so that 1 and 1.0 are the same."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple) or np.ndim(value):
        return "|".join(map(word, value))
    return f"{float(value):.12g}" if isinstance(value, Real) else str(value)
