"""Weighted clusters against copies of them, and new times against the fitted model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv.core.runtime import compiled
from tests.families.cox_frailty.conftest import COMPETING, FORMULA

pytestmark = pytest.mark.xdist_group("cox_frailty")

slow = pytest.mark.slow


@compiled
def multiplied(estimator, design, multiplier):
    estimate = estimator.multiplied(design, multiplier)
    return estimate.values, estimate.covariance, estimate.loglik


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(time, status) ~ x + (1 | centre/doctor)", {}),
        pytest.param(FORMULA, {"method": "HL(1,2)"}, marks=slow),
        pytest.param(FORMULA, {"method": "HL(0,2)", "distribution": "gamma"}, marks=slow),
        pytest.param(COMPETING, {"distribution": "gamma", "covariance": "independent"}, marks=slow),
        pytest.param(COMPETING, {"covariance": "independent", "method": "PPL"}, marks=slow),
        pytest.param(COMPETING, {"hazard": "subdistribution", "cause": 1}, marks=slow),
    ],
)
def test_whole_multipliers_are_copies_of_the_clusters(data, formula, options):
    data = data[data.centre < 8]
    copies = np.array([1, 2, 1, 1, 3, 1, 1, 2])
    job = js.cox_frailty.plan(formula, data, **options)
    centre = np.zeros(len(job.data.design.mask), int)
    centre[: len(data)] = data.centre.to_numpy()[job.data.table.rows]
    values, covariance, loglik = multiplied(job.estimator, job.data.design, 1.0 * copies[centre])

    rows = data.loc[data.index.repeat(copies[data.centre])]
    copy = 100 * rows.groupby(level=0).cumcount()
    rows = rows.assign(centre=rows.centre + copy, doctor=rows.doctor + copy)
    expected = js.cox_frailty(formula, rows, **options)
    np.testing.assert_allclose(values, expected.tidy().estimate, atol=1e-6)
    np.testing.assert_allclose(np.diag(covariance) ** 0.5, expected.tidy().std_error, rtol=1e-4)
    assert loglik == pytest.approx(expected.loglik, abs=1e-6)


@pytest.mark.parametrize("options", [{}, pytest.param({"distribution": "gamma"}, marks=slow)])
def test_simulated_times_follow_the_marginal_prediction(data, options):
    # With censoring only at the end, the share that has failed needs no estimator.
    data = data.assign(time=data.time.clip(upper=12), status=1 * (data.time < 12))
    fit = js.cox_frailty(FORMULA, data, **options)
    shares = pd.Series([fit.simulate(seed).eval("time <= 6").mean() for seed in range(400)])
    expected = 1 - fit.predict(data, [6]).estimate.mean()
    assert shares.mean() == pytest.approx(expected, abs=3 * shares.sem())

    # The law of total variance, over equally likely frailties that a doctor's rows share.
    theta = fit.variances["doctor"]
    law = stats.gamma(1 / theta, scale=theta) if options else stats.lognorm(theta**0.5)
    hazard = fit.predict(data, [6], kind="cumulative_hazard", frailty="zero").estimate
    failed = 1 - np.exp(-np.outer(hazard, law.ppf((np.arange(2000) + 0.5) / 2000)))
    within = (failed * (1 - failed)).mean(axis=1).sum()
    between = pd.DataFrame(failed).groupby(data.doctor.to_numpy()).sum().var(axis=1).sum()
    squares = (shares - expected) ** 2 * len(data) ** 2
    assert squares.mean() == pytest.approx(within + between, abs=3 * squares.sem())
    unclustered = within + failed.var(axis=1).sum()
    assert squares.mean() > unclustered + 3 * squares.sem()


def test_simulation_needs_a_hazard_for_every_cause(data):
    fit = js.cox_frailty(COMPETING, data, cause=1)
    with pytest.raises(js.DataError, match="without cause="):
        fit.simulate()
