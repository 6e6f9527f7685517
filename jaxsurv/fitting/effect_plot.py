"""The plot of one term's effect: a curve with its band, or a forest plot of levels."""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_choice, critical_value, listing
from jaxsurv.data.formula.expressions import variables
from jaxsurv.fitting import effects
from jaxsurv.fitting.effects import Covariate
from jaxsurv.fitting.sections import block_of, ratio_name
from jaxsurv.inference.record import Record
from jaxsurv.reporting import plots
from jaxsurv.reporting.grid import Row
from jaxsurv.reporting.numbers import interval_text, scale_heading
from jaxsurv.reporting.term_rows import Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES, _MOST_RUG = 24, 500
_MOST_STEPS = 6  # More values of a number than this are drawn as a curve.


class _Series(NamedTuple):
    """One curve, or one group of intervals: the estimate and its limits at each value."""

    label: str
    shade: int
    dashes: int
    ends: np.ndarray


def effect_plot(
    record: Record,
    ax: "Axes | None",
    term: Any = None,
    *,
    reference: Any = None,
    values: Any = None,
    by: Any = None,
    data: Any = None,
    part: Any = None,
    cause: Any = None,
    time: Any = None,
    frailty: str = "zero",
    level: float = 0.95,
    band: bool = True,
    colors: Any = None,
    labels: Any = None,
) -> "Axes":
    """See `Fit.plot`, and the manual's page on effects."""
    critical_value(level)
    words, (name, *others) = Wording(labels), effects.columns_named(record, term)
    if record.coding.strata and name in record.coding.strata.variables and others:
        name, others = others[0], [name, *others[1:]]
    effects.refuse_stratum(record, name)
    cause = cause if part is None else part
    parts = _parts(record, name, cause, time, frailty)
    main, given = Covariate.of(record, name), effects.held(record, data)
    free = [other for other in effects.partners(record, name, parts) if other not in given]
    other, chosen = _modifier(record, name, next(iter(others or free), None) if by is None else by)
    base = main.reference() if reference is None else _checked(main, [reference], "reference")[0]
    values = main.span("values=") if values is None else _checked(main, values, "values")
    # A factor's effect along a number is a curve too, with a line for each level.
    is_along = main.levels is not None and other is not None and other.levels is None
    is_along = is_along and (chosen is None or len(chosen) > _MOST_STEPS)
    if other is not None and chosen is None:
        chosen = (other.span if is_along else other.few)(f"by={{{other.name!r}: values}}")

    row = {k: record.coding.typical[k] for k in record.coding.predictors(record.formulas)} | given
    if other is None:
        along, grid, settings = main, values, {"": {}}
    elif is_along:
        along, grid, against = other, chosen, _word(main, base, words)
        lines = (value for value in values if value != base)
        settings = {
            f"{words(name)}: {_word(main, v, words)} vs {against}": {name: v} for v in lines
        }
    else:
        along, grid = main, values
        settings = {_setting(other, v, words): {other.name: v} for v in chosen}
    if not 0 < len(settings) * len(parts) <= _MOST_CURVES:
        raise DataError(f"An effect plot has from 1 to {_MOST_CURVES} curves; see values= and by=.")
    rows = pd.DataFrame([row | s | {along.name: v} for s in settings.values() for v in grid])
    references = rows.assign(**{name: base})
    if time is None:
        found = effects.differences(record, rows, references, parts, level)
        ratio = ratio_name(map(record.ratio_of, parts))
    else:
        found = effects.log_hazard_ratios(record, rows, references, time, level, frailty)
        found = {k: v for k, v in found.items() if cause is None or k in (cause, None)}
        ratio = f"{'marginal ' * (frailty == 'marginal')}hazard ratio at time {time:g}"
    series = _series(record, found, list(settings), ratio, words)
    scale = ratio.capitalize() if ratio else f"Effect on {', '.join(map(str, parts))}"
    unshown = (k for k in effects.partners(record, name, parts) if other is None or k != other.name)
    still = [_setting(Covariate.of(record, k), row[k], words) for k in unshown]
    at = f", at {', '.join(still)}" if still else ""
    if along.levels is not None:
        names = [_word(main, value, words) for value in grid]
        title, place = words(name), [k for k, value in enumerate(grid) if value == base]
        words.check()
        scale = scale if place else f"{scale} against {_word(main, base, words)}"
        heading = scale_heading(ratio and ratio.partition(" at time")[0], level)
        return _intervals(ax, series, title, names, place, scale + at, heading, bool(ratio), colors)
    xlabel = words(along.name) + at
    ylabel = scale if is_along else f"{scale} against {_word(main, base, words)}"
    words.check()
    ax = _curves(ax, np.asarray(grid, float), series, bool(ratio), band, colors)
    ax.set(
        xlabel=plots.literal(xlabel),
        ylabel=plots.literal(f"{ylabel} ({100 * level:g}% CI)" if band else ylabel),
    )
    if not is_along:
        ax.scatter([base], [float(bool(ratio))], 22, "white", edgecolors="0.2", zorder=3)
    if along.seen is not None:
        _rug(ax, along.seen)
    return ax


def _parts(record: Record, name: str, part: Any, time: Any, frailty: str) -> list:
    """Those in which the column has an effect, or the one of them that was asked for."""
    check_choice("frailty", frailty, ("zero", "marginal"))
    if time is not None and not (isinstance(time, Real) and 0 < time < np.inf):
        raise DataError(f"time must be one positive number, not {time!r}.")
    if time is None and frailty == "marginal":
        raise DataError("A marginal hazard ratio changes with time, so give time= too.")
    x = record.coding.x
    for term, product in zip(x.names, x.products, strict=True):
        is_read = any(name in variables(x.factors[k].text) for k, _ in product)
        if is_read and term in record.time_varying and time is None:
            raise DataError(f"The effect of {name!r} changes with time, so give time= too.")
    parts = [p for p in record.predictors if name in block_of(record, p).variables]
    if part is None or (len(record.modelled) == 1 and part in record.modelled):
        return parts
    if time is not None:
        record.place_of(part)
        return parts
    # A cure model's parts are such as "latency:2".
    if not (named := [p for p in parts if p == part or str(part) in str(p).split(":")]):
        raise DataError(f"{name!r} has no effect in {part!r}; it has one in {listing(parts)}.")
    return named


def _modifier(record: Record, name: str, by: Any) -> tuple[Covariate | None, Any]:
    """The column for whose values the effect is shown apart, and those values if they are given."""
    if by is None:
        return None, None
    pairs = list(by.items()) if isinstance(by, Mapping) else [(by, None)]
    read = effects.columns_named(record, pairs[0][0]) if len(pairs) == 1 else ()
    if len(read) != 1 or read == (name,):
        raise DataError("by must name one other covariate, as in by='sex' or by={'age': [50, 70]}.")
    other, values = Covariate.of(record, read[0]), pairs[0][1]
    return other, None if values is None else _checked(other, values, "by")


def _checked(covariate: Covariate, values: Any, option: str) -> list:
    """The user's values for a column: its levels, or finite numbers in ascending order."""
    listed = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if covariate.levels is not None:
        if not listed or not all(np.isscalar(v) and v in covariate.levels for v in listed):
            known = listing(covariate.levels, 20)
            raise DataError(
                f"{option} has {listing(listed)}; {covariate.name!r} is one of {known}."
            )
        return listed
    if not listed or not all(isinstance(v, Real) and np.isfinite(v) for v in listed):
        raise DataError(f"{option} must be finite, as {covariate.name!r} is a number: {values!r}.")
    return sorted(listed)


def _word(covariate: Covariate, value: Any, words: Wording) -> str:
    if covariate.levels is None:
        return np.format_float_positional(value, 4, fractional=False, trim="-")
    return words.level(covariate.name, value)


def _setting(covariate: Covariate, value: Any, words: Wording) -> str:
    return f"{words(covariate.name)} = {_word(covariate, value, words)}"


def _series(
    record: Record, found: dict[Any, np.ndarray], settings: list[str], ratio: Any, words: Wording
) -> list[_Series]:
    """Colours tell the settings apart, and dashes the parts; or colours those, if they can."""
    series = []
    for j, (part, ends) in enumerate(found.items()):
        heading = words(record.heading(part)) if part is not None and record.has_parts else ""
        heading += f" ({record.ratio_of(part)})" if ratio == "ratio" else ""
        with np.errstate(over="ignore"):
            pieces = np.split(np.exp(ends) if ratio else ends, len(settings), axis=1)
        for k, (setting, piece) in enumerate(zip(settings, pieces, strict=True)):
            shade, dashes = (k, j) if len(settings) > 1 else (j, 0)
            series.append(
                _Series(", ".join(filter(None, (heading, setting))), shade, dashes, piece)
            )
    return series


def _curves(
    ax: "Axes | None", x: np.ndarray, series: list[_Series], is_ratio: bool, band: bool, colors: Any
) -> "Axes":
    colors, ax = plots.palette(colors, range(1 + max(s.shade for s in series))), plots.axes(ax)
    for label, shade, dashes, (value, low, high) in series:
        style = plots.LINE_STYLES[dashes % 4]
        ax.plot(x, value, color=colors[shade], linestyle=style, label=plots.literal(label))
        if band:
            ax.fill_between(x, low, high, color=colors[shade], alpha=0.15, lw=0)
    ax.axhline(float(is_ratio), color="0.6", linewidth=0.8, zorder=0)
    ax.margins(x=0.01)
    if is_ratio:
        ax.set_yscale("log")
        # Where data are sparse a band has no bounds, and would flatten the curve.
        heights = np.clip([1, *np.concatenate([s.ends[0] for s in series])], 1e-8, 1e8)
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, np.nanmin(heights) / 8), min(top, np.nanmax(heights) * 8))
        plots.ratio_axis(ax.yaxis)
    plots.legend(ax)
    return ax


def _rug(ax: "Axes", seen: np.ndarray) -> None:
    """Where the fitted values lie; if they are many, their quantiles."""
    at = np.unique(
        np.quantile(seen, np.linspace(0, 1, min(len(seen), _MOST_RUG)), method="nearest")
    )
    limits = ax.get_xlim()
    ax.vlines(at, 0, 0.02, "0.3", linewidth=0.5, transform=ax.get_xaxis_transform())
    ax.set_xlim(limits)


def _intervals(
    ax: "Axes | None",
    series: list[_Series],
    title: str,
    names: list[str],
    reference: list[int],
    xlabel: str,
    heading: str,
    is_ratio: bool,
    colors: Any,
) -> "Axes":
    from jaxsurv.reporting.forest import forest

    rows: list[Row] = []
    ends, references, blank = [], [], np.full(3, np.nan)
    for label, _, _, found in series:
        rows.append(Row(f"{label}: {title}" if label else title, is_heading=True))
        ends.append(blank)
        for k, (name, (value, low, high)) in enumerate(zip(names, found.T, strict=True)):
            is_base = k in reference
            references += [len(rows)] * is_base
            rows.append(Row(name, ["reference" if is_base else interval_text(value, low, high)], 1))
            ends.append(blank if is_base else found[:, k])
    style: dict = {"ratio": is_ratio, "references": references, "ax": ax, "color": colors}
    return forest(rows, np.array(ends), [heading], xlabel, **style)
