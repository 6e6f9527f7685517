"""A study's cells, one for each scenario and method: plan them, run them and tabulate them."""

from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core import batch
from jaxsurv.core.errors import check_count
from jaxsurv.reporting.progress import progress_bar
from jaxsurv.studies import tables
from jaxsurv.studies.boundary import REJECTED
from jaxsurv.studies.config import Config
from jaxsurv.studies.folder import Folder
from jaxsurv.studies.measures import Test, Tests
from jaxsurv.studies.methods import Comparison, Method, Planned, Setting, methods_of
from jaxsurv.studies.replicates import Cell, Results, joined
from jaxsurv.studies.runner import Replicate, Task, execute, plan_scenario
from jaxsurv.studies.sources import Source

# Code that runs a replicate at a time gets short chunks, so that it stops and saves soon.
_SINGLE_CHUNK = 16


@dataclass(frozen=True)
class Running:
    """Where and in what pieces replicates run; see `jaxsurv.study`. No result depends on it."""

    scheduler: Any = None
    chunk_size: int | None = None
    lanes: int | None = None
    progress: bool | None = None
    title: str = "Fitting"

    def __post_init__(self) -> None:
        for name, most in (("chunk_size", 10**9), ("lanes", 4096)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1, most)

    def chunks(self, numbers: np.ndarray, plan: Planned) -> list[np.ndarray]:
        """The replicates of each task."""
        each = 5 if self.scheduler is None else 10  # A cluster has more workers than we do.
        pieces = batch.chunks(numbers, self.chunk_size or self.lanes, each=each)
        if (
            plan.run is None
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
        tasks = []
        for cell, replicate in self.replicates.items():
            done = [number for results in chunks[cell] for number in results["replicate"]]
            left = np.setdiff1d(np.arange(count), np.array(done, int))
            pieces = running.chunks(left, replicate.plan)
            tasks += [Task(cell, replicate, numbers, running.lanes) for numbers in pieces]
        total, left_in_all = len(self.replicates) * count, sum(len(task.numbers) for task in tasks)
        bar = progress_bar(running.title, total, done=total - left_in_all, show=running.progress)
        with bar as advance, closing(execute(tasks, running.scheduler)) as finished:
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
