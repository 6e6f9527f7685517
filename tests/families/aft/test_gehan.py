"""The blocked closed forms against autodiff of the loss as it is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.special import ndtr

from jaxsurv.core.runtime import compiled
from jaxsurv.families.aft import likelihood as gehan
from jaxsurv.numerics.normal import scaled_tail

BETA, SMOOTHING = np.array([0.3, -0.5]), np.array([[0.05, 0.02], [0.02, 0.08]])


@pytest.fixture(scope="module")
def pairs():
    """Several blocks, the last one short; ties, equal covariates and padding."""
    rng = np.random.default_rng(1)
    weight = rng.uniform(0.5, 2, 200) * (np.arange(200) < 190)
    event = (rng.random(200) < 0.7) & (weight > 0)
    x, y = 1.0 * rng.integers(3, size=(200, 2)), rng.normal(size=200).round(1)
    order = np.argsort(~event).astype(np.int32)
    return gehan.Pairs(y, x, weight * event, weight, order, np.int32(event.sum()))


def dense(pairs, beta):
    d = pairs.x[:, None] - pairs.x
    differ = (d != 0).any(axis=2)
    h = jnp.sqrt(jnp.where(differ, jnp.sum(d @ SMOOTHING * d, axis=2), 1.0))
    u = pairs.y - pairs.y[:, None] + d @ beta
    return d, u, jnp.where(differ, norm.cdf(u / h), u >= 0), differ * h * norm.pdf(u / h)


def plain_loss(pairs, beta):
    _, u, step, bump = dense(pairs, beta)
    return pairs.event_weight @ (u * step + bump) @ pairs.risk_weight


def plain_score(pairs, beta, multiplier, logrank):
    d, _, step, _ = dense(pairs, beta)
    at_risk = step * pairs.risk_weight * multiplier
    share = 1 / (at_risk.sum(axis=1) + 1e-30) if logrank else 1.0
    return jnp.einsum("a,ab,abk->k", pairs.event_weight * multiplier * share, at_risk, d)


def test_normal_tail():
    z = np.linspace(0, 36, 2001)
    tail = np.exp(-(z**2) / 2) * compiled(scaled_tail)(z)
    np.testing.assert_allclose(tail, ndtr(-z), rtol=0, atol=1e-15)
    np.testing.assert_allclose(tail, ndtr(-z), rtol=2e-5)


@pytest.mark.parametrize("logrank", [False, True])
def test_closed_forms_match_autodiff(pairs, logrank):
    @compiled
    def both(pairs, beta):
        weighting, ones = gehan.Weighting(logrank), jnp.ones(200)
        loss, score, slope = gehan.rank_sums(pairs, beta, SMOOTHING, weighting)
        ours = [score, slope, gehan.projections(pairs, beta, SMOOTHING, weighting).T]
        plain = [plain_score(pairs, beta, ones, logrank)]
        plain += jax.jacrev(plain_score, (1, 2))(pairs, beta, ones, logrank)
        if logrank:
            return ours, plain
        return [*ours, loss, score], [*plain, *jax.value_and_grad(plain_loss, 1)(pairs, beta)]

    for ours, plain in zip(*both(pairs, BETA), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-9, atol=1e-8)


def test_loss_tends_to_the_unsmoothed_one(pairs):
    residual = pairs.y - pairs.x @ BETA
    hinge = pairs.event_weight @ np.maximum(residual - residual[:, None], 0) @ pairs.risk_weight
    smoothed = compiled(gehan.rank_sums)(pairs, BETA, 1e-14 * SMOOTHING).loss
    assert smoothed == pytest.approx(hinge, rel=1e-7)
