"""The multinomial logit and the sandwich, against closed forms and plain autodiff."""

import jax.numpy as jnp
import numpy as np

from jaxsurv.core.design import Grouping
from jaxsurv.core.runtime import compiled
from jaxsurv.estimation.multinomial import fit_multinomial
from jaxsurv.likelihoods.multinomial import (
    multinomial_expansion,
    multinomial_loglik,
    multinomial_scores,
)
from jaxsurv.numerics.derivatives import expand
from jaxsurv.numerics.sandwich import bread, jacobian, meat


@compiled
def fitted(x, response):
    fit = fit_multinomial(x, response)
    return fit, fit.report(fit.assessment.point), fit.log_probabilities(x)


def test_closed_form_derivatives_match_autodiff():
    rng = np.random.default_rng(1)

    @compiled
    def both(b, x, y):
        plain = expand(lambda v: multinomial_loglik(v.reshape(b.shape), x, y).sum(), b.ravel())
        return plain, multinomial_expansion(b, x, y), multinomial_scores(b, x, y).sum(axis=0)

    plain, closed, score = both(rng.normal(size=(2, 4)), rng.random((9, 4)), rng.random((9, 3)))
    for ours, theirs in zip([*closed, score], [*plain, plain.score], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_saturated_fit_gives_the_observed_odds_and_leaves_out_an_aliased_column():
    x = np.array([[0.0, 1.0], [1.0, 3.0], [7.0, 0.0]])
    fit, values, _ = fitted(x, np.array([[1.0, 2.5, 4.0], [6.0, 1.0, 2.0], [0.0, 0.0, 0.0]]))
    by_hand = np.log([1 / 4, 12, 1, 2.5 / 4, 0.8, 1])
    np.testing.assert_allclose(values, by_hand, atol=1e-10)
    assert fit.kept.tolist() == [True, True, False]
    assert fit.assessment.converged
    assert not fit.assessment.diverging.any()


def test_separation_is_flagged_and_probabilities_reach_their_limits():
    x = np.array([[0.0, 1.0], [1.0, 3.0], [7.0, 0.0]])
    fit, _, log_p = fitted(x, np.array([[1.0, 2.0, 1.0], [6.0, 0.0, 2.0], [0.0, 0.0, 0.0]]))
    assert fit.assessment.diverging.any()
    np.testing.assert_allclose(np.exp(log_p[:2]), [[0.25, 0.5, 0.25], [0.75, 0, 0.25]], atol=1e-9)


def test_sandwich_carries_the_first_step_into_the_second():
    # A ratio of means: first the mean of x, then the multiple of it that is the mean of y.
    x, y = np.random.default_rng(2).gamma(3.0, size=(2, 12))
    ratio, pairs = y.mean() / x.mean(), np.arange(12) // 2

    @compiled
    def covariances(x, y, point, clusters):
        def equations(at):
            return jnp.stack([x - at[0], y - at[0] * at[1]], axis=1)

        slope = jacobian(lambda at: equations(at).sum(axis=0), point)
        influence = equations(point) @ bread(-slope).T
        return meat(influence), meat(influence, clusters)

    plain, clustered = covariances(x, y, np.array([x.mean(), ratio]), Grouping(pairs, 6))
    influence = (y - ratio * x) / x.sum()
    np.testing.assert_allclose(plain[1, 1], (influence**2).sum())
    np.testing.assert_allclose(clustered[1, 1], (np.bincount(pairs, influence) ** 2).sum())
