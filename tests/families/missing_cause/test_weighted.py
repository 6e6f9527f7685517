"""Weighted and imputed fits of three causes, against the dense equations and Cox's model."""

import numpy as np
import pytest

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
COMPLETE = DATA.assign(masked=DATA.cause)
slow = pytest.mark.slow


def cox(data, formula="Surv(time, masked) ~ x + z", **options):
    return js.cox(formula, data, ties="breslow", **options)


@pytest.mark.parametrize("method", ["dr", "wcc"])
def test_covariance_is_the_infinitesimal_jackknife(method):
    point, influence = DENSE.influence(method)
    fit = js.missing_cause(FORMULA, DATA, method=method)
    np.testing.assert_allclose(fit.coef, point[:6], atol=1e-8)
    np.testing.assert_allclose(fit.vcov, influence[:6] @ influence[:6].T, atol=1e-8)


@slow
def test_clusters_sum_the_influences():
    influence = DENSE.influence("dr")[1][:6] @ np.eye(15)[DATA.centre]
    fit = js.missing_cause(FORMULA, DATA, cluster="centre")
    np.testing.assert_allclose(fit.vcov, influence @ influence.T, atol=1e-8)


@pytest.mark.parametrize(("method", "tolerance"), [("wcc", 1e-6), ("dr", 0.1)])
def test_incidence_and_its_error_follow_the_jackknife(method, tolerance):
    # The doubly robust curves use the martingale variance, which agrees only in large samples.
    point, influence = DENSE.influence(method)

    def incidence(point, case):
        return aalen_johansen(DENSE.jumps(method, point, case, NEW.to_numpy()[0], 3.0))

    slopes = differences(lambda p: incidence(p, DENSE.ones), point) @ influence
    slopes += differences(lambda case: incidence(point, case), DENSE.ones)
    table = js.missing_cause(FORMULA, DATA, method=method).predict(NEW[:1], 3.0, kind="incidence")
    np.testing.assert_allclose(table.estimate, incidence(point, DENSE.ones), rtol=tolerance / 10)
    np.testing.assert_allclose(log_scale_se(table), np.linalg.norm(slopes, axis=1), rtol=tolerance)


@pytest.mark.filterwarnings("ignore:Follow-up ends at")
def test_doubly_robust_probabilities_rise_and_sum_to_one_at_extreme_covariates():
    fit, times = js.missing_cause(FORMULA, DATA), np.linspace(0, 20, 81)
    assert (fit._record.estimate.details.hazards.steps.hazard < 0).any()
    extreme = NEW.assign(x=[9.0, -9.0])
    incidence = fit.predict(extreme, times, kind="incidence").estimate.to_numpy().reshape(2, -1, 3)
    survival = fit.predict(extreme, times).estimate.to_numpy().reshape(2, -1)
    assert (np.diff(incidence, axis=1) >= 0).all()
    np.testing.assert_allclose(survival + incidence.sum(axis=2), 1, atol=1e-12)


@slow
def test_tang_variance_is_his_plug_in_formula():
    point = DENSE.influence("wcc")[0]
    event, weight = DENSE.weights("wcc", point)
    information, meat = np.zeros((2, 2, 2))
    for i in np.flatnonzero(event[:, 0]):
        risk = DENSE.at_risk[i] * weight * np.exp(DENSE.x @ point[:2])
        apart = DENSE.x - risk @ DENSE.x / risk.sum()
        information += event[i, 0] * (apart.T * risk) @ apart / risk.sum()
        meat += event[i, 0] * (apart.T * risk * weight) @ apart / risk.sum()
    fit, inverse = (
        js.missing_cause(FORMULA, DATA, method="wcc", variance="tang"),
        np.linalg.inv(information),
    )
    np.testing.assert_allclose(fit.vcov.iloc[:2, :2], inverse @ meat @ inverse, rtol=1e-7)


def test_supplied_probabilities_give_the_weighted_cox_model():
    chance = np.where(DATA.masked == 1, 0.9, np.where(DATA.masked.isin([2, 3]), 0.6, np.nan))
    fit = js.missing_cause(FORMULA, DATA, method="wcc", probabilities=chance)
    kept = DATA.assign(w=np.nan_to_num(1 / chance, nan=1.0))[DATA.masked != 9]
    weighted = cox(kept, weights="w")
    np.testing.assert_allclose(fit.coef, weighted.coef, atol=1e-9)
    np.testing.assert_allclose(fit.vcov, weighted.vcov, atol=1e-9)


@pytest.mark.parametrize("method", ["dr", "wcc", "mi", "gr", "cc"])
def test_with_no_unknown_cause_it_is_cause_specific_cox(method):
    fit, plain = js.missing_cause(FORMULA, COMPLETE, method=method), cox(COMPLETE)
    assert fit.status == "converged"
    np.testing.assert_allclose(fit.coef, plain.coef, atol=1e-8)
    if method != "gr":
        assert len(fit.tidy()) == 6
        ours, theirs = (f.predict(NEW, [1, 4], kind="incidence") for f in (fit, plain))
        np.testing.assert_allclose(ours.estimate, theirs.estimate, atol=1e-9)
    if method in ("mi", "cc"):
        np.testing.assert_allclose(fit.vcov, plain.vcov, atol=1e-9)
    if method == "cc":
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@slow
def test_recoding_is_cox_on_the_recoded_table():
    fit = js.missing_cause(FORMULA, DATA, method="recode", recode_as=2, ties="efron")
    plain = js.cox("Surv(time, masked) ~ x + z", DATA.replace({"masked": {9: 2}}))
    np.testing.assert_allclose(fit.tidy().iloc[:, 2:], plain.tidy().iloc[:, 2:], atol=1e-8)
    np.testing.assert_allclose(fit.loglik, plain.loglik)
    np.testing.assert_allclose(fit.predict(NEW, [2, 5]), plain.predict(NEW, [2, 5]), atol=1e-9)
    np.testing.assert_allclose(
        fit.confint(method="profile"), plain.confint(method="profile"), atol=1e-5
    )


@slow
def test_strata_entry_and_a_formula_for_one_cause_reduce_to_cox():
    data = COMPLETE.assign(start=COMPLETE.time * (COMPLETE.centre % 3) / 4)
    formula, own = "Surv(start, time, masked) ~ x + z + strata(site)", {2: "~ z"}
    fit = js.missing_cause(formula, data, formulas=own)
    plain = cox(data, formula, formulas=own, robust=True)
    assert list(fit.coef.index) == list(plain.coef.index)
    np.testing.assert_allclose(fit.coef, plain.coef, atol=1e-8)
    np.testing.assert_allclose(fit.vcov, plain.vcov, atol=1e-8)
    ours, theirs = (f.predict(NEW.assign(site=[1, 0]), 3, kind="incidence") for f in (fit, plain))
    np.testing.assert_allclose(ours.estimate, theirs.estimate, atol=1e-9)


def test_imputation_averages_the_completed_tables_with_the_variance_of_lu_and_tsiatis():
    fit = js.missing_cause(FORMULA, DATA, method="mi")
    tables = fit.completed(DATA)
    assert len(tables) == 20
    assert all(t.masked.isin([0, 1, 2, 3]).all() and "centre" in t for t in tables)
    assert (tables[0].masked == DATA.masked)[DATA.masked != 9].all()
    np.testing.assert_array_equal(fit.completed()[3].masked, tables[3].masked)
    beta = np.mean([cox(table).coef for table in tables], axis=0)
    np.testing.assert_allclose(fit.coef, beta, atol=1e-8)

    gamma, known = DENSE.influence("dr")[0][6:14], DENSE.known.any(axis=1)
    chance = multinomial(DENSE.working, gamma)[:, 0]
    slopes = differences(lambda g: multinomial(DENSE.working, g)[:, 0], gamma)

    def score(g):
        return (
            (DENSE.known - multinomial(DENSE.working, g))[known, :2].T @ DENSE.working[known]
        ).ravel()

    inverse = np.linalg.inv(-differences(score, gamma))
    risk = DENSE.at_risk * np.exp(DENSE.x @ beta[:2])
    risk /= risk.sum(axis=1, keepdims=True)
    means, share = risk @ DENSE.x, np.mean([table.masked == 1 for table in tables], axis=0)
    information = (DENSE.x.T * (share @ risk)) @ DENSE.x - (means.T * share) @ means
    apart = (DENSE.x - means).T
    every, seen = ((apart * among) @ slopes for among in (DENSE.failed, known))
    meat = information + every @ inverse @ every.T - seen @ inverse @ seen.T
    meat -= 0.95 * (apart * DENSE.hidden * chance * (1 - chance)) @ apart.T
    expected = np.linalg.solve(information, np.linalg.solve(information, meat).T)
    np.testing.assert_allclose(fit.vcov.iloc[:2, :2], expected, rtol=1e-6)


@pytest.mark.parametrize("cluster", [None, pytest.param("centre", marks=slow)])
def test_proper_imputation_pools_by_rubins_rule(cluster):
    fit = js.missing_cause(FORMULA, DATA, method="mi", proper=True, imputations=5, cluster=cluster)
    each = [cox(table, cluster=cluster) for table in fit.completed(DATA)]
    between = np.cov([own.coef for own in each], rowvar=False)
    np.testing.assert_allclose(fit.coef, np.mean([own.coef for own in each], axis=0), atol=1e-8)
    within = np.mean([own.vcov for own in each], axis=0)
    np.testing.assert_allclose(fit.vcov, within + 1.2 * between, atol=1e-8)


@slow
def test_too_few_imputations_for_rubins_rule_draw_a_warning():
    with pytest.warns(js.FitWarning, match="2 imputations are too few"):
        js.missing_cause(FORMULA, DATA, method="mi", proper=True, imputations=2)


def test_the_seed_decides_the_imputations():
    first, again, other = (js.missing_cause(FORMULA, DATA, method="mi", seed=s) for s in (1, 1, 2))
    assert first.coef.equals(again.coef)
    assert not first.coef.equals(other.coef)


@slow
@pytest.mark.parametrize("method", ["cluster", "multiplier"])
def test_bootstrap_errors_are_near_the_sandwich(method):
    fit = js.missing_cause(FORMULA, three_causes(1000))
    errors = fit.bootstrap(200, method=method).tidy().std_error[:6]
    np.testing.assert_allclose(errors, fit.se, rtol=4 / np.sqrt(2 * 200))


@pytest.mark.parametrize("method", ["dr", "wcc", "mi"])
@pytest.mark.parametrize("kind", ["survival", "cumulative_hazard"])
@pytest.mark.filterwarnings("ignore:Follow-up ends at")
def test_a_prediction_does_not_depend_on_the_other_times_asked_for(method, kind):
    fit, few = js.missing_cause(FORMULA, DATA, method=method), [3.0, 0.0, 1.0, 3.0, 1e6]
    every = fit.predict(NEW, [*few, *DATA.time], kind=kind)
    expected = every.to_numpy().reshape(len(NEW), len(few) + len(DATA), -1)[:, : len(few)]
    np.testing.assert_allclose(fit.predict(NEW, few, kind=kind).values.ravel(), expected.ravel())
    np.testing.assert_array_equal(fit.predict(NEW, 0.0, kind=kind).estimate, kind == "survival")
