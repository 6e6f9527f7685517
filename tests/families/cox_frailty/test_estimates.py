"""Estimates against the textbook formulas, and fits that end on a boundary or go wrong."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.optimize import brentq

import jaxsurv as js
from tests.families.cox_frailty.conftest import COMPETING, FORMULA
from tests.families.cox_frailty.textbook import indicators, per_cause, slopes, textbook

pytestmark = pytest.mark.xdist_group("cox_frailty")


def one_level(data, variance):
    z = indicators(data.doctor)
    return textbook(data.time, data.status, data[["x", "z"]].to_numpy(), [z], variance * np.eye(48))


def assert_maximum(fit, at, values, likelihood="restricted"):
    """`at(values)` is the textbook fit; ours equals it, and its likelihood is flat there."""
    book, count = at(values), len(fit.coef)
    np.testing.assert_allclose(fit.coef, book.point[len(book.point) - count :], atol=1e-7)
    np.testing.assert_allclose(
        fit.se**2, np.diag(book.inverse)[len(book.point) - count :], atol=1e-8
    )
    assert fit.loglik == pytest.approx(getattr(book, likelihood), abs=1e-7)
    np.testing.assert_allclose(slopes(lambda v: getattr(at(v), likelihood), values), 0, atol=1e-4)


def reported(fit):
    return fit.tidy().estimate.to_numpy()[len(fit.coef) :]


@pytest.mark.parametrize(("method", "likelihood"), [("exact", "restricted"), ("PPL", "marginal")])
def test_exact_methods_maximise_their_likelihood(data, method, likelihood):
    fit = js.cox_frailty(FORMULA, data, method=method)
    assert_maximum(fit, lambda v: one_level(data, v[0]), reported(fit), likelihood)


def test_order_zero_is_the_reml_fixed_point(data):
    variance = js.cox_frailty(FORMULA, data, method="order0").variances.item()
    book = one_level(data, variance)
    assert variance == pytest.approx(
        np.mean((book.point**2 + np.diag(book.inverse))[:48]), abs=1e-7
    )


def test_christians_second_order_solves_his_equation(data):
    variance = js.cox_frailty(FORMULA, data, method="order2").variances.item()
    book, z = one_level(data, variance), indicators(data.doctor)
    columns, event = book.columns[0], data.status.to_numpy() == 1
    at_risk = (data.time.to_numpy() >= data.time.to_numpy()[:, None])[event]
    v, information = book.point[:48], np.linalg.inv(book.inverse)
    move = np.append(np.linalg.solve(information[:48, :48], v / variance**2), [0, 0])

    def logdet(step):
        shares = at_risk * np.exp(columns @ (book.point + step[0] * move))
        shares /= shares.sum(axis=1, keepdims=True)
        matrix = columns.T @ (np.diag(shares.sum(axis=0)) - shares.T @ shares) @ columns
        return np.linalg.slogdet(matrix + np.diag([1 / (variance + step[0])] * 48 + [0, 0]))[1]

    first_order = (v @ v / variance**2 - 48 / variance - slopes(logdet, np.zeros(1))[0]) / 2
    a = z.T @ event - v / variance
    b = 1 / (a + 1 / variance)
    correction = np.sum(6 * a * b**3 - 15 * a**2 * b**4) / variance**2 / 24
    assert first_order == pytest.approx(correction, abs=1e-5)


@pytest.mark.slow
def test_independent_effects_for_each_cause(data, competing):
    def at(values):
        z, x = per_cause(indicators(data.centre), 2), data[["x", "z"]].to_numpy()
        return textbook(data.time, data.cause, x, z, np.kron(np.eye(12), np.diag(values)))

    assert_maximum(competing, at, reported(competing))
    bend = slopes(lambda v: slopes(lambda u: at(u).restricted, v, 4e-4), reported(competing), 4e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(-bend)))
    np.testing.assert_allclose(competing.tidy().std_error[4:], errors, rtol=5e-6)
    assert list(competing.variances.index) == ["centre[cause 1]", "centre[cause 2]"]
    assert list(competing.coef.index) == [(1, "x"), (1, "z"), (2, "x"), (2, "z")]


def three_causes(covariance, seed=0):
    rng = np.random.default_rng(seed)
    centre, x = np.repeat(np.arange(16), 16), rng.normal(size=256)
    effects = rng.multivariate_normal(np.zeros(3), covariance, 16, method="eigh")[centre]
    times = rng.exponential(size=(256, 3)) / np.exp(effects + 0.5 * x[:, None])
    return pd.DataFrame({"time": times.min(1), "cause": times.argmin(1) + 1, "x": x, "g": centre})


def _from_correlations(variances, correlations):
    matrix = np.zeros((3, 3))
    matrix[np.triu_indices(3, 1)] = correlations
    return (np.eye(3) + matrix + matrix.T) * np.sqrt(np.outer(variances, variances))


STRUCTURES = {
    "unstructured": ({}, lambda v: _from_correlations(v[:3], v[3:])),
    "exchangeable": ({}, lambda v: _from_correlations(v[:3], v[3])),
    "common-covariance": ({}, lambda v: np.diag(v[:3] - v[3]) + v[3]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*STRUCTURES, "equal"])
def test_structures_of_three_causes_inside_and_on_their_boundary(name):
    equal = ({"covariance": "exchangeable", "equal_variances": True},)
    options, matrix = STRUCTURES.get(name, (*equal, lambda v: _from_correlations([v[0]] * 3, v[1])))
    options, formula = (
        {"covariance": name, "method": "exact"} | options,
        "Surv(time, cause, censored=0) ~ x + (1 | g)",
    )
    data = three_causes(0.4 + np.diag([0.6, 1.0, 1.4]))
    fit, z = js.cox_frailty(formula, data, **options), per_cause(indicators(data.g), 3)

    def at(values):
        covariance = np.kron(np.eye(16), matrix(values))
        return textbook(data.time, data.cause, data[["x"]].to_numpy(), z, covariance)

    assert_maximum(fit, at, reported(fit))
    np.testing.assert_allclose(fit.covariance(), matrix(reported(fit)), atol=1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)
        for truth in (np.ones((3, 3)), np.zeros((3, 3))):
            fits = [js.cox_frailty(formula, three_causes(truth, k), **options) for k in range(8)]
            statuses = {fit.status for fit in fits} - {"converged"}
            assert statuses == {"boundary"}
            assert all(bool(fit.notes) == (fit.status == "boundary") for fit in fits)


@pytest.mark.slow
def test_crossed_terms_and_correlated_slopes_with_strata_and_offset(data):
    rng = np.random.default_rng(5)
    data = data.assign(lab=rng.integers(10, size=240), ward=rng.integers(2, size=240))
    hidden = rng.normal(size=10)[data.lab] + rng.normal(size=12)[data.centre] * data.x
    data = data.assign(time=data.time * np.exp(0.6 * hidden), o=rng.normal(size=240) / 3)
    formula = "Surv(time, status) ~ x + strata(ward) + offset(o) + (1 | lab) + (1 + x | centre)"
    fit = js.cox_frailty(formula, data, method="exact")
    z = np.hstack([indicators(data.lab), indicators(data.centre, np.ones(240), data.x)])

    def at(v):
        between = v[3] * np.sqrt(v[1] * v[2])
        own = np.kron(np.eye(12), [[v[1], between], [between, v[2]]])
        columns = (data.time, data.status, data[["x"]].to_numpy(), [z])
        covariance = block_diag(v[0] * np.eye(10), own)
        return textbook(*columns, covariance, data.ward.to_numpy(), data.o.to_numpy())

    assert_maximum(fit, at, reported(fit))
    assert list(fit.tidy().term) == ["x", "lab", "centre", "centre[x]", "centre[intercept, x]"]
    rescaled = js.cox_frailty(formula, data.assign(x=1e6 * data.x), method="exact")
    np.testing.assert_allclose(reported(rescaled), reported(fit) * [1, 1, 1e-12, 1], rtol=1e-6)
    sparse = js.cox_frailty(formula, data, method="exact", solver="sparse")
    np.testing.assert_allclose(reported(sparse), reported(fit), atol=5e-3)


def test_sparse_solver_changes_only_the_determinants(data, fit):
    sparse = js.cox_frailty(FORMULA, data, solver="sparse")
    assert "sparse" in sparse.summary().facts["Solver"]
    error = fit.tidy().std_error.iloc[-1]
    assert abs(sparse.variances.item() - fit.variances.item()) < 0.01 * error
    book = one_level(data, sparse.variances.item())
    np.testing.assert_allclose(sparse.coef, book.point[48:], atol=1e-8)
    np.testing.assert_allclose(sparse.vcov, book.inverse[48:, 48:], atol=1e-9)
    effects = sparse.random_effects()
    np.testing.assert_allclose(effects.estimate, book.point[:48], atol=1e-8)
    np.testing.assert_allclose(effects.std_error**2, np.diag(book.inverse)[:48], rtol=0.01)


@pytest.mark.filterwarnings("ignore:.*boundary:jaxsurv.FitWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        pytest.param(
            FORMULA, {"method": "HL(1,2)", "distribution": "gamma"}, marks=pytest.mark.slow
        ),
        pytest.param(COMPETING, {"covariance": "unstructured"}, marks=pytest.mark.slow),
        pytest.param(FORMULA + " + (1 | noise)", {"method": "PPL"}, marks=pytest.mark.slow),
    ],
)
def test_a_sparse_search_ends_at_the_dense_solution(data, formula, options):
    job = js.cox_frailty.plan(formula, data.assign(noise=np.arange(len(data)) % 2), **options)
    dense = job.run()
    found = replace(job, estimator=replace(job.estimator, search_spans=64)).run()
    assert "after a sparse search" in found.summary().facts["Solver"]
    assert found.status == dense.status
    np.testing.assert_allclose(found.tidy().estimate, dense.tidy().estimate, atol=1e-6)
    np.testing.assert_allclose(found.tidy().std_error, dense.tidy().std_error, rtol=0.01)
    np.testing.assert_allclose(*(f.random_effects().std_error for f in (found, dense)), atol=1e-6)
    np.testing.assert_allclose(found.loglik, dense.loglik, rtol=0, atol=5e-8)
    np.testing.assert_allclose(found._record.details.null, dense._record.details.null, atol=1e-8)


@pytest.mark.slow
def test_sparse_solver_with_nested_effects_for_each_cause(data):
    formula, options = COMPETING.replace("centre", "centre/doctor"), {"covariance": "independent"}
    dense, sparse = (
        js.cox_frailty(formula, data, solver=s, **options) for s in ("dense", "sparse")
    )
    gap = (sparse.tidy().estimate - dense.tidy().estimate) / dense.tidy().std_error
    assert gap.abs().max() < 0.01
    np.testing.assert_allclose(*(f.random_effects().std_error for f in (sparse, dense)), rtol=0.01)


@pytest.fixture(scope="module")
def without_frailty(data):
    """Every doctor gets early and late times alike."""
    return data.assign(doctor=data.time.rank().astype(int) % 48)


@pytest.mark.parametrize("method", ["HL(0,1)", "HL(0,2)", "exact", "PPL", "order0"])
def test_variance_of_zero_is_a_boundary_and_gives_the_cox_model(without_frailty, method):
    with pytest.warns(js.FitWarning, match="variance of 'doctor' is zero"):
        fit = js.cox_frailty(FORMULA, without_frailty, method=method)
    assert (fit.status, fit.variances.item(), fit.frailty_test().p_value) == ("boundary", 0, 1)
    cox = js.cox("Surv(time, status) ~ x + z", without_frailty, ties="breslow")
    np.testing.assert_allclose(fit.coef, cox.coef, atol=1e-8)
    np.testing.assert_allclose(fit.vcov, cox.vcov, atol=1e-10)
    assert fit.likelihoods.marginal == pytest.approx(cox.loglik, abs=1e-8)
    new, times = without_frailty.head(3), [1, 5, 20]
    expected = cox.predict(new, times, interval="log-log")
    for frailty in ("marginal", "zero", "cluster"):
        pd.testing.assert_frame_equal(fit.predict(new, times, frailty=frailty), expected, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*boundary:jaxsurv.FitWarning")
def test_a_sparse_search_reaches_a_variance_of_zero_too(without_frailty):
    job = js.cox_frailty.plan(FORMULA, without_frailty)
    fit = replace(job, estimator=replace(job.estimator, search_spans=64)).run()
    assert (fit.status, fit.variances.item(), fit.frailty_test().p_value) == ("boundary", 0, 1)
    assert fit.loglik == pytest.approx(job.run().loglik, abs=1e-8)


@pytest.mark.parametrize("start", [0.001, 10])
def test_start_is_immaterial(data, fit, start):
    other = js.cox_frailty(FORMULA, data, start=start)
    assert other.variances.item() == pytest.approx(fit.variances.item(), abs=1e-7)


def test_separation_names_the_diverging_coefficient(data):
    with pytest.warns(js.FitWarning, match="'z' is diverging"):
        fit = js.cox_frailty(FORMULA, data.assign(status=data.status * data.z))
    assert fit.status == "diverging"
    with pytest.warns(js.FitWarning):
        fit = js.cox_frailty(FORMULA, data.assign(x=data.time.rank()))
    assert fit.status == "diverging"


def test_iteration_limit_is_reported(data):
    with pytest.warns(js.FitWarning, match="did not converge in 2 iterations"):
        assert not js.cox_frailty(FORMULA, data, max_iterations=2).converged


def test_likelihood_ratio_uses_the_restricted_null(data, fit):
    null = one_level(data, 1e-10)
    statistic = 2 * (fit.loglik - null.restricted)
    cox = js.cox("Surv(time, status) ~ x + z", data, ties="breslow")
    table = js.compare(cox, fit)
    assert table.statistic[1] == pytest.approx(statistic, abs=1e-5)
    assert (table.df[1], table.null[1]) == (1, "0.5 chi2(0) + 0.5 chi2(1)")
    assert table.p_value[1] == pytest.approx(fit.frailty_test().p_value)
    np.testing.assert_allclose(table.conditional_aic, [cox.aic, fit.criteria.conditional_aic])
    np.testing.assert_allclose(table.partial_aic, [cox.aic, fit.criteria.partial_aic])
    assert fit.frailty_test("thesis").statistic == pytest.approx(2 * (fit.loglik - cox.loglik))
    rescaled = js.cox_frailty(FORMULA, data.assign(x=100 * data.x))
    assert rescaled.frailty_test().statistic == pytest.approx(statistic, abs=1e-5)
    with pytest.raises(js.DataError, match="not the frailty model"):
        js.compare(js.cox("Surv(time, status) ~ x + I(x**2)", data), fit)


def test_different_covariates_are_compared_on_the_marginal_likelihood(data, fit):
    other = js.cox_frailty("Surv(time, status) ~ x + I(x**2) + (1 | doctor)", data)
    table = js.compare(other, fit)
    np.testing.assert_allclose(table.loglik, [other.likelihoods.marginal, fit.likelihoods.marginal])
    assert table.restricted_aic.isna().all()
    assert table.p_value.isna().all()


@pytest.mark.slow
def test_structures_are_tested_only_where_they_nest(data, competing):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)
        shared, free = (
            js.cox_frailty(COMPETING, data, covariance=c, method="exact")
            for c in ("shared", "unstructured")
        )
    table = js.compare(shared, competing, free, shared)
    assert list(table.null) == ["", "", "chi2(1)", "0.5 chi2(1) + 0.5 chi2(2)"]
    assert list(table.parameters) == [1, 2, 3, 1]


@pytest.mark.slow
def test_profile_interval_is_where_the_restricted_likelihood_falls(data, fit):
    top = js.cox_frailty(FORMULA, data, method="exact").loglik

    def excess(variance):
        return 2 * (top - one_level(data, variance).restricted) - 3.841458820694124

    estimate = fit.variances.item()
    expected = [brentq(excess, *span, xtol=1e-7) for span in ((0.01, estimate), (estimate, 3))]
    table = fit.profile(["doctor", "x"]).set_index("term")[["conf_low", "conf_high"]]
    np.testing.assert_allclose(table.loc["doctor"], expected, atol=1e-5)
    np.testing.assert_allclose(table.loc["x"], fit.confint().loc["x"], atol=0.1 * fit.se["x"])


@pytest.mark.slow
def test_no_covariates_and_no_random_term(data, fit):
    bare = js.cox_frailty("Surv(time, status) ~ (1 | doctor)", data, method="HL(1,1)")
    z = [indicators(data.doctor)]

    def at(v):
        return textbook(data.time, data.status, np.zeros((240, 0)), z, v[0] * np.eye(48))

    assert_maximum(bare, at, reported(bare))
    assert bare.predict(times=[0, 5]).estimate.iloc[0] == pytest.approx(1)
    plain = js.cox_frailty("Surv(time, status) ~ x + z", data)
    assert js.compare(plain, fit).statistic[1] == pytest.approx(fit.frailty_test().statistic)
    assert "Cox model" in str(plain)
    assert len(plain.predict(times=[5])) == 1
    assert js.cox_frailty("Surv(time, status) ~ 1", data).converged


@pytest.mark.slow
def test_cluster_bootstrap_agrees_with_the_standard_errors(fit):
    # The standard deviation of 60 replicates has a relative error of 9%.
    np.testing.assert_allclose(fit.bootstrap(60, seed=1).se, fit.se, rtol=0.4)


@pytest.mark.slow
def test_a_common_covariance_reaches_a_middle_cause_that_hardly_varies():
    formula, data = (
        "Surv(time, cause, censored=0) ~ x + (1 | g)",
        three_causes(np.diag([1, 0, 1]), 4),
    )
    with pytest.warns(js.FitWarning):
        fit = js.cox_frailty(formula, data, covariance="common-covariance", method="exact")
    assert fit.status == "boundary"
    assert "matrix is singular" in fit.notes[-1]
    assert fit.variances.iloc[1] < 1e-4 < 0.5 < fit.variances.iloc[[0, 2]].min()


def test_a_flat_approach_to_the_boundary_does_not_cycle():
    # One of 500 draws from the design of Christian's Table 5.4, with ranks for times.
    data = pd.read_csv(Path(__file__).with_name("false_saddle.csv"))
    formula = "Surv(time, status, censored=0) ~ x1 + x2 + (1 | cluster)"
    with pytest.warns(js.FitWarning, match="boundary"):
        fit = js.cox_frailty(formula, data, covariance="unstructured", max_iterations=30)
    assert fit.status == "boundary"
    assert fit.correlation().iloc[0, 1] == pytest.approx(-1)
