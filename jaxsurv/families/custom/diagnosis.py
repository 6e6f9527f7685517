"""Examine a user's likelihood at its start values: can it be traced, is it finite, is it smooth?"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv.components.named import element_names, to_vector, with_vector
from jaxsurv.core.errors import DataError, listing
from jaxsurv.core.mistakes import explained
from jaxsurv.core.own_code import checked_digest
from jaxsurv.core.runtime import compiled
from jaxsurv.core.skeleton import split
from jaxsurv.data.arrays import has_rows
from jaxsurv.data.table import Table
from jaxsurv.numerics.derivatives import expand
from jaxsurv.reporting.summary import Summary

# Several steps, relative to each parameter, since no one step suits every scale.
_STEPS = np.array([1e-3, 1e-5, 1e-7])
_TOLERANCE = 1e-5


@dataclass(frozen=True, repr=False)
class LikelihoodCheck:
    """The result of `jaxsurv.check_likelihood`. It is true if nothing is wrong.

    Attributes:
        problems: What is wrong, in words.
        bad_values: Rows, counted from 0, whose log-likelihood is not finite.
        bad_gradients: Other rows whose gradient is not finite.
        gradient: By parameter: start, autodiff, finite_difference and whether they agree.
    """

    problems: tuple[str, ...] = ()
    bad_values: tuple[int, ...] = ()
    bad_gradients: tuple[int, ...] = ()
    gradient: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def ok(self) -> bool:
        """Whether nothing is wrong."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        count = len(self.problems)
        title = f"Likelihood check: {count or 'no'} problem{'s' * (count != 1)} at the start values"
        return str(Summary(title, {}, {"Gradient": self.gradient}, self.problems))


class Traced(NamedTuple):
    """What one trace of a function shows.

    Attributes:
        read: For each leaf of the data, whether it is used.
        code: See `code_digest`.
    """

    shape: tuple[int, ...]
    read: list[bool]
    code: str


def trace(function: Callable, params: Any, data: Any, subject: str = "The likelihood") -> Traced:
    """Run `function(params, data)` on placeholders, explaining any mistake."""
    arrays, skeleton = split(data)
    size = len(element_names(params))

    def run(arrays: list, vector: Any) -> Any:
        result = function(with_vector(params, vector), skeleton.filled(arrays))
        if not eqx.is_inexact_array(result):
            raise DataError(f"it must return an array of real numbers, not {type(result).__name__}")
        return result

    def traced() -> Any:
        with explained(subject):  # JAX would recall the trace of `run` itself.
            return jax.make_jaxpr(lambda *inputs: run(*inputs))(arrays, np.zeros(size))

    closed = traced()
    program = closed.jaxpr
    used = {id(variable) for step in program.eqns for variable in step.invars}
    inputs = iter(program.invars)
    read = [eqx.is_array(leaf) and id(next(inputs)) in used for leaf in jax.tree.leaves(data)]
    code = checked_digest(closed, traced, subject, function)
    return Traced(closed.out_avals[0].shape, read, code)


def examine(function: Callable, params: Any, data: Any, free: Any, table: Table) -> LikelihoodCheck:
    """Check `function(params, data)`, whose first values belong to the rows of `table`."""
    with explained("The likelihood"):
        found = compiled(lambda p, d: _derivatives(function, p, d))(params, data)
    start, values, score, information, differences, sizes = found
    names, free, values = np.array(element_names(params)), np.array(free), values[: len(table)]
    problems = []
    if (bad := ~np.isfinite(values)).any():
        problems.append(
            f"The log-likelihood is {listing(np.unique(values[bad]))} in {table.at(bad)}. Look for "
            "the log of zero or of a negative number, an overflow, or a missing value; other start "
            "values may avoid it."
        )
    steep = np.zeros(len(table), bool)
    if (undefined := free & ~np.isfinite(score)).any():
        steep = _rows_without_gradient(function, params, data, free, found[1])[: len(table)] & ~bad
    if steep.any() or (undefined.any() and not bad.any()):
        where = f" in {table.at(steep)}" if steep.any() else ""
        problems.append(
            f"The gradient in {listing(names[undefined])} is not finite{where}, although the value "
            "is. Both branches of jnp.where are differentiated, so give the unused one a safe "
            "input too, as in jnp.log(jnp.where(t > 0, t, 1.0)). Roots and powers of zero do the "
            "same."
        )

    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(differences - score), nan=np.inf)
    closest = gaps.argmin(axis=0), np.arange(len(names))
    agrees = gaps[closest] <= _TOLERANCE * sizes[closest]
    if not problems:
        problems += _smoothness(
            names[free], agrees[free], sizes[:, free], information[free][:, free]
        )
    columns = {"start": start, "autodiff": score, "finite_difference": differences[closest]}
    gradient = pd.DataFrame(columns | {"agree": agrees}, pd.Index(names, name="term"))[free]
    rows = (tuple(np.sort(table.rows[flags]).tolist()) for flags in (bad, steep))
    return LikelihoodCheck(tuple(problems), *rows, gradient=gradient)  # type: ignore[misc]


def _smoothness(names: np.ndarray, agrees: Any, sizes: Any, information: Any) -> list[str]:
    problems = []
    if not agrees.all():
        problems.append(
            f"Autodiff and finite differences disagree for {listing(names[~agrees])}. Look for a "
            "kink or jump at the start values, stop_gradient, or a wrong custom derivative."
        )
    if (idle := agrees & (sizes == 0).all(axis=0)).any():
        problems.append(
            f"No row's log-likelihood changes with {listing(names[idle])}. It is unused, rounded, "
            "clipped, or cancelled by another start value."
        )
    if (bent := ~np.isfinite(np.diag(information))).any():
        problems.append(f"The second derivative in {listing(names[bent])} is not finite.")
    return problems


def _derivatives(function: Callable, params: Any, data: Any) -> tuple:
    start = to_vector(params)

    def rows(vector: Any) -> Any:
        return function(with_vector(params, vector), data)

    def difference(step: Any) -> tuple[Any, Any]:
        ends = jax.vmap(rows)(jnp.stack([start + step, start - step]))
        slopes = (ends[0] - ends[1]) / (2 * step.sum())
        return slopes.sum(), jnp.abs(slopes).sum()

    values = rows(start)
    steps = _STEPS[:, None, None] * jnp.diag(jnp.where(start == 0, 1.0, jnp.abs(start)))
    found = jax.lax.map(difference, steps.reshape(-1, start.size))
    _, score, information = expand(lambda vector: rows(vector).sum(), start, values.size)
    return start, values, score, information, *(a.reshape(len(_STEPS), -1) for a in found)


def _rows_without_gradient(
    function: Callable, params: Any, data: Any, free: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """One row's bad gradient spoils every other's, so each row is differentiated on its own."""
    by_row, shared = eqx.partition(data, lambda leaf: has_rows(leaf, len(values)))

    def alone(params: Any, row: Any) -> tuple[Any, Any]:
        given = eqx.combine(jax.tree.map(lambda a: a[None], row), shared)
        total = jax.value_and_grad(lambda v: function(with_vector(params, v), given).sum())
        return total(to_vector(params))

    try:
        by_itself, scores = compiled(eqx.filter_vmap(alone, in_axes=(None, 0)))(params, by_row)
    except (TypeError, ValueError, IndexError):  # The rows cannot be taken apart.
        return np.zeros(len(values), bool)
    return ~np.isfinite(scores[:, free]).all(axis=1) & np.isclose(by_itself, values)
