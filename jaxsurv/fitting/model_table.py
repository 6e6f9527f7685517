"""Several models side by side."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from jaxsurv.core.errors import DataError, check_count, critical_value
from jaxsurv.fitting.fit import Fit, record_of
from jaxsurv.fitting.forest import joint_p
from jaxsurv.fitting.pooling import Pooled, first_record
from jaxsurv.fitting.sections import Section, ratio_name, sections, shown
from jaxsurv.inference.record import Record
from jaxsurv.reporting.grid import Grid, Row, Table
from jaxsurv.reporting.numbers import interval_text, p_text, scale_heading
from jaxsurv.reporting.term_rows import Wording, entries

_COLUMNS = ["model", "part", "term", "scale", "estimate", "conf_low", "conf_high", "p_value"]
_POOLED = "Pooled over imputed tables by Rubin's rules. The counts are those of the first."


class _Line(NamedTuple):
    """What makes the rows of different models one row. Labels alone could coincide."""

    section: str
    group: str
    label: str
    term: str = ""


class _Model(NamedTuple):
    name: str
    record: Record
    tidy: pd.DataFrame
    sections: list[Section]
    pooled: Pooled | None


def table(
    models: Any,
    *,
    level: float = 0.95,
    digits: int = 2,
    p_value: bool = True,
    labels: Mapping[Any, str] | None = None,
) -> Table:
    """Models side by side: each term's ratio with its interval, then variances and counts.

    A factor has a row for each level, its reference included. A spline has one row, with the test
    of all its coefficients. Coefficients that are no logs of ratios are shown as they are.

    Args:
        models: A dict from headings to fits or results of `js.pool`; or a list of them, or one.
        digits: Decimals. An interval too narrow to show in so few gets more.
        p_value: Whether each model has a column of Wald's p-values.
        labels: Words for columns and levels, such as {"age": "Age, years", "sex[F]": "Female"}.

    Returns:
        Text that a notebook shows as HTML. It has `to_html()`, `to_markdown()`, `to_latex()`, and
        `tidy()` with the columns model, part, term, scale, estimate, conf_low, conf_high, p_value.
    """
    critical_value(level)
    words, digits = Wording(labels), check_count("digits", digits, 0, 10)
    listed = [_read(name, model, level, words) for name, model in _named(models)]
    width = 1 + bool(p_value)
    headed = {s.heading for m in listed if _is_divided(m) for s in m.sections}
    cells, numbers = zip(*(_cells(model, headed, words, digits) for model in listed), strict=True)
    variances = [_variances(model, words, digits) for model in listed]
    words.check()

    def rows(found: Any) -> list[Row]:
        shown: list[Row] = []
        last = _Line("", "", "")
        for line in _merged(found):
            if line.section and line.section != last.section:
                shown.append(Row(line.section, is_heading=True))
            depth = int(bool(line.section))
            if line.group and line[:2] != last[:2]:
                shown.append(Row(line.group, depth=depth))
            texts = [text for of in found for text in [*of.get(line, ()), "", ""][:width]]
            shown.append(Row(line.label, texts, depth + bool(line.group)))
            last = line
        return shown

    columns = [text for model in listed for text in (_heading(model, level), "p")[:width]]
    blocks = [rows(cells), rows(variances), rows([_counts(model.record) for model in listed])]
    notes = [note for model in listed for note in _notes(model)]
    grid = Grid(columns, blocks, [(model.name, width) for model in listed], notes)
    return Table(grid, pd.DataFrame([row for of in numbers for row in of], columns=_COLUMNS))


def _named(models: Any) -> list[tuple[str, Any]]:
    if isinstance(models, Mapping):
        named = [(str(name), model) for name, model in models.items()]
    else:
        listed = models if isinstance(models, list | tuple) else [models]
        named = [(f"Model {k + 1}", model) for k, model in enumerate(listed)]
    if not named:
        raise DataError("table needs a model, as in js.table({'Crude': fit0, 'Adjusted': fit1}).")
    return named


def _read(name: str, model: Any, level: float, words: Wording) -> _Model:
    if not isinstance(model, Fit | Pooled):
        raise DataError(f"{name!r} must be a fit or a pool of fits, not {type(model).__name__}.")
    record = record_of(model) if isinstance(model, Fit) else first_record(model)
    tidy, parts = model.tidy(level), sections(record, words)
    if not record.kinds and not parts:  # The user's own function: its parameters are the model.
        parts = _parameters(tidy, words)
    if not parts and record.ratio is None:
        raise DataError(
            f"{name!r} has no coefficients to list: {record.title()}. See its summary()."
        )
    return _Model(name, record, tidy, parts, model if isinstance(model, Pooled) else None)


def _parameters(tidy: pd.DataFrame, words: Wording) -> list[Section]:
    return [
        Section(part, words(part), None, entries(list(rows["term"]), (), words))
        for part, rows in tidy.groupby("part", sort=False)
    ]


def _is_divided(model: _Model) -> bool:
    return len(model.sections) > 1 or model.record.has_parts


def _heading(model: _Model, level: float) -> str:
    ratios = {section.ratio for section in model.sections} or {model.record.ratio}
    is_mixed = None in ratios and len(ratios) > 1
    return scale_heading("estimate" if is_mixed else ratio_name(ratios), level)


def _cells(
    model: _Model, headed: set[str], words: Wording, digits: int
) -> tuple[dict[_Line, list[str]], list[tuple]]:
    """The text of each of a model's lines, and its numbers."""
    record, cells, numbers = model.record, {}, []
    for part, heading, ratio, lines in model.sections:
        if not _is_divided(model):
            # A model for one of several causes stands beside that cause in the others.
            cause = words(record.heading(record.modelled[0])) if record.modelled else ""
            heading = cause if len(record.coding.causes) > 1 and cause in headed else ""
        tidy = shown(model.tidy[model.tidy["part"] == part], ratio is not None).set_index("term")
        for group, label, kind, terms in lines:
            line = _Line(heading, group, label, "" if group or kind != "estimate" else terms[0])
            while line in cells:  # The user has given two levels one label.
                line = line._replace(term=f"{line.term}'")
            if kind == "reference":
                cells[line] = ["reference"]
            elif kind != "estimate":
                cells[line] = [kind, "" if model.pooled else p_text(joint_p(record, part, terms))]
            else:
                value, low, high, p = tidy.loc[terms[0], _COLUMNS[4:]].astype(float)
                cells[line] = [interval_text(value, low, high, digits), p_text(p)]
                scale = ratio or "coefficient"
                numbers.append((model.name, part, terms[0], scale, value, low, high, p))
    return cells, numbers


def _variances(model: _Model, words: Wording, digits: int) -> dict[_Line, list[str]]:
    record, cells = model.record, {}
    rows = {(row.part, row.term): row for row in model.tidy.itertuples()}
    for label in (record.labels[k] for k in record.with_role("variance")):
        row = rows[label.part, label.term]
        value = row.estimate if row.estimate > 1e-10 else 0.0
        line = _Line("", words("Variance of random effects"), words(label.term), label.term)
        cells[line] = [interval_text(value, row.conf_low, row.conf_high, digits)]
    return cells


def _counts(record: Record) -> dict[_Line, list[str]]:
    sample, causes = record.sample, record.coding.causes
    counts = {"Rows": sample.rows}
    if len(causes) > 1:
        counts |= {f"Events of cause {c}": n for c, n in zip(causes, sample.events, strict=True)}
    elif record.kinds:
        counts["Events"] = sum(sample.events)
    if sample.unknown:
        counts["Events of unknown cause"] = sample.unknown
    counts |= {f"Clusters ({t.groups.name})": len(t.groups) for t in record.coding.random}
    if sample.clusters:
        counts["Clusters for robust errors"] = sample.clusters
    return {_Line("", "", name): [f"{count:,}"] for name, count in counts.items()}


def _notes(model: _Model) -> list[str]:
    notes = []
    if len({section.ratio for section in model.sections}) > 1:
        scales = (f"{s.heading}, {s.ratio or 'coefficient'}s" for s in model.sections)
        notes.append(f"{model.name}: {'; '.join(scales)}.")
    if model.pooled:
        notes += [f"{model.name}: {note}" for note in (_POOLED, *model.pooled.notes)]
    elif not model.record.converged:
        notes.append(f"{model.name} has the status {model.record.status!r}, so it is doubtful.")
    return notes


def _merged(found: Any) -> list[_Line]:
    """Every model's lines in the order of first mention, with each section and group together."""
    lines = list(dict.fromkeys(line for of_model in found for line in of_model))

    def first(line: _Line) -> tuple[int, int]:
        section, group = (
            next(k for k, other in enumerate(lines) if other[:n] == line[:n])
            for n in (1, 2 if line.group else 4)
        )
        return section if line.section else -1, group

    return sorted(lines, key=first)
