"""The `jaxsurv` command. Results go to stdout, progress and warnings to stderr."""

import sys
import warnings
from typing import Annotated, Any

import typer

from jaxsurv import __version__
from jaxsurv.cli import fit, study
from jaxsurv.core.errors import DataError

BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(fit.fit)
app.command()(study.study)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxsurv {__version__}")
        raise typer.Exit


@app.callback()
def _jaxsurv(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Survival models for clustered data and competing risks."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command and exit: with 2, and no traceback, if the input was bad."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            app(arguments, prog_name="jaxsurv")
        except (DataError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(BAD_INPUT)
