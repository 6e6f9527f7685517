"""Intervals of step curves when rows come in clusters or have sampling weights."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxsurv as js
from jaxsurv.prediction import clusters
from tests.prediction.tables import sixty
from tests.storage.examples import table

NEW, TIMES = {"x": [-1.0, 0.7], "z": [1, 0]}, [1.0, 4.0, 11.0]
KINDS = ("survival", "incidence", "cumulative_hazard", "restricted_mean")
MASKED = "Surv(time, masked, unknown=9) ~ x"
SLOW = partial(pytest.param, marks=pytest.mark.slow)


def errors(fit, kind, new=NEW):
    """Standard errors, read off narrow intervals."""
    found = fit.predict(new, TIMES, kind=kind, level=1e-4)
    return ((found.conf_high - found.conf_low) / (2 * norm.ppf(0.5 + 5e-5))).to_numpy()


def jackknife(job, unit):
    """By refitting, with each unit's weights moved a little."""
    design = job.data.design
    weight = design.mask * (1.0 if design.weight is None else design.weight)

    def curves(factor):
        data = replace(job.data, design=replace(design, weight=weight * factor))
        fit = replace(job, data=data).run()
        return {kind: fit.predict(NEW, TIMES, kind=kind).estimate.to_numpy() for kind in KINDS}

    moves = [(curves(1 + 1e-4 * (unit == k)), curves(1 - 1e-4 * (unit == k))) for k in set(unit)]
    return {k: np.linalg.norm([(a[k] - b[k]) / 2e-4 for a, b in moves], axis=0) for k in KINDS}


@pytest.mark.filterwarnings("ignore:For row.*total up to")
@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (js.cox, "Surv(entry, time, cause) ~ x + strata(z)", {"weights": "weight"}),
        (js.fine_gray, "Surv(time, cause) ~ x + z", {"cause": 1, "censoring_variance": "none"}),
        (js.cumulative_incidence, "Surv(entry, time, cause) ~ z", {"weights": "weight"}),
        (js.missing_cause, MASKED, {"method": "wcc"}),
        SLOW(js.cox, "Surv(time, status) ~ x + offset(z)", {"ties": "breslow"}),
        SLOW(js.kaplan_meier, "Surv(time, status) ~ z", {}),
        SLOW(js.missing_cause, MASKED, {"method": "cc", "ties": "efron"}),
        SLOW(js.missing_cause, MASKED, {"method": "ml"}),
        SLOW(js.missing_cause, MASKED, {"method": "dr"}),
    ],
)
def test_errors_are_the_infinitesimal_jackknifes(x64, model, formula, options):
    data = table()
    if model is js.fine_gray:  # With censoring at one time only, its curve has no error.
        data = data.assign(time=data.time.where(data.status == 1, 99.0))
    if options.get("method") == "dr":  # Jumps are then positive, so none is held at a maximum.
        options = options | {"probabilities": np.ones(120)}
    job = model.plan(formula, data, cluster="centre", **options)
    expected, fit = jackknife(job, job.data.design.cluster.code), job.run()
    # Efron's rule averages the weights of tied rows, which the score residuals take as fixed.
    is_efron = options.get("ties", "efron" if model is js.cox else "") == "efron"
    for kind in KINDS:
        assert_allclose(errors(fit, kind), expected[kind], rtol=1e-3 if is_efron else 1e-5)


def test_sampling_weights_make_each_row_a_unit():
    data, formula = table().assign(row=np.arange(120)), "Surv(time, cause) ~ x"
    sampled = js.cox(formula, data, weights="weight")
    clustered = js.cox(formula, data, weights="weight", cluster="row")
    scaled = js.cox(formula, data, weights=100 * data.weight)
    for kind in KINDS:
        assert_allclose(errors(sampled, kind), errors(clustered, kind), rtol=1e-8)
        assert_allclose(errors(sampled, kind), errors(scaled, kind), rtol=1e-6)


def test_few_directions_keep_survival_exact_and_the_rest_a_little_wide(monkeypatch):
    fit = partial(js.cox, "Surv(time, cause) ~ x", table(), weights="weight")
    exact = fit()
    expected = {kind: errors(exact, kind) for kind in KINDS}
    monkeypatch.setattr(clusters, "_MOST_DIRECTIONS", 32)
    for kind, most in zip(KINDS, (1e-8, 0.01, 1e-8, 0.025), strict=True):
        excess = errors(fit(), kind) / expected[kind] - 1
        assert (excess > -1e-8).all()
        assert (excess < most).all()


def test_curves_by_group_match_survfit():
    """R 4.2, survival 3.5.3: summary(survfit(..., cluster = ), times = )$std.err and $std.chaz.

    That release ignores the clusters of a multi-state curve, so its `residuals` were summed.
    """

    def read(fit, times, kind):
        found = fit.predict(times=times, kind=kind)
        return np.log(found.conf_high / found.estimate) * found.estimate / norm.ppf(0.975)

    eyes = js.datasets.load("retinopathy")
    fit = js.kaplan_meier("Surv(futime, status) ~ trt + cluster(id)", eyes)
    survival = [0.0288103422664, 0.0366645022136, 0.0213880819824, 0.0329801480398]
    hazard = [0.0358251539928, 0.0669953527573, 0.0235866998799, 0.0447331299255]
    assert_allclose(read(fit, [10, 40], "survival"), survival)
    assert_allclose(read(fit, [10, 40], "cumulative_hazard"), hazard)
    with pytest.raises(js.DataError, match="supposes independent rows"):
        fit.log_rank()

    fit = js.cumulative_incidence(
        "Surv(t, c) ~ 1", sixty(), cluster=np.arange(1, 61) % 12, horizon=30
    )
    incidence = [0.0301410826575, 0.0297736024380, 0.0522483330130, 0.0527337129087]
    assert_allclose(read(fit, [10, 30], "incidence"), incidence)
    assert_allclose(fit.tidy().std_error, incidence[2:])


def test_groups_that_share_clusters_have_correlated_means():
    once = sixty().assign(pair=np.arange(60))
    twice = pd.concat([once.assign(arm="a"), once.assign(arm="b")])
    fit = js.kaplan_meier("Surv(t, d) ~ arm", twice, cluster="pair")
    assert fit.delta(lambda p: p["a"] - p["b"]).std_error.item() == pytest.approx(0, abs=1e-6)
    assert_allclose(
        fit.tidy().std_error[:2], js.kaplan_meier("Surv(t, d) ~ 1", once).tidy().std_error[0]
    )


def test_few_clusters_are_warned_of_and_a_lone_one_is_conditioned_on():
    data = table()
    fit = js.cox("Surv(time, status) ~ x + strata(centre > 3)", data, cluster="centre")
    with pytest.warns(js.FitWarning, match="only 4 independent units"):
        fit.predict({"x": 0, "centre": 0}, [3])
    within = js.kaplan_meier("Surv(time, status) ~ centre", data, cluster="centre")
    plain = js.kaplan_meier("Surv(time, status) ~ centre", data)
    pd.testing.assert_frame_equal(within.predict(times=[2]), plain.predict(times=[2]))
    pd.testing.assert_frame_equal(within.tidy(), plain.tidy())


def test_a_saved_fit_keeps_its_robust_intervals_without_its_rows(tmp_path):
    fit = js.cox("Surv(time, cause) ~ x", table(), weights="weight")
    fit.save(tmp_path / "a.fit")
    asked = {"data": NEW, "times": TIMES, "kind": "incidence"}
    assert js.load(tmp_path / "a.fit").predict(**asked).equals(fit.predict(**asked))
