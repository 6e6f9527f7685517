"""What `plot("effect")` shows: which values, against what reference, and in what words."""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_choice, critical_value, listing
from jaxsurv.data.formula.expressions import variables
from jaxsurv.fitting import effects
from jaxsurv.fitting.effects import Covariate
from jaxsurv.fitting.sections import block_of, ratio_name
from jaxsurv.inference.record import Record
from jaxsurv.reporting import effect_curves as drawing
from jaxsurv.reporting import plots
from jaxsurv.reporting.effect_curves import Series
from jaxsurv.reporting.numbers import scale_heading
from jaxsurv.reporting.term_rows import Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 24
_MOST_STEPS = 6  # More values of a number than this are drawn as a curve.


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

    needed = record.coding.predictors(record.formulas)
    row = {column: effects.typical_value(record, column) for column in needed} | given
    settings: dict[str, dict]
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
    if cause is not None and len(found) == 1:  # The user knows which it is.
        found = {None: found.popitem()[1]}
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
        return drawing.intervals(
            ax, series, title, names, place, scale + at, heading, bool(ratio), colors
        )
    xlabel = words(along.name) + at
    ylabel = scale if is_along else f"{scale} against {_word(main, base, words)}"
    words.check()
    ax = drawing.curves(ax, np.asarray(grid, float), series, bool(ratio), band, colors)
    ylabel += f" ({100 * level:g}% CI)" if band else ""
    ax.set_xlabel(plots.folded(plots.literal(xlabel), 70))
    ax.set_ylabel(plots.folded(plots.literal(ylabel), 44))
    if not is_along:
        ax.scatter([base], [float(bool(ratio))], 22, "white", edgecolors="0.2", zorder=3)
    if along.seen is not None:
        drawing.rug(ax, along.seen)
    return ax


def _parts(record: Record, name: str, part: Any, time: Any, frailty: str) -> list:
    """Those in which the column has an effect, or the one of them that was asked for."""
    check_choice("frailty", frailty, ("zero", "marginal"))
    if time is not None and not (isinstance(time, Real) and 0 < float(time) < np.inf):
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
    if not listed or not all(isinstance(v, Real) and np.isfinite(float(v)) for v in listed):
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
) -> list[Series]:
    """Colours tell the settings apart, and dashes the parts; or colours those, if they can."""
    series = []
    for j, (part, ends) in enumerate(found.items()):
        heading = words(record.heading(part)) if part is not None and record.has_parts else ""
        heading += f" ({record.ratio_of(part)})" if ratio == "ratio" else ""
        with np.errstate(over="ignore"):
            pieces = np.split(np.exp(ends) if ratio else ends, len(settings), axis=1)
        for k, (setting, piece) in enumerate(zip(settings, pieces, strict=True)):
            shade, dashes = (k, j) if len(settings) > 1 else (j, 0)
            series.append(Series(", ".join(filter(None, (heading, setting))), shade, dashes, piece))
    return series
