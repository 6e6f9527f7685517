"""`jaxsurv fit`."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxsurv.cli import inputs
from jaxsurv.core.errors import DataError
from jaxsurv.models.catalogue import model_named, model_names


def fit(
    model: Annotated[str, Argument(help=f"One of {', '.join(model_names())}.")],
    data: Annotated[str, Argument(help="A file, or the name of a bundled data set.")],
    formula: Annotated[str, Argument(help='Such as "Surv(time, status) ~ age + (1 | id)".')],
    settings: Annotated[
        list[str] | None, Option("--set", metavar="OPTION=VALUE", help="An option of the model.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of the summary.")] = False,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the fit in this file.")] = None,
) -> None:
    """Fit a model and print its summary."""
    function, options = model_named(model), inputs.options(settings)
    if {"formula", "data"} & set(options):
        raise DataError("The formula and the data are arguments, not options for --set.")
    if plot is not None:
        _check_plot_file(plot)
    result = function(formula, inputs.table(data), **options)
    print(json.dumps(_record(result, model, formula), indent=2) if as_json else result.summary())
    if plot is not None:
        result.plot().figure.savefig(plot, dpi=150)


def _check_plot_file(path: Path) -> None:
    """Refuse before the fit, which may be long."""
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    matplotlib.use("agg")
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise DataError(
            f"--plot needs a file name ending in .png, .pdf or .svg, not {path.name!r}."
        )
    if not path.parent.is_dir():
        raise DataError(f"There is no folder {str(path.parent)!r} for the plot.")


def _record(result: Any, model: str, formula: str) -> Any:
    members = ("nobs", "loglik", "aic", "converged", "status", "notes")
    record = {"model": model, "formula": formula}
    record |= {name: getattr(result, name) for name in members if hasattr(result, name)}
    return _without_nan(record | {"parameters": result.tidy().to_dict("records")})


def _without_nan(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_without_nan, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
