"""Kaplan-Meier and Aalen-Johansen curves against hand calculations and identities."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.core.estimate import run_estimator
from jaxsurv.families.nonparametric.groups import compact
from jaxsurv.numerics.running import FewSums
from tests.families.cox.data import competing, errors, repeated

TIED = pd.DataFrame({"t": [2, 1, 4, 2, 1, 2], "cause": [1, 1, 2, 2, 0, 0], "g": list("abaabb")})


def test_tied_curves_by_hand():
    # At time 1 one of six fails; at time 2 two of four, one from each cause; at time 4 the last.
    fit = js.kaplan_meier("Surv(t, cause > 0) ~ 1", TIED)
    times = [0, 1, 2, 3, 4, 9]
    survival = errors(fit, None, times, "survival")
    assert_allclose(survival.estimate, [1, 5 / 6, 5 / 12, 5 / 12, 0, 0])
    assert_allclose(survival.se[2] ** 2, (5 / 12) ** 2 * (1 / 30 + 2 / 8))
    assert_allclose(fit.predict(times=4, kind="cumulative_hazard").estimate, 1 / 6 + 1 / 2 + 1)
    assert_allclose(fit.predict(times=[0.5, 3], kind="restricted_mean").estimate, [0.5, 2.25])
    assert_allclose(fit.at_risk(times), [[6, 6, 4, 1, 1, 0]])
    assert fit.median().estimate["all"] == 2
    assert fit.quantile(1 / 6).estimate["all"] == 1.5
    assert fit.life_table().censored.tolist() == [1, 1, 0]
    incidence = js.cumulative_incidence("Surv(t, cause) ~ 1", TIED).predict(
        times=4, kind="incidence"
    )
    assert_allclose(incidence.estimate, [1 / 6 + 5 / 24, 5 / 24 + 5 / 12])


def test_tied_log_rank_by_hand():
    # Group a has 3 of 6 at risk and none of 1 event, then 3 of 4 and both events, then is alone.
    test = js.kaplan_meier("Surv(t, cause > 0) ~ g", TIED).log_rank()
    assert_allclose(test["statistic"], (2 - 1 / 2 - 3 / 2) ** 2 / (1 / 4 + 1 / 4), atol=1e-12)
    other = js.kaplan_meier("Surv(t, cause == 1) ~ g", TIED).log_rank()
    assert_allclose(other["statistic"], (1 - 1 / 2 - 3 / 4) ** 2 / (1 / 4 + 3 / 16))


@pytest.mark.slow
def test_states_sum_to_one_and_counts_match_repeated_rows():
    data = competing(100)
    fit = js.cumulative_incidence("Surv(time, cause) ~ z", data, weights="count")
    plain = js.cumulative_incidence("Surv(time, cause) ~ z", repeated(data))
    times = [0, 2, 5, 500]
    for kind in ("survival", "incidence", "cumulative_hazard", "restricted_mean"):
        assert_allclose(fit.predict(times=times, kind=kind), plain.predict(times=times, kind=kind))
    assert_allclose(fit.gray_test(rho=1), plain.gray_test(rho=1))
    total = fit.predict(times=times, kind="incidence").groupby(["row", "time"]).estimate.sum()
    assert_allclose(total.to_numpy() + fit.predict(times=times).estimate, 1)


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (js.kaplan_meier, "Surv(time, status) ~ 1", {}),
        (js.kaplan_meier, "Surv(time, status) ~ site", {"weights": "count", "horizon": 4}),
        (js.kaplan_meier, "Surv(time, status) ~ site", {"weights": "count", "horizon": 1e-9}),
        (js.kaplan_meier, "Surv(time, status) ~ site", {"weights": "count", "horizon": 1e3}),
        (js.cumulative_incidence, "Surv(time, cause) ~ site", {"weights": "weight", "horizon": 4}),
        (
            js.cumulative_incidence,
            "Surv(time, cause) ~ z",
            {"weights": "count", "variance": "aalen"},
        ),
    ],
)
@pytest.mark.parametrize("tied", [False, True])
def test_a_single_fit_equals_the_compiled_one_of_a_study(model, formula, options, tied):
    job = model.plan(formula, competing(tied=tied), **options)
    compiled = run_estimator(job.estimator, job.data.design)
    compiled = replace(compiled, details=compact(compiled.details))
    single = job.estimate()
    if job.estimator.counts:
        table = single.details.table.completed(job.estimator.variance)
        single = replace(single, details=single.details._replace(table=table))
    for ours, theirs in zip(*map(jax.tree.leaves, (single, compiled)), strict=True):
        assert ours.dtype == theirs.dtype
        assert_allclose(1.0 * ours, 1.0 * theirs, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("model", [js.kaplan_meier, js.cumulative_incidence])
def test_a_saved_fit_holds_the_curves_that_are_found_on_request(model, tmp_path):
    fit = model("Surv(time, status) ~ z", competing(), weights="count")
    fit.save(tmp_path / "fit")
    saved = js.load(tmp_path / "fit")
    assert saved._record.table.hazard is not None
    assert saved._record.table.area is not None
    for kind in ("survival", "cumulative_hazard", "restricted_mean"):
        pd.testing.assert_frame_equal(saved.predict(kind=kind), fit.predict(kind=kind))


def test_a_few_sums_are_those_of_the_running_sum():
    values, restart = np.arange(1.0, 8)[:, None], np.array([1, 0, 0, 1, 1, 0, 0], bool)
    rows = np.array([6, 0, 2, 2, 3, 5])
    assert FewSums(values, restart)[rows].ravel().tolist() == [18, 1, 6, 6, 4, 11]


def test_curves_have_no_likelihood_to_compare():
    fits = (model("Surv(time, status) ~ z", competing()) for model in (js.cox, js.kaplan_meier))
    with pytest.raises(js.DataError, match="Fit 1 has no likelihood"):
        js.compare(*fits)


def test_sampling_weights_give_the_infinitesimal_jackknife():
    data, step = competing(40), 1e-6
    kinds = ("survival", "incidence", "restricted_mean", "cumulative_hazard")

    def curves(weight):
        fit = js.cumulative_incidence("Surv(time, cause) ~ 1", data, weights=weight)
        return [errors(fit, None, [3, 6.5], kind) for kind in kinds]

    *probabilities, hazard = base = curves(data.weight)
    moved = [pd.concat(curves(data.weight * (1 + step * row))).estimate for row in np.eye(40)]
    influence = (np.array(moved) - pd.concat(base).estimate.to_numpy()) / step
    found = [*pd.concat(probabilities).se, *hazard.se]
    assert_allclose(found, np.linalg.norm(influence, axis=0), rtol=1e-4)


@pytest.mark.slow
def test_split_follow_up_gives_the_same_curves_and_test():
    data = competing(100).assign(start=0.0)
    long = data[data.time > 3]
    pieces = [data[data.time <= 3], long.assign(time=3.0, status=0), long.assign(start=3.0)]
    whole = js.kaplan_meier("Surv(time, status) ~ z", data)
    split = js.kaplan_meier("Surv(start, time, status) ~ z", pd.concat(pieces))
    times = [0, 1, 3, 3.5, 8]
    assert_allclose(split.predict(times=times), whole.predict(times=times))
    assert_allclose(split.at_risk(times), whole.at_risk(times))
    assert_allclose(split.log_rank(), whole.log_rank())


@pytest.mark.slow
def test_stratified_log_rank_is_the_cox_score_test_without_ties():
    data, formula = competing(tied=False), "Surv(time, status) ~ z + strata(count)"
    score = js.cox(formula, data).overall_tests().loc["score"]
    assert_allclose(js.kaplan_meier(formula, data).log_rank(), score)


def test_new_data_choose_the_group_and_a_group_may_have_no_events():
    data = competing().assign(
        status=lambda d: d.status * d.z, arm=lambda d: np.where(d.z, "b", "a")
    )
    fit = js.kaplan_meier("Surv(time, status) ~ arm", data)
    found = fit.predict({"arm": ["b", "a"]}, 5)
    assert_allclose(found.estimate, [fit.predict(times=5).estimate[1], 1])
    assert np.isnan(fit.median().estimate["a"])
    assert "log-rank" in str(fit)
    assert list(fit.tidy().part) == ["restricted_mean"] * 2 + ["median"] * 2


@pytest.mark.slow
def test_a_risk_set_that_dies_out_before_others_enter_is_reported():
    data = {"start": [0, 2, 2, 0], "t": [1, 3, 4, 5], "d": [1, 1, 0, 1], "g": [0, 0, 0, 1]}
    with pytest.warns(js.FitWarning, match="before others enter"):
        js.kaplan_meier("Surv(start, t, d) ~ g", data)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, cause) ~ z", {}, "one kind of event"),
        ("Surv(time, status) ~ z + offset(x)", {}, "offset"),
        ("Surv(time, status) ~ z + strata(z)", {}, "both a group and a stratum"),
        ("Surv(time, status) ~ z", {"horizon": -1}, "positive time"),
        ("Surv(time, status) ~ z", {"interval": "loglog"}, "log-log"),
        ("Surv(time / 2, time, status) ~ z", {"weights": "weight"}, "counts=True"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(js.DataError, match=message):
        js.kaplan_meier(formula, competing(), **options)


def test_plots_show_the_curves_and_the_numbers_at_risk(pyplot):
    data = competing()
    ax = js.kaplan_meier("Surv(time, status) ~ z", data).plot()
    assert [line.get_ydata()[0] for line in ax.lines] == [1, 1]
    assert ax.lines[0].get_xdata().max() == data.time[data.z == 0].max()
    assert {"At risk", "z = 1", str(data.z.sum())} <= {text.get_text() for text in ax.texts}
    fit = js.cumulative_incidence("Surv(time, cause) ~ z", data)
    assert len(fit.plot().lines) == 4
    assert len(fit.plot(cause=2).lines) == 2
    assert len(fit.plot("stacked", group=1).collections) == 2
    with pytest.raises(js.DataError, match="group="):
        fit.plot("stacked")
