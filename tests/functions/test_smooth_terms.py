"""`ridge()` and `pspline()`, against R's survival and by hand."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.contract.cases import clustered_table
from tests.functions.checks import check_refit, quickly

BMT, DATA = js.datasets.load("bmt"), clustered_table()
IN_R = json.loads((Path(__file__).parents[1] / "reference/penalised.json").read_text())["cases"]
BY_AIC = "z8 + pspline(z1, df=0)"


@pytest.mark.filterwarnings("ignore:.*extrapolated")
@pytest.mark.parametrize("terms", sorted(IN_R.keys() - {BY_AIC}))
def test_as_in_r(terms):
    fit, expected = js.cox(f"Surv(t2, d3) ~ {terms}", BMT), IN_R[terms]
    tolerance = 1e-4 if "eps" in terms else 1e-6  # A search for degrees of freedom has its own.
    for member in ("coef", "se", "loglik"):
        assert_allclose(getattr(fit, member), expected[member], tolerance, tolerance)
    assert_allclose(fit._record.estimate.shrinkage.df, expected["df"], tolerance)
    new = BMT.iloc[[0] * 4].assign(z1=[2, 15, 30, 60])
    predictor = fit.predict(new, kind="linear_predictor").estimate
    assert_allclose(predictor - predictor[2], expected["linear_predictor"], atol=10 * tolerance)


def test_the_data_choose_the_smoothing_with_the_smallest_aic():
    fit = js.cox(f"Surv(t2, d3) ~ {BY_AIC}", BMT)
    (strength,), (df,) = (a for a in fit._record.estimate.shrinkage[2:4])
    assert df == pytest.approx(IN_R[BY_AIC]["df"][0], abs=0.3)
    for factor in (0.3, 3):
        theta = factor * strength / (1 + factor * strength)
        assert (
            fit.aic < js.cox(f"Surv(t2, d3) ~ z8 + pspline(z1, theta={theta}, nterm=15)", BMT).aic
        )


def test_a_stiff_spline_is_a_line_and_a_slack_ridge_is_no_penalty():
    plain = js.cox("Surv(t2, d3) ~ z1", BMT)
    for term in ("pspline(z1, theta=0.99999999)", "ridge(z1, theta=0)"):
        fit = js.cox(f"Surv(t2, d3) ~ {term}", BMT)
        assert_allclose([fit.loglik, fit.aic], [plain.loglik, plain.aic], atol=1e-4)


def test_a_ridge_takes_collinear_columns_and_more_columns_than_rows():
    twins = js.cox("Surv(t2, d3) ~ ridge(z1, twin, theta=8)", BMT.assign(twin=BMT.z1))
    single = js.cox("Surv(t2, d3) ~ ridge(z1, theta=4)", BMT)
    assert list(twins.coef.index) == ["ridge(z1)", "ridge(twin)"]
    assert_allclose(twins.coef, single.coef.iloc[0] / 2)
    wide = DATA[:20].assign(**{f"g{k}": np.sin(np.arange(20) * (k + 1) ** 1.5) for k in range(25)})
    fit = js.cox(f"Surv(time, status) ~ ridge({', '.join(wide.columns[-25:])}, df=3)", wide)
    assert fit.effective_df == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "outcome", "options", "terms"),
    [
        (js.cox, "time, cause", {}, 2),
        (js.frailty, "time, status", {"baseline": "weibull"}, 1),
        pytest.param(js.fine_gray, "time, cause", {"cause": 1}, 1, marks=pytest.mark.slow),
        pytest.param(js.vertical, "time, masked, unknown=9", {}, 2, marks=pytest.mark.slow),
    ],
)
def test_each_part_of_a_model_gets_the_degrees_of_freedom_asked_for(model, outcome, options, terms):
    fit = model(f"Surv({outcome}) ~ pspline(x, df=2.5) + z", DATA, **options)
    assert_allclose(fit._record.estimate.shrinkage.df, [2.5] * terms, atol=1e-4)
    assert str(fit).count("pspline(x, df=2.5) 2.50") == terms


def test_a_refit_chooses_its_smoothing_again(x64):
    formula, moved = "Surv(time, status) ~ pspline(x, df=3) + ridge(z, df=0.5)", DATA.x**3
    found = quickly(js.cox(formula, DATA).refit)({"x": moved.to_numpy()})
    check_refit(found, js.cox(formula, DATA.assign(x=moved)), 1e-5)


@pytest.mark.parametrize(
    ("model", "terms", "message"),
    [
        (js.cox, "pspline(x):z", "a term of its own"),
        (js.cox, "pspline(x, df=1)", "df must be between 1 and"),
        (js.cox, "pspline(x, theta=1)", "theta must be between 0 and 1"),
        (js.cox, "pspline(x, penalty=FALSE)", "does not support the argument penalty="),
        (js.cox, "ridge(x, z, df=2)", "df must be between 0 and 2"),
        (js.cox, "ridge(x, theta=1, df=0.5)", "not both"),
        (js.cox, "ridge(x, 3)", "by name"),
        (js.cox, "log(ridge(x))", "whole term"),
        (js.frailty, "x + (ridge(z) | centre)", "a term of its own"),
        (js.cox_frailty, "pspline(x) + (1 | centre)", "takes no penalty"),
        (js.aft_rank, "ridge(x, z)", "takes no penalty"),
    ],
)
def test_refusals(model, terms, message):
    with pytest.raises(js.DataError, match=message):
        model(f"Surv(time, status) ~ {terms}", DATA)
