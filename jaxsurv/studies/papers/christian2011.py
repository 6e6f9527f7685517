"""The clustered competing risks of Christian (2011), Chapter 5."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.components.covariance import Unstructured
from jaxsurv.core.design import Design
from jaxsurv.core.errors import check_choice
from jaxsurv.data.assemble import grouping, padded
from jaxsurv.data.ordering import row_order
from jaxsurv.families.cox_frailty.estimator import CoxFrailtyEstimator
from jaxsurv.families.cox_frailty.terms import FrailtyTerm

__all__ = ["cause_specific", "choose_by_aic", "either", "subhazard"]

_CANDIDATES = {"M1": Unstructured(1), "M2": Unstructured(2, block=1), "M3": Unstructured(2)}


def cause_specific(
    key: Array,
    n_clusters: int = 50,
    cluster_size: int = 2,
    theta: float = 0.0,
    sigma11: float = 0.0,
    sigma22: float = 0.0,
    sigma12: float = 0.0,
    beta11: float = 0.6,
    beta12: float = -0.4,
    beta21: float = -0.3,
    beta22: float = 0.7,
    rate1: float = 2.0,
    rate2: float = 0.5,
    censoring_rate: float = 0.0,
) -> dict[str, Array]:
    """Constant hazards rate_k exp(x'beta_k + v + v_k), censored uniformly up to 1 / censoring_rate.

    The shared effect v has variance theta, and the causes' own effects have covariance sigma; the
    thesis uses one or the other. It prints the two rates the other way round, but its share of
    cause 1 and its standard errors are those of these.
    """
    keys, shape = jax.random.split(key, 4), (n_clusters, cluster_size)
    x1, x2 = _covariates(keys[0], shape)
    shared, first, second = jax.random.normal(keys[1], (3, n_clusters, 1))
    slope = sigma12 / jnp.sqrt(jnp.where(sigma11 > 0, sigma11, 1.0))
    own1 = jnp.sqrt(sigma11) * first
    own2 = slope * first + jnp.sqrt(sigma22 - (1 - 1e-12) * slope**2) * second
    hazard1 = rate1 * jnp.exp(beta11 * x1 + beta12 * x2 + jnp.sqrt(theta) * shared + own1)
    hazard2 = rate2 * jnp.exp(beta21 * x1 + beta22 * x2 + jnp.sqrt(theta) * shared + own2)
    time1, time2 = jax.random.exponential(keys[2], (2, *shape)) / jnp.stack([hazard1, hazard2])
    return _table(keys[3], jnp.minimum(time1, time2), time1 < time2, x1, x2, censoring_rate)


def subhazard(
    key: Array,
    n_clusters: int = 50,
    cluster_size: int = 2,
    theta: float = 1.0,
    p: float = 0.7,
    beta11: float = 0.6,
    beta12: float = -0.4,
    beta21: float = -0.3,
    beta22: float = 0.7,
    censoring_rate: float = 0.0,
) -> dict[str, Array]:
    """Cause 1 has the incidence 1 - (1 - p (1 - exp(-t))) ** exp(x'beta_1 + v), v ~ N(0, theta).

    The rest fail from cause 2 at the rate exp(x'beta_2 + v). Censoring is as in `cause_specific`.
    """
    keys, shape = jax.random.split(key, 5), (n_clusters, cluster_size)
    x1, x2 = _covariates(keys[0], shape)
    effect = jnp.sqrt(theta) * jax.random.normal(keys[1], (n_clusters, 1))
    power = jnp.exp(beta11 * x1 + beta12 * x2 + effect)
    # One uniform draw inverts the incidence; beyond its limit, the cause is the other one.
    baseline = -jnp.expm1(jnp.log1p(-jax.random.uniform(keys[2], shape)) / power)
    is_first = baseline < p
    time1 = -jnp.log1p(-jnp.where(is_first, baseline / p, 0.0))
    time2 = jax.random.exponential(keys[3], shape) / jnp.exp(beta21 * x1 + beta22 * x2 + effect)
    return _table(keys[4], jnp.where(is_first, time1, time2), is_first, x1, x2, censoring_rate)


def either(
    key: Array,
    model: str = "cause_specific",
    n_clusters: int = 50,
    cluster_size: int = 4,
    theta: float = 1.0,
    censoring_rate: float = 0.0,
) -> dict[str, Array]:
    """One of the two generators, by name, with a shared effect."""
    generators: dict[str, Any] = {"cause_specific": cause_specific, "subhazard": subhazard}
    check_choice("model", model, generators)
    return generators[model](key, n_clusters, cluster_size, theta, censoring_rate=censoring_rate)


def choose_by_aic(table: dict[str, Array], n_clusters: int = 50) -> dict[str, Any]:
    """Choose by restricted AIC among shared (M1), independent (M2) and correlated (M3) effects.

    Each estimate is one for the chosen model and zero for the others.
    """
    design = Design(
        time=table["time"],
        cause=table["status"].astype(jnp.int32),
        mask=jnp.ones(table["time"].size, bool),
        x=jnp.column_stack([table["x1"], table["x2"]]),
        groups=(grouping(table["cluster"], n_clusters),),
        n_causes=2,
        is_sorted=True,
    )
    design = padded(design, row_order(design))
    fits = [CoxFrailtyEstimator((FrailtyTerm(s),), (1, 2))(design) for s in _CANDIDATES.values()]
    aic = jnp.stack([2 * fit.details.vector.size - 2 * fit.loglik for fit in fits])
    aic = jnp.where(table["cluster"].max() < n_clusters, aic, jnp.nan)
    chosen = jnp.where(jnp.isnan(aic).any(), jnp.nan, aic == aic.min())
    terms = {name: {"estimate": chosen[k], "aic": aic[k]} for k, name in enumerate(_CANDIDATES)}
    return terms | {"status": jnp.stack([fit.status for fit in fits]).max()}


def _covariates(key: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    first, second = jax.random.split(key)
    return jax.random.normal(first, shape), jax.random.bernoulli(second, 0.5, shape) * 1.0


def _table(
    key: Array, failure: Array, is_first: Array, x1: Array, x2: Array, censoring_rate: float
) -> dict[str, Array]:
    censoring = (1 - jax.random.uniform(key, failure.shape)) / censoring_rate
    columns = {
        "time": jnp.minimum(failure, censoring),
        "status": jnp.where(failure <= censoring, 2 - is_first, 0),
        "x1": x1,
        "x2": x2,
        "cluster": jnp.arange(len(failure))[:, None],
    }
    return {name: jnp.broadcast_to(a, failure.shape).ravel() for name, a in columns.items()}
