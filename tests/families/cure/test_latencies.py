"""Smooth latencies, delayed entry and cluster effects, against the likelihood written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import jaxsurv as js
from tests.families.cure import oracle
from tests.families.cure.tables import simulated

slow = pytest.mark.slow
ONE_CAUSE = "Surv(time, status) ~ x"


@slow
@pytest.mark.parametrize("family", ["weibull", "gamma"])
@pytest.mark.usefixtures("default_effort")
def test_shape_covariates_entry_offset_and_weights(family):
    data = simulated().rename(columns={"entry": "start"})
    data = data.assign(count=1.0 + data.centre % 3, shift=0.1 * (data.centre % 2))
    formula = "Surv(start, time, cause) ~ x + offset(shift)"
    fit = js.cure(formula, data, latency=family, shape="~ x", weights="count")
    oracle.assert_maximises(fit, lambda values: oracle.loglik(values, data, family))
    assert fit.hypotheses().df.to_dict() == {"H02": 2, "H03": 4, "H04": 4, "H05": 4}


def test_one_cause_has_the_parts_incidence_and_latency():
    fit = js.cure(ONE_CAUSE, simulated())
    assert list(fit.coef.index) == [
        ("incidence", "Intercept"),
        ("incidence", "x"),
        ("latency", "x"),
    ]
    assert "cause" not in fit.predict(times=[1], kind="incidence")


def test_short_follow_up_warns():
    data = simulated()
    data = data.assign(status=data.status * (data.time < 1.2), time=data.time.clip(upper=1.2))
    with pytest.warns(js.FitWarning) as caught:
        js.cure(ONE_CAUSE, data)
    assert any("Follow-up is too short" in str(warning.message) for warning in caught)


def test_data_without_cure_diverge_in_the_interior_and_stop_on_the_boundary():
    data = simulated().query("status == 1")
    with pytest.warns(js.FitWarning) as caught:
        interior = js.cure(ONE_CAUSE, data)
    assert interior.status == "diverging"
    assert any("form='boundary'" in str(warning.message) for warning in caught)
    with pytest.warns(js.FitWarning):
        boundary = js.cure(ONE_CAUSE, data, form="boundary")
    assert boundary.status == "boundary"
    assert boundary.loglik == pytest.approx(js.cure(ONE_CAUSE, data, form="no-cure").loglik)
    assert interior.test_cure().p_value["asymptotic"] == 1


def test_latency_without_an_intercept():
    fit = js.cure(ONE_CAUSE, simulated(), form="no-cure", latency_intercept=False)
    shape, beta = fit.tidy().set_index("term").estimate[["shape", "x"]]
    survival = fit.predict({"x": [1.0]}, [2.0]).estimate[0]
    assert survival == pytest.approx(np.exp(-np.exp(beta) * 2**shape))


def marginal(values, data, effect_on):
    """The log-likelihood by the trapezium rule, and each cluster's posterior on its grid."""
    grid = np.linspace(-7, 7, 141)[:, None]
    effect = {f"on_{effect_on}": grid * np.sqrt(values["variance/centre"])}
    rows = [np.log(p + 1e-300) + 0 * grid for p in oracle.by_row(values, data, **effect)]
    member = pd.get_dummies(data.centre).to_numpy(float)
    outcome, entered = (own @ member - grid**2 / 2 for own in rows)
    posterior = np.exp(outcome - logsumexp(outcome, axis=0))
    return np.sum(logsumexp(outcome, axis=0) - logsumexp(entered, axis=0)), grid, posterior


@pytest.mark.parametrize(
    ("effect_on", "entry"), [("latency", False), pytest.param("incidence", True, marks=slow)]
)
def test_cluster_effect_matches_brute_force_integration(effect_on, entry):
    data = simulated(cluster_sd=0.8) if effect_on == "latency" else simulated(seed=1)
    if entry:
        spared = (data.centre % 2 == 0) & (np.arange(len(data)) % 3 > 0)
        data = data.assign(
            start=data.entry, cause=data.cause * ~spared, time=data.time.mask(spared, 20)
        )
    formula = f"Surv({'start, ' * entry}time, cause) ~ x + (1 | centre)"
    fit = js.cure(formula, data, effect_on=effect_on, nodes=20)
    oracle.assert_maximises(fit, lambda values: marginal(values, data, effect_on)[0], 1e-3)

    values = oracle.tidy_values(fit)[0]
    _, grid, posterior = marginal(values, data, effect_on)
    effects = grid * np.sqrt(fit.variances["centre"])
    np.testing.assert_allclose(
        fit.random_effects().estimate, (effects * posterior).sum(0), atol=1e-6
    )
    new = pd.DataFrame({"x": [0.5], "time": [2.0], "cause": [0], "centre": [3]})
    density = np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum()
    chosen = {
        "marginal": effects,
        "zero": 0 * grid,
        "cluster": fit.random_effects().estimate[3] + 0 * grid,
    }
    for frailty, effect in chosen.items():
        expected = (density * oracle.by_row(values, new, **{f"on_{effect_on}": effect})[0]).sum()
        assert fit.predict(new, [2], frailty=frailty).estimate[0] == pytest.approx(
            expected, abs=1e-6
        )
    with pytest.warns(js.DataWarning, match="never saw"):
        unseen = fit.predict(new.assign(centre=99), [2], frailty="cluster")
    pd.testing.assert_frame_equal(unseen, fit.predict(new, [2]))


@slow
def test_absent_cluster_effect_ends_on_the_boundary():
    data = simulated(60)
    # Identical clusters leave nothing for an effect to explain.
    data = pd.concat([data.assign(centre=k) for k in range(4)])
    with pytest.warns(js.FitWarning, match="is zero, on the boundary"):
        fit = js.cure("Surv(time, cause) ~ x + (1 | centre)", data, nodes=20)
    plain = js.cure("Surv(time, cause) ~ x", data)
    np.testing.assert_allclose([*fit.coef, fit.loglik], [*plain.coef, plain.loglik], atol=1e-6)


class Gompertz(js.Baseline):
    log_rate: jax.Array
    slope: jax.Array

    def log_cumulative_hazard(self, time):
        return self.log_rate + jnp.log(jnp.expm1(self.slope * time) / self.slope)


class OwnWeibull(js.Baseline):
    log_rate: jax.Array
    log_shape: jax.Array

    def log_cumulative_hazard(self, time):
        return self.log_rate + jnp.exp(self.log_shape) * jnp.log(time)


@slow
def test_users_baseline_matches_the_built_in_one():
    own, built_in = (
        js.cure(ONE_CAUSE, simulated(), latency=law) for law in (OwnWeibull(0.0, 0.0), "weibull")
    )
    np.testing.assert_allclose([*own.coef, *own.se], [*built_in.coef, *built_in.se], atol=1e-6)
    assert js.cure(ONE_CAUSE, simulated(), latency=Gompertz(-1.0, 0.1)).status == "converged"


@slow
@pytest.mark.parametrize("latency", ["spline", "piecewise"])
def test_flexible_latency_without_cure_is_the_plain_model(latency):
    data = simulated().query("status == 1")
    cure = js.cure(ONE_CAUSE, data, latency=latency, form="no-cure")
    plain = js.frailty(ONE_CAUSE, data, baseline=latency)
    np.testing.assert_allclose(
        [*cure.coef, *cure.se, cure.loglik], [*plain.coef, *plain.se, plain.loglik], atol=1e-6
    )


@slow
def test_spline_latencies_contain_weibull_ones():
    smaller = js.cure("Surv(time, cause) ~ x", simulated())
    # The knots span both causes' failures, and those of cause 1 end first.
    with pytest.warns(js.FitWarning, match="flat stretch"):
        larger = js.cure("Surv(time, cause) ~ x", simulated(), latency="spline")
    assert js.compare(smaller, larger).p_value[1] > 0.01


@slow
@pytest.mark.parametrize("latency", ["weibull", "cox"])
def test_delayed_entry_conditions_on_the_populations_survival(latency):
    rng = np.random.default_rng(0)
    failure = np.where(rng.random(5000) < 0.4, np.inf, 10 * rng.weibull(2, 5000))
    entry, end = (
        (3.0 if latency == "weibull" else 12.0 * (rng.random(5000) < 0.5)),
        rng.uniform(20, 50, 5000),
    )
    data = pd.DataFrame({"entry": entry, "time": np.minimum(failure, end), "status": failure < end})
    fit = js.cure("Surv(entry, time, status) ~ 1", data.query("time > entry"), latency=latency)
    for kind, truth in [("cure", 0.4), ("latency_survival", np.exp(-1))]:
        low, high = fit.predict(times=[10], kind=kind, level=0.997).iloc[0, -2:]
        assert low < truth < high < low + 0.1


@slow
@pytest.mark.parametrize("latency", ["weibull", "cox", "bounded"])
def test_bootstraps_agree_with_the_information(latency):
    fit = js.cure(ONE_CAUSE, simulated(), latency=latency)
    errors = fit.bootstrap(200, method="parametric").se
    np.testing.assert_allclose(errors, fit.se, rtol=0.25)


@pytest.mark.parametrize("latency", ["weibull", pytest.param("cox", marks=slow)])
def test_distance_is_the_largest_gap_among_many_times(latency):
    data = simulated(4000).assign(x=lambda d: 1 * (d.x > 0))
    fit = js.cure(ONE_CAUSE, data, latency=latency)
    for x, rows in data.sort_values("time").groupby("x"):
        after = np.cumprod(1 - rows.status.to_numpy() / np.arange(len(rows), 0, -1))
        times, steps = [*rows.time, *np.nextafter(rows.time, 0)], [*after, 1, *after[:-1]]
        gap = np.abs(fit.predict({"x": [x]}, times).estimate - steps).max()
        assert fit.distance("x")[f"x = {x}"] == pytest.approx(gap, rel=1e-9)
