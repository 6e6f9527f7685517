"""`jaxsurv study` and `jaxsurv sample-size`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsurv.cli import inputs, outputs
from jaxsurv.core.errors import DataError

Config = Annotated[Path, Argument(help="A TOML file that describes the study.")]
Replicates = Annotated[int | None, Option(metavar="N", help="Overrides the config's.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on.")]
Code = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="Run this Python file, so that the config can name what it defines."
    ),
]


def study(
    config: Config,
    replicates: Replicates = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For the results; study-output/NAME by default.")
    ] = None,
    extend: Annotated[
        bool, Option("--extend", help="Add replicates, methods or scenarios to the folder's study.")
    ] = False,
    code: Code = None,
    scheduler: Scheduler = None,
    plots: Annotated[bool, Option(help="Draw the plots.")] = True,
) -> None:
    """Run a simulation study, or resume or extend one, and print its table."""
    from jaxsurv.studies.study import study as run

    name = [config.resolve().parent.name, config.stem]
    name += [str(replicates)] if replicates and not extend else []
    if extend and out is None and not Path("study-output", "-".join(name)).is_dir():
        raise DataError("There is no study in the usual folder. Name the one to extend with --out.")
    out = out or Path("study-output", "-".join(name))

    def written() -> int | None:
        summary = out / "summary.csv"
        return summary.stat().st_mtime_ns if summary.exists() else None

    before, options = written(), {"extend": extend, "code": code, "scheduler": scheduler}
    print(run(config, replicates=replicates, out=out, progress=True, plots=plots, **options))  # type: ignore[arg-type]
    state = "was already finished, and is unchanged" if written() == before else "holds the results"
    print(f"{out} {state}.", file=sys.stderr)


def sample_size(
    config: Config,
    vary: Annotated[str | None, Option(metavar="NAME", help="The parameter to search.")] = None,
    estimand: Annotated[str | None, Option(metavar="NAME", help="The one to test.")] = None,
    method: Annotated[str | None, Option(metavar="NAME", help="The one that tests it.")] = None,
    power: Annotated[float | None, Option(help="The power that is wanted; 0.8 by default.")] = None,
    between: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="The range to search.")
    ] = None,
    step: Annotated[float | None, Option(help="Try only its multiples.")] = None,
    null: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="A value that makes the null true.")
    ] = None,
    replicates: Replicates = None,
    code: Code = None,
    scheduler: Scheduler = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the power in this file.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of the report.")] = False,
) -> None:
    """Search a study's parameter for a wanted power. Options override the config's."""
    from jaxsurv.reporting.export import check_destination
    from jaxsurv.studies.sample_size import sample_size as search

    if plot is not None:
        check_destination(plot)
        outputs.check_plot(plot)
    found = search(
        config,
        vary,
        estimand,
        power,
        method=method,
        between=between,
        step=step,
        null=inputs.options(null, flag="--null") or None,
        replicates=replicates,
        code=code,
        scheduler=scheduler,
    )
    members = ("vary", "target", "value", "conf_low", "conf_high", "size", "size_mcse", "notes")
    record = {name: getattr(found, name) for name in members}
    print(outputs.as_json(record | {"table": found.table.to_dict("records")}) if as_json else found)
    if plot is not None:
        found.plot().figure.savefig(plot, dpi=150)  # type: ignore[union-attr]
