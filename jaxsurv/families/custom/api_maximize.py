"""A user's own bare likelihood."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsurv.components.constraints import Constraints
from jaxsurv.components.named import as_parameters, element_names, free_entries, with_vector
from jaxsurv.core.errors import DataError, check_choice, check_count
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.mistakes import MistakeError
from jaxsurv.data.arrays import as_arrays, prepare_arrays
from jaxsurv.estimation.jackknife import check_small_sample
from jaxsurv.families.custom.bare_estimator import BareEstimator
from jaxsurv.families.custom.bare_report import BareFit
from jaxsurv.families.custom.diagnosis import examine, trace
from jaxsurv.families.custom.independence import dependence
from jaxsurv.families.custom.job import OwnJob
from jaxsurv.fitting.job import Job, model
from jaxsurv.fitting.penalties import with_penalty

MOST_PARAMETERS = 2_000


class _BareJob(OwnJob[BareFit]):
    estimator: BareEstimator

    def warnings(self, estimate: Estimate) -> list[str]:
        if not self.estimator.robust:
            return []
        design = self.data.design
        return dependence(self.estimator, estimate, design, design.cluster, "The robust covariance")


@model
def maximize(
    loglik: Callable,
    start: Any,
    data: Any = None,
    *,
    constraints: Mapping[str, str] | None = None,
    fixed: str | Iterable[str] = (),
    weights: Any = None,
    cluster: Any = None,
    small_sample: bool = False,
    robust: bool | None = None,
    max_iterations: int = 200,
    penalty: Callable | None = None,
    missing: str = "drop",
) -> Job[BareFit]:
    """Maximise any log-likelihood, with standard errors by autodiff. See `.params` on the result.

    Args:
        loglik: `loglik(params, data)` gives one value per row. Write it with jax.numpy.
        start: Any pytree of start values: a dict, a tuple, an array or an Equinox module. Its
            numbers are named like "rate", "beta[0]" and "cure.logit".
        data: Any pytree of arrays. A table or a file arrives as a dict of its numeric columns.
        constraints: From names to "positive", "unit" (between 0 and 1) or "ordered" (increasing).
            Start values and results are on the constrained scale.
        fixed: Names of parameters that keep their start values.
        weights: A column name or one number per row, which multiplies its log-likelihood.
        cluster: A column name or one label per row: the independent units.
        small_sample: With few clusters, whether to use the jackknife's errors and Student's t.
        robust: Whether to use the sandwich covariance; by default, if there are clusters.
        penalty: A JAX function of the parameters, to subtract from the log-likelihood, such as
            `lambda params: jnp.sum(params["beta"] ** 2)`. It takes a pytree like `start`.
        missing: Rows with NaN in an array that `loglik` reads are dropped with a warning ("drop"),
            refused ("raise"), or passed on to a likelihood that handles them ("keep").
    """
    check_choice("missing", missing, ("drop", "raise", "keep"))
    check_choice("robust", robust, (None, True, False))
    if not callable(loglik):
        raise DataError("The first argument is a function, as in js.maximize(loglik, start, data).")
    if robust is False and cluster is not None:
        raise DataError("cluster= serves the robust covariance, so it cannot go with robust=False.")
    start = as_parameters(start)
    names, values = check_start(start)
    free = free_entries(fixed, names)
    ranges = Constraints.of({} if constraints is None else constraints, names, values, free)

    arrays, named = as_arrays(data)
    traced = trace(loglik, start, arrays)
    if len(traced.shape) != 1 or not traced.shape[0]:
        hint = "Leave out the sum." if not traced.shape else "Look for arrays that broadcast."
        raise MistakeError(f"loglik must give one value per row, not shape {traced.shape}. {hint}")
    title, options = getattr(loglik, "__name__", "loglik"), {"weights": weights, "cluster": cluster}
    prepared = prepare_arrays(title, arrays, named, traced.read, traced.shape[0], options, missing)
    kept, rows = prepared.design.extra["data"], prepared.sample.rows
    if rows < traced.shape[0] and trace(loglik, start, kept).shape != (rows,):
        raise DataError("Rows can be left out only if loglik takes all its rows from `data`.")

    limit = check_count("max_iterations", max_iterations, 1, 1_000_000)
    is_robust = bool(robust) or cluster is not None
    estimator = BareEstimator(
        loglik=loglik,
        start=start,
        constraints=ranges,
        free=free,
        robust=is_robust,
        max_iterations=limit,
        code=traced.code,
        small_sample=check_small_sample(small_sample, prepared.design),
    )
    places = with_vector(start, np.arange(len(names), dtype=float))
    conflicts = {"small_sample=True": small_sample}
    estimator = with_penalty(
        estimator, prepared, penalty, conflicts, used=np.array(free), names=places
    )
    check = partial(examine, loglik, start, kept, free, prepared.table)
    return _BareJob(prepared, estimator, BareFit, check)


def check_start(start: Any) -> tuple[list[str], np.ndarray]:
    """The names and values of a pytree's parameters, which must be finite and not too many."""
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(start) if eqx.is_inexact_array(leaf)]
    values = np.concatenate([np.zeros(0), *leaves])
    if not 0 < values.size <= MOST_PARAMETERS:
        raise DataError(
            f"The start values hold {values.size:,} numbers, not 1 to {MOST_PARAMETERS:,}."
        )
    names = element_names(start)
    if not np.isfinite(values).all():
        raise DataError(
            f"The start value of {names[np.isfinite(values).argmin()]!r} is not finite."
        )
    return names, values
