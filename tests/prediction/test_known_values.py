"""Predictions against closed forms and against R 4.2 with survival 3.5.3."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.prediction.tables import sixty
from tests.storage.examples import Power

D = sixty()


def test_cox_quantiles_match_survfit():
    """quantile(survfit(coxph(Surv(t, d) ~ x + age, D), new), c(.25, .5))"""
    found = js.cox("Surv(t, d) ~ x + age", D).quantiles(
        {"x": [-1, 1], "age": [50, 70]}, [0.25, 0.5]
    )
    expected = [[14, 9, 26], [24, 18, 35], [12, 7, 23], [22, 15, 32]]
    assert_allclose(found[["estimate", "conf_low", "conf_high"]], expected)


def test_concordance_on_new_rows_matches_r():
    """concordance(coxph(Surv(t, d) ~ x + age, D[1:35, ]), newdata = D[36:60, ])"""
    found = js.cox("Surv(t, d) ~ x + age", D[:35]).concordance(D[35:])
    assert_allclose(found[:4], [0.46861924686192, 0.00564654934662**0.5, 112, 127])


def test_an_exponential_restricted_mean_and_median_have_their_closed_forms():
    fit = js.frailty("Surv(t, d) ~ 1", D, baseline="exponential")
    rate, error, t = D.d.sum() / D.t.sum(), 1.959963984540054 / D.d.sum() ** 0.5, np.array([9, 1e5])
    mean = -np.expm1(-rate * t) / rate
    reach = error * (mean - t * np.exp(-rate * t))
    found = fit.predict(times=t, kind="restricted_mean")
    assert_allclose(found.iloc[:, -3:].T, [mean, mean - reach, mean + reach], rtol=1e-8)
    median = np.log(2) / rate * np.exp([0, -error, error])
    assert_allclose(fit.quantiles()[["estimate", "conf_low", "conf_high"]].iloc[0], median)


def test_a_users_weibull_predicts_as_the_built_in_one():
    ours, own = (
        js.frailty("Surv(t, d) ~ x", D, baseline="weibull"),
        js.fit(Power(), "Surv(t, d) ~ x", D),
    )
    for ask in (
        lambda fit: fit.predict(D[:2], [5, 30], kind="restricted_mean"),
        lambda fit: fit.quantiles(D[:2], [0.1, 0.9]),
        lambda fit: fit.hazard_ratio(D[:2], D[2:3], [0, 4]),
        lambda fit: fit.residuals("deviance"),
        lambda fit: fit.concordance(),
    ):
        assert_allclose(ask(own), ask(ours), rtol=1e-6)


@pytest.mark.parametrize(("power", "limit"), [(1.0, 0.0), (3.0, np.inf)])
def test_a_weibull_hazard_at_time_zero_is_its_limit(power, limit):
    fit = js.frailty("Surv(t, d) ~ x", D.assign(t=D.t**power), baseline="weibull")
    assert fit.predict(times=[0], kind="hazard").estimate.item() == limit


def test_a_step_latencys_restricted_mean_has_the_error_of_the_cox_model_that_it_equals():
    cox = js.cox("Surv(t, d) ~ x", D, ties="breslow").predict(
        D[:2], [9, 30], kind="restricted_mean"
    )
    with pytest.warns(js.FitWarning, match="no plateau"):
        fit = js.cure("Surv(t, d) ~ x", D, latency="bounded")
    found = fit.predict(D[:2], [9, 30], kind="restricted_mean")
    assert_allclose(found.estimate, cox.estimate)
    # What the directions leave out is taken as perfectly correlated, so the interval is no shorter.
    ratio = (found.conf_high - found.conf_low) / (cox.conf_high - cox.conf_low)
    assert ratio.between(1, 1.06).all()


def test_an_accelerated_fit_without_covariates_has_kaplan_meiers_restricted_mean():
    found, expected = (
        model("Surv(t, d) ~ 1", D).predict(times=[9, 30], kind="restricted_mean")
        for model in (js.aft_rank, js.kaplan_meier)
    )
    assert_allclose(found, expected, rtol=1e-6)


def test_rows_keep_the_index_of_the_data(tmp_path):
    data = D.sort_values("t")
    fit = js.cox("Surv(t, d) ~ x", data)
    assert_allclose(
        data.assign(r=fit.residuals()).r[[0, 1, 2]], [0.103263, 0.802807, -1.229542], atol=1e-6
    )
    assert fit.simulate().index.equals(data.index)
    days = pd.date_range("2020", periods=30, tz="Europe/Berlin", name="day")
    data = D.set_axis(pd.MultiIndex.from_product([["b", "a"], days]))
    js.cox("Surv(t, d) ~ x", data).save(tmp_path / "a.fit", include_data=True)
    pd.testing.assert_index_equal(js.load(tmp_path / "a.fit").residuals("score").index, data.index)


def test_extrapolation_of_a_step_curve_is_announced():
    with pytest.warns(js.FitWarning, match="ends at time 37, before the horizon of 500"):
        js.kaplan_meier("Surv(t, d * (t < 37)) ~ 1", D, horizon=500)
    for model, terms in ((js.kaplan_meier, "1"), (js.cox, "x")):
        fit = model(f"Surv(t, d * (t < 37)) ~ {terms}", D)
        fit.predict(times=[37])
        with pytest.warns(js.DataWarning, match="ends at time 37, so .* nothing of time 38"):
            fit.predict(times=[38], kind="restricted_mean")


def test_incidence_has_medians_and_a_mean_before_the_first_event_has_no_error():
    assert js.cumulative_incidence("Surv(t, c) ~ 1", D).median().estimate[1].item() == 35
    mean = js.kaplan_meier("Surv(t, d) ~ 1", D, horizon=1).tidy().iloc[0]
    assert (mean.estimate, mean.std_error, mean.conf_low, mean.conf_high) == (1, 0, 1, 1)


@pytest.mark.parametrize("model", [js.kaplan_meier, js.cumulative_incidence])
def test_histories_are_not_taken_for_late_entries(model):
    rows = pd.DataFrame({"who": list("aabbc"), "start": [0, 2, 0, 3, 1], "stop": [2, 5, 3, 6, 7]})
    formula = "Surv(start, stop, status) ~ 1"
    split = rows.assign(status=[0, 1, 0, 1, 0])
    assert model(formula, split, id="who").tidy().equals(model(formula, split).tidy())
    with pytest.raises(js.DataError, match="'b' have rows after an event"):
        model(formula, rows.assign(status=[0, 1, 1, 1, 0]), id="who")
    with pytest.raises(js.DataError, match="'a' are at risk in two rows at once"):
        model(formula, split.assign(start=[0, 1, 0, 3, 1]), id="who")
