"""`jaxsurv study`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def study(
    config: Annotated[Path, Argument(help="A TOML file that describes the study.")],
    replicates: Annotated[int | None, Option(metavar="N", help="Overrides the config's.")] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For the results; study-output/NAME by default.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on.")
    ] = None,
    plots: Annotated[bool, Option(help="Draw the plots.")] = True,
) -> None:
    """Run a simulation study, or resume one that was stopped, and print its table."""
    from jaxsurv.studies.study import study as run

    name = [config.resolve().parent.name, config.stem, *([str(replicates)] if replicates else [])]
    out = out or Path("study-output", "-".join(name))
    was_finished = (out / "summary.csv").exists()
    print(
        run(config, replicates=replicates, out=out, scheduler=scheduler, progress=True, plots=plots)
    )
    state = "was already finished, and is unchanged" if was_finished else "holds the results"
    print(f"{out} {state}.", file=sys.stderr)
