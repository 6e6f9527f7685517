"""Baselines, strata, offsets, weights, entry and time-varying effects."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.interpolate import CubicSpline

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
GAMMA = {"baseline": "weibull", "distribution": "gamma"}
slow = pytest.mark.slow


def gamma_integrals(events, hazard, variance, group=D.g):
    events, hazard, a = by_group(events, group), by_group(hazard, group), 1 / variance
    rising = special.gammaln(a + events) - special.gammaln(a)
    return np.sum(rising + a * np.log(a) - (a + events) * np.log(a + hazard))


def from_law(law):
    return -law.logsf(D.time), law.logpdf(D.time) - law.logsf(D.time)


@pytest.mark.parametrize(
    ("baseline", "hazards"),
    [
        ("gompertz", lambda a, b: (np.exp(a) * np.expm1(b * D.time) / b, a + b * D.time)),
        pytest.param(
            "lognormal", lambda a, b: from_law(stats.lognorm(b, 0, np.exp(a))), marks=slow
        ),
        pytest.param(
            "loglogistic", lambda a, b: from_law(stats.fisk(1 / b, 0, np.exp(a))), marks=slow
        ),
    ],
)
def test_parametric_baselines(baseline, hazards):
    def loglik(beta, *own):
        cumulative, log_hazard = hazards(*own)
        return np.sum(D.status * (log_hazard + beta * D.x) - cumulative * np.exp(beta * D.x))

    assert_maximises(js.frailty("Surv(time, status) ~ x", D, baseline=baseline), loglik)


@slow
def test_gompertz_accelerated_failure_time_with_a_gamma_frailty_on_the_hazard():
    def loglik(beta, variance, log_rate, slope):
        time = D.time * np.exp(-beta * (D.x + 2))
        events = D.status @ (log_rate + slope * time - beta * (D.x + 2))
        cumulative = np.exp(log_rate) * np.expm1(slope * time) / slope
        return events + gamma_integrals(D.status, cumulative, variance)

    options = {"baseline": "gompertz", "distribution": "gamma", "aft": True}
    assert_maximises(js.frailty("Surv(time, status) ~ I(x + 2) + (1 | g)", D, **options), loglik)


def test_strata_offsets_weights_and_recurrent_entry():
    def loglik(beta, variance, *own):
        log_rate, shape = np.reshape(own, (2, 2))[D.z].T
        (end, log_hazard), (begin, _) = (weibull(t, log_rate, shape) for t in (D.time, D.start))
        predictor = beta * D.x + D.o
        cumulative = D.w * (end - begin) * np.exp(predictor)
        events = D.w * D.status
        return events @ (log_hazard + predictor) + gamma_integrals(events, cumulative, variance)

    formula = "Surv(start, time, status) ~ x + strata(z) + offset(o) + (1 | g)"
    fit = js.frailty(formula, D, weights="w", entry="recurrent", **GAMMA)
    assert_maximises(fit, loglik)
    assert list(fit.tidy().term[2:]) == ["log_rate[0]", "shape[0]", "log_rate[1]", "shape[1]"]
    assert_allclose((D.w * fit.residuals()).groupby(D.z).sum(), 0, atol=1e-7)

    beta, variance, *own = fit.tidy().estimate
    rows = D.groupby("z").head(1)
    hazard = weibull(3.0, *np.reshape(own, (2, 2))[rows.z].T)[0] * np.exp(beta * rows.x + rows.o)
    assert_allclose(fit.predict(rows, [3]).estimate, (1 + variance * hazard) ** (-1 / variance))


@slow
@pytest.mark.parametrize("baseline", ["spline", "natural-spline", "piecewise"])
def test_frequency_weights_match_copies_of_the_rows_knots_and_all(baseline):
    data, formula = D.head(100), "Surv(time, status) ~ x + (1 | g)"
    weighted = js.frailty(formula, data, weights="w", baseline=baseline)
    copied = js.frailty(formula, data.loc[data.index.repeat(data.w)], baseline=baseline)
    pd.testing.assert_frame_equal(weighted.tidy(), copied.tidy(), rtol=1e-6, atol=1e-7)
    assert_allclose(weighted.loglik, copied.loglik, rtol=1e-10)


@slow
@pytest.mark.parametrize("baseline", ["spline", "natural-spline"])
def test_strata_with_their_own_coefficients_are_separate_fits(baseline):
    both = js.frailty("Surv(time, status) ~ x:C(z) + strata(z)", D, baseline=baseline)
    apart = [js.frailty("Surv(time, status) ~ x", D[D.z == z], baseline=baseline) for z in (0, 1)]
    assert_allclose(both.loglik, sum(fit.loglik for fit in apart), rtol=1e-10)
    assert_allclose(both.se, [fit.se["x"] for fit in apart], rtol=1e-6)
    pd.testing.assert_frame_equal(
        both.predict({"x": [1.0], "z": [1]}, [2, 50]), apart[1].predict({"x": [1.0]}, [2, 50])
    )


def test_truncated_clusters_are_conditioned_on_reaching_entry():
    def loglik(beta, variance, *own):
        (end, log_hazard), (begin, _) = (weibull(t, *own) for t in (D.time, D.start))
        risk = np.exp(beta * D.x)
        whole = gamma_integrals(D.status, end * risk, variance)
        selection = gamma_integrals(0 * D.status, begin * risk, variance)
        return D.status @ (log_hazard + beta * D.x) + whole - selection

    formula = "Surv(start, time, status) ~ x + (1 | g)"
    assert_maximises(js.frailty(formula, D, entry="truncated", **GAMMA), loglik)


@slow
def test_splitting_a_subjects_row_changes_neither_meaning_of_entry():
    data, formula = D.head(120), "Surv(start, time, status) ~ x + (1 | g)"
    middle = (data.start + data.time) / 2
    split = pd.concat(
        [data.assign(time=middle, status=0, later=0), data.assign(start=middle, later=1)]
    )
    fits = {}
    for entry, more in (("recurrent", {}), ("truncated", {"continues": "later"})):
        whole = fits[entry] = js.frailty(formula, data, baseline="weibull", entry=entry, nodes=30)
        parts = js.frailty(formula, split, baseline="weibull", entry=entry, nodes=30, **more)
        pd.testing.assert_frame_equal(parts.tidy(), whole.tidy(), rtol=1e-6)

    (points,), log_weights = normal_grid()

    def loglik(beta, variance, *own):
        (end, log_hazard), (begin, _) = (weibull(t, *own) for t in (data.time, data.start))
        effect = beta * data.x.to_numpy()[:, None] + variance**0.5 * points
        whole, selection = (
            given(data.status, end, log_hazard, effect),
            -begin[:, None] * np.exp(effect),
        )
        return integrated(whole, data.g, log_weights) - integrated(selection, data.g, log_weights)

    assert_maximises(fits["truncated"], loglik)
    assert not np.allclose(*(fit.tidy().estimate for fit in fits.values()), rtol=0.1)


def test_time_varying_effect_is_a_natural_spline_that_vanishes_at_the_median_event():
    log_time = np.log(D.time.to_numpy())
    knots = np.quantile(log_time[D.status == 1], [0, 0.5, 1])
    pivot = np.log(np.median(D.time[D.status == 1]))

    def change(log_time, heights):
        curve = CubicSpline(knots, [0, *heights], bc_type="natural")
        inside = np.clip(log_time, *knots[[0, -1]])
        slope = curve(inside, 1)
        return curve(inside) + slope * (log_time - inside) - curve(pivot), slope

    def loglik(beta_x, beta_z, first, second, log_rate, shape):
        shift, slope = change(log_time, [first, second])
        value = log_rate + shape * log_time + beta_x * D.x + (beta_z + shift) * D.z
        log_hazard = value + np.log(shape + slope * D.z) - log_time
        return np.sum(D.status * log_hazard - np.exp(value))

    options = {"baseline": "weibull", "time_varying": "z", "time_varying_df": 2}
    fit = js.frailty("Surv(time, status) ~ x + z", D, **options)
    assert_maximises(fit, loglik)
    _, beta, *heights, _, shape = fit.tidy().estimate
    shift, slope = change(np.log([1.0, 8.0]), heights)
    ratio = fit.hazard_ratio({"x": [0], "z": [1]}, {"x": [0], "z": [0]}, [1, 8])
    assert_allclose(ratio.estimate, np.exp(beta + shift) * (1 + slope / shape))
    with pytest.warns(js.FitWarning, match="not positive"):
        fit.predict({"x": [0, 0], "z": [-1000, 1000]}, [1])


class OwnGompertz(js.Baseline):
    log_rate: jax.Array
    slope: jax.Array

    def log_cumulative_hazard(self, time):
        return self.log_rate + jnp.log(jnp.expm1(self.slope * time) / self.slope)


class OwnGamma(js.FrailtyLaw):
    log_variance: jax.Array

    def log_laplace(self, s):
        variance = jnp.exp(self.log_variance)
        return -jnp.log1p(variance * s) / variance


@slow
def test_a_users_baseline_and_law_give_the_built_in_fit():
    formula = "Surv(time, status) ~ x + strata(z) + (1 | g)"
    ours = js.frailty(formula, D, baseline="gompertz", distribution="gamma")
    own = js.frailty(formula, D, baseline=OwnGompertz(-5.0, 0.01), distribution=OwnGamma(0.0))
    assert_allclose([own.loglik, own.aic], [ours.loglik, ours.aic], rtol=1e-10)
    shared = own.tidy().query("part != 'frailty'").reset_index(drop=True)
    pd.testing.assert_frame_equal(shared, ours.tidy(), rtol=1e-6)
    pd.testing.assert_frame_equal(own.random_effects(), ours.random_effects(), rtol=1e-6)
    pd.testing.assert_frame_equal(own.kendall_tau(), ours.kendall_tau(), rtol=1e-6)
    pd.testing.assert_frame_equal(own.predict(times=[2]), ours.predict(times=[2]), rtol=1e-6)


@pytest.mark.parametrize("law", ["gamma", "inverse-gaussian", "positive-stable"])
def test_identical_clusters_put_any_law_on_its_boundary(law):
    one = {"time": [1, 5, 4, 2], "status": 1, "female": [0, 0, 1, 1], "age": [0, 1, 0, 1]}
    data = pd.concat([pd.DataFrame(one).assign(id=k) for k in range(40)])
    formula = "Surv(time, status) ~ female + age + (1 | id)"
    with pytest.warns(js.FitWarning, match="boundary"):
        fit = js.frailty(formula, data, baseline="weibull", distribution=law)
    assert (fit.status, fit.variances["id"]) == ("boundary", 0)
    assert np.isfinite(fit.se).all()


@slow
@pytest.mark.parametrize("law", ["gamma", "inverse-gaussian", "positive-stable"])
def test_clusters_with_hundreds_of_events(law):
    rng = np.random.default_rng(2)
    group, x = np.repeat(np.arange(5), 400), rng.normal(size=2000)
    time = rng.exponential(size=2000) / np.exp(0.5 * x + rng.normal(size=5)[group])
    data = {"time": time, "x": x, "g": group}
    fit = js.frailty("Surv(time) ~ x + (1 | g)", data, baseline="exponential", distribution=law)
    assert fit.status == "converged"
    assert abs(fit.coef["x"] - 0.5) < 3 * fit.se["x"]
    # So many events fix each cluster's rate, whatever the law.
    rate = np.exp(fit.tidy().estimate.iloc[-1]) * fit.random_effects().frailty
    assert_allclose(rate, 400 / by_group(time * np.exp(fit.coef["x"] * x), group), rtol=0.03)
