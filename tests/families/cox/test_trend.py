"""The test of proportional hazards, where rows are not independent or carry sampling weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_ndtr

import jaxsurv as js
from tests.families.cox.data import competing

FORMULA = "Surv(time, status) ~ x + z"


def test_copies_within_a_cluster_add_no_evidence():
    data = competing(50).assign(g=np.arange(50))
    once, thrice = (
        js.cox(FORMULA, pd.concat([data] * copies), cluster="g", ties="breslow")
        for copies in (1, 3)
    )
    assert_allclose(thrice.ph_test(), once.ph_test())
    plain = [fit.ph_test(robust=False).statistic for fit in (once, thrice)]
    assert_allclose(plain[1], 3 * plain[0])


def clustered(rng):
    """Exponential margins joined by a normal copula, and covariates of the cluster."""
    g = np.repeat(np.arange(50), 4)
    x, z = rng.normal(size=50)[g], rng.integers(2, size=50)[g]
    shared = 0.7**0.5 * rng.normal(size=50)[g] + 0.3**0.5 * rng.normal(size=200)
    return x, z, -log_ndtr(shared) / np.exp(x / 2), {"cluster": g}


def sampled(rng):
    x, z = rng.normal(size=200), rng.integers(2, size=200)
    return x, z, rng.exponential(size=200) / np.exp(x / 2), {"weights": rng.uniform(1, 5, 200)}


@pytest.mark.slow
@pytest.mark.parametrize("draw", [clustered, sampled])
def test_the_size_is_right(draw):
    rng, count, p_values = np.random.default_rng(0), 400, []
    for _ in range(count):
        x, z, time, options = draw(rng)
        data = {"time": np.minimum(time, 2), "status": 1 * (time < 2), "x": x, "z": z}
        fit = js.cox(FORMULA, data, **options)
        p_values.append([fit.ph_test(robust=r).p_value["GLOBAL"] for r in (None, False)])
    size, unadjusted = (np.array(p_values) < 0.05).mean(axis=0)
    assert size == pytest.approx(0.05, abs=3 * (0.05 * 0.95 / count) ** 0.5)
    assert unadjusted > 0.2
