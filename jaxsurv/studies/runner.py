"""Turn a config into replicates, and those into tasks."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxsurv.core import batch, programs
from jaxsurv.core.effort import unchanging
from jaxsurv.core.errors import DataError, warn
from jaxsurv.core.estimate import Status
from jaxsurv.core.runtime import double_precision
from jaxsurv.studies.attempts import attempts
from jaxsurv.studies.config import Config, Scenario
from jaxsurv.studies.generator import Columns
from jaxsurv.studies.methods import Comparison, Method, Planned, Setting
from jaxsurv.studies.replicates import Results, joined, of_outcome, with_intervals
from jaxsurv.studies.sources import Source
from jaxsurv.studies.uncompiled import is_uncompiled

# Tables that pass through Python are held this many rows at a time.
_ROWS_HELD = 2**20


class _Fit(eqx.Module):
    method: Callable[[Columns, Array], dict[str, Array]]

    def __call__(self, table: Columns, key: Array) -> dict[str, Array]:
        return self.method(dict(table), batch.as_key(key))


@dataclass(frozen=True)
class Replicate:
    """Generate a data set and fit one method to it."""

    source: Source
    plan: Planned
    level: float

    @property
    def stays_on_device(self) -> bool:
        """Whether its tables go straight from generator to fit, and so all have one shape."""
        return self.plan.run is not None and self.plan.arrays is None

    def memory_needed(self) -> int:
        """The bytes for one lane, if it `stays_on_device`."""
        return batch.memory_needed(self._on_device, np.arange(1))

    def __call__(self, numbers: np.ndarray, device: Any, lanes: int | None) -> Results:
        rows = self.source.tables.rows
        if self.stays_on_device:
            found = batch.run_blocks(self._on_device, numbers, device, lanes, rows)
            return found | {"replicate": numbers}
        shares = np.array_split(numbers, min(len(numbers), 1 + len(numbers) * rows // _ROWS_HELD))
        return joined([piece for share in shares for piece in self._on_host(share, device, lanes)])

    def _on_device(self, block: batch.Block, numbers: np.ndarray) -> dict[str, Array]:
        return block.map(_Fit(self.plan.run), *self.source.draw(block, numbers))  # type: ignore[arg-type]

    def _on_host(self, numbers: np.ndarray, device: Any, lanes: int | None) -> Iterator[Results]:
        """Tables of one shape go in a batch. What that cannot fit is left to a single fit."""
        plan, (drawn, keys) = self.plan, self.source.fetch(numbers)
        width, alone = len(plan.estimands), []
        by_shape: dict[tuple, dict] = defaultdict(dict)
        for k, (table, message) in enumerate(drawn):
            if table is None:
                failure = drawn[k]._replace(message=f"In the generator: {message}")
                yield of_outcome(failure, numbers[k], width)
            elif plan.arrays is None or (arrays := plan.arrays(table)) is None:
                alone.append(k)
            else:
                leaves, structure = jax.tree.flatten(arrays)
                by_shape[structure, *((a.shape, a.dtype) for a in leaves)][k] = arrays
        for alike in by_shape.values():
            places = np.array(list(alike))
            found = self._batch(list(alike.values()), keys[places], device, lanes)
            found = with_intervals(found, plan.scales, self.level)
            found |= {"replicate": numbers[places], "message": np.full(len(places), "")}
            is_left = (found["status"] == Status.FAILED) & (plan.single is not None)
            alone += places[is_left].tolist()
            yield {name: values[~is_left] for name, values in found.items()}
        if alone:
            assert plan.single is not None
            outcomes = attempts(plan.single, keys[alone], [drawn[k].value for k in alone])
            yield from map(of_outcome, outcomes, numbers[alone], [width] * len(alone))

    def _batch(self, tables: list, keys: np.ndarray, device: Any, lanes: int | None) -> Results:
        inputs = jax.tree.map(lambda *columns: np.stack(columns), *tables), keys

        def run(block: batch.Block, chosen: np.ndarray) -> dict[str, Array]:
            return block.map(_Fit(self.plan.run), *jax.tree.map(lambda a: a[chosen], inputs))  # type: ignore[arg-type]

        rows = len(jax.tree.leaves(tables[0])[0])
        return batch.run_blocks(run, np.arange(len(tables)), device, lanes, rows)


@dataclass(frozen=True)
class Task:
    """Some replicates of one cell, which is a (scenario, method) pair of positions."""

    cell: tuple[int, int]
    replicate: Replicate
    numbers: np.ndarray
    lanes: int | None

    @unchanging()
    def __call__(self, device: Any = None) -> tuple[tuple[int, int], Results]:
        return self.cell, self.replicate(self.numbers, device, self.lanes)


@double_precision
@unchanging()
def plan_scenario(
    config: Config, scenario: Scenario, methods: list[tuple[Method | Comparison, Setting]]
) -> tuple[Source, list[Planned]]:
    """The scenario's data sets, and each method made ready for them."""
    programs.check_process()
    try:
        source = Source.of(config, scenario)
        plans = [method.plan(source, setting) for method, setting in methods]
        source.forget_pilots()
        if source.tables.ignores_key and config.replicates > 1 and not any(p.draws for p in plans):
            _object_to_repeats(config.generator)
        return source, plans
    except DataError as error:
        raise DataError(f"In the scenario {scenario.label!r}: {error}") from error


def _object_to_repeats(generator: Callable) -> None:
    """A constant table may be meant, but not by a function that draws from a seed of its own."""
    source, advice = "key", "Draw with jax.random from the key, not np.random or a seed."
    if is_uncompiled(generator):
        source, advice = "Generator", "Draw from that, and set no seed of your own."
    message = f"The generator does not use its {source}, so every replicate has the same data set."
    names = getattr(getattr(inspect.unwrap(generator), "__code__", None), "co_names", ())
    if {"random", "default_rng", "RandomState", "seed", "rvs"}.intersection(names):
        raise DataError(f"{message} {advice}")
    warn(message, UserWarning)
