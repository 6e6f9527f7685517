"""Time-varying effects of a covariate whose values lie far from zero.

veteran.csv holds four columns of `veteran` from the R package survival 3.5-3, under the LGPL
(version 2 or later); the trial is in Kalbfleisch and Prentice (1980).
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.pairs.manual import natural

VETERAN = pd.read_csv(Path(__file__).with_name("veteran.csv"))
FORMULA = "Surv(time, status) ~ C(trt) + karno"


def plain_newton(data, df):
    """The maximum of the concave log-likelihood of a natural spline with two interior knots."""
    log_time, event = np.log(data.time.to_numpy()), data.status.to_numpy() == 1
    knots, own = (np.quantile(log_time[event], np.linspace(0, 1, n)) for n in (4, df + 1))
    baseline, effect = (
        np.stack([natural(k, unit, log_time) for unit in np.eye(k.size)], axis=-1)
        for k in (knots, own)
    )
    treated = np.array([data.trt == 2, 0 * event])[..., None]
    columns, slopes = np.concatenate([baseline, effect * data[["karno"]].to_numpy(), treated], -1)
    point, slopes = np.pad(knots - 5, (0, df + 2)), slopes[event]
    for _ in range(200):
        cumulative, per_slope = np.exp(columns @ point), slopes / (slopes @ point)[:, None]
        score = (event - cumulative) @ columns + per_slope.sum(axis=0)
        information = columns.T * cumulative @ columns + per_slope.T @ per_slope
        point += np.linalg.solve(information, score) / 5  # A whole step may leave the domain.
    log_hazard = (columns @ point - log_time)[event] + np.log(slopes @ point)
    return log_hazard.sum() - np.exp(columns @ point).sum()


@pytest.mark.parametrize("df", [pytest.param(1, marks=pytest.mark.slow), 2])
@pytest.mark.parametrize("origin", [0, 60, -2000])
def test_the_baseline_may_fall_where_no_row_is(df, origin):
    data = VETERAN.assign(karno=VETERAN.karno - origin)
    options = {"baseline": "natural-spline", "time_varying": "karno", "time_varying_df": df}
    fit = js.frailty(FORMULA, data, **options)
    assert fit.status == "converged"
    assert_allclose(fit.loglik, plain_newton(data, df), atol=1e-7, rtol=0)


@pytest.mark.parametrize("baseline", ["weibull", pytest.param("spline", marks=pytest.mark.slow)])
def test_a_linear_effect_does_not_depend_on_the_origin(baseline):
    fits, curves = [], []
    for origin in (60, 0, -2000):
        data = VETERAN.assign(karno=VETERAN.karno - origin)
        fits.append(js.frailty(FORMULA, data, baseline=baseline, time_varying="karno"))
        curves.append(fits[-1].predict(data.head(2), [30, 200]))
    for fit, curve in zip(fits, curves, strict=True):
        assert fit.status == "converged"
        assert_allclose([fit.loglik, *fit.se], [fits[0].loglik, *fits[0].se], rtol=1e-6)
        pd.testing.assert_frame_equal(curve, curves[0], rtol=1e-5)
