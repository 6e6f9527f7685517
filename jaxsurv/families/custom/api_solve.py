"""A user's own estimating equations."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxsurv.components.constraints import Constraints
from jaxsurv.components.named import as_parameters, element_names, free_entries, to_vector
from jaxsurv.core.errors import DataError, check_choice, check_count, listing
from jaxsurv.core.estimate import Estimate, Status
from jaxsurv.core.mistakes import MistakeError, explained
from jaxsurv.core.runtime import compiled
from jaxsurv.data.arrays import as_arrays, prepare_arrays
from jaxsurv.estimation.jackknife import check_small_sample
from jaxsurv.families.custom.api_maximize import check_start
from jaxsurv.families.custom.diagnosis import Traced, trace
from jaxsurv.families.custom.equations_checks import has_true_influence, roughness
from jaxsurv.families.custom.equations_estimator import EquationsEstimator, as_rows, as_totals
from jaxsurv.families.custom.equations_report import EquationsFit
from jaxsurv.fitting.job import Job, model

_SUBJECT = "The estimating function"


@model
def solve(
    equations: Callable,
    start: Any,
    data: Any = None,
    *,
    constraints: Mapping[str, str] | None = None,
    fixed: str | Iterable[str] = (),
    weights: Any = None,
    cluster: Any = None,
    small_sample: bool = False,
    max_iterations: int = 200,
    missing: str = "drop",
) -> Job[EquationsFit]:
    """Solve any estimating equations, with the sandwich covariance. See `.params` on the result.

    Args:
        equations: `equations(params, data)` gives each row's terms, whose sums are to be zero: a
            matrix of rows by equations, or a pytree of arrays with the rows first. There is one
            equation for each free parameter, in any order. If rows enter each other's terms, as
            through risk sets, write `equations(params, data, weights)` instead, which gives the
            totals with each row counted `weights` times wherever it appears.
        start: Any pytree of start values, as for `jaxsurv.maximize`.
        data: Any pytree of arrays. A table or a file arrives as a dict of its numeric columns.
        constraints: From names to "positive", "unit" (between 0 and 1) or "ordered" (increasing).
        fixed: Names of parameters that keep their start values, and have no equations.
        weights: Sampling weights: a column name or one number per row.
        cluster: A column name or one label per row: the independent units.
        small_sample: With few clusters, whether to use the jackknife's errors and Student's t.
        missing: Rows with NaN in an array that `equations` reads are dropped with a warning
            ("drop"), refused ("raise"), or passed on to equations that handle them ("keep").
    """
    check_choice("missing", missing, ("drop", "raise", "keep"))
    if not callable(equations):
        raise DataError("The first argument is a function, as in js.solve(equations, start, data).")
    start = as_parameters(start)
    names, values = check_start(start)
    free = free_entries(fixed, names)
    ranges = Constraints.of({} if constraints is None else constraints, names, values, free)

    arrays, named = as_arrays(data)
    takes_weights = _takes_weights(equations)
    traced = (_trace_totals if takes_weights else _trace_rows)(equations, start, arrays)
    rows, count = traced.shape
    if count != sum(free) or not count:
        hint = " Put the rows first, and leave out any sum." * (rows == sum(free))
        raise MistakeError(
            f"There must be one equation for each of the {sum(free):,} free parameters, but the "
            f"function gives {count:,}, from {rows:,} rows.{hint}"
        )
    title = getattr(equations, "__name__", "equations")
    options = {"weights": weights, "cluster": cluster}
    prepared = prepare_arrays(title, arrays, named, traced.read, rows, options, missing)
    if prepared.sample.rows < rows:
        kept = prepared.design.extra["data"]
        again = (_trace_totals if takes_weights else _trace_rows)(equations, start, kept)
        if again.shape != (prepared.sample.rows, count):
            raise DataError("Rows can be left out only if the equations take them all from `data`.")

    estimator = EquationsEstimator(
        equations=equations,
        takes_weights=takes_weights,
        start=start,
        constraints=ranges,
        free=free,
        max_iterations=check_count("max_iterations", max_iterations, 1, 1_000_000),
        code=traced.code,
        small_sample=check_small_sample(small_sample, prepared.design),
    )
    return _EquationsJob(prepared, estimator, EquationsFit)


class _EquationsJob(Job[EquationsFit]):
    estimator: EquationsEstimator

    def estimate(self) -> Estimate:
        with explained(_SUBJECT):  # It may run, and yet have no derivative.
            estimate = super().estimate()
        if estimate.status == Status.FAILED and not estimate.iterations:
            raise DataError(f"The fit cannot begin at these start values. {self._not_finite()}")
        return estimate

    def warnings(self, estimate: Estimate) -> list[str]:
        estimator, design = self.estimator, self.data.design
        if estimate.status != Status.CONVERGED:
            return []
        notes = roughness(estimator, estimate, design, element_names(estimator.start))
        if has_true_influence(estimator, estimate, design, design.cluster):
            return notes
        if estimator.takes_weights:
            return [
                *notes,
                "In these equations, a row's weight does not act as a number of copies of the row, "
                "so the standard errors may be wrong. Use the weights in every sum over rows, "
                "those within risk sets and means included.",
            ]
        raise MistakeError(
            f"A row's terms depend on other {'clusters' if design.cluster else 'rows'}, as through "
            "a risk set or a sample mean, and a sandwich of those terms would be wrong. Write "
            "equations(params, data, weights), which returns the totals with each row counted "
            "`weights` times wherever it appears; or give cluster= groups that share nothing."
        )

    def _not_finite(self) -> str:
        estimator, table = self.estimator, self.data.table
        terms = _terms_at_start(estimator, self.data.design)
        if not (bad := ~np.isfinite(terms)).any():
            return (
                "The equations are finite, but their derivatives are not. Both branches of "
                "jnp.where are differentiated, so give the unused one a safe input too. Roots and "
                "powers of zero do the same."
            )
        where = "" if estimator.takes_weights else f" in {table.at(bad.any(axis=1))}"
        return (
            f"Equation {listing(np.flatnonzero(bad.any(axis=0)))}, counted from 0, is not finite"
            f"{where}. Look for a division by zero, the log of zero, or a missing value."
        )


@compiled
def _terms_at_start(estimator: EquationsEstimator, design: Any) -> Any:
    return estimator.terms(design, to_vector(estimator.start))


def _takes_weights(equations: Callable) -> bool:
    """Whether it has a third argument that is required, or is named `weights`."""
    third = list(inspect.signature(equations).parameters.values())[2:3]
    positional = (p for p in third if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return any(p.name == "weights" or p.default is p.empty for p in positional)


def _trace_rows(equations: Callable, start: Any, arrays: Any) -> Traced:
    return trace(lambda params, data: as_rows(equations(params, data)), start, arrays, _SUBJECT)


def _trace_totals(equations: Callable, start: Any, arrays: Any) -> Traced:
    """The rows are the commonest length among the arrays that the equations take weights for."""
    lengths = Counter(len(leaf) for leaf in jax.tree.leaves(arrays) if np.shape(leaf)[:1] > (1,))
    if not lengths:
        raise DataError("Equations that take weights must be given their rows in `data`.")

    def totals(params: Any, given: tuple) -> Any:
        return as_totals(equations(params, *given), len(given[1]))

    mistakes = []
    for rows, _ in lengths.most_common():
        try:
            shape, (*read, is_weighted), code = trace(
                totals, start, (arrays, np.ones(rows)), _SUBJECT
            )
        except MistakeError as mistake:
            mistakes.append(mistake)
            continue
        if not is_weighted:
            raise MistakeError(
                "The equations take a third argument, the rows' weights, but do not use it. Count "
                "each row that many times, or leave the argument out and return each row's terms."
            )
        return Traced((rows, *shape), read, code)
    raise mistakes[0]
