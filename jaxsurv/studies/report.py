"""A study's report: for each scenario, its measures, its failures and the published values."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.reporting import export
from jaxsurv.studies.config import Config
from jaxsurv.studies.measures import Tests

Block = str | list[list[str]]
"""A paragraph, or a table's rows."""

_SHOWN = ("mean", "bias", "sd", "mean_se", "rmse", "coverage", "size", "power", "rejection_rate")


def blocks(
    config: Config,
    summary: pd.DataFrame,
    replicates: pd.DataFrame,
    comparison: pd.DataFrame | None,
    tests: Tests,
) -> list[Block]:
    """The report, not yet in any format."""
    shown = list(dict.fromkeys([*_SHOWN, *config.raw.get("statistics", ())]))
    fits = replicates.drop_duplicates(["scenario", "method", "replicate"])
    summary = summary.assign(statistic=[_heading(c, config, tests) for c in summary.itertuples()])
    found: list[Block] = [
        f"{config.title}: {config.replicates:,} replicates, seed {config.seed}. "
        "Monte Carlo errors are in brackets."
    ]
    for label, own_fits in fits.groupby("scenario", sort=False):
        cells = summary[summary["scenario"] == label]
        text = [f"{_number(c.value)} ({_number(c.mcse)})" for c in cells.itertuples()]
        found += [label, _grid(cells.assign(text=text), shown), *_failures(own_fits)]
        if comparison is not None and len(cells := comparison[comparison["scenario"] == label]):
            text = [
                f"{_number(c.value)} / {c.published:g} ({c.z:+.1f})" for c in cells.itertuples()
            ]
            found.append("Ours / published (difference in Monte Carlo errors)")
            found.append(_grid(cells.assign(text=text), list(cells["statistic"].unique())))
    if comparison is not None:
        close = (comparison["z"].abs() <= 3).sum()
        found.append(f"{close} of {len(comparison)} published cells are within three errors.")
    return found


def rendered(report: list[Block], style: str) -> str:
    """The report in one of `export.FORMATS`."""
    return "\n\n".join(
        export.escape(block, style)
        if isinstance(block, str)
        else export.render(block, style, left=2)
        for block in report
    )


def _heading(cell: Any, config: Config, tests: Tests) -> str:
    """A rejection rate is the size of the test if the null is true, and otherwise its power."""
    own = config.raw.get("statistics", ())
    if cell.statistic != "rejection_rate" or cell.statistic in own:
        return cell.statistic
    test = tests[cell.scenario, cell.method, cell.parameter]
    if test.by == "invalid":
        return ""
    if np.isnan(cell.truth):
        return cell.statistic if test.by == "p-value" else ""
    heading = "size" if np.isclose(cell.truth, test.null, rtol=1e-12, atol=1e-12) else "power"
    return "" if heading in own else heading


def _failures(fits: pd.DataFrame) -> list[str]:
    lines = []
    for method, of_method in fits.groupby("method", sort=False):
        counts = of_method["status"].value_counts().drop("converged", errors="ignore")
        if len(counts):
            kinds = ", ".join(f"{count:,} {status}" for status, count in counts.items())
            left_out = f"{(~of_method['converged']).sum():,} of {len(of_method):,}"
            lines.append(f"{method}: {kinds}; {left_out} left out of the measures.")
            failed = of_method[~of_method["converged"]]
            if "message" in failed and len(said := failed["message"][failed["message"] != ""]):
                lines[-1] += f" The commonest message is: {said.mode().iloc[0]}"
    return lines


def _number(value: float) -> str:
    if not np.isfinite(value):
        return "-"
    return f"{value:.3f}" if value == 0 or 1e-4 < abs(value) < 1e5 else f"{value:.1e}"


def _grid(cells: pd.DataFrame, statistics: list[str]) -> list[list[str]]:
    """A row for each method and parameter, and a column for each statistic."""
    statistics = [name for name in statistics if name in set(cells["statistic"])]
    rows = [["method", "parameter", "truth", *statistics]]
    for (method, parameter), group in cells.groupby(["method", "parameter"], sort=False):
        text = dict(zip(group["statistic"], group["text"], strict=True))
        truth = group["truth"].iloc[0]
        shown = f"{truth:.4g}" if np.isfinite(truth) else ""
        rows.append([method, parameter, shown, *(text.get(name, "") for name in statistics)])
    return rows
