"""Rubin's (1987) rules for imputed tables, and the check that fits are of one model."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsurv.core.errors import DataError, listing
from jaxsurv.data.formula.syntax import display_name
from jaxsurv.inference.record import Record


class Combined(NamedTuple):
    """Pooled estimates.

    Attributes:
        df: Of Barnard and Rubin (1999).
        missing_information: The fraction of it.
    """

    value: np.ndarray
    error: np.ndarray
    df: np.ndarray
    missing_information: np.ndarray


def combine(
    values: Float[np.ndarray, "tables *cells"],
    errors: Float[np.ndarray, "tables *cells"],
    complete_df: float,
) -> Combined:
    """The variance is the mean within tables, plus 1 + 1/m times that between the m of them."""
    count = len(values)
    with np.errstate(all="ignore"):
        between = (1 + 1 / count) * (values - values[0]).var(axis=0, ddof=1)
        total = (errors**2).mean(axis=0) + between
        share = between / np.where(total == 0, 1.0, total)
        observed = (1 - 2 / (complete_df + 3)) * complete_df * (1 - share)
        df = 1 / (share**2 / (count - 1) + 1 / np.where(share < 1, observed, np.inf))
        return Combined(values.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3))


def complete_df(fit: Record) -> float:
    """Those of the fit's own tests, or else its events, or any fewer clusters, less its terms."""
    if fit.estimate.df is not None:
        return float(fit.estimate.df)
    sample = fit.sample
    events = sum(sample.events) + sample.unknown if fit.kinds else sample.rows
    if fit.coding.weights and fit.weights_count:  # The counts are of rows, and not of subjects.
        return np.inf
    return float(max(min(events - len(fit.coefficients), (sample.clusters or np.inf) - 1), 1))


def check_one_model(fits: Sequence[Record]) -> None:
    """Refuse fits that differ in more than the values in their tables."""
    first = _description(fits[0])
    for number, fit in enumerate(fits[1:], 2):
        for what, ours in _description(fit).items():
            if not _same(ours, first[what]):
                raise DataError(
                    f"Fits 1 and {number} differ in their {what}, so they are not one model fitted "
                    "to imputed copies of one table."
                )
        pairs = zip(_learned(fits[0]), _learned(fit), strict=True)
        if moved := [display_name(a[0]) for a, b in pairs if not _same(a, b)]:
            raise DataError(
                f"{listing(dict.fromkeys(moved))} took other knots, scales or levels from table "
                f"{number} than from table 1, so its coefficients mean different things. State "
                "them in the formula, as in ns(x, knots=[2, 5], Boundary.knots=[0, 9]) or "
                "I((x - 5) / 2)."
            )


def _description(fit: Record) -> dict[str, Any]:
    coding, options = fit.coding, jax.tree.flatten(fit.estimator)
    return {
        "kind of model": (type(fit).__name__, fit.title()),
        "outcome": (repr(coding.formula.outcome), list(map(str, fit.modelled))),
        "terms": [(str(a.part), a.term) for a in fit.parameters() if a.role != "other"],
        "strata or offsets": (coding.strata.by if coding.strata else (), coding.formula.offsets),
        "weights or clusters": (coding.weights, coding.cluster),
        "number of rows": fit.sample.rows,
        "options": (_text(options[1]), options[0], coding.columns, [f[0] for f in _learned(fit)]),
        "parameters": [(str(fit.labels[k].part), fit.labels[k].term) for k in fit.bootstrapped()],
    }


def _learned(fit: Record) -> list[tuple]:
    """What each term took from the table."""
    coding = fit.coding
    blocks = (coding.x, *coding.parts.values(), *(term.effects for term in coding.random))
    return [("".join(f.text.split()), f.state, f.levels) for block in blocks for f in block.factors]


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        # Beside knots, the range of the data is kept only to warn of extrapolation.
        a, b = ([v for k, v in d.items() if k != "range" or "knots" not in d] for d in (a, b))
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if all(isinstance(x, float | int | np.number | np.ndarray | jax.Array) for x in (a, b)):
        a, b = np.asarray(a), np.asarray(b)
        if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
            return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True)
    return _text(a) == _text(b)


def _text(value: Any) -> str:
    """Without addresses, which differ for a function that a loop defines anew."""
    return re.sub(r" at 0x\w+", "", repr(value))
