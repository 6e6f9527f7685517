"""Generators: functions from random numbers and parameters to a table of simulated columns."""

import inspect
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache, lru_cache, partial
from numbers import Integral, Real
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array

from jaxsurv.core.batch import Block, as_key, in_parallel, key_data, run_blocks, workers
from jaxsurv.core.digests import digest, is_ours
from jaxsurv.core.errors import DataError, check_choice, suggestion
from jaxsurv.core.own_code import checked_digest
from jaxsurv.core.runtime import compiled, double_precision
from jaxsurv.data.columns import is_labels
from jaxsurv.data.table import as_frame
from jaxsurv.studies.attempts import attempts
from jaxsurv.studies.sections import KIND_NAMES
from jaxsurv.studies.uncompiled import is_uncompiled

MOST_ROWS = 20_000_000

# Calibration averages over about this many rows, in at least this many tables.
_CALIBRATION_ROWS, _CALIBRATION_TABLES = 400_000, 8
# Uncompiled code costs by the call, so it gets a quarter of the rows, and at most this many tables.
_CALIBRATION_CALLS = 1000

MOST_PILOTS = 25
"""How many tables may be unusable before a scenario is given up."""

Columns = dict[str, Array]
Frame: TypeAlias = pd.DataFrame | dict[str, np.ndarray]


def censored_share(table: Columns) -> Array:
    """The share of rows whose `status` is zero."""
    return (table["status"] == 0).mean()


@dataclass(frozen=True)
class Calibration:
    """A scenario's `target` is met by choosing the generator's positive `parameter`.

    `measure` must be monotone in the parameter; a target of zero sets the parameter to zero.
    """

    target: str = "censoring"
    parameter: str = "censoring_rate"
    measure: Callable[[Columns], Array] = censored_share


def calibrated(*calibrations: Calibration) -> Callable[[Callable], Callable]:
    """Give a generator calibrations other than the default one; they are met in order."""

    def mark(function: Callable) -> Callable:
        function.calibrations = calibrations  # type: ignore[attr-defined]
        return function

    return mark


class Bound(eqx.Module):
    """A function with its keyword arguments. Real numbers are arrays, so they need no compiling.

    Attributes:
        code: See `code_digest`.
    """

    function: Callable
    arguments: dict[str, Any]
    code: str = ""

    @classmethod
    def of(cls, function: Callable, given: Mapping[str, Any], skip: int, where: str) -> "Bound":
        """Check `given` against the parameters of `function` after its first `skip`."""
        known = parameters(function, skip)
        for name in given.keys() - known.keys():
            raise DataError(f"{where} has no parameter {name!r}. {suggestion(name, known)}")
        arguments = {}
        for name, parameter in known.items():
            if name not in given and parameter.default is parameter.empty:
                raise DataError(f"{where} needs a value for {name!r}.")
            value = given.get(name, parameter.default)
            checked = _argument(value, parameter, where)
            keeps = is_uncompiled(function) and not isinstance(parameter.default, IntEnum)
            arguments[name] = value if keeps else checked
        return cls(function, arguments)

    def __call__(self, *leading: Any) -> Any:
        return self.function(*leading, **self.arguments)

    def as_traced(self, traced: ClosedJaxpr, trace: Callable, subject: str) -> "Bound":
        """A copy that shares programs only with code that traces alike; see `checked_digest`."""
        if is_ours(self.function):
            return self
        return replace(self, code=checked_digest(traced, trace, subject, self.function))

    def with_value(self, name: str, value: float) -> "Bound":
        """A copy with one real argument changed."""
        number = float(value) if is_uncompiled(self.function) else np.asarray(value, float)
        return replace(self, arguments=self.arguments | {name: number})


class Checked(eqx.Module):
    """A generator at a scenario's values, and what is known of its tables.

    Attributes:
        rows: Those of every table, or if they may vary, of one.
        fixed: Columns that are the same in every table, since no random number reaches them.
        ignores_key: Whether that is true of all the columns.
    """

    generator: Bound
    rows: int = eqx.field(static=True)
    fixed: frozenset[str] = eqx.field(static=True)
    ignores_key: bool = eqx.field(static=True)

    def with_value(self, name: str, value: float) -> Self:
        """A copy with one real argument of the generator changed."""
        return replace(self, generator=self.generator.with_value(name, value))


class Tables(Checked):
    """A generator as a program of its own, which calibration and every method then share."""

    @classmethod
    def of(cls, generator: Bound) -> "Tables":
        """Trace the generator, and check what it returns."""

        def trace() -> Any:
            return eqx.filter_make_jaxpr(Bound.__call__)(generator, as_key(key_data(0)))

        try:
            program, *halves = trace()
        except jax.errors.JAXTypeError as error:
            raise DataError(
                "The generator cannot be compiled. Write it with jax.numpy and jax.random, use "
                "jnp.where in place of `if`, and give sizes as whole numbers. np.random cannot be "
                "seeded from the key. Or mark it @js.uncompiled. "
                f"JAX says: {str(error).splitlines()[0]}"
            ) from error
        except AttributeError as error:  # As from `rng.normal`.
            raise DataError(
                f"The generator failed: {error}. If it takes a NumPy Generator in place of a JAX "
                "key, mark it @js.uncompiled."
            ) from error
        except (TypeError, ValueError) as error:
            raise DataError(f"The generator failed at these values: {error}") from error
        rows = _rows(eqx.combine(*halves))
        is_drawn = jax.tree.unflatten(jax.tree.structure(halves[0]), _drawn(program.jaxpr))
        fixed = frozenset(name for name, drawn in is_drawn.items() if drawn is False)
        checked = generator.as_traced(program, lambda: trace()[0], "The generator")
        return cls(checked, rows, fixed, len(fixed) == len(is_drawn))

    def __call__(self, key: Array) -> Columns:
        # JAX would sort the keys of a plain dict.
        return OrderedDict(self.generator(as_key(key)))

    def measured(self, measure: Callable) -> np.ndarray:
        """`measure` of the tables for a calibration, in any order."""

        def of_block(block: Block, keys: np.ndarray) -> Array:
            return block.map(measure, block.map(self, keys))

        keys = _calibration_keys(max(_CALIBRATION_TABLES, _CALIBRATION_ROWS // self.rows))
        return _shared_out(partial(run_blocks, of_block, lanes=1, rows=self.rows), keys)


class Frames(Checked):
    """An uncompiled generator."""

    @classmethod
    def of(cls, generator: Bound) -> "Frames":
        """Draw a few tables, and check that the seed alone decides them."""
        draw = cls(generator, 1, frozenset(), False)
        for key in _plain_keys(MOST_PILOTS):
            ((table, message),) = attempts(draw, [key])
            if table is not None:
                break
        else:
            raise DataError(f"The generator failed at these values: {message}")
        again, other = (_contents(found.value) for found in attempts(draw, [key, key[::-1]]))
        if again != _contents(table):
            raise DataError(
                "The generator gave two different tables for one seed. Draw from the Generator "
                "that it is given, and not from one of its own."
            )
        # The contents stand for the code, which may read a global that has changed.
        return cls(replace(generator, code=again), count_rows(table), frozenset(), other == again)

    def __call__(self, key: np.ndarray) -> Frame:
        table = self.generator(np.random.default_rng(key))
        columns = table.values() if isinstance(table, dict) else [None]
        if all(is_labels(a) or (type(a) is np.ndarray and a.dtype.kind in "bif") for a in columns):
            _rows(table)  # These need no DataFrame, which would cost more than drawing them.
            return {str(name): column.copy() for name, column in table.items()}
        if table is None or isinstance(table, str | tuple | np.ndarray):
            raise DataError(f"it must return a DataFrame or a dict, not {type(table).__name__}.")
        frame = as_frame(table).copy()
        _rows({"index": frame.index})
        return frame

    def measured(self, measure: Callable) -> np.ndarray:
        """`measure` of the tables for a calibration that could be drawn, in any order."""

        def of_share(keys: np.ndarray, _: Any) -> list:
            found = attempts(lambda key: float(measure(self(key))), keys)
            if all(value is None for value, _ in found):
                raise DataError(f"The generator cannot be calibrated: {found[0].message}")
            return [value for value, _ in found if value is not None]

        count = np.clip(
            _CALIBRATION_ROWS // 4 // self.rows, _CALIBRATION_TABLES, _CALIBRATION_CALLS
        )
        return _shared_out(of_share, _plain_keys(count))


def count_rows(table: Frame) -> int:
    """The length of its columns."""
    return len(table if isinstance(table, pd.DataFrame) else next(iter(table.values())))


def parameters(function: Callable, skip: int) -> dict[str, inspect.Parameter]:
    """The named parameters of `function` after its first `skip`."""
    listed = list(inspect.signature(function).parameters.values())[skip:]
    return {p.name: p for p in listed if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


def calibrations(function: Callable) -> tuple[Calibration, ...]:
    """Those declared; by default `censoring`, if the generator takes a `censoring_rate`."""
    known = parameters(function, 1)
    usual = (Calibration(),) if "censoring_rate" in known and "censoring" not in known else ()
    return getattr(function, "calibrations", usual)


def check_values(function: Callable, values: Mapping[str, Any]) -> Bound:
    """The generator at a scenario's values, not yet calibrated."""
    targets = {c.target: c.parameter for c in calibrations(function)}
    known = [*parameters(function, 1), *targets]
    for name in values.keys() - set(known):
        raise DataError(f"The generator has no parameter {name!r}. {suggestion(name, known)}")
    given = {name: value for name, value in values.items() if name in parameters(function, 1)}
    for target in targets.keys() & values.keys():
        if targets[target] in values:
            raise DataError(f"Give {target!r} or {targets[target]!r}, not both.")
        if isinstance(values[target], bool) or not isinstance(values[target], Real):
            raise DataError(f"{target!r} must be a number, not {values[target]!r}.")
        given[targets[target]] = 1.0
    return Bound.of(function, given, 1, "The generator")


@double_precision
def bind(function: Callable, values: Mapping[str, Any]) -> Tables | Frames:
    """The generator at a scenario's values, calibrated to its targets."""
    bound = check_values(function, values)
    tables = Frames.of(bound) if is_uncompiled(function) else Tables.of(bound)
    for calibration in calibrations(function):
        if calibration.target in values:
            value = _calibrate(_ByValue(tables), calibration, values[calibration.target])
            tables = tables.with_value(calibration.parameter, value)
    return tables


def _argument(value: Any, parameter: inspect.Parameter, where: str) -> Any:
    if isinstance(parameter.default, IntEnum):  # A traced choice, whose values share one program.
        choices = type(parameter.default)
        name = value.name if isinstance(value, choices) else value
        check_choice(parameter.name, name, choices.__members__)
        return np.asarray(choices[name].value)
    default, is_number = parameter.default, isinstance(value, Real) and not isinstance(value, bool)
    wanted = {float: float, "float": float, int: int, "int": int}.get(parameter.annotation)
    wanted = wanted or next((t for t in (bool, int, float, str) if isinstance(default, t)), None)
    is_fraction = is_number and not isinstance(value, Integral)
    if wanted is int and is_fraction and parameter.annotation is parameter.empty:
        wanted = float  # As in `def generate(key, shift=0)`.
    fits = {float: is_number, int: is_number and isinstance(value, Integral)}
    if wanted is not None and not fits.get(wanted, isinstance(value, wanted)):
        raise DataError(
            f"{where} needs {KIND_NAMES[wanted]} for {parameter.name!r}, not {value!r}."
        )
    if wanted is float or isinstance(value, float):
        return np.asarray(value, float)
    if isinstance(value, list | tuple) and any(isinstance(item, float) for item in value):
        return np.asarray(value, float)
    return int(value) if isinstance(value, np.integer) else value


def _drawn(program: Jaxpr) -> list[bool]:
    """For each output, whether it may depend on the key, which is the last input."""
    drawn = {id(program.invars[-1])}
    for step in program.eqns:
        if step.effects or drawn.intersection(map(id, step.invars)):
            drawn.update(map(id, step.outvars))
    return [id(output) in drawn for output in program.outvars]


def _rows(table: Any) -> int:
    columns = table.values() if isinstance(table, dict) else ()
    shapes: set[tuple[int, ...]] = {np.shape(column) for column in columns}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        raise DataError(
            "A generator must return a dict of flat arrays of one length, or be marked "
            "@js.uncompiled and return a DataFrame."
        )
    if not 0 < shape[0] <= MOST_ROWS:
        raise DataError(f"A simulated table has {shape[0]:,} rows; it may have 1 to {MOST_ROWS:,}.")
    return shape[0]


@partial(compiled, brief=True)
def _calibration_keys(count: int) -> Array:
    return jax.random.key_data(jax.random.split(as_key(key_data(0)), count))


def _plain_keys(count: int) -> np.ndarray:
    return np.array([(k, 2**32 - 1) for k in range(count)], np.uint32)


def _contents(table: Frame | None) -> str:
    frame = pd.DataFrame(table)
    numbers = frame.select_dtypes("number").to_numpy(float, na_value=np.nan)
    return digest(list(frame), numbers, frame.select_dtypes(exclude="number").to_csv())


def _shared_out(run: Callable, keys: np.ndarray) -> np.ndarray:
    shares = np.array_split(keys, min(len(workers()), len(keys)))
    return np.concatenate([*in_parallel(partial(run, share) for share in shares)], dtype=float)


class _ByValue:
    """A generator as a cache's key: equal if its function and all its arguments are."""

    def __init__(self, tables: Tables | Frames) -> None:
        self.tables = tables
        leaves, structure = jax.tree.flatten(tables)
        contents = [(a.shape, a.dtype, a.tobytes()) if eqx.is_array(a) else a for a in leaves]
        self._key = (structure, *(a if isinstance(a, Hashable) else id(a) for a in contents))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and self._key == other._key


@lru_cache(maxsize=1024)  # A study is often run again with other methods, seeds or replicates.
def _calibrate(given: _ByValue, calibration: Calibration, target: float) -> float:
    from scipy.optimize import brentq

    @cache
    def miss(log_value: float) -> float:
        # The same random numbers at every trial value make the average monotone.
        tables = given.tables.with_value(calibration.parameter, np.exp(log_value))
        return float(np.sort(tables.measured(calibration.measure), axis=None).mean()) - target

    if target == 0:
        return 0.0
    for reach in (3.0, 10.0, 40.0):
        if miss(-reach) * miss(reach) < 0:
            return np.exp(brentq(miss, -reach, reach, xtol=1e-3))
    low, high = sorted(miss(end) + target for end in (-reach, reach))
    raise DataError(
        f"{calibration.target} = {target:g} cannot be reached: as {calibration.parameter!r} "
        f"varies, it runs from {low:.3g} to {high:.3g}."
    )
