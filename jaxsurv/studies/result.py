"""What a study returns: its tables and plots."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_choice, check_count
from jaxsurv.results import export
from jaxsurv.results.plots import literal
from jaxsurv.studies import plots
from jaxsurv.studies.config import Config
from jaxsurv.studies.runner import Source, simulated_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = ("mean", "bias", "sd", "mean_se", "rmse", "coverage")
_PLOTS = ("zip", "lollipop", "qq", "curves")
_MOST_PANEL_ROWS = 12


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

    def data(self, replicate: int, scenario: int | str = 0) -> pd.DataFrame:
        """Draw one replicate's data set again. A scenario is given by its label or position."""
        labels = [s.label for s in self._config.scenarios]
        check_choice("scenario", scenario, [*labels, *range(len(labels))])
        chosen = self._config.scenarios[
            labels.index(scenario) if isinstance(scenario, str) else scenario
        ]
        number = check_count("replicate", replicate, 0, self._config.replicates - 1)
        return pd.DataFrame(simulated_table(Source.of(self._config, chosen), number))

    def table(self, format: str = "text") -> str:
        """The report as "text", "markdown" or "latex", with Monte Carlo errors in brackets."""
        check_choice("format", format, export.FORMATS)
        blocks: list[Any] = [
            f"{self._config.title}: {self._config.replicates:,} replicates, "
            f"seed {self._config.seed}. Monte Carlo errors are in brackets."
        ]
        for scenario in self._config.scenarios:
            blocks += [
                scenario.label,
                self._performance(scenario.label),
                *self._failures(scenario.label),
            ]
            if self.comparison is not None and scenario.label in set(self.comparison["scenario"]):
                blocks += [
                    "Ours / published (difference in Monte Carlo errors)",
                    self._beside(scenario.label),
                ]
        if self.comparison is not None:
            close = (self.comparison["z"].abs() <= 3).sum()
            blocks.append(
                f"{close} of {len(self.comparison)} published cells are within three errors."
            )
        return "\n\n".join(
            export.escape(block, format)
            if isinstance(block, str)
            else export.render(block, format, left=2)
            for block in blocks
        )

    def plot(
        self, kind: str = "zip", *, scenario: str | None = None, method: str | None = None
    ) -> "Figure":
        """A grid of "zip", "lollipop", "qq" or "curves" plots, of one scenario or method if named.

        It has at most 12 rows of panels.
        """
        from matplotlib import pyplot

        return self._draw(pyplot.figure, kind, {"scenario": scenario, "method": method})

    def __repr__(self) -> str:
        return self.table()

    def _write(self, folder: Path, *, figures: bool) -> None:
        """The summary goes last: it marks the folder as finished."""
        tables = {
            "replicates": self.replicates,
            "comparison": self.comparison,
            "curves": self.curves,
        }
        for name, table in tables.items():
            if table is not None:
                export.write_text(folder / f"{name}.csv", export.to_csv(table))
        for style, suffix in zip(export.FORMATS, ("txt", "md", "tex"), strict=True):
            export.write_text(folder / f"table.{suffix}", self.table(style) + "\n")
        if figures and self.replicates["converged"].any():
            from matplotlib.figure import Figure

            for kind in _PLOTS[: 3 + (self.curves is not None)]:
                with export.atomically(folder / f"{kind}.png") as draft:
                    self._draw(Figure, kind, {}).savefig(draft, format="png", dpi=100)
        export.write_text(folder / "summary.csv", export.to_csv(self.summary))

    def _performance(self, scenario: str) -> list[list[str]]:
        cells = self.summary[self.summary["scenario"] == scenario]
        text = [
            f"{_number(v)} ({_number(e)})"
            for v, e in zip(cells["value"], cells["mcse"], strict=True)
        ]
        own = self._config.raw.get("statistics", ())
        return _grid(
            cells.assign(text=text), [*_SHOWN, *(name for name in own if name not in _SHOWN)]
        )

    def _beside(self, scenario: str) -> list[list[str]]:
        assert self.comparison is not None
        cells = self.comparison[self.comparison["scenario"] == scenario]
        text = [f"{_number(c.value)} / {c.published:g} ({c.z:+.1f})" for c in cells.itertuples()]
        return _grid(cells.assign(text=text), list(cells["statistic"].unique()))

    def _failures(self, scenario: str) -> list[str]:
        rows = self.replicates[self.replicates["scenario"] == scenario]
        lines = []
        for method, fits in rows.drop_duplicates(["method", "replicate"]).groupby(
            "method", sort=False
        ):
            counts = fits["status"].value_counts().drop("converged", errors="ignore")
            if len(counts):
                left_out = (~fits["converged"]).sum()
                kinds = ", ".join(f"{count:,} {status}" for status, count in counts.items())
                lines.append(
                    f"{method}: {kinds}; {left_out:,} of {len(fits):,} left out of the measures."
                )
        return lines

    def _draw(self, new_figure: Callable, kind: str, only: dict[str, str | None]) -> "Figure":
        check_choice("kind", kind, _PLOTS)
        fitted = self.replicates[self.replicates["converged"]]
        table = {"lollipop": self.summary, "curves": self.curves}.get(kind, fitted)
        if table is None:
            raise DataError("This study has no curves: its config needs a 'curves' table.")
        for column, value in only.items():
            if value is not None:
                check_choice(column, value, list(table[column].unique()))
                table = table[table[column] == value]
        table = table.assign(label=_short_labels(table, with_method=kind != "curves"))
        if kind == "lollipop":
            table = table[table["statistic"].isin(("bias", "sd", "coverage", "convergence_rate"))]
        down = "statistic" if kind == "lollipop" else "label"
        across = "curve" if kind == "curves" else "parameter"
        rows, columns = list(table[down].unique())[:_MOST_PANEL_ROWS], list(table[across].unique())
        height = 0.9 + 0.22 * min(table["label"].nunique(), 60) if kind == "lollipop" else 2.4
        figure = new_figure(
            figsize=(1.5 + 2.7 * len(columns), height * len(rows) + 0.3), layout="tight"
        )
        for (i, j), ax in np.ndenumerate(figure.subplots(len(rows), len(columns), squeeze=False)):
            panel = table[(table[down] == rows[i]) & (table[across] == columns[j])]
            ax.spines[["top", "right"]].set_visible(False)
            ax.locator_params(axis="x", nbins=4)
            if kind == "lollipop":
                every = table.drop_duplicates("label")[["label", "method"]].head(60)
                aim = {"coverage": self._config.level, "convergence_rate": 1.0}.get(rows[i], 0.0)
                plots.lollipop_plot(ax, every.merge(panel, how="left"), aim)
                ax.tick_params(labelleft=j == 0)
            elif kind == "zip":
                plots.zip_plot(ax, panel, self._config.level)
            else:
                (plots.qq_plot if kind == "qq" else plots.band_plot)(ax, panel)
            title = textwrap.fill(", ".join(filter(None, [columns[j], rows[i]])), 36)
            ax.set_title(literal(title), fontsize="small")
        return figure


def _number(value: float) -> str:
    if not np.isfinite(value):
        return "-"
    return f"{value:.3f}" if value == 0 or 1e-4 < abs(value) < 1e5 else f"{value:.1e}"


def _grid(cells: pd.DataFrame, statistics: list[str]) -> list[list[str]]:
    """A row for each method and parameter, and a column for each statistic."""
    statistics = [name for name in statistics if name in set(cells["statistic"])]
    rows = [["method", "parameter", "truth", *statistics]]
    for (method, parameter), group in cells.groupby(["method", "parameter"], sort=False):
        text, truth = (
            dict(zip(group["statistic"], group["text"], strict=True)),
            group["truth"].iloc[0],
        )
        shown = f"{truth:.4g}" if np.isfinite(truth) else ""
        rows.append([method, parameter, shown, *(text.get(name, "") for name in statistics)])
    return rows


def _short_labels(table: pd.DataFrame, *, with_method: bool) -> pd.Series:
    """Scenario and method, less what all rows share."""
    pieces = {label: label.split(";") for label in table["scenario"].unique()}
    shared = set.intersection(*map(set, pieces.values())) if pieces else set()
    labels = table["scenario"].map(
        {k: " ".join(p for p in v if p not in shared) for k, v in pieces.items()}
    )
    if with_method and (table["method"].nunique() > 1 or len(pieces) == 1):
        labels = (labels + " " + table["method"]).str.strip()
    return labels
