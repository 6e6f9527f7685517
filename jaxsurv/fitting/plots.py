"""The plots that every fit has."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxsurv.core.errors import DataError, check_choice, suggestion
from jaxsurv.data.table import as_frame
from jaxsurv.fitting.predictions import drawn, meaning
from jaxsurv.inference.record import Record
from jaxsurv.reporting import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def known(function: Callable, what: str, options: dict[str, Any]) -> dict[str, Any]:
    """`options`, each of which must be one of the function's own."""
    taken = inspect.signature(function).parameters.values()
    names = [p.name for p in taken if p.default is not p.empty]
    for name in options.keys() - set(names):
        raise DataError(f"{what!r} has no option {name!r}. {suggestion(name, names)}")
    return options


def curves(fit: Record, kind: str, ax: "Axes | None", options: dict[str, Any]) -> "Axes":
    """A kind of `predict`, given its arguments and any of `band=`, `colors=` and `labels=`."""
    style = {name: options.pop(name) for name in ("band", "colors") if name in options}
    labels, given = [""], options.pop("labels", None)
    if options.get("data") is not None:
        frame = options["data"] = as_frame(options["data"], fit.coding.wording)
        groups = [name for term in fit.coding.random for name in term.groups.variables]
        used = {*fit.coding.predictors(tuple(fit.coding.parts)), *groups}
        labels = plots.row_labels(frame[[name for name in frame.columns if name in used]])
    labels = list(map(str, plots.one_each("labels", given, range(len(labels)), labels)))
    table = drawn(fit, kind, **options)
    name = meaning(fit, kind)
    ylabel = plots.literal(name[0].upper() + name[1:])
    steps = fit.has_steps and kind != "restricted_mean"
    return plots.curves(table, labels, ylabel, steps=steps, ax=ax, **style)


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
