"""What is written once over `Hazards`, held to each family's own curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.storage.examples import table
from tests.storage.make_fixtures import FOLDER

DATA = table()
NEW = DATA.iloc[[0, 47, 100]]

# Stored fits with their rows, which need no compiling to fit.
NAMES = (
    *("cox-own-formulas", "fine_gray-groups", "kaplan_meier-late", "cumulative_incidence-aalen"),
    *("frailty-varying", "frailty-gamma", "frailty-aft-weibull", "frailty-robust"),
    *("cox_frailty-nested", "cox_frailty-subdistribution", "cox_frailty-equal"),
    *("cure-boundary", "cure-effect", "cure-cox-causes", "fit-fields"),
    *("missing_cause-ml", "missing_cause-smooth", "vertical-smooth"),
    *("aft_rank-resampled", "aft_frailty-lognormal"),
)

pytestmark = pytest.mark.filterwarnings("ignore:Follow-up ends", "ignore:For row.*total up to")


def stored(name):
    return js.load(FOLDER / "format1" / f"{name}.fit")


@pytest.fixture(scope="module", params=NAMES)
def fit(request):
    return stored(request.param)


def survival(fit, rows, times, **options):
    return fit.predict(rows, times, **options).estimate.to_numpy().reshape(len(rows), -1)


def test_the_restricted_mean_is_the_area_under_survival(fit):
    # Times are recorded in tenths, so only an accelerated curve jumps within a strip.
    area = survival(fit, NEW, np.arange(0.01, 6, 0.02)).cumsum(axis=1)[:, [299, 99]] * 0.02
    found = fit.predict(NEW, [6, 0, 2], kind="restricted_mean")
    assert_allclose(found.query("time > 0").estimate, area.ravel(), rtol=5e-4)
    assert (found.query("time == 0").iloc[:, -3:] == 0).all(axis=None)
    assert found.query("time > 0").eval("0 < conf_low < estimate < conf_high <= time").all()


def test_a_quantile_is_where_survival_crosses(fit):
    found = fit.quantiles(NEW, [0.2, 0.3])
    assert found.eval("conf_low <= estimate").all()
    assert not found.eval("conf_high < estimate").any()
    for row, share, time in found[["row", "probability", "estimate"]].itertuples(index=False):
        before, after = survival(fit, NEW[row : row + 1], time * np.array([1 - 1e-7, 1 + 1e-7]))[0]
        assert before + 1e-9 >= 1 - share >= after - 1e-9


def test_the_concordance_of_the_fitted_rows_is_that_of_the_same_rows_given_anew(fit):
    cause = 1 if len(fit.predict(NEW[:1], [1], kind="incidence")) > 1 else None
    own, anew = fit.concordance(cause=cause), fit.concordance(DATA[::-1], cause=cause)
    assert_allclose(anew, own, rtol=1e-10)
    assert 0.45 < own.estimate < 0.85


def test_martingale_residuals_nearly_sum_to_zero(fit):
    residuals = pd.DataFrame(fit.residuals())
    assert len(residuals) == 120
    assert (residuals <= 1).all(axis=None)
    assert (residuals.sum().abs() < 0.5 * np.sqrt(DATA.status.sum())).all()


@pytest.mark.parametrize(
    "name", ["frailty-gamma", "frailty-aft-weibull", "cure-boundary", "missing_cause-smooth"]
)
def test_a_hazard_ratio_is_the_ratio_of_hazards(name):
    fit, times = stored(name), [1.0, 5.0]
    for frailty in ("zero", "marginal"):
        options = {"frailty": frailty} if name.startswith("frailty") else {}
        hazard = survival(fit, NEW, times, kind="hazard", **options)
        found = fit.hazard_ratio(NEW, NEW[:1], times, **options)
        assert_allclose(found.estimate, (hazard / hazard[0]).ravel(), rtol=1e-8)
        assert_allclose(found.query("row == 0").iloc[:, -3:], 1, rtol=1e-8)


@pytest.mark.parametrize(
    "name", ["fine_gray-groups", "frailty-gamma", "cox_frailty-equal", "missing_cause-ml"]
)
def test_a_constant_hazard_ratio_is_that_of_the_coefficient(name):
    fit = stored(name)
    found = fit.hazard_ratio({"x": 1.5, "z": 1}, {"x": 0.5, "z": 1})
    expected = fit.tidy().query("term == 'x'")[["estimate", "conf_low", "conf_high"]][: len(found)]
    assert found.time.isna().all()
    assert_allclose(np.log(found.iloc[:, -3:]), expected)
    assert_allclose(fit.predict({"x": 1, "z": 0}, kind="linear_predictor").iloc[:, -3:], expected)


def test_each_part_has_its_linear_predictor():
    fit = stored("fit-fields")
    found = fit.predict({"x": 2.0, "z": 3.0}, kind="linear_predictor")
    assert found.part.tolist() == ["log_rate", "log_shape"]
    assert_allclose(found.estimate, fit.coef * [2, 3])


@pytest.mark.parametrize("name", ["frailty-robust", "cure-boundary", "cox-own-formulas"])
def test_a_causes_quantile_is_where_its_incidence_crosses(name):
    fit = stored(name)
    time = fit.quantiles(NEW[:1], 0.1, cause=2).estimate.item()
    before, after = survival(fit, NEW[:1], [0.999 * time, 1.001 * time], kind="incidence")[0, 1::2]
    assert before < 0.1 < after
    assert fit.quantiles(NEW[:1], 0.99, cause=2).estimate.isna().all()


@pytest.mark.parametrize(
    ("name", "ask", "reason"),
    [
        ("kaplan_meier-late", lambda fit: fit.hazard_ratio(NEW, NEW[:1]), "no coefficients"),
        ("kaplan_meier-late", lambda fit: fit.predict(kind="linear_predictor"), "no coefficients"),
        ("aft_rank-resampled", lambda fit: fit.hazard_ratio(NEW, NEW[:1]), "step function"),
        ("cure-cox-causes", lambda fit: fit.hazard_ratio(NEW, NEW[:1]), "step function"),
        ("cox-own-formulas", lambda fit: fit.predict(kind="hazard"), "step function"),
        ("cox-own-formulas", lambda fit: fit.concordance(), "give cause="),
        (
            "cox-own-formulas",
            lambda fit: fit.concordance(DATA.assign(cause=7 * DATA.cause), 1),
            "7",
        ),
        (
            "cox_frailty-nested",
            lambda fit: fit.hazard_ratio({"x": 0, "z": 0}, {"x": 0, "z": 1}),
            "stratum",
        ),
        ("frailty-intervals", lambda fit: fit.concordance(), "exact times"),
        ("two_stage_fit-logistic", lambda fit: fit.quantiles(NEW), "no predictions"),
        ("maximize-positive", lambda fit: fit.concordance(), "no predictions"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_reason(name, ask, reason):
    with pytest.raises(js.DataError, match=reason):
        ask(stored(name))
