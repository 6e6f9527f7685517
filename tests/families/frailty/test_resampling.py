"""Robust errors, multipliers and simulation from a fit, and saved fits of each kind."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from jaxsurv.core.runtime import compiled
from tests.families.frailty.brute_force import simulated, weibull
from tests.families.frailty.test_causes import FORMULA as CAUSES
from tests.families.frailty.test_causes import D as COMPETING
from tests.families.frailty.test_hazards import GAMMA, gamma_integrals

pytestmark = pytest.mark.slow

D = simulated()
SHARED = "Surv(time, status) ~ x + (1 | g)"


def test_a_multiplier_of_two_is_a_second_copy_of_the_cluster():
    data = D.head(180)
    job = js.frailty.plan(SHARED, data, baseline="weibull", nodes=20)
    design, twice = job.data.design, data[data.g < 10]
    estimate = compiled(lambda e, *a: e.multiplied(*a))(
        job.estimator, design, 1.0 + (design.groups[0].code < 10)
    )
    copied = pd.concat([data, twice.assign(g=twice.g + 100)])
    fit = js.frailty(SHARED, copied, baseline="weibull", nodes=20)
    assert_allclose([*estimate.values, estimate.loglik], [*fit.tidy().estimate, fit.loglik], 1e-7)


def test_robust_errors_of_a_frailty_fit_are_the_sandwich_over_clusters():
    data = D.assign(pair=D.g // 2)
    plain, robust = (js.frailty(SHARED, data, cluster=c, **GAMMA) for c in (None, "pair"))

    def loglik(rows, beta, variance, *own):
        cumulative, log_hazard = weibull(rows.time, *own)
        integrals = gamma_integrals(
            rows.status, cumulative * np.exp(beta * rows.x), variance, rows.g
        )
        return rows.status @ (log_hazard + beta * rows.x) + integrals

    point, steps = plain.tidy().estimate.to_numpy(), 1e-5 * np.eye(4)
    scores = [
        [(loglik(rows, *point + h) - loglik(rows, *point - h)) / 2e-5 for h in steps]
        for _, rows in data.groupby("pair")
    ]
    influence = scores @ plain._record.estimate.covariance
    assert_allclose(robust.tidy().std_error, np.linalg.norm(influence, axis=0), rtol=1e-6)


@pytest.mark.parametrize(
    "options", [GAMMA, {"baseline": "weibull", "nodes": 20, "covariance": "unstructured"}]
)
def test_simulated_rows_follow_the_predicted_incidence(options, tmp_path):
    fit = js.frailty(CAUSES, COMPETING, **options)
    draw = compiled(lambda e, d, s, seed: e.simulate(d, s, jax.random.key(seed)))
    arguments = fit._record.estimator, fit._record.data.design, fit._record.estimate
    time, cause = np.stack([draw(*arguments, np.array(k)) for k in range(300)], axis=1)[..., :240]
    expected = (
        fit.predict(COMPETING.head(8), [0.7], kind="incidence").groupby("cause").estimate.mean()
    )
    for k, share in expected.items():
        shares = ((time <= 0.7) & (cause == k))[:, :8].mean(axis=1)
        assert abs(shares.mean() - share) < 4 * stats.sem(shares)

    fit.save(tmp_path / "fit")
    loaded = js.load(tmp_path / "fit")
    assert str(loaded) == str(fit)
    print(fit, fit.random_effects().head(2))
    pd.testing.assert_frame_equal(loaded.random_effects(), fit.random_effects())
