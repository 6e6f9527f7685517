"""The closed-form derivatives of the baseline-ratio likelihoods, against autodiff."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.core.runtime import compiled
from jaxsurv.families.missing_cause.likelihood import Rates
from jaxsurv.families.missing_cause.ratio import RatioRows
from jaxsurv.numerics.derivatives import expand

CASES = {
    "ties, strata and entry": (150, "Surv(entry, time, status, unknown=9) ~ x + z + strata(s)"),
    "no covariates": (150, "Surv(time, status, unknown=9) ~ 1"),
    "several blocks of rows": (20_000, "Surv(time, status, unknown=9) ~ x + z"),
}


def both_ways(design, free):
    rows = RatioRows.of(design, free)
    point, weight = 0.3 * jnp.sin(1.0 + jnp.arange(rows.free.size)), rows.weight

    def rates(at):
        beta, ratios = rows._by_cause(at)
        log_ratio = rows.basis @ ratios.T
        return Rates.of(rows.cox.x @ beta.T, log_ratio, rows.cox.sets, weight), log_ratio

    own = rates(point / 2)[0].own * rows.possible
    shares = own / own.sum(axis=1, keepdims=True)

    def completed(at):
        own, at_risk = rates(at)[0]
        chances = own / at_risk.sum(axis=1, keepdims=True)
        return (weight * rows.event) @ (shares * jnp.log(chances)).sum(axis=1)

    def jumps(at):
        (_, at_risk), log_ratio = rates(at)
        return jnp.exp(log_ratio) * (weight * rows.event / at_risk.sum(axis=1))[:, None]

    def of_likelihood(conditional):
        def terms(at):
            return rows.logliks(at, weight, conditional)

        plain = expand(lambda at: terms(at).sum(), point), jax.jacfwd(terms)(point)
        return (rows.expand(point, conditional), rows.scores(point, False, conditional)), plain

    return [
        *map(of_likelihood, (False, True)),
        (rows.expand(point, shares=rows.shares(point / 2)), expand(completed, point)),
        (rows.jumps(point), (jumps(point), jax.jacfwd(jumps)(point))),
    ]


@pytest.mark.parametrize("case", CASES)
def test_closed_forms_are_the_derivatives_of_the_definitions(case):
    (size, formula), rng = CASES[case], np.random.default_rng(0)
    time = np.ceil(20 * rng.exponential(size=size))
    data = pd.DataFrame({"time": time, "entry": np.floor(time * rng.random(size) ** 2)})
    data = data.assign(x=rng.normal(size=size), z=rng.random(size), s=rng.integers(2, size=size))
    data["status"] = rng.choice([0, 1, 2, 3, 9], size)
    job = js.missing_cause.plan(formula, data, method="ml", baseline_ratio="~ time")
    design = job.data.design
    design = replace(design, weight=design.mask * rng.uniform(0.5, 2, design.mask.size))
    for fast, plain in compiled(both_ways)(design, np.ones((3, design.x.shape[1]), bool)):
        for got, wanted in zip(*map(jax.tree.leaves, (fast, plain)), strict=True):
            assert_allclose(got, wanted, rtol=0, atol=1e-11 * np.abs(wanted).max(initial=1))
