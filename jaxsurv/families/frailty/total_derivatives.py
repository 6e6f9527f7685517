"""Value, score and information of a likelihood whose frailties see only the clusters' totals.

The integrals are differentiated in each cluster's log summed hazard b and in the frailties' own
parameters, here called sd. `row_derivatives` then chains that to all the parameters, so no
integral is differentiated once for each of them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.families.frailty import row_derivatives
from jaxsurv.families.frailty.conditional import Parameters, Rows
from jaxsurv.families.frailty.effects.lognormal_integral import Totals
from jaxsurv.families.frailty.row_derivatives import RowDerivatives
from jaxsurv.families.frailty.totals import cluster_totals
from jaxsurv.numerics.derivatives import Expansion, along, by_row_block, gram, pulled_back


class Integrals(NamedTuple):
    """The summed log integrals, and their derivatives in each b and in sd.

    Attributes:
        between_clusters: Where clusters share a frailty, the rest of the Hessian, already in the
            parameters.
    """

    value: Float[Array, ""]
    in_rates: Float[Array, " clusters"]
    in_sds: Float[Array, " sds"]
    in_rates_twice: Float[Array, " clusters"]
    mixed: Float[Array, "sds clusters"]
    in_sds_twice: Float[Array, "sds sds"]
    between_clusters: Float[Array, "parameters parameters"] | None = None


Integrate = Callable[[Totals, Array, Array, Array], Integrals]
"""Takes the totals and sd, then the slopes of b and of sd in the parameters."""


def totals_expansion(
    unpack: Callable[[Array], Parameters], point: Array, rows: Rows, integrate: Integrate
) -> Expansion:
    """Expand the events' log hazards plus the integrals about `point`, in which sd is linear."""
    parameters = unpack(point)
    if not row_derivatives.is_log_linear(parameters, rows):
        by_row = row_derivatives.by_autodiff(unpack, point, rows)
        return _chained(by_row, parameters.sd, rows, integrate)
    found = _chained(row_derivatives.log_linear(parameters, rows), parameters.sd, rows, integrate)
    return pulled_back(lambda at: row_derivatives.coefficients(unpack(at)), point, found)


def by_autodiff(log_integrals: Callable[[Totals, Array], Array], width: int) -> Integrate:
    """For independent clusters, given the log of each one's integral, a block of them at a time.

    Args:
        width: Size of the largest array in `log_integrals`.
    """

    def of_block(sd: Array, totals: Totals, _: None) -> Integrals:
        def total(log_rate: Array, sd: Array) -> Array:
            return log_integrals(totals._replace(log_rate=log_rate), sd).sum()

        with_slopes = jax.value_and_grad(total, (0, 1))
        (value, slopes), tangent = jax.linearize(with_slopes, totals.log_rate, sd)

        # The Hessian in b is diagonal, so one direction serves every cluster.
        def curvatures(way: Array) -> tuple[Array, Array]:
            return tangent(jnp.full_like(totals.log_rate, way[0]), way[1:])[1]

        in_rates, in_sds = along(curvatures, jnp.eye(1 + sd.size), width)
        return Integrals(value, slopes[0], slopes[1], in_rates[0], in_rates[1:], in_sds[1:])

    def integrate(totals: Totals, sd: Array, *_: Array) -> Integrals:
        value, b, s, bb, bs, ss = by_row_block(partial(of_block, sd), totals, None)[:-1]
        bs = bs.swapaxes(0, 1).reshape(sd.size, b.size)
        return Integrals(value.sum(), b.ravel(), s.sum(axis=0), bb.ravel(), bs, ss.sum(axis=0))

    return integrate


def _chained(by_row: RowDerivatives, sd: Array, rows: Rows, integrate: Integrate) -> Expansion:
    events, cumulative, d_totals, d_sd, linearised = by_row
    clusters = rows.clusters
    assert clusters is not None
    totals = cluster_totals(cumulative, rows)
    per_rate = jnp.where(totals.filled, jnp.exp(-totals.log_rate), 0.0)
    d_log_rate = d_totals * per_rate[:, None]
    integrals = integrate(totals, sd, d_log_rate, d_sd)

    # What remains is the curvature of the event terms and of b itself.
    score, information = linearised((integrals.in_rates * per_rate)[clusters.code])
    cross = d_sd.T @ (integrals.mixed @ d_log_rate)
    information += gram(d_log_rate, integrals.in_rates - integrals.in_rates_twice)
    information -= cross + cross.T + d_sd.T @ integrals.in_sds_twice @ d_sd
    if integrals.between_clusters is not None:
        information -= integrals.between_clusters
    return Expansion(events + integrals.value, score + integrals.in_sds @ d_sd, information)
