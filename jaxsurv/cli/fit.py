"""`jaxsurv fit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxsurv.cli import inputs, outputs
from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.families.catalogue import model_named, model_names


def fit(
    model: Annotated[str, Argument(help=f"One of {', '.join(model_names())}.")],
    data: Annotated[str, Argument(help="A file, or the name of a bundled data set.")],
    formula: Annotated[str, Argument(help='Such as "Surv(time, status) ~ age + (1 | id)".')],
    settings: inputs.Settings = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of the summary.")] = False,
    style: Annotated[str, Option("--format", help="text, markdown or latex.")] = "text",
    save: Annotated[Path | None, Option(metavar="FILE", help="Keep the fit in this file.")] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the fit in this file.")] = None,
    decimal: inputs.Decimal = None,
    encoding: inputs.Encoding = None,
) -> None:
    """Fit a model and print its summary."""
    options = inputs.options(settings, reserved=("formula", "data"))
    check_choice("--format", style, ("text", "markdown", "latex"))
    if as_json and style != "text":
        raise DataError("Choose either --json or --format.")
    _check_files(data, save, plot)
    function = model_named(model)
    table = inputs.table(data, " ".join([formula, *(settings or ())]), decimal, encoding)
    with inputs.compiling_for(len(table)):
        result = function(formula, table, **options)
        if save is not None:
            result.save(save)
        if as_json:
            print(outputs.as_json(_record(result, model, formula)))
        else:
            summary = result.summary()
            print(summary if style == "text" else getattr(summary, f"to_{style}")())
        if plot is not None:
            result.plot().figure.savefig(plot, dpi=150)


def _check_files(data: str, save: Path | None, plot: Path | None) -> None:
    """Refuse before the fit, which may be long."""
    from jaxsurv.reporting.export import check_destination

    paths = [path for path in (save, plot) if path is not None]
    for path in paths:
        check_destination(path)
    if len({path.resolve() for path in (Path(data.partition("#")[0]), *paths)}) <= len(paths):
        raise DataError("The data, --save and --plot must be different files.")
    if plot is not None:
        outputs.check_plot(plot)


def _record(result: Any, model: str, formula: str) -> dict[str, Any]:
    members = ("nobs", "loglik", "aic", "converged", "status", "notes")
    record = {"model": model, "formula": formula}
    record |= {name: getattr(result, name) for name in members}
    return record | {"parameters": result.tidy().to_dict("records")}
