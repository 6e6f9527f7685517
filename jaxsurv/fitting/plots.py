"""The plots that every fit has."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.data.table import as_frame
from jaxsurv.fitting.predictions import drawn
from jaxsurv.inference.record import Record
from jaxsurv.reporting import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curves(fit: Record, kind: str, ax: "Axes | None", options: dict[str, Any]) -> "Axes":
    """A kind of `predict`, given its arguments."""
    labels = [""]
    if options.get("data") is not None:
        frame = options["data"] = as_frame(options["data"], fit.coding.wording)
        groups = [name for term in fit.coding.random for name in term.groups.variables]
        used = {*fit.coding.predictors(tuple(fit.coding.parts)), *groups}
        labels = plots.row_labels(frame[[name for name in frame.columns if name in used]])
    table = drawn(fit, kind, **options)
    ylabel = kind.replace("_", " ").capitalize()
    steps = fit.has_steps and kind != "restricted_mean"
    return plots.curves(table, labels, ylabel, steps=steps, ax=ax)


def forest(fit: Record, intervals: pd.DataFrame, level: float, ax: "Axes | None") -> "Axes":
    """The coefficients with their intervals."""
    if not len(fit.coefficients):
        raise DataError("A forest plot needs coefficients, and this model has none.")
    table = intervals.assign(estimate=fit.coef)
    table.index = [f"{k[0]}: {k[1]}" if fit.has_parts else k for k in table.index]
    ratios = {fit.ratio_of(fit.labels[k].part) for k in fit.coefficients}
    name = ratios.pop() if len(ratios) == 1 else None
    xlabel = f"{(name or 'coefficient').capitalize()}, with {100 * level:g}% interval"
    return plots.intervals(table, xlabel, ratio=name is not None, ax=ax)


def caterpillar(
    effects: pd.DataFrame, group: str | None, level: float, ax: "Axes | None"
) -> "Axes":
    """The predicted effects of one grouping, in ascending order."""
    group = effects["group"].iloc[0] if group is None else group
    check_choice("group", group, list(effects["group"].unique()))
    table = effects[effects["group"] == group].sort_values("estimate").set_index("level")
    ax = plots.intervals(table, f"Random effect, with {100 * level:g}% interval", ax=ax)
    ax.set_ylabel(plots.literal(group))
    return ax
