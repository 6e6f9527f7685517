"""The structured derivatives of the mixture against autodiff of its plain likelihood."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.nn import logsumexp

import jaxsurv as js
from jaxsurv.core.runtime import compiled
from jaxsurv.families.cure.objective import MixtureLikelihood
from jaxsurv.numerics.derivatives import expand
from tests.families.cure.tables import simulated


@compiled
def both_ways(estimator, design, move, fates, are_known):
    solution = estimator.start(design)
    likelihood = MixtureLikelihood.of(solution, design)
    point = solution.parameters.vector() + move[: solution.parameters.vector().size]
    failed = design.cause == jnp.arange(1, len(fates) + 1)[:, None]
    fates = jnp.where(design.event, failed, fates)

    def plain(at):
        _, entered, joint = likelihood.joint(at)
        expected = (fates * jnp.where(fates > 0, joint, 0.0)).sum(axis=0)
        outcome = jnp.where(are_known, expected, logsumexp(joint, axis=0))
        return (outcome - logsumexp(entered, axis=0)) @ design.row_weight

    return likelihood.expand(fates, are_known, point), expand(plain, point)


@pytest.mark.parametrize(
    ("copies", "options"),
    [
        (1, {"shape": "~ x"}),
        pytest.param(1, {"latency": "spline"}, marks=pytest.mark.slow),
        pytest.param(80, {}, marks=pytest.mark.slow, id="in blocks"),
    ],
)
def test_expansion_is_that_of_the_plain_likelihood(copies, options):
    data = pd.concat([simulated()] * copies).rename(columns={"entry": "start"})
    job = js.cure.plan("Surv(start, time, cause) ~ x", data, **options)
    rng, rows = np.random.default_rng(0), len(job.data.design.time)
    design = replace(job.data.design, weight=rng.exponential(size=rows))
    move, fates = 0.2 * rng.normal(size=100), rng.dirichlet(np.ones(3), rows).T
    for are_known in map(np.array, (False, True)):
        for fast, plain in zip(
            *both_ways(job.estimator, design, move, fates, are_known), strict=True
        ):
            np.testing.assert_allclose(fast, plain, rtol=1e-9, atol=1e-9 * copies)
