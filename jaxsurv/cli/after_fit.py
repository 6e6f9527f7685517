"""`jaxsurv standardize` and `jaxsurv validate`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxsurv.cli import inputs, outputs
from jaxsurv.cli.predict import parsed_times
from jaxsurv.core.errors import DataError

SavedFit = Annotated[Path, Argument(help="A file that `jaxsurv fit --save` or Fit.save wrote.")]
Data = Annotated[
    str | None,
    Argument(
        help="A file or a bundled data set; by default, the rows that the fit was saved with."
    ),
]
Times = Annotated[str, Option(metavar="T1,T2,...", help="The times of interest.")]
Level = Annotated[float, Option(help="Of the intervals.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON in place of CSV.")]


def standardize(
    fit: SavedFit,
    values: Annotated[str, Argument(metavar="COLUMN=A,B", help="The treatment and its values.")],
    times: Times,
    data: Data = None,
    kind: Annotated[str, Option(help="survival, incidence or restricted_mean.")] = "survival",
    contrast: Annotated[str | None, Option(help="difference or ratio.")] = None,
    level: Level = 0.95,
    settings: inputs.Settings = None,
    as_json: AsJson = False,
    decimal: inputs.Decimal = None,
    encoding: inputs.Encoding = None,
) -> None:
    """Average a saved fit's curves over some rows, with a treatment set, and print them as CSV."""
    reserved = ("values", "times", "kind", "data", "contrast", "level")
    options, grid = inputs.options(settings, reserved), parsed_times(times)
    name, equals, listed = values.partition("=")
    if not equals:
        raise DataError(f"Give the treatment and its values as in arm=A,B, not {values!r}.")
    result, table = _opened(fit, data, decimal, encoding)
    chosen = {name.strip(): [_number_or_text(text.strip()) for text in listed.split(",")]}
    with inputs.compiling_for(result.nobs if table is None else len(table)):
        found = result.standardize(chosen, grid, kind, table, contrast, level=level, **options)
    _show(found, as_json)


def validate(
    fit: SavedFit,
    times: Times,
    data: Data = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the calibration at the last time.")
    ] = None,
    level: Level = 0.95,
    settings: inputs.Settings = None,
    as_json: AsJson = False,
    decimal: inputs.Decimal = None,
    encoding: inputs.Encoding = None,
) -> None:
    """Score a saved fit's predictions against outcomes, and print the scores as CSV."""
    options = inputs.options(settings, reserved=("fit", "data", "times", "level"))
    grid = parsed_times(times)
    if plot is not None:
        outputs.check_plot(plot)
    result, table = _opened(fit, data, decimal, encoding)

    from jaxsurv.fitting import validation

    with inputs.compiling_for(result.nobs if table is None else len(table)):
        found = validation.validate(result, table, grid, **options)
    _show(found.tidy(level), as_json)
    if plot is not None:
        figure: Any = found.plot(level=level).figure
        figure.savefig(plot, dpi=150, bbox_inches="tight")


def _opened(fit: Path, data: str | None, decimal: str | None, encoding: str | None) -> tuple:
    from jaxsurv.fitting.fit import load, record_of

    result = load(fit)
    wording = record_of(result).coding.wording
    return result, None if data is None else inputs.table(data, wording, decimal, encoding)


def _number_or_text(text: str) -> Any:
    """Text that would not be written back the same, such as 007, may be a label."""
    for kind in (int, float):
        try:
            return number if str(number := kind(text)) == text or "." in text else text
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def _show(table: Any, as_json: bool) -> None:
    from jaxsurv.reporting.export import to_csv

    print(outputs.as_json(table.to_dict("records")) if as_json else to_csv(table).rstrip("\n"))
