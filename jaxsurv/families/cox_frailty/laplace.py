"""The adjusted profile h-likelihoods as plain JAX functions (Lee and Nelder 2001).

    p_v(beta, L)  = h - log det (H_vv / 2 pi) / 2,   where v maximises h given beta
    p_{beta,v}(L) = h - log det (H / 2 pi) / 2,      where v and beta maximise h

The mode is differentiated by the implicit function theorem, to any order and in either direction,
so both are smooth in beta, in L, and in the design's offset, covariates, slopes and weights. The
estimator's quicker score, in `score`, is held to them by a test.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.core.design import Design
from jaxsurv.families.cox_frailty.estimator import CoxFrailtyEstimator, on_user_scale
from jaxsurv.families.cox_frailty.likelihood import (
    Factors,
    gamma_adjustment,
    h_likelihood,
    second_order,
)
from jaxsurv.families.cox_frailty.score import AdjustedProfile, Likelihoods
from jaxsurv.numerics.implicit import held


def adjusted_loglik(
    estimator: CoxFrailtyEstimator,
    design: Design,
    coef: Float[Array, " coefficients"] | None,
    factors: Factors,
    *,
    restricted: bool = False,
    copies: bool = False,
) -> Float[Array, ""]:
    """p_v, or p_{beta,v} if `restricted`, as the estimator reports them; NaN if h has no mode.

    So a gamma frailty has its exact integral under "ML" and Laplace's second term under a
    second-order method, and a sparse solver has its own determinants.

    Args:
        coef: On the user's scale, cause by cause. None stands for the beta that maximises h, and so
            moves with everything else, as the definition of p_{beta,v} has it. The HL methods hold
            beta instead, and their variances maximise p_{beta,v} with `coef` at its estimate.
        factors: Each term's L on the user's scale, such as `details.covariances(details.vector)`.
        copies: Whether `design.weight` counts copies of whole clusters, as in `multiplied`; it must
            then be constant within them. Otherwise it holds case weights.
    """
    profile, scaling = estimator.profile(design, copies=copies)
    # The product that is quicker for plain risk sets has no forward derivative.
    model = replace(profile.model, has_plain_sets=False)
    profile, scale = replace(profile, model=model), jnp.tile(scaling.scale, model.causes)
    point, converged = _mode(profile, factors, jnp.zeros(0) if coef is None else coef * scale)

    parts = model.ingredients(factors, point)
    at, (logdets, _) = model.at(parts.eta), profile.logdets(parts)
    h = h_likelihood(model, factors, point)
    marginal, second = h - logdets[0] / 2, jnp.zeros(())
    if estimator.method.closed_form:
        marginal = h + gamma_adjustment(model, factors)
    elif model.gamma and [term.size for term in model.terms] == [1]:
        second = estimator.method.second * second_order(model, factors, point, at, jnp.array(False))
    over_beta = marginal - (logdets[1] - logdets[0]) / 2
    likelihoods = on_user_scale(Likelihoods(at.loglik.sum(), h, marginal, over_beta, second), scale)
    value = likelihoods.restricted if restricted else likelihoods.marginal
    return (value + second) * jnp.where(converged, 1.0, jnp.nan)


def _mode(
    profile: AdjustedProfile, factors: Factors, beta: Float[Array, " fixed"]
) -> tuple[Float[Array, " unknowns"], Bool[Array, ""]]:
    """The maximum of h among the points that end in `beta`, and whether it was found."""
    count = profile.model.is_effect.size - beta.size
    still, still_factors, still_beta = jax.tree.map(held, (profile, factors, beta))
    free = jnp.arange(count + beta.size) < count
    near = still.start()._replace(point=jnp.append(jnp.zeros(count), still_beta))
    point, converged = still.mode(still_factors, jnp.zeros(0), near, free)
    parts = still.model.ingredients(still_factors, point)
    at, (_, inverse) = still.model.at(parts.eta), still.logdets(parts)

    # `implicit_root` would form H and factor it, which the sparse information exists to avoid.
    def solve(_: object, target: Array) -> Array:
        padded = jnp.pad(target, (0, beta.size))[:, None]
        return still.solve(parts, at, inverse, padded, free)[:count, 0]

    def minus_h(moving: Array) -> Array:
        return -h_likelihood(profile.model, factors, jnp.append(moving, beta))

    linear_solve = partial(jax.lax.custom_linear_solve, solve=solve, symmetric=True)
    root = jax.lax.custom_root(jax.grad(minus_h), point[:count], lambda _, z: z, linear_solve)
    return jnp.append(root, beta), converged
