"""Estimates as roots of smooth equations, which makes a whole fit differentiable in its data."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsurv.core.design import Design
from jaxsurv.core.errors import DataError
from jaxsurv.core.estimate import Estimate, Estimator, Status
from jaxsurv.numerics.implicit import held, implicit_root

Point = Float[Array, " coordinates"]


class Equations(NamedTuple):
    """What an estimate solves. JAX can differentiate each function in the design too.

    Attributes:
        point: The root.
        score: Zero there, in the coordinates that are `free`.
        report: Takes a point to the values that users see.
        loglik: The log-likelihood that the fit reports, if it has one.
    """

    point: Point
    score: Callable[[Point], Point]
    report: Callable[[Point], Float[Array, " parameters"]]
    free: Any = True
    loglik: Callable[[Point], Float[Array, ""]] | None = None


class RootEstimator(Estimator):
    """An estimator whose estimate is the root of smooth equations."""

    @abc.abstractmethod
    def estimating_equations(self, design: Design, estimate: Estimate) -> Equations:
        """Those that `estimate` solves for `design`."""


class Results(NamedTuple):
    """Some of an estimate's values, and how the fit went. An error on a boundary is NaN."""

    values: Float[Array, " chosen"]
    errors: Float[Array, " chosen"]
    loglik: Float[Array, ""]
    status: Int[Array, ""]

    @classmethod
    def of(cls, estimate: Estimate, chosen: Int[Array, " chosen"]) -> "Results":
        """For the values in these places."""
        variance = jnp.where(estimate.boundary, jnp.nan, jnp.diag(estimate.covariance))
        values = jnp.where(estimate.used, estimate.values, jnp.nan)
        return cls(values[chosen], jnp.sqrt(variance[chosen]), estimate.loglik, estimate.status)


@eqx.filter_custom_jvp
def fitted(design: Design, estimator: Estimator, chosen: Int[Array, " chosen"]) -> Results:
    """The fit to `design`. Its equations are traced only if it is differentiated."""
    return Results.of(estimator(design), chosen)


@fitted.def_jvp
def _fitted_tangent(primals: tuple, tangents: tuple) -> tuple[Results, Results]:
    design, estimator, chosen = primals
    if not isinstance(estimator, RootEstimator):
        raise DataError(
            "This fit cannot be differentiated: its estimate is a step function of the data, "
            "through imputed causes or ranked residuals. It works under jit and vmap."
        )
    return eqx.filter_jvp(lambda d: _through_root(d, estimator, chosen), (design,), tangents[:1])


def _through_root(design: Design, estimator: RootEstimator, chosen: Array) -> Results:
    estimate = estimator(jax.tree.map(held, design))
    results, equations = (
        Results.of(estimate, chosen),
        estimator.estimating_equations(design, estimate),
    )
    root = implicit_root(equations.score, held(equations.point), equations.free)
    # Where there is no root there is no derivative, and a zero would pass for one.
    trust = jnp.where(estimate.status >= Status.ITERATION_LIMIT, jnp.nan, 1.0)
    loglik = results.loglik
    if equations.loglik is not None:
        loglik = _moving(loglik, trust * equations.loglik(root))
    values = equations.report(root)[chosen]
    errors = _moving(results.errors, jnp.nan * values)
    return Results(_moving(results.values, trust * values), errors, loglik, results.status)


@jax.custom_jvp
def _moving(value: Array, like: Array) -> Array:
    """`value`, with the derivatives of `like`."""
    return value


_moving.defjvp(lambda primals, tangents: (_moving(*primals), tangents[1]))
