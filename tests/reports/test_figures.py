"""Curves, forest plots and funnel plots hold the right numbers, and can be read."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import same_color
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.stats import poisson

import jaxsurv as js
from jaxsurv.cli import main
from jaxsurv.fitting.funnel import poisson_limits
from tests.reference import table
from tests.reports.reading import AWKWARD, assert_legible, forest_rows

BMT, CGD, MGUS = map(table, ("bmt", "cgd", "mgus2"))


def words(ax):
    return [text.get_text() for text in ax.texts]


def test_marks_stand_on_the_curve_at_the_censored_times():
    fit = js.kaplan_meier("Surv(t, d) ~ 1", {"t": [1, 2, 2, 3, 4], "d": [1, 0, 1, 1, 0]})
    _, marks = fit.plot().collections
    assert_allclose(marks.get_offsets(), [[2, 4 / 5 * 3 / 4], [4, 4 / 5 * 3 / 4 / 2]])
    assert len(fit.plot(times=3).collections[1].get_offsets()) == 1
    assert not fit.plot(marks=False, band=False).collections


def test_colours_and_labels_reach_the_legend_and_the_numbers_at_risk():
    fit = js.kaplan_meier("Surv(t2, event > 0) ~ group", BMT)
    ax = fit.plot(colors={1: "black", 3: "red"}, labels=AWKWARD[:3], p_value=True)
    assert same_color([line.get_color() for line in ax.lines], ["black", "C1", "red"])
    assert ax.texts[words(ax).index(" _two lines `q`")].get_color() == "red"
    assert len(ax.get_legend().get_texts()) == 3
    assert f"Log-rank p = {fit.log_rank().p_value:.3f}" in words(ax)
    assert_legible(ax)
    for options, message in [
        ({"colors": ["red"]}, "needs 3 values"),
        ({"colors": "reddish"}, "does not know"),
        ({"labels": {4: "x"}}, "labels names 4"),
        ({"kind": "restricted_mean", "p_value": True}, "no rank test"),
        ({"data": {"group": 1}, "p_value": True}, "every group's curves"),
    ]:
        with pytest.raises(js.DataError, match=message):
            fit.plot(**options)


def test_the_p_value_is_of_the_test_that_suits_the_curves():
    fit = js.cumulative_incidence("Surv(t2, event) ~ z1 > 28", BMT)
    gray, log_rank = fit.gray_test().p_value[2], fit.log_rank().p_value[2]
    assert f"Gray's test, cause 2: p = {gray:.2f}" in words(fit.plot(cause=2, p_value=True))
    hazards = fit.plot("cumulative_hazard", cause=2, p_value=True)
    assert f"Log-rank, cause 2: p = {log_rank:.2f}" in words(hazards)
    with pytest.raises(js.DataError, match="there is only one"):
        js.kaplan_meier("Surv(t2, event > 0) ~ 1", BMT).plot(p_value=True)


@pytest.mark.parametrize("layout", ["constrained", None])
def test_panels_leave_room_for_their_tables(layout):
    axes = Figure((13, 9), layout=layout).subplots(2, 2).ravel()
    js.kaplan_meier("Surv(t2, event > 0) ~ group", BMT).plot(ax=axes[0], p_value=True)
    js.cumulative_incidence("Surv(t2, event) ~ z8", BMT).plot(ax=axes[1], p_value=True)
    for ax in axes[2:]:
        js.cox("Surv(t2, event > 0) ~ C(group) + z8", BMT).plot(ax=ax)
    assert_legible(*axes)


def test_a_forest_plot_has_reference_rows_and_no_spline_basis():
    fit = js.cox("Surv(futime, death) ~ ns(age, 3) + sex + I(dxyr > 1985)", MGUS)
    ax = fit.plot(labels={"sex[M]": "Male"}, p_value=True)
    ends = np.exp(fit.confint().assign(value=fit.coef))[3:]
    male, late = (f"{v:.2f} ({low:.2f} to {high:.2f})" for low, high, v in ends.to_numpy())
    assert [row[:2] for row in forest_rows(ax)] == [
        *[("age", "spline"), ("sex",), ("F", "reference"), ("Male", male)],
        *[("dxyr > 1985",), ("no", "reference"), ("yes", late)],
    ]
    assert_allclose(ax.lines[1].get_xdata(), ends.value)
    assert_allclose([s[:, 0] for s in ax.collections[0].get_segments()], ends.iloc[:, :2])
    assert_legible(ax)


def test_a_forest_plot_of_awkward_labels_and_an_infinite_ratio():
    level = np.arange(len(MGUS)) % 3
    level[MGUS.index[MGUS.death == 0][:5]] = 3
    with pytest.warns(js.FitWarning):
        fit = js.cox(
            "Surv(futime, death) ~ g", MGUS.assign(g=pd.Categorical.from_codes(level, AWKWARD))
        )
    ax = fit.plot()
    assert_legible(ax)
    assert 0.5 < min(ax.get_xlim()) < max(ax.get_xlim()) < 2
    assert "so it is doubtful" in js.table(fit)
    with pytest.raises(js.DataError, match="positive numbers"):
        fit.plot(xlim=(0, 2))


def test_a_funnel_plot_sets_each_cluster_against_its_expected_events():
    fit = js.cox("Surv(tstart, tstop, status) ~ treat", CGD)
    totals = (
        CGD.assign(expected=fit.residuals("cox_snell")).groupby("center").sum(numeric_only=True)
    )
    ax = fit.plot("funnel", group="center")
    points = np.column_stack([totals.expected, totals.status / totals.expected])
    assert_allclose(ax.collections[0].get_offsets(), points)
    extreme = totals.index[poisson.sf(totals.status, totals.expected) < 0.025]
    assert set(words(ax)) == set(extreme) != set()
    with pytest.raises(js.DataError, match="needs group="):
        fit.plot("funnel")
    with pytest.raises(js.DataError, match="a level of its own"):
        js.cox("Surv(tstart, tstop, status) ~ age + strata(sex)", CGD).plot("funnel", group="sex")


def test_a_funnel_plot_leaves_the_random_effects_out_of_the_expected_events():
    fit = js.cox_frailty("Surv(tstart, tstop, status) ~ treat + (1 | center)", CGD)
    given = fit.residuals("cox_snell").groupby(CGD.center).sum()
    expected = given.to_numpy() / np.exp(fit.random_effects().estimate)
    assert_allclose(fit.plot("funnel").collections[0].get_offsets()[:, 0], expected, rtol=1e-6)


def test_the_names_in_a_crowded_funnel_do_not_overlap():
    ax = js.cox("Surv(futime, death) ~ sex", MGUS.assign(unit=MGUS.index // 4)).plot(
        "funnel", group="unit"
    )
    assert len(ax.texts) > 3
    assert_legible(ax)


def test_funnel_limits_cut_off_the_stated_share():
    mean = np.array([6.5, 40.0, 900.0])
    for limit, share in zip(poisson_limits(mean, 0.95), (0.025, 0.975), strict=True):
        counts = np.arange(1200)
        found = [
            np.interp(a * m, counts, poisson.cdf(counts, m))
            for a, m in zip(limit, mean, strict=True)
        ]
        assert_allclose(found, share)


def test_a_prediction_says_what_it_holds(tmp_path, capsys):
    fit, row = js.fine_gray("Surv(etime, event) ~ male", MGUS, cause=2), {"male": [1]}
    found = fit.predict(row, [60])
    assert "1 - incidence of cause 2" in repr(found)
    assert found.columns.tolist() == ["row", "time", "estimate", "conf_low", "conf_high"]
    assert fit.plot("survival", data=row).get_ylabel() == "1 - incidence of cause 2"
    fit.save(tmp_path / "fit")
    with pytest.raises(SystemExit):
        main(["predict", str(tmp_path / "fit"), "--times", "60"])
    shown = capsys.readouterr()
    assert shown.out.startswith("row,time,estimate,")
    assert "1 - incidence of cause 2" in shown.err
    plain = js.cox("Surv(etime, event) ~ male", MGUS).predict(row, [60], kind="incidence")
    assert plain.attrs == {"estimate": "cumulative incidence"}
