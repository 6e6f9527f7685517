"""The forest plot of a fit's coefficients."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.core.errors import DataError, check_count
from jaxsurv.fitting.sections import ratio_name, sections, shown
from jaxsurv.inference.hypotheses import hypothesis_test
from jaxsurv.inference.record import Record
from jaxsurv.reporting.grid import Row
from jaxsurv.reporting.numbers import interval_text, p_text, scale_heading
from jaxsurv.reporting.term_rows import Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forest(
    record: Record,
    ax: "Axes | None",
    level: float = 0.95,
    *,
    labels: Any = None,
    digits: int = 2,
    p_value: bool = False,
    color: Any = None,
    xlim: Any = None,
) -> "Axes":
    """See `Fit.plot`."""
    from jaxsurv.reporting.forest import forest as draw

    words, digits = Wording(labels), check_count("digits", digits, 0, 10)
    if not (parts := sections(record, words)):
        raise DataError("A forest plot needs coefficients, and this model has none.")
    words.check()
    name = ratio_name(section.ratio for section in parts)
    tidy = shown(record.tidy(level), name is not None)
    numbers = {(row.part, row.term): row for row in tidy.itertuples()}
    rows: list[Row] = []
    ends, references = {}, []
    for section in parts:
        depth, group = int(len(parts) > 1 or record.has_parts), ""
        if depth:
            scale = f" ({section.ratio}s)" if name == "ratio" else ""
            rows.append(Row(section.heading + scale, is_heading=True))
        for entry in section.entries:
            if entry.group and entry.group != group:
                rows.append(Row(entry.group, depth=depth))
            group = entry.group
            if entry.kind == "reference":
                references.append(len(rows))
                cells = ["reference"]
            elif entry.kind != "estimate":
                cells = [entry.kind, p_text(joint_p(record, section.part, entry.terms))]
            else:
                found = numbers[section.part, entry.terms[0]]
                ends[len(rows)] = found.estimate, found.conf_low, found.conf_high
                cells = [interval_text(*ends[len(rows)], digits), p_text(found.p_value)]
            rows.append(Row(entry.label, cells, depth + bool(group)))
    table = pd.DataFrame(ends, index=range(3), columns=range(len(rows)), dtype=float).T
    return draw(
        rows,
        table.to_numpy(),
        [scale_heading(name, level), *["p"] * bool(p_value)],
        f"{(name or 'coefficient').capitalize()}, with {100 * level:g}% interval",
        ratio=name is not None,
        references=references,
        ax=ax,
        color=color,
        xlim=xlim,
    )


def joint_p(record: Record, part: Any, terms: tuple[str, ...]) -> float:
    """Of Wald's test that all these coefficients are zero; NaN where that test does not hold."""
    labels = (record.labels[k] for k in record.coefficients)
    chosen = np.array([label.part == part and label.term in terms for label in labels])
    if record.estimate.shrinkage is not None or not record.converged:
        return np.nan
    try:
        return hypothesis_test(record, np.eye(len(chosen))[chosen], None, "wald").p_value
    except DataError:  # The covariance is singular.
        return np.nan
