"""Turn a config into compiled replicates, and run them here or on a Dask cluster."""

import hashlib
import inspect
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxsurv.core import batch, programs
from jaxsurv.core.errors import DataError, warn
from jaxsurv.core.runtime import compiled, double_precision
from jaxsurv.studies.config import Config, Scenario, word
from jaxsurv.studies.generator import Columns, Tables, bind
from jaxsurv.studies.methods import Method, Planned

# A method's structure is settled on the first usable tables among these, drawn a range at a time.
_PILOTS = (range(3), *(range(k, k + 1) for k in range(3, 25)))


@dataclass(frozen=True, eq=False)
class Source:
    """The data sets of one scenario. Each depends only on the seed, the values and its number."""

    tables: Tables
    seed: np.ndarray
    scenario: np.ndarray

    @classmethod
    def of(cls, config: Config, scenario: Scenario) -> "Source":
        """Calibrate the generator, and key the scenario by its values rather than its place."""
        text = ";".join(f"{name}={word(scenario.values[name])}" for name in sorted(scenario.values))
        identity = np.frombuffer(hashlib.sha256(text.encode()).digest()[:8], "<u4")
        return cls(bind(config.generator, scenario.values), batch.key_data(config.seed), identity)

    def draw(self, block: batch.Block, numbers: np.ndarray) -> tuple[Columns, np.ndarray]:
        """The data sets of a block of replicates, and the keys for their methods."""
        data_keys, method_keys = _keys(self.seed, self.scenario, numbers.astype(np.int32))
        return block.map(self.tables, data_keys), method_keys


@partial(compiled, brief=True)
def _keys(seed: Array, scenario: Array, numbers: Array) -> Array:
    def pair(number: Array) -> Array:
        key = batch.as_key(seed)
        for value in (scenario[0], scenario[1], number):
            key = jax.random.fold_in(key, value)
        return jax.random.key_data(jax.random.split(key))

    return jax.vmap(pair, out_axes=1)(numbers)


class _Fit(eqx.Module):
    method: Callable[[Columns, Array], dict[str, Array]]

    def __call__(self, table: Columns, key: Array) -> dict[str, Array]:
        return self.method(dict(table), batch.as_key(key))


@dataclass(frozen=True)
class Replicate:
    """Generate a data set and fit one method to it."""

    source: Source
    method: Callable[[Columns, Array], dict[str, Array]]

    def __call__(self, block: batch.Block, numbers: np.ndarray) -> dict[str, Array]:
        return block.map(_Fit(self.method), *self.source.draw(block, numbers))


@dataclass(frozen=True)
class Task:
    """Some replicates of one cell, which is a (scenario, method) pair of positions."""

    cell: tuple[int, int]
    replicate: Replicate
    numbers: np.ndarray
    lanes: int | None

    def __call__(self, device: Any = None) -> tuple[tuple[int, int], dict[str, np.ndarray]]:
        rows = self.replicate.source.tables.rows
        results = batch.run_blocks(self.replicate, self.numbers, device, self.lanes, rows)
        return self.cell, results | {"replicate": self.numbers}


def simulated_tables(source: Source, numbers: Sequence[int]) -> list[dict[str, np.ndarray]]:
    """These replicates' data sets, each as NumPy columns in alphabetical order."""
    tables, _ = batch.run_blocks(source.draw, np.array(numbers), lanes=1, rows=source.tables.rows)
    return [{name: tables[name][k] for name in sorted(tables)} for k in range(len(numbers))]


@double_precision
def plan_scenario(
    config: Config,
    scenario: Scenario,
    methods: list[Method],
    times: np.ndarray | None,
    level: float | None,
) -> tuple[Source, list[Planned]]:
    """The scenario's data sets, and each method made ready for them; see `Method.plan`."""
    programs.check_process()
    try:
        source = Source.of(config, scenario)
        draw, fixed = cache(partial(simulated_tables, source)), source.tables.fixed
        plans = [
            method.plan(chain.from_iterable(map(draw, _PILOTS)), fixed, times, level)
            for method in methods
        ]
        if source.tables.ignores_key and config.replicates > 1 and not any(p.draws for p in plans):
            _object_to_repeats(config.generator)
        return source, plans
    except DataError as error:
        raise DataError(f"In the scenario {scenario.label!r}: {error}") from error


def _object_to_repeats(generator: Callable) -> None:
    """A constant table may be meant, but not by a function that draws from a seed of its own."""
    message = "The generator does not use its key, so every replicate has the same data set."
    names = getattr(getattr(inspect.unwrap(generator), "__code__", None), "co_names", ())
    if {"random", "default_rng", "RandomState", "seed", "rvs"}.intersection(names):
        raise DataError(f"{message} Draw with jax.random from the key, not np.random or a seed.")
    warn(message, UserWarning)


def execute(tasks: list[Task], scheduler: Any = None) -> Generator[tuple, None, None]:
    """Yield each task's cell and results as it finishes.

    Args:
        scheduler: A Dask client or a scheduler's address; None runs on this machine.
    """
    if scheduler is None:
        yield from batch.in_parallel(tasks)
        return
    try:
        import distributed
    except ImportError:
        raise DataError("A scheduler needs Dask: install jaxsurv with its 'dask' extra.") from None
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(client, distributed.Client):
            try:
                client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, ValueError, TypeError) as error:
                raise DataError(
                    f"Cannot reach the Dask scheduler {scheduler!r}: {error}"
                ) from error
        # Tasks are pure, so Dask may rerun those that a lost worker held.
        futures = [client.submit(_on_worker, *job, pure=False) for job in _shipped(tasks)]
        stack.callback(client.cancel, futures)
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()


def _shipped(tasks: list[Task]) -> Iterator[tuple]:
    from jaxsurv.studies.shipping import packed

    replicates = {task.cell: task.replicate for task in tasks}
    packages = {cell: packed(replicate) for cell, replicate in replicates.items()}
    return ((task.cell, packages[task.cell], task.numbers, task.lanes) for task in tasks)


def _on_worker(cell: tuple[int, int], package: bytes, numbers: np.ndarray, lanes: Any) -> tuple:
    from jaxsurv.studies.shipping import unpacked

    return Task(cell, unpacked(package), numbers, lanes)()
