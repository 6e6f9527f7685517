"""Value, score and information of the mixture of fates, without a derivative of each row's sum.

This is the fast path for independent rows; a test holds it to autodiff of `Mixture.loglik`. By
Louis (1982), the Hessian of the log of a sum over fates is the mean of their Hessians plus the
covariance of their scores. Each fate has parameters of its own, which keeps that covariance cheap.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv.families.cure.likelihood import cumulative
from jaxsurv.numerics.derivatives import Expansion, expand


class Logs(NamedTuple):
    """All that the rows' likelihood takes from the parameters.

    Attributes:
        odds: Of each cause; `cured` is that of the cured.
        exit: Each cause's cumulative hazard at the row's time, or `NEVER` if it has none.
        entry: Likewise at its entry; None without delayed entry.
        hazard: Of the cause from which the row failed, and otherwise zero.
    """

    odds: Float[Array, "causes rows"]
    cured: Float[Array, ""]
    exit: Float[Array, "causes rows"]
    entry: Float[Array, "causes rows"] | None
    hazard: Float[Array, "causes rows"]


class Owners(NamedTuple):
    """Which parameters each fate has, as rows of an identity matrix.

    Attributes:
        x: The covariates that `incidence` multiplies.
    """

    incidence: Float[Array, "causes incidence_terms parameters"]
    latency: Float[Array, "causes own parameters"]
    x: Float[Array, "incidence_terms rows"]


def mixture_expansion(
    logs: Callable[[Array], Logs],
    point: Array,
    owners: Owners,
    fates: Float[Array, "fates rows"],
    is_known: Bool[Array, " rows"],
    weight: Float[Array, " rows"],
) -> Expansion:
    """Expand the log-likelihood about `point`.

    Args:
        fates: For the rows marked `is_known`, the share of each fate: a failure's cause, or an
            E-step's probabilities.
    """
    at, tangent = jax.linearize(logs, point)
    # One direction serves every cause, since none moves another's hazard.
    exit_slopes, entry_slopes = jax.vmap(lambda d: tangent(d)[2:4], 0, 1)(owners.latency.sum(0))
    cured_slope = jax.grad(lambda moved: logs(moved).cured)(point)

    def summed(log_so_far: Array | None, slope: Array, known: Array) -> _Sum:
        so_far = jnp.zeros(()) if log_so_far is None else cumulative(log_so_far)
        survived = at.odds - so_far
        log_sum, causes, cured = _softmax(survived, at.cured)
        given = (fates[:-1] * survived).sum(axis=0) + fates[-1] * at.cured
        causes, cured = jnp.where(known, fates[:-1], causes), jnp.where(known, fates[-1], cured)
        expected = causes * so_far * weight
        scores = [_Scores(owners.x[None], jnp.ones(()), jnp.zeros(()), owners.incidence)]
        if log_so_far is not None:
            scores.append(_Scores(slope, -so_far, expected, owners.latency))
        curvature = _curvature(scores, cured_slope, causes, cured, weight * ~known)
        return _Sum(jnp.where(known, given, log_sum) @ weight, causes, cured, expected, curvature)

    after = summed(at.exit, exit_slopes, is_known)
    before = summed(at.entry, entry_slopes, jnp.array(False))

    def linearised(moved: Array) -> Array:
        moved_logs = logs(moved)
        by_row = weight * ((after.causes - before.causes) * moved_logs.odds + moved_logs.hazard)
        by_row -= after.expected * moved_logs.exit
        by_row += 0.0 if moved_logs.entry is None else before.expected * moved_logs.entry
        return by_row.sum() + moved_logs.cured * ((after.cured - before.cured) @ weight)

    _, score, information = expand(linearised, point, at.odds.size)
    value = after.value - before.value + at.hazard.sum(axis=0) @ weight
    return Expansion(value, score, information + after.curvature - before.curvature)


class _Sum(NamedTuple):
    """The log of a sum over the fates that survive to some time, totalled over the rows.

    Attributes:
        causes: Its slope in their log odds, as `cured` is in that of the cured.
        expected: Minus its weighted slope in the log cumulative hazards.
        curvature: Minus its Hessian, were the `Logs` linear in the parameters.
    """

    value: Float[Array, ""]
    causes: Float[Array, "causes rows"]
    cured: Float[Array, " rows"]
    expected: Float[Array, "causes rows"]
    curvature: Float[Array, "parameters parameters"]


class _Scores(NamedTuple):
    """Each cause's score in some of its parameters is `factor` times `columns`.

    Attributes:
        curvature: Minus the weighted mean of the second derivative along the columns.
    """

    columns: Float[Array, "#causes own rows"]
    factor: Float[Array, "#causes #rows"]
    curvature: Float[Array, "#causes #rows"]
    owned: Float[Array, "causes own parameters"]


def _softmax(causes: Array, cured: Array) -> tuple[Array, Array, Array]:
    """The log of the fates' summed odds, and the shares of the causes and of the cured."""
    top = jnp.maximum(causes.max(axis=0), cured)
    causes, cured = jnp.exp(causes - top), jnp.exp(cured - top)
    total = sum(causes, cured)
    return top + jnp.log(total), causes / total, cured / total


def _curvature(
    scores: list[_Scores], cured_slope: Array, causes: Array, cured: Array, weight: Array
) -> Float[Array, "parameters parameters"]:
    """The information of the log of a sum over fates, by Louis' (1982) identity.

    It is the mean of each fate's own information, less the covariance of the fates' scores. Both
    are taken over the fates' shares of the sum, `causes` and `cured`.
    """
    same = np.eye(len(causes))[..., None]
    between = weight * causes * (causes[:, None] - same)
    with_cured = weight * causes * cured
    half = -with_cured.sum() / 2 * jnp.outer(cured_slope, cured_slope)
    for k, one in enumerate(scores):
        slopes = jnp.einsum("...in,...n->...i", one.columns, with_cured * one.factor)
        half += jnp.outer(jnp.tensordot(slopes, one.owned), cured_slope)
        for other in scores[k:]:
            inner = (between * one.factor).swapaxes(0, 1) * other.factor
            inner = (inner + same * one.curvature) / 2 if other is one else inner
            # As in `gram`, the barriers keep XLA from slow ways of fusing the product.
            inner = jax.lax.optimization_barrier(inner.swapaxes(0, 1))
            by_row = jax.lax.optimization_barrier(other.columns.swapaxes(1, 2))
            blocks = jnp.einsum("...ain,...nj->...aij", inner[:, :, None] * one.columns, by_row)
            half += jnp.einsum("baij,aip,bjq->pq", blocks, one.owned, other.owned)
    return half + half.T
