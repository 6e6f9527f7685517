"""Find the variances of a Cox model with random effects, as a root of its method's score."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.estimators.cox_frailty_score import Likelihoods, Mode, Profile
from jaxsurv.likelihoods.hierarchical import RIDGE, each
from jaxsurv.numerics.score_root import Root, find_root, refine_root


def search(
    profile: Profile, spans: int | None, tolerance: Array, limit: Array
) -> tuple[Root, Likelihoods]:
    """The root, whose state is a `Mode`, and the likelihoods with its variances at zero.

    Args:
        spans: If given, the sparse information with these spans finds the root and the curvature
            there, and `profile`'s own takes the last few steps. No variance may then be fixed.
    """
    first = profile if spans is None else replace(profile, spans=spans)
    covariances, tilts = profile.factors, profile.model.coefficients * profile.method.adjusted

    def score(point: Array, state: tuple, measuring: Array) -> tuple[Array, tuple]:
        near, null = state
        value, mode = _score(first, point, near, measuring)
        keep = partial(jnp.where, null[0].h == jnp.inf)  # The first call is at zero.
        return value, (mode, jax.tree.map(keep, (mode.likelihoods, mode.point), null))

    start, near = jnp.append(covariances.start, jnp.zeros(tilts)), first.start()
    unseen = Likelihoods(*jnp.full(5, jnp.inf)), near.point
    root = find_root(score, start, (near, unseen), covariances.roots, tolerance, limit)
    mode, (null, null_point) = root.state
    if spans is None:
        return root._replace(state=mode), null
    root = root._replace(state=mode._replace(inverse=profile.start().inverse))
    root = refine_root(partial(_score, profile), root, covariances.roots, tolerance)
    return root, null._replace(restricted=null.marginal - _null_logdet(profile, null_point) / 2)


def _score(profile: Profile, point: Array, near: Mode, measuring: Array) -> tuple[Array, Mode]:
    """For the variances, and where the method adjusts beta, for its extra score."""
    vector, tilt = jnp.split(point, [profile.factors.roots.size])
    unit = jnp.sqrt(1 + profile.model.partials.event_weight.sum())  # About one standard error.
    value, extra, mode = profile.score(vector, unit * tilt, near, measuring)
    # Without a mode there is no score, and a zero ends the search.
    both = jnp.append(value, extra[: tilt.size] / unit - tilt)
    return jnp.where(mode.converged, both, 0.0), mode


def _null_logdet(profile: Profile, point: Array) -> Array:
    """With no variance, only the coefficients' blocks of H differ from the identity."""
    model, zero = profile.model, jnp.zeros(profile.factors.roots.size)
    at = model.at(model.ingredients(profile.factors(zero), point).eta)
    blocks = each(lambda own: own.information(model.x), at)
    return jnp.linalg.slogdet(blocks + RIDGE * jnp.eye(model.x.shape[1]))[1].sum()
