"""The test of proportional hazards and Schoenfeld's residuals, for fits with random effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.contract.cases import clustered_table
from tests.reference import cases, table

FORMULAS = {
    "zph_kidney": "Surv(time, status) ~ age + sex + disease + (1 | id)",
    "zph_cgd": "Surv(tstart, tstop, status) ~ treat + age + strata(sex) + (1 | id)",
}


@pytest.mark.parametrize("name", ["zph_kidney", pytest.param("zph_cgd", marks=pytest.mark.slow)])
def test_as_cox_zph_with_the_effects_as_an_offset(name):
    case = cases("reports")[name]
    options = {"distribution": "gamma", "method": "ML", "variances": 0.5, "ties": case["prep"]}
    fit, expected = js.cox_frailty(FORMULAS[name], table(case["data"]), **options), case["results"]
    for transform in ("km", "rank", "identity", "log"):
        assert_allclose(fit.ph_test(transform).statistic, expected[transform], rtol=1e-6, atol=1e-6)
    for kind, key in (
        ("schoenfeld", "schoenfeld_squares"),
        ("scaled_schoenfeld", "scaled_squares"),
    ):
        assert_allclose((fit.residuals(kind) ** 2).sum(), expected[key], rtol=1e-6)
    points = fit.plot("schoenfeld", term="age").lines[0].get_ydata()
    assert_allclose(np.sort(points), np.sort(fit.residuals("scaled_schoenfeld").age.dropna()))


@pytest.mark.slow
def test_each_cause_is_tested_as_a_cox_model_with_that_offset():
    data = clustered_table()
    fit = js.cox_frailty("Surv(time, cause) ~ x + z + (1 | centre)", data)
    data["effect"] = fit.random_effects().estimate.to_numpy()[data.centre]
    held = js.cox("Surv(time, cause) ~ x + z + offset(effect)", data, ties="breslow")
    pd.testing.assert_frame_equal(fit.ph_test(), held.ph_test(), rtol=1e-5)
    pd.testing.assert_frame_equal(
        fit.residuals("schoenfeld"), held.residuals("schoenfeld"), atol=1e-5
    )


@pytest.mark.slow
def test_size_and_power_with_a_smooth_baseline():
    """Hazards are proportional within clusters, where a plain Cox model's are not."""
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(100), 4)

    def rejects(shape):
        x = rng.integers(2, size=400)
        time = rng.exponential(size=400) / rng.gamma(1.0, size=100)[cluster] / np.exp(x)
        time = time ** np.where(x, shape, 1)
        data = {"t": np.minimum(time, 5), "d": time < 5, "x": x, "g": cluster}
        fit = js.frailty("Surv(t, d) ~ x + (1 | g)", data, baseline="weibull", distribution="gamma")
        return fit.ph_test().p_value["x"] < 0.05

    size, power = (
        np.mean([rejects(1) for _ in range(200)]),
        np.mean([rejects(0.6) for _ in range(40)]),
    )
    assert size < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 200)
    assert power > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [({"aft": True}, "not proportional"), ({"cluster": "centre"}, "no robust form")],
)
def test_refusals(options, message):
    fit = js.frailty("Surv(time, status) ~ x", clustered_table(), baseline="weibull", **options)
    with pytest.raises(js.DataError, match=message):
        fit.ph_test()


@pytest.mark.parametrize("strata", ["", pytest.param(" + strata(z)", marks=pytest.mark.slow)])
def test_smooth_causes_have_the_residuals_of_their_own_coefficients_and_effects(strata):
    data, options = clustered_table(), {"baseline": "weibull", "distribution": "gamma"}
    fit = js.frailty(f"Surv(time, cause) ~ x{strata} + (1 | doctor)", data, **options)
    found, frailty = fit.residuals("schoenfeld"), fit.random_effects().frailty.to_numpy()
    for cause in (1, 2):
        risk = frailty[data.doctor] * np.exp(fit.coef[cause, "x"] * data.x)
        for row in data[data.cause == cause].itertuples():
            at_risk = (data.time >= row.time) & ((data.z == row.z) | (not strata))
            mean = np.average(data.x, weights=risk * at_risk)
            assert_allclose(found[cause, "x"][row.Index], row.x - mean, atol=1e-8)
    assert fit.ph_test().p_value.between(0, 1).all()
