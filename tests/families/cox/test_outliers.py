"""A covariate far from the rest is no separation, and exp of it need not be in range."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import jaxsurv as js
from tests.families.cox.data import competing

slow = pytest.mark.slow

PLAIN = "Surv(time, status) ~ x"
MIDDLE = [3, 1, 2, 0, 1.5, -1, -0.5]


def in_order(x):
    return pd.DataFrame({"time": np.arange(1.0, len(x) + 1), "status": 1, "x": x})


def assert_maximum(fit, data):
    """Against the partial likelihood of untied times, with each risk set summed on its own."""
    time, x, event = (data[name].to_numpy() for name in ("time", "x", "status"))
    entry = data.entry.to_numpy() if "entry" in data else 0.0
    at_risk = ((time >= time[:, None]) & (entry < time[:, None]))[event == 1]

    def loss(beta):
        return np.sum(
            logsumexp(np.where(at_risk, beta * x, -np.inf), axis=1) - beta * x[event == 1]
        )

    best = minimize_scalar(loss, (0, 1), tol=1e-10)
    assert fit.status == "converged"
    assert fit.coef.item() == pytest.approx(best.x, abs=1e-6)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-8)
    curvature = (loss(best.x + 1e-3) + loss(best.x - 1e-3) - 2 * best.fun) / 1e-6
    assert fit.se.item() == pytest.approx(curvature**-0.5, rel=1e-4)


@pytest.mark.parametrize(
    "x",
    [
        [*MIDDLE, -600],
        [*MIDDLE, -99_999],
        [9999, *MIDDLE],
        [5000, 800, *MIDDLE, -700, -3000, -9999],
    ],
)
def test_outliers_that_fail_first_or_last_leave_the_maximum_where_it_was(x):
    fit = js.cox(PLAIN, in_order(x))
    assert fit.coef.item() == pytest.approx(0.980733, abs=1e-6)
    assert_maximum(fit, in_order(x))
    new, times = {"x": [0.0, 2.0]}, np.arange(1, 8)
    expected = js.cox(PLAIN, in_order(MIDDLE)).predict(new, times)
    found = fit.predict(new, times + x.index(3))
    assert_allclose(found.iloc[:, 2:], expected.iloc[:, 2:], atol=1e-6)


def test_the_last_outlier_has_a_hazard_of_its_own():
    fit = js.cox(PLAIN, in_order([*MIDDLE, -600]))
    with np.errstate(all="ignore"):
        hazard = fit.predict({"x": [-600]}, [7, 8], kind="cumulative_hazard").estimate
    assert_allclose(hazard, [0, 1], atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_heavy_tailed_covariate(seed):
    rng = np.random.default_rng(seed)
    x = 3 * rng.standard_cauchy(150)
    data = in_order(x[np.argsort(np.log(rng.exponential(size=150)) - x)])
    assert_maximum(js.cox(PLAIN, data), data)


def test_a_low_outlier_that_fails_among_the_others_still_costs_its_whole_distance():
    data = competing(tied=False).assign(status=1)
    data = data.assign(o=np.where(data.index == 5, -5000.0, 0.0))
    near, far = (js.cox(f"{PLAIN} + offset(o)", d) for d in (data.assign(o=data.o / 50), data))
    assert_allclose(far.coef, near.coef, atol=1e-9)
    assert far.loglik == pytest.approx(near.loglik - 4900, abs=1e-8)


@slow
def test_an_outlier_that_enters_late():
    data = in_order([3, 1, 2, 2000, 0, 1.5, -1, -0.5, -900]).assign(entry=0.0)
    data.loc[3, "entry"] = 3.5
    assert_maximum(js.cox("Surv(entry, time, status) ~ x", data), data)


@pytest.mark.parametrize("x", [[7, 6, 5, 4, 3, 2, 1, -600], [1, 1, 1, 1, 0, 0, 0, -9999]])
def test_separation_is_still_reported_beside_an_outlier(x):
    with pytest.warns(js.FitWarning):
        assert js.cox(PLAIN, in_order(x)).status == "diverging"


def test_an_outlier_beyond_the_precision_of_the_information_is_reported():
    with pytest.warns(js.FitWarning, match="singular"):
        fit = js.cox(PLAIN, in_order([*MIDDLE, -1e8]))
    assert fit.coef.item() == pytest.approx(0.980733, abs=1e-6)


@slow
@pytest.mark.filterwarnings("ignore:.*boundary:jaxsurv.FitWarning")
@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (js.fine_gray, "Surv(time, cause) ~ x", {"cause": 1}),
        (js.cox, PLAIN, {"firth": True}),
        (js.cox_frailty, f"{PLAIN} + (1 | g)", {}),
        (js.cox_frailty, f"{PLAIN} + (1 | g)", {"distribution": "gamma", "solver": "sparse"}),
        (js.missing_cause, "Surv(time, masked, unknown=9) ~ x", {"method": "cc"}),
        (js.vertical, "Surv(time, masked, unknown=9) ~ x", {"cause_model": "~ z"}),
        (js.cure, PLAIN, {"latency": "bounded"}),
    ],
)
def test_every_partial_likelihood_takes_outliers_that_fail_first_and_last(model, formula, options):
    data = competing(tied=False).assign(g=np.arange(150) % 30)
    data["time"] *= np.exp(data.g % 3 - data.x)
    # Other failures stay in a subdistribution's last risk set, where a low outlier would matter.
    ends = [data.time.idxmin(), data.time.idxmax()][: 1 if model is js.fine_gray else 2]
    data.loc[ends, ["cause", "status"]] = 1
    side = data.index.map(dict(zip(ends, (1, -1), strict=False))).to_series(index=data.index)
    data["masked"] = data.cause.mask((data.index % 7 == 0) & (data.cause > 0), 9)
    near, far = (
        model(formula, data.assign(x=(size * side).fillna(data.x)), **options)
        for size in (300, 9999)
    )
    assert far.converged
    assert_allclose(far.coef, near.coef, atol=1e-6)
    assert_allclose(far.se, near.se, atol=1e-6)
    assert_allclose(far.variances, near.variances, atol=1e-5)
