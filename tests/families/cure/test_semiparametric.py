"""Cox latencies and the bounded baseline, against smcure, dense algebra and the Cox model."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.core.runtime import compiled
from tests.families.cure.tables import simulated
from tests.reference import cases, table

CALLS = {
    "smcure_bmt": ("Surv(t2, d3) ~ aml_low + aml_high", "~ aml_low + aml_high + z8"),
    "smcure_e1684": ("Surv(FAILTIME, FAILCENS) ~ TRT + SEX + AGE", None),
}


@pytest.mark.parametrize(
    "name", ["smcure_bmt", pytest.param("smcure_e1684", marks=pytest.mark.slow)]
)
def test_matches_smcure(name):
    case, (formula, incidence) = cases("cure")[name], CALLS[name]
    expected = case["results"]
    fit = js.cure(formula, table(case["data"]), incidence=incidence, latency="cox")
    np.testing.assert_allclose(fit.coef["incidence"], expected["incidence_coef"], atol=1e-6)
    np.testing.assert_allclose(fit.coef["latency"], expected["coef"], atol=1e-6)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    new = pd.DataFrame([own["covariates"] for own in expected["predictions"]])
    times, baseline = expected["baseline_survival"].values()
    latency = fit.predict(new[:1], times, kind="latency_survival")
    np.testing.assert_allclose(latency.estimate, baseline, atol=1e-6)
    survival = [own["survival"] for own in expected["predictions"]]
    np.testing.assert_allclose(fit.predict(new, times).estimate, np.ravel(survival), atol=1e-6)
    uncured = [own["uncured_probability"] for own in expected["predictions"]]
    np.testing.assert_allclose(1 - fit.predict(new, kind="cure").estimate, uncured, atol=1e-6)
    if bootstrap := cases("cure").get(f"{name}_bootstrap"):
        errors = [bootstrap["results"][key] for key in ("incidence_se_bootstrap", "se_bootstrap")]
        np.testing.assert_allclose(fit.se, np.concatenate(errors), rtol=0.25)


def dense(point, columns, jump_time, jump_cause, at):
    """The log-likelihood in the coefficients and every log jump, and the logit of a survival."""
    x, entry, time, cause, weight = columns
    incidence, beta, jumps = point[:4].reshape(2, 2), point[4:6], jnp.exp(point[6:])
    own = jump_cause == np.array([[1], [2]])

    def unfailed(x, time):
        hazard = (own * jumps) @ (jump_time[:, None] <= time) * jnp.exp(beta[:, None] * x)
        alive = time <= jnp.where(own, jump_time, 0).max(axis=1)[:, None]
        return jnp.exp(incidence[:, :1] + incidence[:, 1:] * x - hazard) * alive

    jump = (own * jumps) @ (jump_time[:, None] == time)
    density = unfailed(x, time) * jump * jnp.exp(beta[:, None] * x)
    outcome = jnp.where(
        cause == 0, 1 + unfailed(x, time).sum(0), (density * (cause == np.array([[1], [2]]))).sum(0)
    )
    left, every = (1 + unfailed(jnp.ones(1), t).sum() for t in (at, 0 * at))
    return weight @ jnp.log(outcome / (1 + unfailed(x, entry).sum(0))), jnp.log(
        left / (every - left)
    )


@compiled
def dense_expansion(point, *rest):
    def both(point):
        return jnp.stack(dense(point, *rest))

    return both(point), jax.jacrev(both)(point), jax.hessian(lambda p: both(p)[0])(point)


@pytest.mark.slow
def test_two_causes_with_ties_entry_and_weights_invert_the_full_information():
    data = simulated(120).assign(
        time=lambda d: np.ceil(4 * d.time) / 4, w=lambda d: 1.0 + d.centre % 2
    )
    fit = js.cure("Surv(entry, time, cause) ~ x", data, latency="cox", weights="w")
    time, cause = data[data.cause > 0][["time", "cause"]].drop_duplicates().to_numpy().T
    log_jumps = []
    for j in (1, 2):
        times = np.sort(time[cause == j])
        own = fit.predict({"x": [0]}, times, kind="latency_survival").query(f"cause == {j}")
        log_jumps += list(
            zip(
                times,
                [j] * len(times),
                np.log(np.diff(-np.log(own.estimate), prepend=0)),
                strict=True,
            )
        )
    time, cause, log_jumps = np.array(log_jumps).T.copy()
    columns = tuple(data[name].to_numpy() for name in ("x", "entry", "time", "cause", "w"))
    point = np.append(fit.coef, log_jumps)
    (loglik, logit), (score, slope), hessian = dense_expansion(
        point, columns, time, cause, np.array([2.0])
    )
    covariance = np.linalg.inv(-hessian)
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)
    np.testing.assert_allclose(score, 0, atol=1e-7)
    np.testing.assert_allclose(fit.vcov, covariance[:6, :6], atol=1e-6)
    ends = fit.predict({"x": [1]}, [2.0]).iloc[0, -2:].to_numpy(float)
    reach = 1.959964 * np.sqrt(slope @ covariance @ slope)
    np.testing.assert_allclose(np.log(ends / (1 - ends)), [logit - reach, logit + reach], atol=1e-5)


def test_bounded_model_is_cox_with_shares_and_breslows_plateau():
    data = simulated()
    fit = js.cure("Surv(time, cause) ~ x", data, latency="bounded")
    (beta,), ((variance,),) = fit.coef, fit.vcov.to_numpy()
    failures, counts = data[data.cause > 0], np.bincount(data.cause)[1:]
    risk = (data.time.to_numpy() >= failures.time.to_numpy()[:, None]) * np.exp(
        beta * data.x.to_numpy()
    )
    total, share = risk.sum(axis=1), counts / counts.sum()
    mean = risk @ data.x / total
    assert (failures.x - mean).sum() == pytest.approx(0, abs=1e-8)
    assert 1 / variance == pytest.approx((risk @ data.x**2 / total - mean**2).sum())

    cure = np.exp(-np.sum(1 / total))
    cure_variance = cure**2 * (np.sum(total**-2.0) + np.sum(mean / total) ** 2 * variance)
    share_variance = share * (1 - share) / counts.sum()
    variances = [
        *share_variance,
        *(share**2 * cure_variance + (1 - cure) ** 2 * share_variance),
        cure_variance,
    ]
    tidy = fit.tidy()[1:]
    np.testing.assert_allclose(tidy.estimate, [*share, *(share * (1 - cure)), cure], rtol=1e-8)
    np.testing.assert_allclose(tidy.std_error**2, variances, rtol=1e-6)
    np.testing.assert_allclose(
        fit.predict({"x": [0]}, kind="cure").iloc[0, -2:], tidy.iloc[-1, -2:].astype(float)
    )
    so_far = np.exp(beta) * np.sum((failures.time <= 2) / total)
    incidence = fit.predict({"x": [1]}, [2], kind="incidence").estimate
    np.testing.assert_allclose(incidence, share * -np.expm1(-so_far))

    by_cause = js.cure("Surv(time, cause) ~ x", data, latency="bounded", by_cause=True)
    test = js.compare(fit, by_cause).iloc[1]
    assert (test.df, test.p_value) == (1, by_cause.hypotheses().p_value["H04"])
    assert test.p_value < 1e-3
    with pytest.raises(js.DataError, match="needs a smooth latency"):
        fit.test_cure()


@pytest.mark.slow
def test_profile_likelihood_agrees_with_a_refit():
    data = simulated()
    fit = js.cure("Surv(time, status) ~ x", data, latency="cox")
    restricted = fit.test("latency/x = 0", method="lr")
    assert restricted.statistic == pytest.approx(fit.hypotheses().statistic["H03"], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("latency", ["cox", "bounded"])
def test_no_covariates_gives_nearly_the_plateau(latency):
    data = simulated()
    fit = js.cure("Surv(time, cause) ~ 1", data, latency=latency)
    plateau = js.cumulative_incidence("Surv(time, cause) ~ 1", data).predict(
        times=[19], kind="incidence"
    )
    # exp(-Nelson-Aalen) and the product limit differ by the order of one over the rows.
    cure = fit.predict(kind="cure").estimate[0]
    assert cure == pytest.approx(1 - plateau.estimate.sum(), abs=2 / len(data))


@pytest.mark.slow
def test_cox_intervals_cover_the_truth():
    def generate(key):
        keys = jax.random.split(key, 4)
        x = jax.random.normal(keys[0], (256,))
        uncured = jax.random.bernoulli(keys[1], jax.nn.sigmoid(0.7 + 0.8 * x))
        failure = jnp.where(
            uncured, jax.random.exponential(keys[2], (256,)) / jnp.exp(0.4 * x), jnp.inf
        )
        end = jax.random.uniform(keys[3], (256,), maxval=20)
        return {"time": jnp.minimum(failure, end), "status": 1 * (failure < end), "x": x}

    estimands = {"incidence/x": 0.8, "latency/x": 0.4}
    method = {"model": "cure", "formula": "Surv(time, status) ~ x", "latency": "cox"}
    config = {
        "generator": generate,
        "replicates": 400,
        "estimands": estimands,
        "methods": {"cox": method},
    }
    coverage = js.study(config).summary.query("statistic == 'coverage'")
    np.testing.assert_allclose(coverage.value, [0.95, 0.95], atol=3 * np.sqrt(0.95 * 0.05 / 400))


@pytest.mark.parametrize("latency", ["cox", pytest.param("weibull", marks=pytest.mark.slow)])
def test_a_table_taken_in_blocks_of_rows_equals_its_weighted_form(latency):
    data, copies = simulated(120).assign(time=lambda d: np.ceil(4 * d.time) / 4), 170
    formula = "Surv(entry, time, cause) ~ x"
    short = js.cure(formula, data.assign(w=copies), latency=latency, weights="w")
    long = js.cure(formula, pd.concat([data] * copies, ignore_index=True), latency=latency)
    np.testing.assert_allclose(long.coef, short.coef, atol=1e-7)
    np.testing.assert_allclose(long.vcov, short.vcov, rtol=1e-5, atol=1e-10)
    assert long.loglik == pytest.approx(short.loglik, rel=1e-10)
