"""The public entry point for sizing a trial by simulation."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxsurv.core import batch
from jaxsurv.core.errors import DataError, check_choice, listing, suggestion
from jaxsurv.data.formula.expressions import variables
from jaxsurv.studies.attempts import other_processes
from jaxsurv.studies.cells import Cells, Running
from jaxsurv.studies.config import Config, Scenario, generator_of, read_config, word
from jaxsurv.studies.described import Described
from jaxsurv.studies.generator import calibrations, check_values, parameters
from jaxsurv.studies.methods import Comparison, Method, Setting, methods_of
from jaxsurv.studies.power import SampleSize, answer
from jaxsurv.studies.search import Axis, Point, Search
from jaxsurv.studies.sections import section

_USUAL_REPLICATES = 2000
# By default the search stays within this factor of its start.
_REACH = 100

_KEYS: dict[str, tuple] = dict.fromkeys(("vary", "estimand", "method"), (str,))
_KEYS |= {"power": (Real,), "between": (list, tuple), "step": (Real,), "null": (Mapping,)}


def sample_size(
    config: str | os.PathLike | Mapping[str, Any],
    vary: str | None = None,
    estimand: str | None = None,
    power: float | None = None,
    *,
    method: str | None = None,
    between: Sequence[float] | None = None,
    step: float | None = None,
    null: Mapping[str, Any] | None = None,
    replicates: int | None = None,
    code: str | os.PathLike | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> SampleSize:
    """Search one of a study's parameters for the value at which a test has the wanted power.

    The test is that of the study's `rejection_rate`, but a replicate that fails counts as not
    rejecting. The config's table `sample_size` may give any of the options from `vary` to `null`.

    Args:
        config: As for `study`, with one scenario. Its value of `vary` starts the search.
        vary: A parameter of the generator, such as patients, clusters or follow-up.
        estimand: The one to test, if the config has several. Likewise `method`.
        power: By default 0.8.
        between: The lowest and highest value to try; by default, within 100 times the start.
        step: Try only its multiples. By default 1 for a whole number, and otherwise any value.
        null: The parameters' values that make the null true, for the size of the test. By default
            they are found from the estimand's `truth`.
        replicates: At each value near the answer; by default the config's, or 2,000.
        code: See `study`, as for `scheduler` and `progress`.
    """
    raw = read_config(config, code)
    given: dict[str, Any] = {"vary": vary, "estimand": estimand, "power": power, "method": method}
    given |= {"between": between, "step": step, "null": null}
    given = {**section(raw.get("sample_size", {}), "sample_size", _KEYS)} | {
        key: value for key, value in given.items() if value is not None
    }
    if "vary" not in section(given, "sample_size", _KEYS):
        raise DataError("sample_size needs 'vary', the parameter to search.")
    name, target = given["vary"], given.get("power", 0.8)
    checked, axis, start, is_whole = _at_start(raw, given, replicates)
    nominal = 1 - checked.level
    if not nominal < target < 1:
        raise DataError(f"power must be between the size {nominal:.3g} and 1, not {target!r}.")
    if checked.replicates < (fewest := round(4 / (1 - target))):  # Some must fail to reject.
        raise DataError(f"A power of {target:g} needs at least {fewest:,} replicates at a value.")
    trial = _Trial.of(checked, given, is_whole, Running(scheduler, progress=progress))
    under_null = dict(given["null"]) if "null" in given else trial.null_values(start)
    trial.check(start, under_null)

    search = Search(trial.simulate, axis, target, nominal, checked.replicates)
    with other_processes(batch.cores() - 1):
        found = search.run(start)
        size = None
        if under_null and found is not None:
            size = trial.simulate(found.value, checked.replicates, under_null)
    heading = f"{raw.get('title', 'Sample size')}: {trial.describe()}"
    return answer(search, found, name, trial.typed, heading, under_null, size)


def _at_start(
    raw: dict[str, Any], given: Mapping[str, Any], replicates: int | None
) -> tuple[Config, Axis, float, bool]:
    """The config of one scenario, the values to search, the first, and whether they are whole."""
    name, generator = given["vary"], generator_of(raw.get("generator"))
    known = parameters(generator, 1)
    names = [*known, *(calibration.target for calibration in calibrations(generator))]
    if name not in names:
        raise DataError(f"The generator has no parameter {name!r}. {suggestion(name, names)}")
    between = given.get("between", ())
    is_range = len(between) == 2 and all(isinstance(a, Real) and math.isfinite(a) for a in between)
    if "between" in given and not (is_range and between[0] < between[1]):
        raise DataError(f"between must be a lowest and a highest value, not {between!r}.")

    grid, fixed = dict(raw.get("grid", {})), dict(raw.get("parameters", {}))
    listed = np.ravel(grid.pop(name, ())).tolist()
    default = known[name].default if name in known else None
    starts = [listed[len(listed) // 2] if listed else None, fixed.get(name), default, *between[:1]]
    fixed[name] = next((value for value in starts if isinstance(value, Real)), 1)
    config = Config.of(
        {"replicates": _USUAL_REPLICATES} | raw | {"grid": grid, "parameters": fixed}, replicates
    )
    if len(config.scenarios) > 1:
        labels = listing((scenario.label for scenario in config.scenarios), 3)
        raise DataError(f"sample_size needs one scenario, and the config has {labels}.")
    start = config.scenarios[0].values[name]
    if np.asarray(start).dtype.kind not in "if" or np.ndim(start) or not (start or between):
        raise DataError(f"The search cannot start from {name} = {start!r}; give 'between'.")

    if isinstance(generator, Described):
        is_whole = name in generator.counts
    else:
        annotation = known[name].annotation if name in known else float
        is_real = annotation in (float, "float") or isinstance(default, float)
        is_whole = isinstance(start, Integral) and not is_real
    step = given.get("step", 1 if is_whole else None)
    if step is not None and (not 0 < step < np.inf or (is_whole and step % 1)):
        raise DataError(f"step must be positive{' and whole' * is_whole}, not {step!r}.")
    low, high = between or sorted([start / _REACH, start * _REACH])
    axis = Axis(max(low, 1) if is_whole and high > 1 else low, high, step)
    if not axis.low <= axis.allowed(start) <= axis.high:
        raise DataError(f"No multiple of {step:g} lies from {low:g} to {high:g}.")
    return config, axis, axis.allowed(start), is_whole


@dataclass(frozen=True)
class _Trial:
    """One method's test of one estimand, at any value of the parameter `vary`."""

    config: Config
    method: Method | Comparison
    estimand: str
    vary: str
    is_whole: bool
    running: Running

    @classmethod
    def of(
        cls, config: Config, given: Mapping[str, Any], is_whole: bool, running: Running
    ) -> "_Trial":
        name = _chosen("estimand", given, list(config.estimands))
        methods = {method.name: method for method in methods_of(config) if name in method.estimands}
        method = methods[_chosen("method", given, list(methods))]
        if np.isnan(config.estimands[name].null):
            raise DataError(f"The estimand {name!r} needs a 'null' to test.")
        method = replace(method, estimands={name: method.estimands[name]})
        return cls(config, method, name, given["vary"], is_whole, running)

    def describe(self) -> str:
        estimand, size = self.config.estimands[self.estimand], 1 - self.config.level
        null = self.estimand + ("" if estimand.is_test else f" = {estimand.null:g}")
        return f"the test of {null} by {self.method.name} at the size {size:.3g}."

    def typed(self, value: float) -> Any:
        return int(value) if self.is_whole and np.isfinite(value) else float(value)

    def scenario(self, value: float, more: Mapping[str, Any] | None = None) -> Scenario:
        shown = {self.vary: self.typed(value), **(more or {})}
        label = ";".join(f"{name}={word(setting)}" for name, setting in shown.items())
        return Scenario(label, self.config.scenarios[0].values | shown)

    def is_null(self, scenario: Scenario) -> bool:
        truth = self.config.truths(scenario)[self.estimand]
        return bool(np.isclose(truth, self.config.estimands[self.estimand].null, 1e-12, 1e-12))

    def null_values(self, start: float) -> dict[str, float]:
        """The one change of a parameter to a plain value that makes the truth the null, if any."""
        estimand, scenario = self.config.estimands[self.estimand], self.scenario(start)
        values = check_values(self.config.generator, scenario.values).arguments
        if not isinstance(estimand.truth, str):  # A parameter of the same name may hold it.
            value: Any = values.get(self.estimand)
            is_held = np.ndim(value) == 0 and value is not None and estimand.truth in (None, value)
            return {self.estimand: estimand.null} if is_held and not estimand.is_test else {}
        found: dict[str, float] = {}
        for name, plain in product(variables(estimand.truth), (1, 0, estimand.null)):
            # A parameter that cannot take the value is not the one.
            with suppress(DataError):
                found |= {name: plain} if self.is_null(self.scenario(start, {name: plain})) else {}
        return found if len(found) == 1 else {}

    def check(self, start: float, under_null: Mapping[str, Any]) -> None:
        """Refuse what would show only after the search."""
        truth = self.config.estimands[self.estimand].truth
        is_varied = isinstance(truth, str) and self.vary in variables(truth)
        if self.is_null(self.scenario(start)) and not is_varied:
            raise DataError(
                f"The power cannot be reached: the truth of {self.estimand!r} is its null. Give "
                "the generator the effect that the trial is to detect."
            )
        check_values(self.config.generator, self.scenario(start, under_null).values)

    def simulate(self, value: float, count: int, more: Mapping[str, Any] | None = None) -> Point:
        scenario = self.scenario(value, more)
        config = replace(self.config, scenarios=(scenario,), replicates=count)
        cells = Cells.of(config, Setting(config.level, stacks=True), methods=[self.method])
        rows, _, tests = cells.tabulated(cells.run(replace(self.running, title=scenario.label)))
        (decisions,) = (test.decisions(rows) for test in tests.values())
        if np.isnan(decisions).all():
            said = rows["message"].iloc[0] if "message" in rows else ""
            raise DataError(
                f"In the scenario {scenario.label!r}, no replicate has a test of "
                f"{self.estimand!r}: {said or 'each one failed, or has no standard error.'}"
            )
        return Point(int(np.nansum(decisions)), count, int(np.isnan(decisions).sum()))


def _chosen(option: str, given: Mapping[str, Any], choices: list[str]) -> str:
    if option not in given and len(choices) != 1:
        raise DataError(f"sample_size needs {option!r}, one of {listing(choices)}.")
    check_choice(option, choice := given.get(option, next(iter(choices), None)), choices)
    return choice
