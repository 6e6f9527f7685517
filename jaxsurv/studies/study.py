"""The public entry point for simulation studies."""

import os
from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing, nullcontext
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core import batch
from jaxsurv.core.errors import FitWarning, check_count, listing, warn
from jaxsurv.reporting.progress import progress_bar
from jaxsurv.studies import measures, tables
from jaxsurv.studies.config import Config
from jaxsurv.studies.folder import Folder
from jaxsurv.studies.methods import Method, Planned
from jaxsurv.studies.published import Published
from jaxsurv.studies.result import Study, write_folder
from jaxsurv.studies.runner import Replicate, Task, execute, plan_scenario

Cell = tuple[int, int]


def study(
    config: str | os.PathLike | Mapping[str, Any],
    *,
    replicates: int | None = None,
    out: str | os.PathLike | None = None,
    scheduler: Any = None,
    chunk_size: int | None = None,
    lanes: int | None = None,
    progress: bool | None = None,
    plots: bool = True,
) -> Study:
    """Run a simulation study: every method on the same data sets, in every scenario.

    Results depend on the config alone, not on chunks, cores, workers or resuming.

    Args:
        config: A TOML file, or a dict with the same keys, which may also hold your own generator,
            estimators and models.
        replicates: Overrides the config's.
        out: A folder for the results. A study stopped there resumes; a finished one is read back
            and left as it is; a folder with anything else, or a running study, is refused.
        scheduler: A Dask client or address. By default, all local cores or devices are used.
        chunk_size: Replicates per task, and per file in `out`.
        lanes: Replicates that one `vmap` fits together: by default one on a CPU, where that is
            fastest, and 64 on a GPU. It changes results only by rounding.
        progress: Whether to show a bar; by default only in a terminal or notebook.
        plots: Whether to draw the plots in `out`.
    """
    checked = Config.of(config, replicates)
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size, 1, 10**9)
    lanes = None if lanes is None else check_count("lanes", lanes, 1, 4096)
    methods = [
        Method.of(name, spec, checked.estimands) for name, spec in checked.raw["methods"].items()
    ]
    published, times = Published.of(checked), tables.curve_times(checked)
    statistics = _statistics(checked, published)
    folder = None if out is None else Folder(out, checked)
    # A folder of format 1 goes on as it began, so that its tables stay what they were.
    level = None if folder is not None and folder.format == 1 else checked.level

    plans: dict[Cell, Planned] = {}
    programs: dict[Cell, Replicate] = {}
    sources = {}
    for i, scenario in enumerate(checked.scenarios):
        source, planned = plan_scenario(checked, scenario, methods, times, level)
        sources[scenario.label] = source
        for j, plan in enumerate(planned):
            plans[i, j], programs[i, j] = plan, Replicate(source, plan.run)

    with nullcontext() if folder is None else folder.claimed():
        results = _run(checked, programs, folder, scheduler, chunk_size, lanes, progress)
        rows, curves, nulls = [], [], {}
        for (i, j), plan in plans.items():
            scenario, method = checked.scenarios[i], methods[j].name
            rows.append(tables.replicate_table(checked, scenario, method, plan, results[i, j]))
            curves += tables.curve_tables(checked, scenario, method, times, results[i, j])
            for name in plan.estimands:
                is_tested = level is not None and name in plan.on_edge
                null = checked.estimands[name].null
                nulls[scenario.label, method, name] = None if is_tested else null
        every = pd.concat(rows, ignore_index=True)
        summary = measures.summarise(every, statistics, nulls)
        comparison = published and published.compare(summary, statistics, checked.replicates)
        bands = pd.concat(curves, ignore_index=True) if curves else None
        result = Study(summary, every, comparison, bands, checked, sources)
        if folder is not None and not folder.is_finished:
            write_folder(result, folder.path, plots=plots)
    _warn_of_failures(every)
    if level is None and (names := {name for plan in plans.values() for name in plan.on_edge}):
        warn(
            f"This folder is of format 1, whose rejection_rate for {listing(sorted(names))} is not "
            "valid: it comes from intervals that cannot hold the null. The other measures are "
            "sound. For a valid test, run the study in a new folder.",
            UserWarning,
        )
    return result


def _statistics(config: Config, published: Published | None) -> dict[str, measures.Statistic]:
    printed = set(published.values["statistic"]) if published else set()
    named = {name: s for name, s in measures.PUBLISHED_NAMES.items() if name in printed}
    statistics = measures.own_statistics(
        config.raw.get("statistics", {}), list(config.raw["methods"])
    )
    return measures.STANDARD | named | statistics


def _run(
    config: Config,
    programs: dict[Cell, Replicate],
    folder: Folder | None,
    scheduler: Any,
    chunk_size: int | None,
    lanes: int | None,
    progress: bool | None,
) -> dict[Cell, tables.Results]:
    """Run whatever the folder does not already hold."""
    chunks = defaultdict(list)
    if folder is not None:
        for cell, results in folder.chunks():
            chunks[cell].append(results)
    tasks, each = [], 5 if scheduler is None else 10  # A cluster has more workers than we do.
    for cell, program in programs.items():
        done = [number for results in chunks[cell] for number in results["replicate"]]
        left = np.setdiff1d(np.arange(config.replicates), np.array(done, int))
        tasks += [
            Task(cell, program, numbers, lanes)
            for numbers in batch.chunks(left, chunk_size or lanes, each=each)
        ]
    total, left_in_all = len(programs) * config.replicates, sum(len(task.numbers) for task in tasks)
    with (
        progress_bar("Fitting", total, done=total - left_in_all, show=progress) as advance,
        closing(execute(tasks, scheduler)) as finished,
    ):
        for cell, results in finished:
            if folder is not None:
                folder.save_chunk(cell, results)
            chunks[cell].append(results)
            advance(len(results["replicate"]))
    return {cell: tables.joined(chunks[cell]) for cell in programs}


def _warn_of_failures(replicates: pd.DataFrame) -> None:
    fits = replicates.drop_duplicates(["scenario", "method", "replicate"])
    if failed := int((~fits["converged"]).sum()):
        warn(
            f"{failed:,} of {len(fits):,} fits did not converge. They are in the table of "
            "replicates and in convergence_rate, and are left out of the other measures.",
            FitWarning,
        )
