"""`js.maximize` against closed forms."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxsurv as js

RNG = np.random.default_rng(0)
N = 60
X = np.column_stack([np.ones(N), RNG.normal(size=(N, 2))])
Y = X @ [1.0, 0.5, 0.0] + RNG.normal(size=N)
DATA, CLUSTER = {"X": X, "y": Y}, np.arange(N) // 4
BETA = np.linalg.lstsq(X, Y)[0]
RESIDUAL = Y - X @ BETA
SD, INVERSE = RESIDUAL.std(), np.linalg.inv(X.T @ X)
START = {"beta": np.zeros(3), "sd": 1}


def normal(params, data):
    return jax.scipy.stats.norm.logpdf(data["y"], data["X"] @ params["beta"], params["sd"])


def regression(data=DATA, start=START, **options):
    return js.maximize(normal, start, data, constraints={"sd": "positive"}, **options)


@pytest.fixture(scope="module")
def fit():
    return regression()


def test_normal_regression_matches_least_squares(fit):
    np.testing.assert_allclose(fit.params["beta"], BETA, rtol=1e-9)
    assert fit.params["sd"] == pytest.approx(SD, rel=1e-9)
    np.testing.assert_allclose(fit.vcov.iloc[:3, :3], SD**2 * INVERSE, rtol=1e-5)
    assert fit.params_se["sd"] == pytest.approx(SD / np.sqrt(2 * N), rel=1e-5)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(RESIDUAL, 0, SD).sum())
    assert list(fit.coef.index) == ["beta[0]", "beta[1]", "beta[2]", "sd"]
    assert (fit.nobs, fit.status) == (N, "converged")
    assert "Likelihood:" in repr(fit)
    assert pickle.loads(pickle.dumps(fit)).params["sd"] == fit.params["sd"]


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_units_do_not_matter(fit, unit):
    other = regression({"X": X, "y": unit * Y}, START | {"sd": unit})
    assert other.status == "converged"
    np.testing.assert_allclose(other.coef / unit, fit.coef, rtol=1e-6)
    np.testing.assert_allclose(other.se / unit, fit.se, rtol=1e-5)


def test_cluster_robust_covariance_matches_the_formula():
    fit = regression(cluster=CLUSTER)
    scores = pd.DataFrame(X * RESIDUAL[:, None]).groupby(CLUSTER).sum().to_numpy()
    np.testing.assert_allclose(fit.vcov.iloc[:3, :3], INVERSE @ scores.T @ scores @ INVERSE, 1e-5)
    with pytest.raises(js.DataError, match="robust"):
        fit.profile()


def test_fixed_parameter_gives_the_likelihood_ratio_test(fit):
    held = regression(fixed="beta[2]")
    smaller = Y - X[:, :2] @ np.linalg.lstsq(X[:, :2], Y)[0]
    exact = N * np.log(smaller.var() / SD**2)
    assert held.params["beta"][2] == 0
    assert "beta[2] = 0" in held.summary()
    assert js.compare(held, fit).statistic[1] == pytest.approx(exact)
    assert fit.test("beta[2]", method="lr").statistic == pytest.approx(exact)


def test_general_restrictions_match_restricted_least_squares(fit):
    matrix, value = np.array([[1, -2, 0, 0], [0, 1, 1, 0]]), np.array([0.3, 1.0])
    gap = matrix[:, :3] @ BETA - value
    wald = gap @ np.linalg.solve(matrix[:, :3] @ INVERSE @ matrix[:, :3].T, gap) / SD**2
    text = "beta[0] - 0.3 = 2*beta[1], beta[1] + beta[2] = 1"
    assert fit.test(text).statistic == pytest.approx(wald, rel=1e-5)
    assert fit.test(matrix, value) == pytest.approx(fit.test(text))
    ratio = fit.test(text, method="lr")
    assert ratio.statistic == pytest.approx(N * np.log1p(wald / N), rel=1e-7)
    assert ratio.p_value == pytest.approx(stats.chi2.sf(ratio.statistic, 2))


def test_profile_intervals_match_closed_forms(fit):
    critical, ends = stats.chi2.ppf(0.9, 1), fit.confint(0.9, method="profile")
    reach = np.sqrt(N * SD**2 * np.diag(INVERSE) * np.expm1(critical / N))
    np.testing.assert_allclose(ends[:3], np.column_stack([BETA - reach, BETA + reach]), rtol=1e-5)

    def excess(sd):
        return N * (2 * np.log(sd / SD) + SD**2 / sd**2 - 1) - critical

    exact = [optimize.brentq(excess, SD, end) for end in (0.1, 10)]
    np.testing.assert_allclose(ends.loc["sd"], exact, rtol=1e-6)


def test_delta_method(fit):
    table = fit.delta(lambda p: {"variance": p["sd"] ** 2, "mean": X[:2] @ p["beta"]})
    assert list(table.index) == ["mean[0]", "mean[1]", "variance"]
    exact = [*(SD * np.sqrt(np.diag(X[:2] @ INVERSE @ X[:2].T))), SD**2 * np.sqrt(2 / N)]
    np.testing.assert_allclose(table.std_error, exact, rtol=1e-5)


@pytest.mark.parametrize("method", ["cluster", "multiplier"])
def test_bootstrap_agrees_with_the_sandwich(method):
    fit = regression(cluster=CLUSTER)
    # The two differ by terms of order 1 / clusters, besides the Monte Carlo error of 2%.
    np.testing.assert_allclose(fit.bootstrap(1000, method=method).se, fit.se, rtol=0.15)


def test_missing_values_drop_rows_only_in_arrays_that_are_read():
    y = np.append(Y, np.nan)
    data = {"X": np.vstack([X, X[:1]]), "y": y, "unused": y[::-1], "name": ["a"] * (N + 1)}
    with pytest.warns(js.DataWarning, match="1 of 61 rows"):
        np.testing.assert_allclose(regression(data).params["beta"], BETA)
    with pytest.raises(js.DataError, match="'y'"):
        regression(data, missing="raise")
    with pytest.raises(js.DataError, match="nan in row 60"):
        regression(data, missing="keep")


def test_weights_count_as_repeats(fit):
    doubled = regression(weights=np.full(N, 2.0))
    assert doubled.loglik == pytest.approx(2 * fit.loglik)
    np.testing.assert_allclose(doubled.se, fit.se / np.sqrt(2), rtol=1e-5)


class Ordinal(eqx.Module):
    cuts: jax.Array
    share: float
    categories: int = 4


def ordinal(params, data):
    below = jnp.concatenate([jnp.zeros(1), jax.nn.sigmoid(params.cuts), jnp.ones(1)])
    grade = jnp.log(jnp.diff(below)[: params.categories][data.grade])
    return grade + jnp.log(jnp.where(data["won"], params.share, 1 - params.share))


def fit_ordinal(won):
    table = pd.DataFrame({"grade": np.repeat([0, 1, 2, 3], [2, 3, 4, 1]), "won": won, "name": "a"})
    constraints = {"cuts": "ordered", "share": "unit"}
    return js.maximize(ordinal, Ordinal(jnp.arange(3), 0.5), table, constraints=constraints)


def test_ordered_and_unit_constraints_on_a_module_and_a_table():
    fit = fit_ordinal(np.arange(10) < 3)
    np.testing.assert_allclose(fit.params.cuts, stats.logistic.ppf([0.2, 0.5, 0.9]), atol=1e-8)
    assert (fit.params.share, fit.params.categories) == (pytest.approx(0.3), 4)
    assert fit.se["share"] == pytest.approx(np.sqrt(0.021), rel=1e-5)
    assert 0 < fit.confint(0.9999).conf_low["share"] < 0.05


def test_an_estimate_at_the_end_of_its_range_is_on_the_boundary_and_has_a_profile():
    with pytest.warns(js.FitWarning, match="boundary"):
        fit = fit_ordinal(np.zeros(10, bool))
    assert (fit.status, np.isnan(fit.se["share"])) == ("boundary", True)
    ends = fit.profile("share").iloc[0]
    assert (ends.conf_low, ends.conf_high) == (0, pytest.approx(1 - np.exp(-3.841459 / 20), 1e-5))


def logistic(beta, data):
    x, y = data
    return jax.nn.log_sigmoid((2 * y - 1) * (beta[0] + beta[1] * x))


@pytest.mark.parametrize("unit", [1.0, 1e5])
def test_separation_is_named_and_has_a_one_sided_profile(unit):
    x, y = unit * np.array([0, 0, 0, 0, 1, 1]), np.array([0, 0, 0, 1, 1, 1])
    with pytest.warns(js.FitWarning, match=r"of 'params\[1\]' is diverging"):
        fit = js.maximize(logistic, np.zeros(2), (x, y))
    low, high = fit.confint(method="profile").iloc[1]

    def loss(level):
        return np.logaddexp(0, -(2 * y - 1) * (level + low * x)).sum()

    assert high == np.inf
    assert 2 * (fit.loglik + optimize.minimize_scalar(loss).fun) == pytest.approx(3.841459, 1e-5)


def test_a_change_in_what_the_function_reads_from_outside_is_seen():
    outside = {}

    def loglik(mean, data):
        return -((outside["y"] - mean) ** 2)

    for y in (Y, Y + 1):
        outside["y"] = y
        assert js.maximize(loglik, 0).params == pytest.approx(y.mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {"sigma": "positive"}}, "no parameter"),
        ({"constraints": {"sd": "positve"}}, "Did you mean 'positive'"),
        ({"constraints": {"beta": "positive"}}, "above 0"),
        ({"constraints": {"beta": "ordered"}}, "increasing"),
        ({"fixed": {"sd": 2}}, "list of names"),
        ({"cluster": "site"}, "no column"),
        ({"weights": np.ones(3)}, "60 rows"),
        ({"cluster": CLUSTER, "robust": False}, "robust=False"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(js.DataError, match=message):
        js.maximize(normal, START, DATA, **options)
