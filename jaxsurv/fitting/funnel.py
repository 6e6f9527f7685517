"""The funnel plot of clusters: observed over expected events, against the expected.

Spiegelhalter (2005), Statistics in Medicine 24, 1185-1202.
"""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, DataWarning, critical_value, warn
from jaxsurv.data.formula.syntax import column_expression
from jaxsurv.data.prepare import Prepared
from jaxsurv.data.subsets import labels_of_rows
from jaxsurv.fitting import calls
from jaxsurv.inference.record import Record
from jaxsurv.prediction.residuals import expected_events
from jaxsurv.reporting import plots
from jaxsurv.reporting.term_rows import short_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 12


def funnel(
    record: Record,
    call: calls.Call | None,
    residuals: Callable,
    ax: "Axes | None",
    group: str | None = None,
    *,
    cause: Any = None,
    level: Any = (0.95, 0.998),
    color: Any = None,
) -> "Axes":
    """See `Fit.plot`."""
    levels = list(level) if isinstance(level, list | tuple) and level else [level]
    for each in levels:
        critical_value(each)
    if not record.kinds:
        raise DataError(f"This model has no expected events for a funnel plot: {record.title()}.")
    (color,), data = plots.palette(color, ["the plot"]), record.rows("a funnel plot")
    if record.coding.weights and not (record.weights_count and data.has_whole_weights):
        raise DataError("A funnel plot's limits are for counts, and this fit has sampling weights.")
    if data.design.upper is not None:
        raise DataError("A funnel plot needs exact times, and some are known only to intervals.")
    group, names, codes = _clusters(record, call, data, group)
    observed, expected = (
        np.bincount(codes[codes >= 0], events[codes >= 0], len(names))
        for events in _events(record, data, residuals, cause)
    )
    if np.allclose(observed, expected, rtol=1e-4):
        raise DataError(
            f"The model fits each {group!r} a level of its own, so each has just the events that "
            "it expects. Leave that term out, or make it a random one."
        )
    kept = expected > 0
    x, y, ax = expected[kept], observed[kept] / expected[kept], plots.axes(ax)
    ax.scatter(x, y, 22 if len(x) < 200 else 6, color=color, zorder=3, clip_on=False)
    ax.axhline(1, color="0.3", linewidth=0.8)
    grid = np.geomspace(min(x.min() / 3, x.max() / 100), 1.08 * x.max(), 300)
    for k, each in enumerate(sorted(levels)):
        style: dict = {"color": "0.45", "linewidth": 1, "linestyle": plots.LINE_STYLES[1 + k % 3]}
        low, high = poisson_limits(grid, each)
        ax.plot(grid, low, label=f"{100 * each:g}% limits", **style)
        ax.plot(grid, high, **style)
    top = 1.12 * max(y.max(), poisson_limits(np.median(x), max(levels))[1])
    events = "events" if cause is None else f"events of cause {cause}"
    ax.set(xlim=(0, grid[-1]), ylim=(0, top), ylabel="Observed / expected")
    ax.set_xlabel(plots.literal(f"Expected {events}, by {group}"))
    low, high = poisson_limits(x, min(levels))
    outside = np.flatnonzero((y < low) | (y > high))
    outside = outside[np.argsort(-(abs(y - 1) * np.sqrt(x))[outside])]
    _name(ax, [names[k] for k in np.flatnonzero(kept)[outside]], x[outside], y[outside])
    ax.legend(frameon=False)
    return ax


def _name(ax: "Axes", names: list, x: np.ndarray, y: np.ndarray) -> None:
    """Label points in this order, passing over any whose label would cover an earlier one."""
    boxes: list = []
    for name, *point in itertools.islice(zip(names, x, y, strict=True), 10 * _MOST_NAMED):
        side = -1 if point[0] > 0.7 * ax.get_xlim()[1] else 1
        style: dict = {"textcoords": "offset points", "ha": "left" if side > 0 else "right"}
        text = ax.annotate(plots.literal(name), tuple(point), (4 * side, 3), size="small", **style)
        box = text.get_window_extent()
        if len(boxes) == _MOST_NAMED or box.count_overlaps(boxes):
            text.remove()
        else:
            boxes.append(box)


def poisson_limits(expected: Any, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Central limits for a Poisson count over its mean, interpolated between whole counts."""
    from scipy.stats import poisson

    def limit(share: float) -> np.ndarray:
        count = poisson.ppf(share, expected)
        excess = (poisson.cdf(count, expected) - share) / poisson.pmf(count, expected)
        return np.maximum(count - excess, 0) / expected

    return limit(0.5 - level / 2), limit(0.5 + level / 2)


def _clusters(
    record: Record, call: calls.Call | None, data: Prepared, group: Any
) -> tuple[str, list, np.ndarray]:
    """The grouping's name, its labels, and the place there of each fitted row."""
    coding, count = record.coding, len(data.table)
    for term, coded in zip(coding.random, data.design.groups, strict=True):
        if group in (None, term.groups.name):
            return term.groups.name, term.groups.names(), np.asarray(coded.code)[:count]
    if (text := coding.cluster if group is None else group) is None or not isinstance(text, str):
        raise DataError(
            "A funnel plot needs group=, the name of the column that holds the clusters."
        )
    name = short_name(text) if group is None else group
    if name in data.table.columns:
        frame, rows = pd.DataFrame({name: data.table.columns[name]}), np.arange(count)
    else:
        whole = calls.with_table(record, call, f"clusters by {name!r}", column_expression(name))
        frame, rows = whole.arguments["data"], data.table.rows
    names, codes = labels_of_rows(frame, name, rows)
    if lacking := np.count_nonzero(codes < 0):
        warn(f"{lacking:,} rows have no {name!r}, and are left out of the plot.", DataWarning)
    return name, names, codes


def _events(
    record: Record, data: Prepared, residuals: Callable, cause: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's events, and those that it would be expected to have with no random effect."""
    count, place = len(data.table), record.place_of(cause)
    codes = np.asarray(data.design.cause)[:count]
    counted = record.modelled if place is None else [record.modelled[place]]
    failed = np.isin(codes, [record.coding.causes.index(c) + 1 for c in counted]) | (codes < 0)
    if not record.coding.random:
        # The family's own residuals allow for its ties and its risk sets.
        excess = residuals("martingale").to_numpy()[data.table.rows].reshape(count, -1)
        start, terms = 1.0 * failed, -excess
    elif record.is_subdistribution:
        raise DataError(
            "A funnel plot needs each row's time at risk, which a subdistribution hazard does not "
            "follow. Use the cause-specific model, or plot('caterpillar')."
        )
    else:
        options: dict = {"frailty": "zero"}
        hazards = record.hazards(data.as_new_rows(), **options)
        start, terms = np.zeros(count), expected_events(hazards, data)
    if place is not None and (terms.shape[1] < len(record.modelled) or (codes < 0).any()):
        raise DataError("This fit's events cannot be counted by cause, so leave out cause=.")
    expected = start + (terms.sum(axis=1) if place is None else terms[:, place])
    weight = 1.0 if data.design.weight is None else np.asarray(data.design.weight)[:count]
    return weight * failed, weight * expected
