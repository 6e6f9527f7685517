import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.families.aft import job as aft_job
from tests.families.aft.dense import gehan_root
from tests.reference import cases, table

RATS, KIDNEY = "Surv(time, status) ~ rx", "Surv(time, status) ~ age + female"
AFTSRR = {
    "cgd_gehan": ("Surv(gap, status) ~ trt + age", {"cluster": "id"}),
    "kidney_gehan": (KIDNEY, {"cluster": "id"}),
    "kidney_gehan_unclustered": (KIDNEY, {}),
    "kidney_gehan_weights": (KIDNEY, {"cluster": "id", "weights": "w"}),
    "kidney_logrank": (KIDNEY, {"cluster": "id", "rank_weights": "logrank"}),
    "rats_gehan": (RATS, {"cluster": "litter"}),
    "retinopathy_gehan": ("Surv(futime, status) ~ trt + adult + trt_adult", {"cluster": "id"}),
}


@pytest.fixture(scope="module")
def rats():
    return table("rats")


@pytest.fixture(scope="module")
def fit(rats):
    return js.aft_rank(RATS, rats, cluster="litter")


def simulated(rng, clusters=50, size=4, censoring=12.0):
    """log T = x + a normal error of variance one, half of which is shared in the cluster."""
    litter = np.repeat(np.arange(clusters), size)
    x = rng.normal(size=len(litter))
    error = (rng.normal(size=clusters)[litter] + rng.normal(size=len(litter))) / np.sqrt(2)
    failure, end = np.exp(x + error), rng.uniform(0, censoring, len(litter))
    columns = {"time": np.minimum(failure, end), "status": 1 * (failure <= end)}
    return pd.DataFrame(columns | {"rx": x, "litter": litter})


@pytest.mark.parametrize("name", AFTSRR)
def test_identity_smoothing_matches_aftgee(name):
    case, (formula, options) = cases("aft")[f"aftsrr_{name}"], AFTSRR[name]
    fit, expected = (
        js.aft_rank(formula, table(case["data"]), smoothing="identity", **options),
        case["results"],
    )
    np.testing.assert_allclose(fit.coef, expected["coef"], rtol=1e-6)
    if "check" in expected:
        np.testing.assert_allclose(fit.se, expected["check"]["se_projection_sandwich"], rtol=1e-6)


def test_rats_match_the_thesis(fit):
    # The thesis codes the controls as 1.
    assert -fit.coef["rx"] == pytest.approx(0.166, abs=5e-4)
    assert fit.se["rx"] == pytest.approx(0.084, abs=5e-4)
    assert "time ratio" in fit.summary()


def test_iterated_smoothing_is_the_estimates_own_variance(fit, rats):
    assert fit.smoothing.iloc[0, 0] / 50 == pytest.approx(fit.vcov.iloc[0, 0], rel=2e-4)
    y, x, event = np.log(rats.time.to_numpy()), rats.rx.to_numpy(), rats.status.to_numpy()
    assert fit.coef["rx"] == pytest.approx(gehan_root(y, x, event, fit.se["rx"]), abs=1e-5)


def test_without_covariates_it_is_kaplan_meier_with_greenwoods_variance():
    data = {"t": [0, 1, 2, 2, 2, 4, 5], "d": [0, 1, 1, 1, 0, 0, 1]}
    fit = js.aft_rank("Surv(t, d) ~ 1", data)
    found = fit.predict(times=[0, 0.5, 1, 2, 4.9, 5])
    np.testing.assert_allclose(found.estimate, [1, 1, 5 / 6, 1 / 2, 1 / 2, 0])
    reach = 1.959964 * np.sqrt(1 / 30 + 2 / 15) / np.log(2)
    assert found.conf_low[3] == pytest.approx(0.5 ** np.exp(reach))
    quantiles = fit.predict(kind="quantile", probabilities=[0.1, 0.5, 0.51])
    np.testing.assert_allclose(quantiles.estimate, [1, 2, 5])


def test_predictions_are_the_residuals_curve_on_a_stretched_clock(fit, rats):
    residual, ratio = fit.residuals("log_time").to_numpy(), np.exp(fit.coef["rx"])
    failures = np.unique(residual[(rats.status == 1) & (residual <= np.log(95))])
    falls = [rats.status[residual == u].sum() / np.sum(residual >= u) for u in failures]
    for rx, time in ((0, 95), (1, 95 * ratio)):
        found = fit.predict({"rx": [rx]}, [time]).iloc[0]
        assert found.estimate == pytest.approx(np.prod(1 - np.array(falls)))
        assert found.conf_low < found.estimate < found.conf_high
    quantiles = fit.predict({"rx": [0, 1]}, kind="quantile", probabilities=[0.2, 0.9])
    assert quantiles.estimate[2] == pytest.approx(ratio * quantiles.estimate[0])
    assert quantiles.estimate[quantiles.probability == 0.9].isna().all()
    predictor = fit.predict({"rx": [1]}, kind="linear_predictor").iloc[0]
    assert predictor.conf_low == pytest.approx(fit.confint().conf_low["rx"])
    assert fit.residuals().sum() == pytest.approx(0, abs=1e-9)


def test_saved_fit_predicts_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.jaxsurv")
    loaded = js.load(tmp_path / "fit.jaxsurv")
    pd.testing.assert_frame_equal(loaded.predict({"rx": [1]}), fit.predict({"rx": [1]}))
    assert loaded.summary() == fit.summary()


def test_group_without_events_diverges():
    data = {"time": [1, 2, 3, 4], "status": [1, 1, 0, 0], "rx": [0, 0, 1, 1], "litter": range(4)}
    with pytest.warns(js.FitWarning, match="'rx' is diverging"):
        assert js.aft_rank(RATS, data, cluster="litter").status == "diverging"


def test_ties_cannot_draw_the_standard_error_to_zero():
    data = {
        "time": np.tile([1, 1, 2, 2, 3, 3], 40),
        "status": np.ones(240),
        "rx": np.arange(240) % 2,
    }
    data["litter"] = np.random.default_rng(0).integers(50, size=240)
    with pytest.warns(js.FitWarning, match="did not settle"):
        assert js.aft_rank(RATS, data, cluster="litter").se["rx"] > 0.01


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time * rx, status) ~ litter", {}, "event at time 0"),
        (RATS + " + (1 | litter)", {}, "random term"),
        (RATS + " + strata(litter)", {}, "strata"),
        (RATS, {"smoothing": "iterate"}, "Did you mean 'iterated'"),
        (RATS, {"smoothing": [[-1.0]]}, "positive definite"),
        (RATS, {"smoothing": np.eye(2)}, "a row for each of 'rx'"),
        (RATS, {"resamples": 100}, "variance='resampling'"),
    ],
)
def test_refusals(rats, formula, options, message):
    with pytest.raises(js.DataError, match=message):
        js.aft_rank(formula, rats, **options)


def test_too_many_pairs_are_refused_before_any_work():
    rows = np.arange(400_000)
    with pytest.raises(js.DataError, match="160,000,000,000 pairs"):
        js.aft_rank("Surv(t, d) ~ x", {"t": rows + 1, "d": rows >= 0, "x": rows % 7})


def test_bad_quantile_requests_are_refused(fit):
    for options in ({"probabilities": 50}, {"times": [0.5]}):
        with pytest.raises(js.DataError, match="probabilities"):
            fit.predict(kind="quantile", **options)


def test_a_long_fit_shows_progress_and_gives_the_same_answer(fit, rats, monkeypatch, capsys):
    monkeypatch.setattr(aft_job, "_LONG", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    stepped = js.aft_rank(RATS, rats, cluster="litter")
    assert "Fitting" in capsys.readouterr().err
    pd.testing.assert_frame_equal(stepped.tidy(), fit.tidy(), rtol=1e-9)


@pytest.mark.slow
def test_frequency_weights_and_offsets_match_their_plain_forms(rats):
    counted = rats.assign(count=1 + rats.litter % 3, shift=0.3 * rats.rx)
    fit = js.aft_rank(RATS + " + offset(shift)", counted, weights="count")
    repeated = js.aft_rank(RATS, counted.loc[counted.index.repeat(counted["count"])])
    assert fit.coef["rx"] + 0.3 == pytest.approx(repeated.coef["rx"], abs=1e-5)
    assert fit.se["rx"] == pytest.approx(repeated.se["rx"], rel=1e-3)
    new = {"rx": [1], "shift": [0.3]}
    pd.testing.assert_frame_equal(fit.predict(new, [80]), repeated.predict(new, [80]), rtol=1e-3)


@pytest.mark.slow
def test_resampling_matches_aftgee_on_one_core_or_several(rats, monkeypatch):
    options = {"smoothing": "identity", "variance": "resampling", "resamples": 1000}
    fit = js.aft_rank(RATS, rats, cluster="litter", **options)
    expected = cases("aft")["aftsrr_rats_gehan"]["results"]["se_ISMB"][0]
    assert fit.se["rx"] == pytest.approx(expected, rel=3 * np.sqrt(1 / 2000 + 1 / 8000))
    monkeypatch.setattr(aft_job, "_LONG", 0)
    stepped = js.aft_rank(RATS, rats, cluster="litter", **options)
    assert stepped.se["rx"] == pytest.approx(fit.se["rx"], rel=1e-8)


@pytest.mark.slow
def test_a_tiny_matrix_gives_the_unsmoothed_estimate_of_jin_and_others(rats):
    fit = js.aft_rank(RATS, rats, cluster="litter", smoothing=[[1e-5]])
    assert -fit.coef["rx"] == pytest.approx(0.156, abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rank_weights", ["gehan", "logrank"])
def test_intervals_cover(rank_weights):
    rng, count, covered = np.random.default_rng(5), 300, []
    for _ in range(count):
        fit = js.aft_rank(RATS, simulated(rng, 60), cluster="litter", rank_weights=rank_weights)
        new = {"rx": [-1.5]}
        found = [fit.tidy(), fit.predict(new, [np.exp(-1.5)]), fit.predict(new, kind="quantile")]
        truths = zip(found, (1.0, 0.5, np.exp(-1.5)), strict=True)
        covered.append([t.conf_low[0] <= truth <= t.conf_high[0] for t, truth in truths])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=3 * np.sqrt(0.0475 / count))


def test_rounded_times_that_shrink_the_sandwich_are_warned_of():
    rng = np.random.default_rng(5)
    x, time = rng.normal(size=200), 10 * np.exp(0.6 * rng.normal(size=200))
    formula, data = "Surv(time, status) ~ x", {"time": time, "status": np.ones(200), "x": x}
    exact = js.aft_rank(formula, data)
    assert js.aft_rank(formula, data | {"time": np.ceil(4 * time) / 4}).notes == ()
    with pytest.warns(js.FitWarning, match="Tied times may have made"):
        rounded = js.aft_rank(formula, data | {"time": 2 * np.ceil(time / 2)})
    assert rounded.se.item() < 0.85 * exact.se.item()
