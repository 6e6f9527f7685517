"""Intervals, slopes, a third level, effects on log time and REML."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxsurv as js
from tests.families.frailty.brute_force import (
    assert_maximises,
    by_group,
    given,
    integrated,
    normal_grid,
    simulated,
    weibull,
)

D = simulated()
X = D.x.to_numpy()[:, None]
slow = pytest.mark.slow


def interval_logliks(effect, *own):
    (lower, log_hazard), (upper, _) = (weibull(t, *own) for t in (D.lower, D.upper))
    lower, log_hazard, upper = (a[:, None] for a in (lower, log_hazard, upper))
    exact = (D.lower == D.upper).to_numpy()[:, None]
    fails = np.log(-np.expm1(-np.where(exact, 1, upper - lower) * np.exp(effect)))
    return np.where(exact, log_hazard + effect, fails) - lower * np.exp(effect)


@slow
def test_interval_censoring():
    fit = js.frailty("Surv(lower, upper, type='interval') ~ x", D, baseline="weibull")
    assert_maximises(fit, lambda beta, *own: interval_logliks(beta * X, *own).sum())


@slow
def test_narrow_intervals_give_the_spline_fit_of_exact_times():
    # The fits differ by about the width. Below 1e-7, rounding in H(upper) - H(lower) outweighs it.
    data = D.assign(upper=np.where(D.status, D.time * (1 + 1e-6), np.nan))
    narrow = js.frailty("Surv(time, upper, type='interval') ~ x", data)
    exact = js.frailty("Surv(time, status) ~ x", data)
    pd.testing.assert_frame_equal(narrow.tidy(), exact.tidy(), rtol=2e-6)


@pytest.mark.slow
def test_interval_censoring_with_a_frailty():
    (points,), log_weights = normal_grid()

    def loglik(beta, variance, *own):
        return integrated(
            interval_logliks(beta * X + variance**0.5 * points, *own), D.g, log_weights
        )

    formula = "Surv(lower, upper, type='interval') ~ x + (1 | g)"
    assert_maximises(js.frailty(formula, D, baseline="weibull", nodes=25), loglik)


@slow
def test_correlated_intercept_and_slope():
    data, (points, log_weights) = D.assign(x=3 * D.x + 2), normal_grid(2, step=0.25, reach=6.5)
    x = data.x.to_numpy()[:, None]

    def parts(beta, first, second, correlation, *own):
        covariance = correlation * np.sqrt(first * second)
        effects = np.linalg.cholesky([[first, covariance], [covariance, second]]) @ points
        predictor = beta * x + effects[0] + effects[1] * x
        return effects, given(D.status, *weibull(D.time, *own), predictor)

    fit = js.frailty("Surv(time, status) ~ x + (1 + x | g)", data, baseline="weibull", nodes=20)
    assert list(fit.tidy().term[1:4]) == ["g", "g[x]", "g[intercept, x]"]
    assert_maximises(fit, lambda *point: integrated(parts(*point)[1], D.g, log_weights), 1e-5)

    beta, *_, log_rate, shape = point = fit.tidy().estimate
    effects, rows = parts(*point)
    posterior = special.softmax(by_group(rows, D.g) + log_weights, axis=1)
    mean = effects @ posterior.T
    assert_allclose(fit.random_effects().estimate, mean.ravel(), atol=1e-5)
    spread = np.sqrt(effects**2 @ posterior.T - mean**2)
    assert_allclose(fit.random_effects().std_error, spread.ravel(), atol=1e-5)

    new, hazard = {"x": [4.0], "g": [7]}, np.exp(log_rate + 4 * beta) * 3**shape
    marginal = np.exp(log_weights) @ np.exp(-hazard * np.exp([1, 4] @ effects))
    assert_allclose(fit.predict(new, [3]).estimate, marginal, atol=1e-6)
    known = np.exp(-hazard * np.exp([1, 4] @ mean[:, 7]))
    assert_allclose(fit.predict(new, [3], frailty="cluster").estimate, known, atol=1e-5)
    assert_allclose(fit.residuals().sum(), 0, atol=1e-5)

    smaller = js.frailty("Surv(time, status) ~ x + (1 | g)", data, baseline="weibull")
    assert js.compare(smaller, fit).null[1] == "0.5 chi2(1) + 0.5 chi2(2)"


@slow
def test_three_nested_levels():
    rng = np.random.default_rng(4)
    data = pd.DataFrame(
        {name: np.arange(240) // size for name, size in zip("abc", (30, 10, 5), strict=True)}
    )
    effect = sum(0.7 * rng.normal(size=48)[data[name]] for name in "bc")
    effect += np.linspace(-1.5, 1.5, 8)[data.a]
    data = data.assign(x=D.x, time=rng.exponential(size=240) / np.exp(0.5 * D.x + effect))

    def loglik(beta, *rest):
        """Each level's integral is a convolution on one even grid of the summed effect."""
        *variances, log_rate = rest
        total = np.linspace(-9, 9, 241)
        values = given(np.ones(240), *weibull(data.time, log_rate, 1), beta * X + total)
        for variance, members in zip(variances[::-1], (5, 2, 3), strict=True):
            values = values.reshape(-1, members, total.size).sum(axis=1)
            kernel = stats.norm.pdf(total[:, None], total, variance**0.5) * (total[1] - total[0])
            top = values.max(axis=1, keepdims=True)
            values = top + np.log(np.exp(values - top) @ kernel + 1e-300)
        return values[:, 120].sum()

    fit = js.frailty("Surv(time) ~ x + (1 | a/b/c)", data, baseline="exponential", nodes=14)
    assert list(fit.variances.index) == ["a", "a:b", "a:b:c"]
    assert_maximises(fit, loglik, 1e-5)
    assert fit.kendall_tau().estimate.is_monotonic_increasing

    effects = fit.random_effects().groupby("group").estimate
    known = sum(
        effects.get_group(g).iloc[k] for g, k in zip(fit.variances.index, (1, 4, 9), strict=True)
    )
    row = data.iloc[[47]]
    hazards = [
        fit.predict(row, [1], kind="hazard", frailty=f).estimate[0] for f in ("cluster", "zero")
    ]
    assert_allclose(np.log(hazards[0] / hazards[1]), known, atol=1e-9)


def mixed_model(y, x, group, reml):
    """A linear mixed model from its dense covariance: coefficients, variances and likelihood."""
    x, same = np.column_stack([x, np.ones(len(y))]), np.equal.outer(group, group)

    def profile(log_variances):
        covariance = np.exp(log_variances[0]) * same + np.exp(log_variances[1]) * np.eye(len(y))
        weighted = np.linalg.solve(covariance, x)
        beta = np.linalg.solve(x.T @ weighted, weighted.T @ y)
        value = stats.multivariate_normal.logpdf(y, x @ beta, covariance)
        return value - reml * np.linalg.slogdet(x.T @ weighted / (2 * np.pi))[1] / 2, beta

    best = optimize.minimize(lambda at: -profile(at)[0], [-1.0, -1.0], jac="3-point", tol=1e-9)
    return profile(best.x)[1], np.exp(best.x), -best.fun


@slow
@pytest.mark.parametrize("reml", [False, True])
def test_uncensored_lognormal_times_are_a_linear_mixed_model(reml):
    data = D.head(60)
    options = {"baseline": "lognormal", "aft": True, "reml": reml, "nodes": 3}
    fit = js.frailty("Surv(time) ~ x + z + (1 | g)", data, **options)
    log_time = np.log(data.time.to_numpy())
    beta, variances, loglik = mixed_model(log_time, data[["x", "z"]], data.g.to_numpy(), reml)
    *coef, variance, location, scale = fit.tidy().estimate
    assert_allclose([*coef, location, variance, scale**2], [*beta, *variances], atol=1e-6)
    assert_allclose(fit.loglik, loglik - log_time.sum(), atol=1e-7, rtol=0)

    law, times = stats.lognorm(variances.sum() ** 0.5, 0, np.exp(beta.sum())), [1e-4, 3, 200]
    curves = [fit.predict({"x": [1], "z": [1]}, times, kind=k) for k in ("incidence", "hazard")]
    assert_allclose(curves[0].estimate, law.cdf(times), rtol=1e-4, atol=1e-14)
    assert_allclose(curves[1].estimate, law.pdf(times) / law.sf(times), rtol=1e-4, atol=1e-14)


@slow
def test_censored_weibull_times_with_a_normal_effect_on_log_time():
    (points,), log_weights = normal_grid(step=0.1)

    def loglik(beta, variance, location, scale):
        w = (
            np.log(D.time.to_numpy())[:, None] - location - beta * X - variance**0.5 * points
        ) / scale
        rows = given(D.status, np.ones(240), -np.log(scale * D.time), w)
        return integrated(rows, D.g, log_weights)

    formula, options = "Surv(time, status) ~ x + (1 | g)", {"baseline": "weibull", "nodes": 25}
    fit, hazards = (js.frailty(formula, D, aft=aft, **options) for aft in (True, False))
    assert_maximises(fit, loglik)
    # For the Weibull law the two are one model, fitted and predicted here by different code.
    assert_allclose(fit.residuals(), hazards.residuals(), atol=1e-6)
    pd.testing.assert_frame_equal(
        fit.predict(times=[1, 20]), hazards.predict(times=[1, 20]), atol=1e-6
    )


@slow
def test_reml_maximises_the_adjusted_profile_likelihood():
    data, (points, log_weights) = D.head(60), normal_grid()
    x = np.column_stack([data.x, data.z, np.ones(60)])

    def profile(variance):
        """By Newton's method on the identities of Louis (1982)."""
        beta = np.array([0, 0, -2.0])
        for _ in range(12):
            effect = (x @ beta)[:, None] + variance**0.5 * points
            rows = given(data.status, data.time, np.zeros(60), effect)
            posterior = special.softmax(by_group(rows, data.g) + log_weights, axis=1)
            expected = data.time.to_numpy()[:, None] * np.exp(effect)
            residual = data.status.to_numpy()[:, None] - expected
            scores = np.stack([by_group(residual * column[:, None], data.g) for column in x.T])
            mean = (scores * posterior).sum(axis=2, keepdims=True)
            information = (x.T * (expected * posterior[data.g]).sum(axis=1)) @ x
            information -= np.einsum("igp,jgp,gp->ij", scores - mean, scores - mean, posterior)
            beta = beta + np.linalg.solve(information, mean.sum(axis=(1, 2)))
        adjustment = np.linalg.slogdet(information / (2 * np.pi))[1] / 2
        return integrated(rows, data.g, log_weights) - adjustment, beta

    formula, options = (
        "Surv(time, status) ~ x + z + (1 | g)",
        {"baseline": "exponential", "nodes": 30},
    )
    fit = js.frailty(formula, data, reml=True, **options)
    best = optimize.minimize_scalar(
        lambda v: -profile(v)[0], bounds=(0.02, 2), options={"xatol": 1e-8}
    )
    assert_allclose([*fit.coef, *fit.variances], [*profile(best.x)[1][:2], best.x], atol=1e-6)
    assert_allclose(fit.loglik, -best.fun, atol=1e-7, rtol=0)
    bend = (2 * -best.fun - profile(best.x + 1e-3)[0] - profile(best.x - 1e-3)[0]) / 1e-6
    assert_allclose(fit.tidy().std_error[2], bend**-0.5, rtol=0.02)

    plain = js.frailty("Surv(time, status) ~ x + z", data, baseline="exponential", reml=True)
    assert js.compare(plain, fit).null[1] == "0.5 chi2(0) + 0.5 chi2(1)"
    with pytest.raises(js.DataError, match="restricted"):
        js.compare(
            js.frailty("Surv(time, status) ~ x", data, baseline="exponential", reml=True), fit
        )
    limits = fit.profile(["g", "x"])[["conf_low", "conf_high"]].to_numpy()
    assert_allclose(2 * (fit.loglik - profile(limits[0, 1])[0]), 3.841459, rtol=1e-4)
    assert_allclose((limits[1] - fit.coef["x"]) / fit.se["x"], [-1.96, 1.96], atol=0.2)


@pytest.mark.slow
def test_few_nodes_draw_a_warning_where_they_shrink_the_errors():
    rng, g = np.random.default_rng(0), np.arange(240) // 6
    x, (intercept, slope) = rng.normal(size=240), rng.normal(size=(2, 40))[:, g]
    failure = rng.exponential(size=240) / np.exp(0.5 * x + 0.7 * intercept + 0.42 * slope * x)
    time = np.minimum(failure ** (1 / 1.4), rng.uniform(0, 3, 240))
    data = {"time": time, "status": 1 * (time == failure ** (1 / 1.4)), "x": x, "g": g}
    options = {
        "formula": "Surv(time, status) ~ x + (1 + x | g)",
        "data": data,
        "baseline": "weibull",
    }
    with pytest.warns(js.FitWarning, match="would move a standard error up by 5%"):
        coarse = js.frailty(**options, nodes=5)
    fine = js.frailty(**options, nodes=10)
    assert not fine.notes
    assert 1.04 < (fine.tidy().std_error / coarse.tidy().std_error).max() < 1.06
