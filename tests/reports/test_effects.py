"""Effect plots draw R's contrasts, and those of `hazard_ratio`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.reference import cases, table
from tests.reports.reading import band, forest_rows

R = cases("reports")["effect_spline"]["results"]
MGUS = table("mgus2")


@pytest.fixture(scope="module")
def fit():
    return js.cox("Surv(futime, death) ~ sex * ns(age, 3)", MGUS)


def assert_draws(ax, k, expected):
    assert_allclose(ax.lines[k].get_ydata(), expected["estimate"], rtol=1e-6)
    ends = [expected["conf_low"], expected["conf_high"]]
    assert_allclose(band(ax, k, ax.lines[k].get_xdata()), ends, rtol=1e-6)


def test_a_spline_has_a_curve_for_each_level_that_it_interacts_with(fit):
    ax = fit.plot("effect", term="age", reference=65, values=R["age"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["sex = F", "sex = M"]
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "Hazard ratio against 65 (95% CI)")
    assert_draws(ax, 0, R["F"])
    assert_draws(ax, 1, R["M"])
    men = fit.plot("effect", term="ns(age,3)", reference=65, values=R["age"], data={"sex": "M"})
    assert men.get_xlabel() == "age, at sex = M"
    assert_draws(men, 0, R["M"])


def test_a_factor_is_drawn_along_the_number_that_it_interacts_with(fit):
    assert_draws(fit.plot("effect", term="sex", by={"age": R["age"]}), 0, R["sex"])
    assert np.ptp(fit.plot("effect", term="sex").lines[0].get_xdata()) == np.ptp(MGUS.age)
    at_sixty = "{:.2f} ({:.2f} to {:.2f})".format(*(column[3] for column in R["sex"].values()))
    rows = forest_rows(fit.plot("effect", term="sex", by={"age": [60]}))
    assert rows == [("age = 60: sex",), ("F", "reference"), ("M", at_sixty)]


def test_the_defaults_are_the_fitted_range_and_the_mean():
    fit = js.cox("Surv(etime, event) ~ log(age) + strata(sex)", MGUS)
    ax = fit.plot("effect", term="age", cause=2, level=0.9)
    ages, ratios = ax.lines[0].get_data()
    assert (ages[0], ages[-1]) == (MGUS.age.min(), MGUS.age.max())
    assert_allclose(ratios, (ages / MGUS.age.mean()) ** fit.coef[2, "log(age)"])
    ends = fit.confint(0.9).loc[2, "log(age)"]
    assert_allclose(band(ax, 0, ages[-1:])[:, 0], (ages[-1] / MGUS.age.mean()) ** ends)
    with pytest.raises(js.DataError, match="sets the strata"):
        fit.plot("effect", term="sex")


def test_a_factor_that_renames_and_reorders_its_levels():
    fit = js.cox("Surv(futime, death) ~ factor(male, c(1, 0), labels=c('m', 'f'))", MGUS)
    ax = fit.plot("effect", term="male")
    assert [row[0] for row in forest_rows(ax)] == ["male", "1", "0"]
    assert_allclose(ax.lines[1].get_xdata(), np.exp(fit.coef))


def test_a_saved_fit_knows_a_splines_range_and_asks_for_any_other(fit, tmp_path):
    fit.save(tmp_path / "spline")
    loaded, fresh = (f.plot("effect", term="age") for f in (js.load(tmp_path / "spline"), fit))
    assert_allclose(loaded.lines[1].get_xydata(), fresh.lines[1].get_xydata())
    js.cox("Surv(futime, death) ~ age", MGUS).save(tmp_path / "line")
    with pytest.raises(js.DataError, match="Give them as values="):
        js.load(tmp_path / "line").plot("effect", term="age")
    assert js.load(tmp_path / "line").plot("effect", term="age", values=[50, 80]).lines


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give term="),
        ({"term": "agee"}, "Did you mean 'age'"),
        ({"term": "age", "reference": "old"}, "reference must be finite"),
        ({"term": "age", "reference": np.nan}, "reference must be finite"),
        ({"term": "sex", "reference": "X"}, "is one of 'F', 'M'"),
        ({"term": "age", "by": "age"}, "one other covariate"),
        ({"term": "age", "data": {"sex": ["F", "M"]}}, "one row"),
        ({"term": "age", "data": {"sx": "F"}}, "none of the model's columns"),
        ({"term": "age", "cause": 3}, "no effect in 3"),
        ({"term": "age", "frailty": "marginal"}, "give time="),
        ({"term": "age", "refrence": 60}, "Did you mean 'reference'"),
        ({"term": "age", "labels": {"agee": "Age"}}, "Did you mean 'age'"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises(js.DataError, match=message):
        fit.plot("effect", **options)


@pytest.mark.slow
def test_an_effect_that_changes_with_time_needs_a_time():
    fit = js.frailty(
        "Surv(futime, death) ~ age + sex", MGUS, baseline="weibull", time_varying="age"
    )
    with pytest.raises(js.DataError, match="changes with time"):
        fit.plot("effect", term="age")
    with pytest.raises(js.DataError, match="changes with time"):
        fit.subgroups("age", by="sex")
    assert forest_rows(fit.plot())[0][0] == "age, at the median event time"
    expected = fit.hazard_ratio({"age": [50, 80], "sex": "M"}, {"age": 60, "sex": "M"}, [24])
    ax = fit.plot("effect", term="age", reference=60, values=[50, 80], time=24)
    assert_draws(ax, 0, expected)
