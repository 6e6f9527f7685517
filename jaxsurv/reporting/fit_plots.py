"""The plots that every fit has, and the choice among them."""

from typing import TYPE_CHECKING, Any

from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.data.table import as_frame
from jaxsurv.reporting import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurv.fitting.fit import Fit


def draw(fit: "Fit", kind: str | None, ax: "Axes | None", options: dict[str, Any]) -> "Axes":
    """See `Fit.plot`."""
    curves = [name for name in fit._kinds if name not in fit._timeless_kinds]
    own = [name.removeprefix("_plot_") for name in dir(fit) if name.startswith("_plot_")]
    if kind is None:
        wants_curves = curves and ("data" in options or not len(fit._coefficients))
        kind = curves[0] if wants_curves else "forest"
    check_choice("kind", kind, [*own, *curves])
    if kind in own:
        return getattr(fit, f"_plot_{kind}")(ax=ax, **options)
    labels = [""]
    if options.get("data") is not None:
        frame = options["data"] = as_frame(options["data"], fit._coding.wording)
        groups = [name for term in fit._coding.random for name in term.groups.variables]
        used = {*fit._coding.predictors(tuple(fit._coding.parts)), *groups}
        labels = plots.row_labels(frame[[name for name in frame.columns if name in used]])
    table = fit._drawn(kind, **options)
    ylabel = kind.replace("_", " ").capitalize()
    steps = fit._steps and kind != "restricted_mean"
    return plots.curves(table, labels, ylabel, steps=steps, ax=ax)


def forest(fit: "Fit", ax: "Axes | None", level: float = 0.95) -> "Axes":
    """The coefficients with their intervals."""
    if not len(fit._coefficients):
        raise DataError("A forest plot needs coefficients, and this model has none.")
    table = fit.confint(level).assign(estimate=fit.coef)
    table.index = [f"{k[0]}: {k[1]}" if fit._has_parts else k for k in table.index]
    ratios = {fit._ratio_of(fit._labels[k].part) for k in fit._coefficients}
    name = ratios.pop() if len(ratios) == 1 else None
    xlabel = f"{(name or 'coefficient').capitalize()}, with {100 * level:g}% interval"
    return plots.intervals(table, xlabel, ratio=name is not None, ax=ax)


def caterpillar(
    fit: "Fit", ax: "Axes | None", group: str | None = None, level: float = 0.95
) -> "Axes":
    """The predicted effects of one grouping, in ascending order."""
    effects = fit.random_effects(level)
    group = effects["group"].iloc[0] if group is None else group
    check_choice("group", group, list(effects["group"].unique()))
    table = effects[effects["group"] == group].sort_values("estimate").set_index("level")
    ax = plots.intervals(table, f"Random effect, with {100 * level:g}% interval", ax=ax)
    ax.set_ylabel(plots.literal(group))
    return ax
