"""The bone marrow transplant analysis of Tan (2010), Section 4.4."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.components.parametric import Exponential
from jaxsurv.core.runtime import compiled
from jaxsurv.families.cure.likelihood import Mixture
from tests.families.cure import oracle

FORMULA, GROUPS = "Surv(time, cause) ~ x", {"x": [0, 1]}
NAMES = [f"{p}:{j}/{t}" for p, t in [("latency", "x"), ("baseline", "log_rate")] for j in (1, 2)]
NAMES += [f"incidence:{j}/{term}" for term in ("Intercept", "x") for j in (1, 2)]
TABLE_4_6 = np.array([-0.3974, -0.7728, -6.3739, -5.6511, 0.1589, -0.0544, -1.3367, -0.3969])


@pytest.fixture(scope="module")
def bmt():
    return js.datasets.load("bmt_tan2010")


@pytest.fixture(scope="module")
def fit(bmt):
    return js.cure(FORMULA, bmt, latency="exponential")


def test_table_4_3(bmt):
    np.testing.assert_array_equal(pd.crosstab(bmt.group, bmt.cause), [[15, 12, 11], [31, 7, 16]])


def test_likelihood_at_the_published_estimates(bmt):
    alpha, level, xi, beta = TABLE_4_6.reshape(4, 2)

    def of_row(x, time, cause):
        log_odds = jax.numpy.append(xi + beta * x, 0.0)
        model = Mixture(log_odds, alpha * x, None, level[:, None], Exponential())
        return model.loglik(time, cause), model.log_cumulative_hazard(time)

    columns = (bmt[name].to_numpy(float) for name in ("x", "time", "cause"))
    rows, log_cumulative = compiled(jax.vmap(of_row))(*columns)
    np.testing.assert_allclose(rows[bmt.cause == 0], -np.exp(log_cumulative[bmt.cause == 0]))
    assert -2 * rows.sum() == pytest.approx(821.6194, abs=5e-5)


def test_table_4_6_and_the_exact_maximum(fit, bmt):
    values = oracle.tidy_values(fit)[0]
    # The thesis stopped its EM 0.0001 short of the maximum, which moves two slopes by 0.01.
    np.testing.assert_allclose([values[name] for name in NAMES], TABLE_4_6, atol=0.01)
    assert -2 * fit.loglik == pytest.approx(821.6192, abs=5e-5)
    oracle.assert_maximises(fit, lambda values: oracle.loglik(values, bmt))


def test_table_4_7(fit):
    def predicted(kind):
        return fit.predict(GROUPS, [100], kind=kind).estimate.to_numpy().reshape(2, -1)

    fates = np.hstack([predicted("cause_probability"), predicted("cure")])
    np.testing.assert_allclose(fates[0], [0.3758, 0.3036, 0.3206], atol=5e-5)
    np.testing.assert_allclose(
        predicted("latency_hazard"), [[17e-4, 35e-4], [11e-4, 16e-4]], atol=6e-5
    )
    xi, beta = TABLE_4_6[4:6], TABLE_4_6[6:]
    odds = np.append(np.exp(xi + beta), 1)
    np.testing.assert_allclose(fates[1], odds / odds.sum(), atol=1e-3)
    # The printed second row contradicts Table 4.6: each denominator has one slope for both causes.
    slipped = np.exp(xi + beta) / (1 + np.exp(xi + beta[:, None]).sum(axis=1))
    np.testing.assert_allclose([*slipped, 1 - slipped.sum()], [0.1978, 0.2626, 0.5396], atol=1e-4)


def test_boundary_and_no_cure_models_reach_their_highest_modes(fit, bmt):
    boundary = js.cure(FORMULA, bmt, latency="exponential", form="boundary")
    no_cure = js.cure(FORMULA, bmt, latency="exponential", form="no-cure")
    assert -2 * boundary.loglik == pytest.approx(822.0718, abs=5e-5)
    assert oracle.tidy_values(boundary)[0]["cure/gamma"] == pytest.approx(1.3355, abs=5e-5)
    assert -2 * no_cure.loglik == pytest.approx(825.9761, abs=5e-5)
    assert "others are at -418.487" in no_cure.summary()
    assert (no_cure.predict(GROUPS, kind="cure").iloc[:, -3:] == 0).all(axis=None)

    table = js.compare(no_cure, boundary, fit)
    assert list(table.null) == ["", "0.5 chi2(0) + 0.5 chi2(1)", "chi2(1)"]
    assert js.compare(no_cure, fit).p_value.isna().all()
    for model in (no_cure, boundary, fit):
        test = model.test_cure().loc["asymptotic"]
        assert test.statistic == pytest.approx(3.904, abs=5e-4)
        assert test.p_value == pytest.approx(table.p_value[1]) == pytest.approx(0.024, abs=5e-4)


def test_no_cure_model_does_not_depend_on_the_reference(bmt):
    first, last = (
        js.cure(FORMULA, bmt, latency="exponential", form="no-cure", reference=j) for j in (1, 2)
    )
    np.testing.assert_allclose(first.coef["incidence:2"], -last.coef["incidence:1"], atol=1e-7)


@pytest.mark.slow
def test_piecewise_models_warn_of_the_empty_interval(fit, bmt):
    fits = []
    for form, minimum in [("boundary", 816.350), ("no-cure", 816.350), ("interior", 816.342)]:
        with pytest.warns(js.FitWarning) as caught:
            fits.append(js.cure(FORMULA, bmt, latency="piecewise", knots=[800, 1600], form=form))
        assert any("no events of cause 1 from 1600 to inf" in str(w.message) for w in caught)
        assert -2 * fits[-1].loglik == pytest.approx(minimum, abs=5e-4)
    with pytest.warns(js.FitWarning, match="doubtful"):
        presence, tests = fits[0].test_cure(), fits[2].hypotheses()
    assert tuple(presence.loc["asymptotic"][:2]) == (0, 1)
    assert tests.df.to_dict() == {"H02": 2, "H03": 2, "H04": 4, "H05": 4}
    assert tests.statistic["H05"] == pytest.approx(2 * (fits[2].loglik - fit.loglik), abs=1e-6)


def test_em_agrees_with_direct_maximisation(fit, bmt):
    for form in ("interior", "boundary", "no-cure"):
        direct, em = (
            js.cure(FORMULA, bmt, latency="exponential", form=form, **options)
            for options in ({}, {"method": "em", "starts": 1})
        )
        pd.testing.assert_frame_equal(em.tidy(), direct.tidy(), atol=1e-6, rtol=1e-5)
        assert em.loglik == pytest.approx(direct.loglik, abs=1e-9)


def test_common_latency_splits_into_one_cause_and_a_logit(bmt):
    common = js.cure(FORMULA, bmt, latency="exponential", by_cause=False)
    values = oracle.tidy_values(common)[0]
    both = {
        name.replace("/", f":{j}/") if ":" not in name else name: value
        for name, value in values.items()
        for j in (1, 2)
    }
    assert common.loglik == pytest.approx(oracle.loglik(both, bmt), abs=1e-8)
    failures = bmt[(bmt.x == 0)].cause.value_counts()
    log_odds = values["incidence:1/Intercept"] - values["incidence:2/Intercept"]
    assert log_odds == pytest.approx(np.log(failures[1] / failures[2]), abs=1e-7)


def test_ready_made_hypotheses_match_separate_fits(fit, bmt):
    smaller = js.cure(FORMULA, bmt, latency="exponential", by_cause=False)
    tests = fit.hypotheses()
    assert tests.df.to_dict() == {"H02": 2, "H03": 2, "H04": 2}
    assert tests.p_value["H04"] == pytest.approx(js.compare(smaller, fit).p_value[1])
    restricted = fit.test("latency:1/x = 0, latency:2/x = 0", method="lr")
    assert restricted.statistic == pytest.approx(tests.statistic["H03"], abs=1e-6)


def test_predictions_and_their_intervals_match_the_formulas(fit):
    values, time = oracle.tidy_values(fit)[0], 500.0
    covariance = fit._record.estimate.covariance[np.ix_(*[fit._record.estimate.used] * 2)]

    def formulas(point):
        own = dict(zip(values, point, strict=True))
        row = pd.DataFrame({"x": [1.0]})
        odds = np.exp([oracle.linear(own, f"incidence:{j}", row)[0] for j in (1, 2)])
        laws = [oracle.latency(own, j, row, "weibull") for j in (1, 2)]
        left, density = np.array([[law.sf(time)[0], law.pdf(time)[0]] for law in laws]).T
        cure, share = 1 / (1 + odds.sum()), odds / (1 + odds.sum())
        survival = cure + share @ left
        return {
            "survival": survival,
            "incidence": share * (1 - left),
            "cumulative_hazard": -np.log(survival),
            "cure": cure,
            "conditional_cure": cure / survival,
            "cause_probability": share,
            "cause_share": odds / odds.sum(),
            "latency_survival": left,
            "latency_incidence": 1 - left,
            "hazard": share * density / survival,
            "total_hazard": share @ density / survival,
            "latency_hazard": density / left,
        }

    point = np.array(list(values.values()))
    moved = [(formulas(point + step), formulas(point - step)) for step in 1e-5 * np.eye(len(point))]
    for kind, expected in formulas(point).items():
        table = fit.predict({"x": [1]}, [time], kind=kind)
        np.testing.assert_allclose(table.estimate, expected, rtol=1e-9)
        link = np.log if "hazard" in kind else lambda p: np.log(p / (1 - p))
        link = (lambda h: np.log(np.expm1(h))) if kind == "cumulative_hazard" else link
        slope = np.array([np.ravel(link(up[kind]) - link(down[kind])) / 2e-5 for up, down in moved])
        error = np.sqrt(np.diag(slope.T @ covariance @ slope))
        np.testing.assert_allclose(
            link(table.conf_high) - link(table.conf_low), 2 * 1.959964 * error, rtol=1e-5
        )


def test_predictions_at_the_ends_of_time_and_at_extreme_covariates(fit):
    new = {"x": [0, 40, -40]}
    survival = fit.predict(new, [0, 1e300])
    assert (survival[survival.time == 0].iloc[:, -3:] == 1).all(axis=None)
    np.testing.assert_allclose(survival.estimate[1::2], fit.predict(new, kind="cure").estimate)
    incidence = fit.predict(new, [0, 1e300], kind="incidence").groupby(["row", "time"]).estimate
    np.testing.assert_allclose(incidence.sum().to_numpy() + survival.estimate, 1)


def test_posterior_solves_the_score_equations(fit, bmt):
    posterior = fit.posterior()
    np.testing.assert_array_equal(posterior[1][bmt.cause > 0], bmt.cause[bmt.cause > 0] == 1)
    cure = fit.predict(GROUPS, kind="cure").estimate
    np.testing.assert_allclose(posterior.groupby(bmt.x).cure.mean(), cure, atol=1e-8)
    at_exit = fit.predict(bmt[:1], bmt.time[:1], kind="cumulative_hazard").estimate[0]
    assert fit.residuals()[0] == pytest.approx((bmt.cause[0] > 0) - at_exit)


def test_check_plot_and_distance_use_the_nonparametric_curves(fit, bmt):
    lines = fit.plot("check", by="x", of="incidence").get_lines()
    rows = bmt[bmt.x == 0].sort_values(["time", "cause"], ascending=[True, False])
    at_risk = np.arange(len(rows), 0, -1)
    before = np.append(1, np.cumprod(1 - (rows.cause > 0).to_numpy() / at_risk)[:-1])
    assert lines[0].get_ydata()[-1] == pytest.approx(before @ ((rows.cause == 1) / at_risk))
    grid, fitted = lines[1].get_data()
    expected = fit.predict({"x": [0]}, grid, kind="incidence").query("cause == 1").estimate
    np.testing.assert_allclose(fitted, expected, atol=1e-12)

    rows = bmt[bmt.x == 1].sort_values(["time", "cause"], ascending=[True, False])
    steps = np.cumprod(1 - (rows.cause > 0).to_numpy() / np.arange(len(rows), 0, -1))
    curve = fit.predict({"x": [1]}, rows.time).estimate.to_numpy()
    gap = np.abs([curve - steps, curve - np.append(1, steps[:-1])]).max()
    assert fit.distance("x")["x = 1"] == pytest.approx(gap)


def test_saved_and_pickled_fits_predict_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit")
    for copy in (js.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert copy.summary() == fit.summary()
        pd.testing.assert_frame_equal(copy.predict(GROUPS, [9]), fit.predict(GROUPS, [9]))
    with pytest.raises(js.DataError, match="saved without"):
        js.load(tmp_path / "fit").test_cure()


@pytest.mark.slow
def test_more_starts_find_the_local_modes_and_report_them(bmt):
    with pytest.warns(js.FitWarning, match="starts disagree"):
        fit = js.cure(FORMULA, bmt, latency="exponential", form="no-cure", starts=12)
    assert -2 * fit.loglik == pytest.approx(825.9761, abs=5e-5)
    assert {830.355, 836.973} <= set((-2 * fit.modes().loglik).round(3))
    local = js.cure(FORMULA, bmt, latency="exponential", form="no-cure", long_tail=2)
    assert -2 * local.loglik == pytest.approx(836.973, abs=5e-4)


@pytest.mark.slow
def test_bootstrap_test_is_near_its_limit_with_short_follow_up(fit):
    table = fit.test_cure(199)
    limit = table.p_value["asymptotic"]
    assert abs(table.p_value["bootstrap"] - limit) < 0.005 + 3 * np.sqrt(limit * (1 - limit) / 199)
