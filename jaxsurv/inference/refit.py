"""A fit as a JAX function of its weights and columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurv.core.design import Design
from jaxsurv.core.errors import DataError
from jaxsurv.core.estimate import Estimator, Status
from jaxsurv.core.runtime import compiled, double_precision, require_double_precision
from jaxsurv.data.revised import adjusted, is_traced, row_numbers, row_places
from jaxsurv.estimation.equations import fitted
from jaxsurv.inference.record import Record


class Refit(NamedTuple):
    """What `Fit.refit` gives: arrays in the order of the fit's own.

    Attributes:
        se: It has no derivative: differentiating it gives NaN.
        status: 0 converged, 1 boundary, 2 diverging, 3 singular, 4 iteration limit or 5 failed.
    """

    coef: Float[Array, " coefficients"]
    se: Float[Array, " coefficients"]
    variances: Float[Array, " variances"]
    loglik: Float[Array, ""]
    status: Int[Array, ""]


def refit(fit: Record, columns: Any, weights: Any) -> Refit:
    """See `Fit.refit`."""
    if reason := fit.lacks("refit") or (weights is not None and fit.lacks("weights")):
        raise DataError(f"This fit does not allow that refit: {reason}.")
    if is_traced((columns, weights)):
        require_double_precision("refit")
    return Refit(*map(as_result, _refit(fit, columns, weights)))


def as_result(array: Any) -> Any:
    """A JAX array, unless JAX would round it to single precision."""
    return jnp.asarray(array) if jnp.result_type(float) == np.float64 else array


@double_precision
def _refit(fit: Record, columns: Any, weights: Any) -> Refit:
    data = fit.rows("a refit")
    places = row_places(data)
    weights = row_numbers("weights", weights, places, data.total, least=0)
    if columns is None:
        design, usable = adjusted(data.design, places, weights)
    else:
        design, usable = fit.rebuilt(columns, weights)
    chosen = fit.coefficients, fit.with_role("variance")
    return _program(fit.estimator, design, jnp.asarray(usable), *chosen)


@compiled
def _program(
    estimator: Estimator, design: Design, usable: Array, coefficients: Array, variances: Array
) -> Refit:
    values, errors, loglik, status = fitted(design, estimator, jnp.append(coefficients, variances))
    count, valid = len(coefficients), jnp.where(usable, 1.0, jnp.nan)
    return Refit(
        coef=valid * values[:count],
        se=valid * errors[:count],
        variances=valid * values[count:],
        loglik=valid * loglik,
        status=jnp.where(usable, status, Status.FAILED.value),
    )
