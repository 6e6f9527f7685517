"""`Fit.standardize`, against riskRegression, each family's own curves and the jackknife."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxsurv as js
from jaxsurv.prediction import steps
from tests import reference
from tests.prediction.test_every_family import DATA, NAMES, stored

SLOW = partial(pytest.param, marks=pytest.mark.slow)
KINDS, TIMES, Z = ("survival", "incidence", "restricted_mean"), [6.0, 0.0, 2.5], {"z": [0, 1]}
QUICK = ("cox-", "fine_gray", "kaplan", "cumulative", "cox_frailty", "missing_cause-ml", "aft_rank")

pytestmark = pytest.mark.filterwarnings("ignore:Follow-up ends", "ignore:For row.*total up to")


@pytest.fixture(scope="module")
def cox():
    return js.cox("Surv(time, status) ~ x * z + arm", DATA)


def against_ate(fit, case, values, times, tolerance, **options):
    for contrast in (None, "difference", "ratio"):
        found = fit.standardize(values, times, "incidence", contrast=contrast, **options)
        found = found.query("cause == 1") if "cause" in found else found
        expected = reference.cases("after_the_fit")[case]["results"][contrast or "mean"]
        assert_allclose(found.estimate, expected["estimate"], rtol=1e-6)
        if tolerance:
            assert_allclose(found.std_error, expected["se"], rtol=tolerance)


@pytest.mark.parametrize(
    ("case", "formula", "tolerance"),
    [
        ("ate_cox", "Surv(time, death) ~ hormon * age + size + nodes", 1e-6),
        SLOW("ate_strata", "Surv(time, death) ~ strata(hormon) + age + nodes", 1e-6),
        SLOW("ate_ties", "Surv(dtime, death) ~ hormon + age + size + nodes", None),
    ],
)
def test_cox_matches_ate(case, formula, tolerance):
    data = js.datasets.load("rotterdam")
    fit = js.cox(formula, data.assign(time=data.dtime + (data.index + 1) / 4000))
    against_ate(fit, case, {"hormon": [0, 1]}, [730, 1826, 3652], tolerance)


def test_competing_risks_match_ate():
    data = js.datasets.load("mgus2")
    data["time"] = data.etime + (data.index + 1) / 2000
    fit = js.cox("Surv(time, event) ~ sex + age", data)
    against_ate(fit, "ate_causes", {"sex": ["F", "M"]}, [60, 120], 1e-4, product_limit=True)


@pytest.mark.parametrize("name", [n if n.startswith(QUICK) else SLOW(n) for n in NAMES])
@pytest.mark.filterwarnings("ignore:These errors take the baselines")
def test_every_family_gives_the_mean_of_its_predictions_and_one_rows_errors(name):
    fit, rows, weights = stored(name), DATA.iloc[[0, 47, 100, 47]], np.array([1, 2, 0.5, 3])
    for kind in KINDS:
        each = fit.predict(rows, TIMES, kind=kind, level=1e-4)
        found = fit.standardize({}, TIMES, kind, rows, weights=weights)
        assert list(found) == [*each.columns[1:-2], "std_error", "conf_low", "conf_high"]
        mean = weights @ each.estimate.to_numpy().reshape(4, -1) / weights.sum()
        assert_allclose(found.estimate, mean, rtol=2e-5, atol=1e-12)
        assert found.eval("conf_low - 1e-12 <= estimate <= conf_high + 1e-12").all()

        first = each.query("row == 0")
        error = (first.conf_high - first.conf_low).to_numpy() / (2 * norm.ppf(0.5 + 5e-5))
        alone = fit.standardize({}, TIMES, kind, rows[:1]).std_error
        if name.startswith("cox_frailty"):  # `predict` gives an upper bound on these.
            assert ((0.8 * error <= alone) & (alone <= error * (1 + 1e-6))).all()
        else:
            assert_allclose(alone, error, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (js.cox, "Surv(entry, time, cause) ~ x + strata(z)", {"cluster": "centre"}),
        (js.cumulative_incidence, "Surv(time, cause) ~ z", {"cluster": "centre"}),
        SLOW(js.cox, "Surv(time, status) ~ x * z", {"cluster": "centre", "weights": "weight"}),
        SLOW(js.kaplan_meier, "Surv(entry, time, status) ~ z + strata(arm)", {"cluster": "centre"}),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_errors_are_the_infinitesimal_jackknifes_over_clusters(model, formula, options):
    data, asked = DATA.assign(centre=DATA.index % 6), [(k, "ratio") for k in KINDS[1:]]
    job = model.plan(formula, data, **options)
    design, asked = job.data.design, [*asked, ("survival", None)]
    weight = design.mask * (1.0 if design.weight is None else design.weight)

    def found(factor):
        moved = replace(job.data, design=replace(design, weight=weight * factor))
        standardize = partial(replace(job, data=moved).run().standardize, weights=data.x**2)
        return pd.concat([standardize(Z, [2.5, 6], k, contrast=c) for k, c in asked])

    steps = [1e-5 * (design.cluster.code == k) for k in range(6)]
    slopes = [(found(1 + h).estimate - found(1 - h).estimate) / 2e-5 for h in steps]
    assert_allclose(found(1.0).std_error, np.linalg.norm(slopes, axis=0), rtol=1e-5)


def test_counts_are_repeated_rows():
    formula, repeated = "Surv(time, status) ~ x + z", DATA.loc[DATA.index.repeat(DATA["count"])]
    counted = js.cox(formula, DATA, weights="count", ties="breslow").standardize(Z, TIMES)
    expected = js.cox(formula, repeated, ties="breslow").standardize(Z, TIMES)
    assert_allclose(counted, expected, rtol=1e-7)


def test_sampled_covariates_add_their_variance_by_cluster():
    fit = stored("cox_frailty-nested")
    each = fit.predict(DATA.assign(x=1.0), [4]).estimate
    by_centre = ((each - each.mean()) / len(each)).groupby(DATA.centre).sum()
    own, fixed = (fit.standardize({"x": 1.0}, [4], data=rows).iloc[0] for rows in (None, DATA))
    assert own.estimate == pytest.approx(each.mean(), rel=1e-12)
    assert own.std_error**2 - fixed.std_error**2 == pytest.approx((by_centre**2).sum(), abs=1e-12)


def test_joining_steps_changes_little(monkeypatch):
    data = js.datasets.load("mgus2").assign(time=lambda d: d.etime + (d.index + 1) / 2000)
    fit = js.cox("Surv(time, event) ~ sex + age", data)
    for kind in KINDS[1:]:
        exact = fit.standardize({"sex": ["F", "M"]}, [60, 240], kind).iloc[:, -4:]
        with monkeypatch.context() as patch:
            patch.setattr(steps, "_EXACT_CELLS", 0)
            joined = fit.standardize({"sex": ["F", "M"]}, [60, 240], kind).iloc[:, -4:]
        assert not joined.equals(exact)
        assert (abs(joined.estimate - exact.estimate) < 0.01 * exact.std_error).all()
        assert_allclose(joined.std_error, exact.std_error, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, SLOW({"cluster": "id"})])
def test_kaplan_meiers_summary_has_the_difference_in_restricted_means(options):
    fit = js.kaplan_meier(
        "Surv(futime, status) ~ trt", js.datasets.load("retinopathy"), horizon=60, **options
    )
    line, means = fit.summary().tables["Difference in means"].loc["1 - 0"], fit.tidy()[:2]
    found = fit.standardize({"trt": [0, 1]}, 60, "restricted_mean", contrast="difference")
    assert line["estimate"] == pytest.approx(means.estimate[1] - means.estimate[0])
    assert_allclose(line[["estimate", "std. error"]], found.iloc[0, 2:4], rtol=1e-8)
    independent = np.hypot(*means.std_error)
    assert (
        line["std. error"] < 0.9 * independent if options else np.isclose(line.iloc[1], independent)
    )


def test_several_columns_give_every_combination_and_contrasts_are_against_the_first(cox):
    values = {"arm": ["c", "a"], "z": [0, 1]}
    means = cox.standardize(values, 3)
    assert means[["arm", "z"]].to_numpy().tolist() == [["c", 0], ["c", 1], ["a", 0], ["a", 1]]
    assert means.estimate[3] == pytest.approx(
        cox.predict(DATA.assign(arm="a", z=1), 3).estimate.mean()
    )
    ratios = cox.standardize(values, 3, contrast="ratio")
    assert_allclose(ratios.estimate, means.estimate[1:] / means.estimate[0])


def test_weights_follow_the_users_rows_when_some_are_dropped():
    data = DATA.assign(x=DATA.x.mask(DATA.index % 9 == 0))
    with pytest.warns(js.DataWarning):
        fit = js.cox("Surv(time, status) ~ x * z + arm", data)
    treated = data.query("z == 1")
    with pytest.warns(js.DataWarning, match="No prediction") as caught:
        expected = fit.standardize(Z, 3, data=treated).estimate
    assert len(caught) == 1
    for weights in (data.z, data.z == 1, "z"):
        assert_allclose(fit.standardize(Z, 3, weights=weights).estimate, expected)


def test_a_fit_saved_without_its_rows_needs_data(cox, tmp_path):
    cox.save(tmp_path / "bare.fit")
    bare = js.load(tmp_path / "bare.fit")
    with pytest.raises(js.DataError, match="saved without them"):
        bare.standardize(Z, 3)
    assert bare.standardize(Z, 3, data=DATA).equals(cox.standardize(Z, 3, data=DATA))


def test_start_stop_rows_are_not_taken_for_subjects():
    cgd = js.datasets.load("cgd")
    fit = js.cox("Surv(tstart, tstop, status) ~ treat + age", cgd, cluster="id")
    standardize = partial(fit.standardize, {"treat": ["placebo"]}, 200)
    with pytest.raises(js.DataError, match="several rows"):
        standardize()
    first = cgd.tstart == 0
    assert_allclose(standardize(weights=first).estimate, standardize(data=cgd[first]).estimate)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"arms": ["a"]}, {}, "Did you mean 'arm'"),
        ({"arm": ["a", "q"]}, {}, "'q'"),
        ({"z": ["high"]}, {}, "z"),
        ({"z": [0, np.nan]}, {}, "none missing"),
        ({"z": {0, 1}}, {}, "as a list"),
        ("z", {}, "must be like"),
        ({"z": 1}, {"contrast": "ratio"}, "at least two"),
        (Z, {"contrast": "odds"}, "contrast='odds'"),
        (Z, {"kind": "cumulative_hazard"}, "kind='cumulative_hazard'"),
        (Z, {"weights": "weight"}, "keeps only the columns"),
        (Z, {"weights": DATA.x}, "negative"),
        (Z, {"weights": [1, 2]}, "120 rows"),
        (Z, {"data": DATA[["arm"]]}, "no column 'x'"),
    ],
)
def test_bad_input_is_refused(cox, values, options, message):
    with pytest.raises(js.DataError, match=message):
        cox.standardize(values, 3, **options)


def test_the_plot_draws_the_table(cox):
    ax = cox.plot("standardized", values={"arm": ["a", "b"]}, times=10, contrast="difference")
    time, drawn = ax.lines[0].get_data()
    expected = cox.standardize({"arm": ["a", "b"]}, time, contrast="difference")
    assert_allclose(drawn, expected.estimate)
    assert (time[0], time[-1], ax.lines[0].get_label()) == (0, 10, "arm = b")
    pyplot.close("all")
