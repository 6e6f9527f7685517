"""What a study returns: its tables and plots."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxsurv.core.errors import DataError, check_choice, check_count
from jaxsurv.reporting import export
from jaxsurv.studies import figures, report
from jaxsurv.studies.config import Config
from jaxsurv.studies.measures import Tests
from jaxsurv.studies.sources import Source

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The results of `jaxsurv.study`.

    Attributes:
        summary: scenario, method, parameter, truth, statistic, value and its Monte Carlo error.
        replicates: Every estimate with its interval and status, failures included.
        comparison: The cells that have a published value, with their difference as `z`.
        curves: The mean and percentile band of each estimated curve.
    """

    summary: pd.DataFrame
    replicates: pd.DataFrame
    comparison: pd.DataFrame | None
    curves: pd.DataFrame | None
    _config: Config
    _sources: dict[str, Source]
    _tests: Tests

    def data(self, replicate: int, scenario: int | str = 0) -> pd.DataFrame:
        """Draw one replicate's data set again. A scenario is given by its label or position."""
        named: dict[int | str, Source] = dict(enumerate(self._sources.values()))
        named.update(self._sources.items())
        check_choice("scenario", scenario, list(named))
        number = check_count("replicate", replicate, 0, self._config.replicates - 1)
        ((table, message),), _ = named[scenario].fetch([number])
        if table is None:
            raise DataError(f"The generator fails in replicate {number}: {message}")
        return pd.DataFrame(table)

    def table(self, format: str = "text") -> str:
        """The report as "text", "markdown" or "latex", with Monte Carlo errors in brackets."""
        check_choice("format", format, export.FORMATS)
        tables = self.summary, self.replicates, self.comparison
        return report.rendered(report.blocks(self._config, *tables, self._tests), format)

    def plot(
        self, kind: str = "zip", *, scenario: str | None = None, method: str | None = None
    ) -> "Figure":
        """A grid of "zip", "lollipop", "qq" or "curves" plots, of one scenario or method if named.

        It has at most 12 rows of panels.
        """
        from matplotlib import pyplot

        return self._draw(pyplot.figure, kind, scenario=scenario, method=method)

    def __repr__(self) -> str:
        return self.table()

    def _to_draw(self, kind: str) -> pd.DataFrame | None:
        tests = [name for name, estimand in self._config.estimands.items() if estimand.is_test]
        if kind == "lollipop":
            is_rate = self.summary["statistic"] == "rejection_rate"
            return self.summary[~is_rate | self.summary["parameter"].isin(tests)]
        rows = self.replicates
        fitted = rows[rows["converged"] & ~rows["parameter"].isin(tests)]
        return self.curves if kind == "curves" else fitted

    def _draw(self, new_figure: Callable, kind: str, **only: str | None) -> "Figure":
        check_choice("kind", kind, figures.KINDS)
        table = self._to_draw(kind)
        if table is None:
            raise DataError("This study has no curves: its config needs a 'curves' table.")
        for column, value in only.items():
            if value is not None:
                check_choice(column, value, list(table[column].unique()))
                table = table[table[column] == value]
        if table.empty:
            raise DataError(f"No replicate has an estimate for a {kind} plot.")
        return figures.grid(new_figure, kind, table, self._config.level)


def write_folder(result: Study, folder: Path, *, plots: bool) -> None:
    """The summary goes last: it marks the folder as finished. Nothing out of date is left."""
    for name in ("replicates", "comparison", "curves"):
        if (table := getattr(result, name)) is not None:
            export.write_text(folder / f"{name}.csv", export.to_csv(table))
        else:
            (folder / f"{name}.csv").unlink(missing_ok=True)
    for style, suffix in zip(export.FORMATS, ("txt", "md", "tex"), strict=True):
        export.write_text(folder / f"table.{suffix}", result.table(style) + "\n")
    for kind in figures.KINDS:
        table = result._to_draw(kind) if plots and result.replicates["converged"].any() else None
        if table is None or table.empty:
            (folder / f"{kind}.png").unlink(missing_ok=True)
            continue
        from matplotlib.figure import Figure

        with export.atomically(folder / f"{kind}.png") as draft:
            result._draw(Figure, kind).savefig(draft, format="png", dpi=100)
    export.write_text(folder / "summary.csv", export.to_csv(result.summary))
