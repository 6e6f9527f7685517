"""What `fit.likelihood()` and `fit.refit()` promise, whatever the model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.core.runtime import compiled


def quickly(function):
    """As `jax.jit`, but with less time spent on compiling."""
    return compiled(lambda *arguments: function(*arguments), brief=True)


def check_likelihood(fit, rows, is_maximum=True):
    """Its value is the fit's, and its maximum is there too, if its method maximises it."""
    has_two = hasattr(fit, "likelihoods")
    restricted = has_two and np.isclose(fit.loglik, fit.likelihoods["restricted"], atol=1e-9)
    likelihood = fit.likelihood("restricted" if restricted else None)
    params = likelihood.params
    np.testing.assert_array_equal(params["coef"], fit.coef)
    value, score = quickly(jax.value_and_grad(likelihood))(params, np.ones(rows))
    assert_allclose(value, fit.loglik, rtol=1e-9)
    score = {**score, "coef": score["coef"] * fit.se.to_numpy() * (not has_two)}
    assert (abs(ravel_pytree(score)[0]) < 2e-3).all() == is_maximum
    reported = ravel_pytree(likelihood.report(params))[0]
    assert_allclose(reported, fit.delta(lambda p: p).estimate, rtol=1e-8, atol=1e-10)


def check_refit(found, fit, tolerance=1e-6):
    assert found.status == ("converged", "boundary").index(fit.status)
    for member in ("coef", "se", "variances", "loglik"):
        assert_allclose(getattr(found, member), getattr(fit, member), tolerance, tolerance)


def check_derivatives(fit, table, refusal=None, tolerance=2e-4):
    """In reverse mode, against central differences along a direction in `x` and one in weights."""
    x, wave = table.x.to_numpy(float), np.sin(np.arange(len(table)) ** 2)

    def outcome(steps):
        weights = None if refusal else 1.1 + (0.2 + steps[1]) * wave
        found = fit.refit({"x": x + steps[0] * wave}, weights=weights)
        loglik = [found.loglik] * bool(np.isfinite(fit.loglik))
        return (jnp.hstack([found.coef, found.variances, *loglik]),) * 2

    is_by_rank = "Rank" in type(fit).__name__
    if refusal:
        with pytest.raises(js.DataError, match="step function"):
            jax.jacrev(outcome, has_aux=True)(np.zeros(2))
        return
    # A longer step would reorder a rank fit's residuals.
    step = 1e-6 if is_by_rank else 2e-3
    both = quickly(jax.jacrev(outcome, has_aux=True))  # One program gives slopes and values.
    differences = [(both(move)[1] - both(-move)[1]) / (2 * step) for move in step * np.eye(2)]
    assert_allclose(both(np.zeros(2))[0].T, differences, rtol=tolerance, atol=tolerance)
