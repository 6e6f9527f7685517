"""`js.validate`, against riskRegression, sums over pairs, the jackknife and separate fits."""

from functools import partial

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.prediction.scores import Outcomes
from tests import reference
from tests.contract.cases import clustered_table
from tests.prediction.test_every_family import DATA, NAMES, stored
from tests.prediction.test_standardize import QUICK

SLOW = partial(pytest.param, marks=pytest.mark.slow)
CASES = reference.cases("after_the_fit")

pytestmark = pytest.mark.filterwarnings("ignore:For row.*total up to")


@pytest.fixture(scope="module")
def cox():
    return js.cox("Surv(time, status) ~ x + arm", DATA)


def against_score(found, case, rows):
    for metric, expected in CASES[case]["results"].items():
        lines = found[found.metric == metric.replace("ipa", "scaled_brier")]
        assert_allclose(lines.estimate, expected["estimate"], rtol=1e-6)
        if "se" in expected:  # With ties, its influence on the censoring curve is approximate.
            assert_allclose(lines.std_error * np.sqrt(rows / (rows - 1)), expected["se"], rtol=1e-3)


def test_cox_matches_score_and_concordance():
    data = js.datasets.load("rotterdam")
    even, odd = (data[data.pid % 2 == k] for k in (0, 1))
    fit = js.cox("Surv(dtime, death) ~ age + size + nodes + grade", even, ties="breslow")
    found = js.validate(fit, odd, [3652, 730, 1826]).tidy()
    assert list(found) == ["metric", "time", "estimate", "std_error", "conf_low", "conf_high"]
    against_score(found, "score_cox", len(odd))
    for line, expected in zip((0, 2), CASES["concordance"]["results"].values(), strict=True):
        assert found.estimate[line] == pytest.approx(expected["estimate"], rel=1e-6)
        assert found.std_error[line] == pytest.approx(expected["se"], rel=1e-4)
    # Score's is a sum over the left ends of 1,000 panels, which is short by half of one.
    integral = found.query("metric == 'integrated_brier'").estimate.iloc[-1]
    assert integral == pytest.approx(CASES["score_integral"]["results"]["estimate"], rel=3e-3)


def test_competing_risks_match_score():
    data = js.datasets.load("mgus2").assign(time=lambda d: d.etime + (d.index + 1) / 2000)
    even, odd = (data[data.id % 2 == k] for k in (0, 1))
    fit = js.cox("Surv(time, event) ~ sex + age", even)
    found = js.validate(fit, odd, [60, 120], cause=1, product_limit=True).tidy()
    against_score(found, "score_causes", len(odd))


def tied_rows():
    rng = np.random.default_rng(1)
    time, cause = np.sort(rng.integers(1, 9, 40)) * 1.0, rng.integers(3, size=40)
    return (
        time,
        cause,
        rng.integers(6, size=40) / 6,
        rng.uniform(0.5, 2, 40),
        rng.integers(2, size=40),
    )


def test_scores_are_their_sums_over_rows_and_pairs():
    time, cause, risk, weight, fold = tied_rows()
    outcomes, horizon = Outcomes(time, cause > 0, cause == 1, weight, fold), 6.0

    def uncensored(before):
        lost = [
            (weight[(time == t) & (cause == 0)].sum(), weight[time > t].sum())
            for t in range(before)
        ]
        return np.prod([left / (left + gone) for gone, left in lost])

    own, case = np.array([uncensored(int(t)) for t in time]), (cause == 1) & (time <= horizon)
    known = weight * np.where(time > horizon, 1 / uncensored(7), (cause > 0) / own)
    wins = (np.sign(risk[:, None] - risk) + 1) / 2

    def share(pairs):
        return np.average(wins, weights=pairs * (fold[:, None] == fold))

    later = (time[:, None] < time) | ((time[:, None] == time) & (cause == 0))
    rival = (time[:, None] >= time) & (cause == 2)
    harrell = np.outer(weight * (cause == 1), weight) * (later | rival)
    uno = np.outer(weight * case / own, weight) * (later / own[:, None] + rival / own)
    brier = known @ (case - risk) ** 2 / weight.sum()
    assert outcomes.brier(risk, horizon).value == pytest.approx(brier)
    assert outcomes.auc(risk, horizon).value == pytest.approx(
        share(np.outer(known * case, known * ~case))
    )
    assert outcomes.concordance(risk, None).value == pytest.approx(share(harrell))
    assert outcomes.concordance(risk, horizon).value == pytest.approx(share(uno))


@pytest.mark.parametrize(
    ("name", "horizon"), [("brier", 6), ("auc", 6), ("concordance", 6), ("concordance", None)]
)
def test_influence_is_the_derivative_in_each_weight(name, horizon):
    time, cause, risk, weight, fold = tied_rows()

    def score(factor):
        outcomes = Outcomes(time, cause > 0, cause == 1, weight * factor, fold)
        return getattr(outcomes, name)(risk, horizon)

    slopes = [(score(1 + h).value - score(1 - h).value) / 2e-6 for h in 1e-6 * np.eye(40)]
    assert_allclose(score(1.0).influence, slopes, atol=1e-8)


@pytest.mark.parametrize("name", [n if n.startswith(QUICK) else SLOW(n) for n in NAMES])
def test_every_family_is_scored_on_its_own_predictions(name):
    fit, rows = stored(name), DATA[DATA.status == 1][::3][["time", "cause", "x", "z", "arm"]]
    each = fit.predict(rows, 4.0, kind="incidence")
    cause = each.cause.max() if "cause" in each else None
    risk = (each[each.cause == cause] if cause else each).estimate.to_numpy()
    case = (rows.time <= 4) & (rows.cause == (cause or rows.cause))
    found = (
        js.validate(fit, rows, 4, cause, outcome="Surv(time, cause, censored=0)")
        .tidy()
        .set_index("metric")
    )
    assert found.estimate["brier"] == pytest.approx(np.mean((case - risk) ** 2), rel=1e-5)
    assert found.estimate["observed_expected"] == pytest.approx(case.mean() / risk.mean(), rel=1e-4)


def test_calibration_is_each_groups_own_curve(cox):
    result = js.validate(cox, DATA, [2, 5])
    table, risk = result.calibration(5, groups=3), 1 - cox.predict(DATA, 5).estimate
    third = (risk.rank() - 1) // 40
    curves = js.kaplan_meier(
        "Surv(time, status) ~ third", DATA.assign(third=third), interval="logit"
    )
    assert_allclose(table.predicted, risk.groupby(third).mean())
    expected = curves.predict(times=5, kind="incidence").iloc[:, -3:]
    assert_allclose(table[["observed", "conf_low", "conf_high"]], expected)
    assert_allclose(result.plot(groups=3).lines[1].get_ydata(), table.observed)
    brier = result.tidy().query("metric == 'brier'").estimate
    assert_allclose(result.plot("brier").lines[0].get_ydata(), brier)
    pyplot.close("all")


def test_copies_in_one_cluster_add_nothing_and_incomplete_rows_are_left_out(cox):
    once, twice = js.validate(cox, DATA, 5).tidy(), DATA.loc[DATA.index.repeat(2)].reset_index()
    assert once.estimate[0] == pytest.approx(cox.concordance().estimate, rel=1e-12)
    for other in (js.validate(cox, twice, 5, cluster="index"), js.validate(cox, None, 5)):
        assert_allclose(other.tidy().iloc[:, 2:], once.iloc[:, 2:])
    gaps = DATA.assign(x=DATA.x.mask(DATA.index == 3), time=DATA.time.mask(DATA.index == 1))
    with pytest.warns(js.DataWarning):
        found = js.validate(cox, gaps, 5, weights="weight", cluster=DATA.centre).tidy()
    expected = js.validate(cox, DATA.drop([1, 3]), 5, weights="weight", cluster="centre").tidy()
    assert found.equals(expected)


@pytest.mark.parametrize(
    ("model", "formula", "options", "cause"),
    [
        (js.cox, "Surv(time, cause) ~ x + strata(z)", {"cluster": "doctor"}, 1),
        SLOW(js.fine_gray, "Surv(time, cause) ~ x + z", {"cause": 2}, 2),
        SLOW(js.kaplan_meier, "Surv(time, status) ~ z", {}, None),
        SLOW(js.cox_frailty, "Surv(time, status) ~ x + (1 | centre/doctor)", {}, None),
        SLOW(js.frailty, "Surv(time, status) ~ x + (1 | centre)", {"baseline": "weibull"}, None),
        SLOW(js.missing_cause, "Surv(time, masked, unknown=9) ~ x", {}, None),
        SLOW(js.cure, "Surv(time, status) ~ x", {"incidence": "~ 1"}, None),
        SLOW(js.aft_rank, "Surv(time, status) ~ x + z", {}, None),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_cross_validation_scores_each_fold_by_a_fit_to_the_others(model, formula, options, cause):
    data = clustered_table()
    result = js.validate(model(formula, data, **options), None, 5, cause, folds=3, seed=4)
    fold, risk = result.folds, np.zeros(len(data))
    if "doctor" in str((formula, options)):
        assert (fold.groupby(data.doctor).nunique() == 1).all()
    for k in range(3):
        fit = model(formula, data[fold != k], **options)
        found = fit.predict(data[fold == k], 5, kind="incidence" if cause else "survival")
        risk[fold == k] = found[found.cause == cause].estimate if cause else 1 - found.estimate
    order = np.argsort(data.time)
    is_case = data.cause == cause if cause else data.status == 1
    columns = data.time, data.status == 1, is_case, np.ones(len(data)), fold
    outcomes = Outcomes(*(np.asarray(column)[order] for column in columns))
    found = result.tidy().set_index("metric").estimate
    assert found["brier"] == pytest.approx(outcomes.brier(risk[order], 5).value, rel=1e-5)
    assert found["auc"] == pytest.approx(outcomes.auc(risk[order], 5).value, rel=1e-5)


@pytest.mark.parametrize(
    ("data", "times", "options", "message"),
    [
        (DATA, [5, 777], {}, "censoring does not support a score at time 777"),
        (DATA, DATA.time.max(), {}, "Nobody in these data is followed beyond"),
        (DATA, 0, {}, "time 0"),
        (DATA, 5, {"cause": 2}, "cause=2"),
        (DATA.drop(columns="status"), 5, {}, "no column 'status'"),
        (DATA.assign(arm="q"), 5, {}, "'q'"),
        (DATA, 5, {"outcome": "Surv(entry, time, status)"}, "later start"),
        (DATA, 5, {"folds": 5}, "data=None"),
        (None, 5, {"folds": 1}, "folds must be"),
        (None, 5, {"cluster": "centre"}, "keeps only the columns"),
        (DATA, 5, {"cluster": DATA.centre.mask(DATA.z == 1)}, "cluster is missing"),
    ],
)
def test_bad_input_is_refused(cox, data, times, options, message):
    with pytest.raises(js.DataError, match=message):
        js.validate(cox, data, times, **options)


def test_unknown_causes_cannot_be_scored_for_one_cause():
    with pytest.raises(js.DataError, match="unknown cause"):
        js.validate(stored("missing_cause-ml"), DATA, 5, cause=1)
