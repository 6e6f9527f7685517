"""Standardised curves, or their contrasts, with pointwise bands."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError
from jaxsurv.fitting.standardising import Request, default_times, has_few_steps, standardize
from jaxsurv.inference.record import Record
from jaxsurv.prediction.curves import check_times
from jaxsurv.reporting.plots import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE_STYLES = ("-", "--", ":", "-.")


def draw(
    record: Record,
    ax: "Axes | None",
    values: Any,
    *,
    curve: str | None = None,
    times: Any = None,
    data: Any = None,
    contrast: str | None = None,
    cause: Any = None,
    weights: Any = None,
    level: float = 0.95,
    **options: Any,
) -> "Axes":
    """As `Fit.standardize`, whose `kind` is `curve` here, from zero to the last of `times`."""
    curve = curve or (
        "survival" if cause is None and not record.is_subdistribution else "incidence"
    )
    if curve in record.timeless_kinds:
        raise DataError(f"curve={curve!r} does not change with time, so it has no plot.")
    record.place_of(cause)
    if cause is not None and curve != "incidence":
        raise DataError(f"There is no {curve} curve for cause={cause!r}.")
    grid = default_times(record, None if times is None else check_times(times, 1).max())
    table = standardize(
        record, Request(values, curve, data, contrast, weights, level, options), grid
    )
    if cause is not None and "cause" in table:
        table = table[table["cause"] == cause]
    causes = list(dict.fromkeys(table["cause"])) if "cause" in table else [None]
    ends = table[["estimate", "conf_low", "conf_high"]].to_numpy()
    ends = ends.reshape(-1, grid.size, len(causes), 3)
    labels = [
        _words(row)
        for _, row in table[list(values)].astype(object)[:: ends[0].size // 3].iterrows()
    ]
    ax, steps = axes(ax), has_few_steps(record) and curve != "restricted_mean"
    for row, k in np.ndindex(len(labels), len(causes)):
        value, low, high = ends[row, :, k].T
        words = [labels[row], f"cause {causes[k]}" * (len(causes) > 1)]
        colour = f"C{(k if len(labels) == 1 else row) % 10}"
        ax.plot(
            grid,
            value,
            color=colour,
            linestyle=_LINE_STYLES[k % 4],
            drawstyle="steps-post" if steps else "default",
            label=literal(", ".join(filter(None, words))),
        )
        ax.fill_between(
            grid, low, high, color=colour, alpha=0.15, lw=0, step="post" if steps else None
        )

    name = "cumulative incidence" if curve == "incidence" else curve.replace("_", " ")
    name = "one minus incidence" if curve == "survival" and record.is_subdistribution else name
    title = None
    if contrast is None:
        ax.set_ylim(0, 1.02 if curve == "survival" else None)
    else:
        ax.axhline(float(contrast == "ratio"), color="0.6", linewidth=0.8, zorder=0)
        first = {k: next(iter(v)) if pd.api.types.is_list_like(v) else v for k, v in values.items()}
        title = literal(f"Against {_words(first)}")
    lead = {None: "Standardised", "difference": "Difference in", "ratio": "Ratio of"}[contrast]
    of_cause = "" if causes[0] is None or len(causes) > 1 else f", cause {causes[0]}"
    ax.set(xlabel="Time", ylabel=literal(f"{lead} {name}{of_cause}"), xlim=(0, grid[-1] or 1))
    if ax.get_legend_handles_labels()[1]:
        ax.legend(frameon=False, title=title)
    return ax


def _words(setting: Any) -> str:
    return ", ".join(
        f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}" for k, v in setting.items()
    )
