"""The vertical model, against its two separate fits and Aalen and Johansen's estimator."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxsurv as js
from tests.families.missing_cause.dense import (
    FORMULA,
    NEW,
    Dense,
    aalen_johansen,
    differences,
    log_scale_se,
    multinomial,
    three_causes,
)

DATA = three_causes()
DENSE = Dense(DATA)
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def fit():
    return js.vertical(FORMULA, DATA)


def relative(point, subject, times):
    return multinomial(np.array([[1, time, *subject] for time in times]), point[2:])


def test_it_is_a_cox_fit_and_a_multinomial_fit(fit):
    total = js.cox("Surv(time, masked > 0) ~ x + z", DATA, ties="breslow")
    gamma = DENSE.influence("dr")[0][6:14]
    np.testing.assert_allclose(fit.coef, [*total.coef, *gamma], atol=1e-8)
    np.testing.assert_allclose(fit.se["total"], total.se)
    deviance = -2 * np.log(multinomial(DENSE.working, gamma)[DENSE.known]).sum()
    np.testing.assert_allclose([fit.deviance, fit.aic], [deviance, total.aic + deviance + 16])
    assert list(fit.coef[2].index) == ["Intercept", "time", "x", "z"]


def test_incidence_has_its_delta_method_error(fit):
    subject, steps = NEW.to_numpy()[1], DENSE.by_time(3.0)
    point, counts = fit.coef.to_numpy(), 1.0 * DENSE.failed

    def incidence(point, counts):
        total = counts / (DENSE.at_risk @ np.exp((DENSE.x - subject) @ point[:2]))
        return aalen_johansen(steps @ (total[:, None] * relative(point, subject, DENSE.time)), True)

    by_point = differences(lambda p: incidence(p, counts), point)
    variance = differences(lambda c: incidence(point, c), counts) ** 2 @ counts
    variance += np.diag(by_point @ fit.vcov.to_numpy() @ by_point.T)
    table = fit.predict(NEW[1:], 3.0, kind="incidence")
    np.testing.assert_allclose(table.estimate, incidence(point, counts), rtol=1e-9)
    np.testing.assert_allclose(log_scale_se(table), np.sqrt(variance), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Follow-up ends at")
def test_probabilities_total_one_even_where_a_jump_exceeds_one(fit):
    extreme = NEW.assign(x=[40.0, -40.0])
    incidence = fit.predict(extreme, [0, 2, 50], kind="incidence").groupby(["row", "time"]).estimate
    survival = fit.predict(extreme, [0, 2, 50]).estimate.to_numpy()
    assert (survival >= 0).all()
    np.testing.assert_allclose(incidence.sum() + survival, 1, atol=1e-12)


def test_relative_hazards_and_hazard_ratios_with_their_errors(fit):
    point, (base, subject) = fit.coef.to_numpy(), NEW.to_numpy()

    def logit(point):
        share = relative(point, subject, [2.0])[0]
        return np.log(share / (1 - share))

    def log_ratio(point):
        shares = relative(point, subject, [2.0]) / relative(point, base, [2.0])
        return (subject - base) @ point[:2] + np.log(shares[0])

    shares = fit.predict(NEW[1:], 2.0, kind="relative_hazard").iloc[:, -3:]
    ratios = fit.predict(NEW[1:], 2.0, kind="hazard_ratio", reference=NEW[:1]).iloc[:, -3:]
    for found, function in ((np.log(shares / (1 - shares)), logit), (np.log(ratios), log_ratio)):
        slopes = differences(function, point)
        reach = 1.959963985 * np.sqrt(np.diag(slopes @ fit.vcov.to_numpy() @ slopes.T))
        expected = function(point)[:, None] + np.outer(reach, [0, -1, 1])
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_average_hazard_ratio_weights_each_failure_by_its_information(fit):
    pair, point = pd.DataFrame({"x": 0.0, "z": [0, 1]}), fit.coef.to_numpy()
    times, (x, z) = DENSE.time[DENSE.failed], DENSE.x.T
    ratio = relative(point, [0, 1], times) / relative(point, [0, 0], times) * np.exp(point[1])
    without, having = (
        DENSE.at_risk[DENSE.failed] @ ((z == k) * np.exp(point[0] * x)) for k in (0, 1)
    )
    share = ratio * having[:, None] / (ratio * having[:, None] + without[:, None])
    weight = multinomial(DENSE.working, point[2:])[DENSE.failed] * share * (1 - share)
    expected = (weight * np.log(ratio)).sum(axis=0) / weight.sum(axis=0)
    table = fit.average_hazard_ratio(pair[1:], pair[:1])
    np.testing.assert_allclose(np.log(table.estimate), expected, atol=1e-9)
    assert list(table.cause) == [1, 2, 3]


@pytest.mark.filterwarnings("ignore:Follow-up ends at")
def test_saturated_in_time_it_is_aalen_johansen():
    with pytest.warns(js.FitWarning):
        saturated = js.vertical("Surv(time, cause) ~ 1", DATA, cause_model="~ C(time)")
    steps = DENSE.by_time(np.inf)
    jumps = steps @ ((DATA.cause.to_numpy()[:, None] == [1, 2, 3]) / DENSE.at_risk.sum(1)[:, None])
    for time in (1.0, 4.1, 20.0):
        expected = aalen_johansen(jumps[np.unique(DENSE.time) <= time], product_limit=True)
        table = saturated.predict(times=time, kind="incidence")
        np.testing.assert_allclose(table.estimate, expected, atol=1e-9)
        assert np.isfinite(table.conf_low).all()


def test_nested_time_bases_are_compared_by_deviance(fit):
    larger = js.vertical(FORMULA, DATA, cause_model="~ ns(time, 2) * z + x")
    table = js.compare(fit, larger)
    assert table.df[1] == 6
    np.testing.assert_allclose(table.statistic[1], fit.deviance - larger.deviance)
    np.testing.assert_allclose(table.relative_aic, [fit.deviance + 16, larger.deviance + 28])


def test_the_time_may_be_an_expression_in_dates(fit):
    start = pd.Timestamp("2001-01-01") + pd.to_timedelta(DATA.centre, "D")
    dated = DATA.assign(start=start, end=start + pd.to_timedelta(4 * DATA.time, "D"))
    other = js.vertical("Surv((end - start) / 4, masked, unknown=9) ~ x + z", dated)
    for kind in ("incidence", "relative_hazard"):
        expected = fit.predict(NEW, [1, 3], kind=kind)
        np.testing.assert_allclose(other.predict(NEW, [1, 3], kind=kind), expected, atol=1e-8)
    with pytest.raises(js.DataError, match="cannot be worked out at new values"):
        js.vertical("Surv(time - centre / 99, masked, unknown=9) ~ x", DATA, cause_model="~ time")


def test_predictions_stay_aligned_and_need_no_data(fit, tmp_path):
    fit.save(path := tmp_path / "a.fit")
    gappy = pd.concat([NEW[:1], NEW[:1].assign(x=np.nan), NEW[1:]])
    with pytest.warns(js.DataWarning):
        table = js.load(path).predict(gappy, 2.0, kind="incidence")
    assert table.estimate[table.row == 1].isna().all()
    expected = fit.predict(NEW, 2.0, kind="incidence").estimate
    np.testing.assert_array_equal(table.estimate[table.row != 1], expected)


@pytest.mark.parametrize("kind", ["relative_hazard", "hazard_ratio", "incidence"])
def test_plots_draw_a_line_for_each_row_and_cause(fit, kind):
    ax = fit.plot(kind, data=NEW)
    assert len(ax.get_legend_handles_labels()[1]) == 6
    pyplot.close(ax.figure)


@slow
def test_with_constant_hazards_incidence_has_a_closed_form():
    smooth = js.vertical(
        "Surv(time, masked, unknown=9) ~ 1", DATA, cause_model="~ 1", baseline="exponential"
    )
    rate, share = DENSE.failed.sum() / DATA.time.sum(), DENSE.known.sum(axis=0) / DENSE.known.sum()
    table = smooth.predict(times=3.0, kind="incidence")
    np.testing.assert_allclose(table.estimate, share * -np.expm1(-3 * rate), rtol=1e-8)
    variance = (share * 3 * rate * np.exp(-3 * rate)) ** 2 / DENSE.failed.sum()
    variance += np.expm1(-3 * rate) ** 2 * share * (1 - share) / DENSE.known.sum()
    np.testing.assert_allclose(log_scale_se(table), np.sqrt(variance), rtol=1e-7)
    np.testing.assert_allclose(smooth.predict(times=3.0, kind="hazard").estimate, share * rate)


@slow
def test_likelihood_ratio_test_matches_refitting(fit):
    smaller = js.vertical(FORMULA, DATA, cause_model="~ x + z")
    test = fit.test("1/time = 0, 2/time = 0", method="lr")
    np.testing.assert_allclose(test.statistic, smaller.deviance - fit.deviance, atol=1e-6)


def test_every_kind_of_plot_on_offer_is_a_real_one(fit):
    with pytest.raises(js.DataError, match="'smooth' is not supported"):
        fit.plot("smooth")
