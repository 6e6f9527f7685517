"""The public entry point for simulation studies."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import pandas as pd

from jaxsurv.core import batch
from jaxsurv.core.errors import DataError, FitWarning, check_choice, listing, warn
from jaxsurv.studies import measures, tables
from jaxsurv.studies.attempts import other_processes
from jaxsurv.studies.cells import Cells, Running
from jaxsurv.studies.config import Config
from jaxsurv.studies.folder import Folder
from jaxsurv.studies.methods import Setting
from jaxsurv.studies.published import Published
from jaxsurv.studies.result import Study, write_folder


def study(
    config: str | os.PathLike | Mapping[str, Any],
    *,
    replicates: int | None = None,
    out: str | os.PathLike | None = None,
    extend: bool = False,
    code: str | os.PathLike | None = None,
    scheduler: Any = None,
    chunk_size: int | None = None,
    lanes: int | None = None,
    progress: bool | None = None,
    plots: bool = True,
) -> Study:
    """Run a simulation study: every method on the same data sets, in every scenario.

    Results depend on the config alone, not on chunks, cores, workers or resuming. On a GPU that
    holds up to rounding.

    Args:
        config: A TOML file, or a dict with the same keys, which may also hold your own generator,
            estimators and models.
        replicates: Overrides the config's.
        out: A folder for the results. A study stopped there resumes; a finished one is read back
            and left as it is; a folder with anything else, or a running study, is refused.
        extend: Whether the config may add replicates, methods or scenarios to the study in `out`.
            Only those are computed, and the results are those of a fresh run.
        code: A Python file to run, whose generators, estimators and models the config may then
            name. Without it, a config file runs nobody's code.
        scheduler: A Dask client or address. By default, all local cores or devices are used.
        chunk_size: Replicates per task, and per file in `out`.
        lanes: Replicates that one `vmap` fits together: by default one on a CPU, where that is
            fastest, and on a GPU as many as its memory holds. It changes results only by rounding.
        progress: Whether to show a bar; by default only in a terminal or notebook.
        plots: Whether to draw the plots in `out`.
    """
    checked = Config.of(config, replicates, code)
    check_choice("extend", extend, (True, False))
    if extend and out is None:
        raise DataError("extend=True needs out=, the folder of the study to extend.")
    running = Running(scheduler, chunk_size, lanes, progress)
    published, times = Published.of(checked), tables.curve_times(checked)
    statistics = _statistics(checked, published)
    folder = None if out is None else Folder(out, checked, extend=extend)
    # A folder of format 1 goes on as it began, so that its tables stay what they were.
    setting = Setting(checked.level, times, folder is None or folder.format > 1)

    with other_processes(batch.cores() - 1):
        cells = Cells.of(checked, setting, folder)
        with nullcontext() if folder is None else folder.claimed():
            every, curves, tests = cells.tabulated(cells.run(running, folder))
            summary = measures.summarise(every, statistics, tests)
            comparison = published and published.compare(summary, statistics, checked.replicates)
            result = Study(summary, every, comparison, curves, checked, cells.sources, tests)
            if folder is not None and not folder.is_finished:
                write_folder(result, folder.path, plots=plots)
                folder.record_growth()
    _warn_of_failures(every)
    if names := {name for (*_, name), test in tests.items() if test.by == "invalid"}:
        warn(
            f"This folder is of format 1, whose rejection_rate for {listing(sorted(names))} is not "
            "valid: it comes from intervals that cannot hold the null. The other measures are "
            "sound. For a valid test, extend the study or run it in a new folder.",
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


def _warn_of_failures(replicates: pd.DataFrame) -> None:
    fits = replicates.drop_duplicates(["scenario", "method", "replicate"])
    if failed := int((~fits["converged"]).sum()):
        warn(
            f"{failed:,} of {len(fits):,} fits did not converge. They are in the table of "
            "replicates and in convergence_rate, and are left out of the other measures.",
            FitWarning,
        )
