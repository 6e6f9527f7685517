"""A model fitted again with a treatment's interaction with subgroups, and the effect in each.

The new terms are columns of numbers: each subgroup's indicator, and its product with each of the
treatment's columns. Those that the model already spans are left out, so the subgroups may be
among its covariates or strata, in any coding, and may lack an arm.
"""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.core.errors import DataError, listing
from jaxsurv.data.coding import Coding
from jaxsurv.data.covariates import Covariates, Factor
from jaxsurv.data.formula.expressions import variables
from jaxsurv.data.formula.syntax import display_name
from jaxsurv.data.prepare import Prepared
from jaxsurv.data.table import Table
from jaxsurv.fitting.calls import Call
from jaxsurv.fitting.effects import columns_named, refuse_stratum
from jaxsurv.fitting.sections import block_of
from jaxsurv.inference.record import Record
from jaxsurv.reporting.term_rows import is_basis, reference_level


@dataclass(frozen=True)
class Treatment:
    """The factor, or the number, whose effect is wanted.

    Attributes:
        column: The table's column that it is made from.
        parts: Those of the model in which it has an effect.
    """

    column: str
    factor: Factor
    parts: list

    @classmethod
    def of(cls, record: Record, term: Any) -> "Treatment":
        """Refuse a term whose effect is not one ratio, or one for each level."""
        read = columns_named(record, term)
        if len(read) > 1:
            raise DataError(f"{term!r} reads {listing(read)}; name the one treatment alone.")
        refuse_stratum(record, name := read[0])
        parts = [part for part in record.predictors if name in block_of(record, part).variables]
        blocks = (block_of(record, part) for part in parts)
        factors = {f.text: f for b in blocks for f in b.factors if name in variables(f.text)}
        factor, *others = factors.values()
        if others or is_basis(factor) or (factor.levels is None and len(factor.names) > 1):
            raise DataError(
                f"{name!r} enters the model as {listing(map(display_name, factors))}, so it has no "
                f"single ratio. Fit its interaction, and see plot('effect', term={name!r})."
            )
        if any(name in variables(text) for text in record.coding.formula.offsets):
            raise DataError(f"{name!r} is in an offset too, so no coefficient holds its effect.")
        x = record.coding.x
        for column, product in zip(x.names, x.products, strict=True):
            if column in record.time_varying and any(x.factors[k] is factor for k, _ in product):
                raise DataError(f"The effect of {name!r} changes with time, so it is no one ratio.")
        return cls(name, factor, parts)

    @property
    def reference(self) -> int:
        """The place of the level that the others are set against."""
        return reference_level(self.factor) or 0

    @property
    def compared(self) -> list[int]:
        """The places of the other levels; for a number, one entry."""
        count = len(self.factor.levels or ())
        return [k for k in range(count) if k != self.reference] or [0]

    def arms(self, table: Table) -> np.ndarray | None:
        """Each row's level, as a place. A number has two, if it takes only two values."""
        block = self.factor.block(table, True)
        if self.factor.levels is not None:
            return np.argmax([block(k) for k in range(len(self.factor.levels))], axis=0)
        values, codes = np.unique(block(0), return_inverse=True)
        return codes if len(values) == 2 else None

    def doses(self, table: Table) -> np.ndarray:
        """A column for each of `compared`: that arm's indicator, or the number itself."""
        block = self.factor.block(table, True)
        return np.stack([block(k) for k in self.compared], axis=1)

    def slopes(self, block: Covariates, table: Table) -> np.ndarray:
        """The change in the block's columns for each comparison: (rows, compared, columns)."""
        found = np.zeros((len(table), len(self.compared), len(block.names)))
        columns = [factor.block(table, True) for factor in block.factors]
        for place, product in enumerate(block.products):
            own = [(k, j) for k, j in product if block.factors[k].text == self.factor.text]
            for k, j in own:
                rest = np.prod([columns[a](b) for a, b in product if a != k], axis=0)
                found[:, :, place] = np.multiply.outer(rest, self._change(block.factors[k], j))
        return found

    def _change(self, factor: Factor, column: int) -> np.ndarray:
        """In one column of `factor`, which is ours as learned from some of the rows."""
        if factor.contrasts is None:
            return np.ones(1)
        coded = np.hstack([np.eye(len(factor.contrasts)), factor.contrasts])[:, column]
        by_level = dict(zip(factor.levels or (), coded, strict=True))
        ours = np.array([by_level.get(level, np.nan) for level in self.factor.levels or ()])
        return ours[self.compared] - ours[self.reference]


class Interacted(NamedTuple):
    """A fit, and for each of the treatment's parts the effects as sums of its coefficients.

    Attributes:
        contrasts: Shaped (subgroups, comparisons, coefficients); NaN where there is no estimate.
    """

    record: Record
    contrasts: dict[Any, np.ndarray]


def overall(record: Record, treatment: Treatment) -> Interacted:
    """The model's own effect, which has no estimate if it differs between rows."""
    data, contrasts = record.rows("subgroups"), {}
    for part in treatment.parts:
        block = block_of(record, part)
        slopes = treatment.slopes(block, data.table)
        weights = slopes[:1] if np.allclose(slopes, slopes[:1]) else np.nan * slopes[:1]
        contrasts[part] = _on_coefficients(record, part, block.names, weights)
    return Interacted(record, contrasts)


def interacted(
    record: Record, call: Call, treatment: Treatment, name: str, labels: list, codes: np.ndarray
) -> Interacted:
    """Fit with the interaction.

    Args:
        codes: The subgroup of each row of the user's table; -1 leaves the row out.
    """
    frame, data = call.arguments["data"].copy(deep=False), record.rows("subgroups")
    if (is_subset := (codes[data.table.rows] < 0).any()) and treatment.column in frame:
        frame[treatment.column] = frame[treatment.column].where(codes >= 0)
        call = call.changed(data=frame, missing="drop")
        data = call.prepared()
    rows = data.table.rows
    if is_subset and (codes[rows] < 0).any():
        raise DataError("Some rows have no subgroup or no events there; fit without those rows.")
    member = codes[rows, None] == np.arange(len(labels))
    doses = _relearned(treatment, data).doses(data.table)
    columns = np.hstack([member, *(member * dose[:, None] for dose in doses.T)])
    names = [f"{name} = {label}" for label in labels]
    names += [f"{treatment.factor.names[k]} where {n}" for k in treatment.compared for n in names]
    names = _unused(names, frame.columns)
    spans = {key: _span(data, key, columns) for key in _formulas(data.coding, call, treatment)}
    for k in sorted({k for span in spans.values() for k in span.added}):
        frame[names[k]] = data.aligned(columns[:, k])
    call = call.changed(data=frame, missing="drop")
    for key, span in spans.items():
        call = _extended(call, key, "".join(f" + `{names[k]}`" for k in span.added))
    is_same = not is_subset and not any(span.added for span in spans.values())
    fit, contrasts = record if is_same else call.run(), {}
    own = np.eye(len(names))[len(labels) :].reshape(-1, len(labels), len(names)).swapaxes(0, 1)
    for part in treatment.parts:
        key = record.predictors[part].formula
        block = data.coding.parts[key] if key else data.coding.x
        span = spans[key] if key in spans else spans[None]
        terms = [*block.names, *(names[k] for k in span.added)]
        if sorted(terms) != sorted(block_of(fit, part).names):
            raise DataError("The formula does not take further terms; write it without a dot.")
        base = _by_subgroup(treatment, block, data.table, member)
        kept = [k for k, product in enumerate(block.products) if product]
        weights = np.concatenate([base, own[..., span.added]], axis=-1)
        # A column that was left out is a sum of the others, and so must be its part in the effect.
        implied = np.concatenate([base[..., kept], own[..., span.added]], axis=-1) @ span.sums
        weights[~np.isclose(implied, own, atol=1e-6).all(axis=-1)] = np.nan
        contrasts[part] = _on_coefficients(fit, part, terms, weights)
    return Interacted(fit, contrasts)


class _Span(NamedTuple):
    """The new columns that a formula needs, and every new one as a sum of its columns and those."""

    added: list[int]
    sums: np.ndarray


def _span(data: Prepared, key: str | None, columns: np.ndarray) -> _Span:
    block, count = data.coding.parts[key] if key else data.coding.x, len(data.table)
    x = np.asarray(data.design.extra[key] if key else data.design.x)[:count]
    both = np.hstack([x[:, [bool(product) for product in block.products]], columns])
    known, strata = np.isfinite(both).all(axis=1), data.design.strata
    # Each stratum's baseline stands for a constant, in the formulas that act on the hazard.
    is_stratified = strata is not None and () not in block.products
    stratum = np.asarray(strata.code)[:count] if strata and is_stratified else np.zeros(count, int)
    both, stratum = both[known], stratum[known]
    size = np.maximum(np.linalg.norm(both, axis=0), 1e-300)
    means = [np.bincount(stratum, column) / np.bincount(stratum).clip(1) for column in both.T]
    reduced: Any = np.linalg.qr((both - np.transpose(means)[stratum]) / size, mode="r")
    start = both.shape[1] - columns.shape[1]
    chosen = list(range(start))
    for k in range(start, both.shape[1]):
        fitted = reduced[:, chosen] @ np.linalg.lstsq(reduced[:, chosen], reduced[:, k])[0]
        if np.linalg.norm(reduced[:, k] - fitted) > 1e-8:
            chosen.append(k)
    sums = np.linalg.lstsq(reduced[:, chosen], reduced[:, start:])[0]
    return _Span([k - start for k in chosen[start:]], sums * size[start:] / size[chosen, None])


def _relearned(treatment: Treatment, data: Prepared) -> Treatment:
    """With the unit that a term such as `scale(dose)` has in these rows."""
    if treatment.factor.levels is not None:
        return treatment
    factors = (f for block in (data.coding.x, *data.coding.parts.values()) for f in block.factors)
    own = next(factor for factor in factors if factor.text == treatment.factor.text)
    return Treatment(treatment.column, own, treatment.parts)


def _by_subgroup(
    treatment: Treatment, block: Covariates, table: Table, member: np.ndarray
) -> np.ndarray:
    """The treatment's slopes, which must be the same throughout each subgroup."""
    slopes = treatment.slopes(block, table)
    first = slopes[member.argmax(axis=0)]
    is_same = np.isclose(slopes, first[member.argmax(axis=1)], equal_nan=True)
    varies: Any = np.any(~is_same, axis=(0, 1))
    if varies.any():
        terms = listing(dict.fromkeys(np.array(block.terms)[varies]))
        raise DataError(
            f"Through {terms}, the effect of {treatment.column!r} differs within these subgroups. "
            "Use the model without that interaction."
        )
    first[member.sum(axis=0) == 0] = np.nan
    return first


def _formulas(coding: Coding, call: Call, treatment: Treatment) -> list[str | None]:
    """Those that the user wrote and that have the treatment. None is the main one."""
    found: list[str | None] = [None] if treatment.column in coding.x.variables else []
    for key, block in coding.parts.items():
        is_written = isinstance(call.arguments.get(key), str) or _entry(call, key) is not None
        if is_written and treatment.column in block.variables:
            found.append(key)
    return found


def _entry(call: Call, key: str) -> Any:
    """The key of `formulas=` that made this part of the coding."""
    return next((k for k in call.arguments.get("formulas") or () if key in (k, f"cause {k}")), None)


def _extended(call: Call, key: str | None, terms: str) -> Call:
    if key is not None and (entry := _entry(call, key)) is not None:
        formulas = call.arguments["formulas"]
        return call.changed(formulas={**formulas, entry: formulas[entry] + terms})
    return call.changed(**{key or "formula": call.arguments[key or "formula"] + terms})


def _unused(names: list[str], taken: Any) -> list[str]:
    """Names for new columns, which differ and can stand in back quotes."""
    found: list[str] = []
    for name in (re.sub(r"[`\s]+", " ", name).strip() for name in names):
        while name in taken or name in found:
            name += "_"
        found.append(name)
    return found


def _on_coefficients(record: Record, part: Any, terms: Any, weights: np.ndarray) -> np.ndarray:
    """Weights on a part's columns, moved to the places of the fit's coefficients."""
    labels = [record.labels[k] for k in record.coefficients]
    moves = np.array([[a.part == part and a.term == term for a in labels] for term in terms])
    found = weights @ moves
    found[(weights[..., ~moves.any(axis=1)] != 0).any(axis=-1)] = np.nan  # Aliased by the family.
    return found
