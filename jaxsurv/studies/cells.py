"""A study's cells, one for each scenario and method: plan them, run them and tabulate them."""

from collections import defaultdict
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core import batch
from jaxsurv.core.errors import check_count
from jaxsurv.core.lanes import MOST_LANES, Capacity
from jaxsurv.numerics import platform
from jaxsurv.reporting.progress import progress_bar
from jaxsurv.studies import cluster, tables
from jaxsurv.studies.boundary import REJECTED
from jaxsurv.studies.config import Config
from jaxsurv.studies.folder import Folder
from jaxsurv.studies.measures import Test, Tests
from jaxsurv.studies.methods import Comparison, Method, Setting, methods_of
from jaxsurv.studies.replicates import Cell, Results, joined
from jaxsurv.studies.runner import Replicate, Task, plan_scenario
from jaxsurv.studies.sources import Source

# Code that runs a replicate at a time gets short chunks, so that it stops and saves soon.
_SINGLE_CHUNK = 16


@dataclass(frozen=True)
class Running:
    """Where and in what pieces replicates run; see `jaxsurv.study`. Only rounding depends on it."""

    scheduler: Any = None
    chunk_size: int | None = None
    lanes: int | None = None
    progress: bool | None = None
    title: str = "Fitting"

    def __post_init__(self) -> None:
        for name, most in (("chunk_size", 10**9), ("lanes", MOST_LANES)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1, most)

    def execute(
        self, replicates: dict[Cell, Replicate], left: dict[Cell, np.ndarray]
    ) -> Generator[tuple[Cell, Results], None, None]:
        """Run the numbers that are `left` of each cell, and yield each task's as it finishes."""
        if self.scheduler is None:
            yield from batch.in_parallel(list(self.tasks(replicates, left, batch.capacity())))
            return
        with cluster.connected(self.scheduler) as client:
            if left:
                tasks = list(self.tasks(replicates, left, cluster.capacity(client)))
                yield from cluster.execute(tasks, client)

    def tasks(
        self, replicates: dict[Cell, Replicate], left: dict[Cell, np.ndarray], room: Capacity
    ) -> Iterator[Task]:
        """In pieces that suit the workers, which need not be of this machine's kind."""
        for cell, numbers in left.items():
            replicate = replicates[cell]
            if room.platform == "cpu" or replicate.plan.run is None:
                lanes, pieces = self.lanes, self._chunks(numbers, replicate, room)
            else:  # Whole cells are dealt out first, so that their programs stay wide.
                share = room._replace(workers=-(-room.workers // len(left)))
                lanes, pieces = self._blocks(numbers, replicate, share)
            yield from (Task(cell, replicate, piece, lanes) for piece in pieces)

    def _blocks(
        self, numbers: np.ndarray, replicate: Replicate, room: Capacity
    ) -> tuple[int | None, list[np.ndarray]]:
        """The lanes and chunks for accelerators. Tables from Python get lanes as they are drawn."""
        is_known = replicate.stays_on_device
        with platform.targeting(room.platform):
            need = replicate.memory_needed() if is_known and not self.lanes else 0
        count = min(len(numbers), (self.chunk_size or len(numbers)) * room.workers)
        lanes = self.lanes or room.lanes(need, count)
        if self.chunk_size:
            pieces = batch.chunks(numbers, self.chunk_size)
        else:
            pieces = batch.whole_blocks(numbers, lanes, room)
        return lanes if is_known else self.lanes, pieces

    def _chunks(
        self, numbers: np.ndarray, replicate: Replicate, room: Capacity
    ) -> list[np.ndarray]:
        each = 5 if self.scheduler is None else 10  # A cluster may yet grow.
        pieces = batch.chunks(
            numbers, self.chunk_size or self.lanes, each=each, takers=room.workers
        )
        if (
            replicate.plan.run is None
            and not self.chunk_size
            and max(map(len, pieces), default=0) > _SINGLE_CHUNK
        ):
            return batch.chunks(numbers, _SINGLE_CHUNK)
        return pieces


@dataclass(frozen=True)
class Cells:
    """Every method made ready for every scenario.

    Attributes:
        names: Of the methods, by position.
        sources: By the scenario's label.
    """

    config: Config
    setting: Setting
    names: list[str]
    sources: dict[str, Source]
    replicates: dict[Cell, Replicate]

    @classmethod
    def of(
        cls,
        config: Config,
        setting: Setting,
        folder: Folder | None = None,
        methods: list[Method | Comparison] | None = None,
    ) -> "Cells":
        """Find every mistake that shows on the first tables, before anything is written."""
        methods, sources, replicates = methods or methods_of(config), {}, {}
        curves: dict[str, tuple[str, ...]] = {}
        used = {j: method for j, method in enumerate(methods) if method.estimands}
        with_curves = config.raw.get("curves", {}).get("methods", config.raw["methods"])
        for i, scenario in enumerate(config.scenarios):
            asked = []
            for j, method in used.items():
                times = setting.times if method.name in with_curves else None
                is_proven = folder is not None and folder.has_begun((i, j))
                asked.append((method, setting._replace(times=times, is_proven=is_proven)))
            sources[scenario.label], plans = plan_scenario(config, scenario, asked)
            for j, plan in zip(used, plans, strict=True):
                replicates[i, j] = Replicate(sources[scenario.label], plan, config.level)
                if plan.curves is not None:
                    curves[used[j].name] = (*curves.get(used[j].name, ()), *plan.curves)
        tables.check_curves(config, curves, is_new=folder is None or folder.is_new)
        return cls(config, setting, [method.name for method in methods], sources, replicates)

    def run(self, running: Running, folder: Folder | None = None) -> dict[Cell, Results]:
        """Run whatever the folder does not already hold."""
        chunks, count = defaultdict(list), self.config.replicates
        for cell, results in () if folder is None else folder.chunks():
            if not self.setting.tests_edges:  # An extension that was stopped may have left some.
                results.pop(REJECTED, None)
            elif self.replicates[cell].plan.on_edge and _lacks_tests(results):
                continue
            chunks[cell].append(results)
        left = {}
        for cell in self.replicates:
            done = [number for results in chunks[cell] for number in results["replicate"]]
            if len(numbers := np.setdiff1d(np.arange(count), np.array(done, int))):
                left[cell] = numbers
        total, left_in_all = len(self.replicates) * count, sum(map(len, left.values()))
        bar = progress_bar(running.title, total, done=total - left_in_all, show=running.progress)
        with bar as advance, closing(running.execute(self.replicates, left)) as finished:
            for cell, results in finished:
                if folder is not None:
                    folder.save_chunk(cell, results)
                chunks[cell].append(results)
                advance(len(results["replicate"]))
        return {cell: joined(chunks[cell]) for cell in self.replicates}

    def tabulated(
        self, results: dict[Cell, Results]
    ) -> tuple[pd.DataFrame, pd.DataFrame | None, Tests]:
        """The table of replicates, that of any curves, and how each estimand is tested."""
        config, rows, curves, tests = self.config, [], [], {}
        for (i, j), found in results.items():
            scenario, method, plan = config.scenarios[i], self.names[j], self.replicates[i, j].plan
            if plan.on_edge and self.setting.tests_edges and REJECTED not in found:
                found = found | {REJECTED: np.full_like(found["estimate"], np.nan)}
            rows.append(tables.replicate_table(config, scenario, method, plan, found))
            curves += tables.curve_tables(config, scenario, method, self.setting.times, found)
            for k, name in enumerate(plan.estimands):
                estimand, by = config.estimands[name], "interval"
                # Where fits are made one at a time, only their results show a null on an edge.
                is_tested = REJECTED in found and not np.isnan(found[REJECTED][:, k]).all()
                if is_tested or name in plan.on_edge:
                    by = "boundary" if self.setting.tests_edges else "invalid"
                by = "p-value" if estimand.is_test else by
                tests[scenario.label, method, name] = Test(by, estimand.null, 1 - config.level)
        every = pd.concat(rows, ignore_index=True)
        if "message" in every:
            every["message"] = every.pop("message").fillna("")
        return every, pd.concat(curves, ignore_index=True) if curves else None, tests


def _lacks_tests(results: Results) -> bool:
    """Whether a chunk is of format 1. Only later ones have messages, as when all of them failed."""
    return REJECTED not in results and "message" not in results
