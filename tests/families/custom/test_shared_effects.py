"""Outcomes that share a latent effect: two causes, and a marker with survival."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxsurv as js

FORMULA = "Surv(start, stop, cause) ~ x + (1 | id)"
NEW = {"x": [0.5], "dose": [1.0], "id": [3]}
U = np.linspace(-8, 8, 401)[:, None]
MASS = stats.norm.pdf(U[:, 0]) / stats.norm.pdf(U).sum()


class Shared(js.Model):
    causes = 2
    effect: jax.Array = js.latent()
    relapse: jax.Array
    death: jax.Array
    loading: jax.Array
    log_shape: jax.Array

    def log_hazard(self, time, dose):
        weibull = self.log_shape + jnp.expm1(self.log_shape) * jnp.log(time)
        death = self.death + jnp.log(dose) + self.loading * self.effect
        return [self.relapse + weibull + self.effect, death]


class HeldAtZero(js.Model):
    """The same model in closed form, with a fixed field for its effect."""

    causes = 2
    relapse: jax.Array
    death: jax.Array
    loading: jax.Array
    log_shape: jax.Array
    effect: jax.Array = 0.0

    def log_cumulative_hazard(self, time, dose):
        relapse = self.relapse + jnp.exp(self.log_shape) * jnp.log(time) + self.effect
        return jnp.array([relapse, self.death + jnp.log(dose * time) + self.loading * self.effect])


@pytest.fixture(scope="module")
def histories():
    """Relapses in calendar time until death or time 2, each drawn given the one before."""
    rng, rows = np.random.default_rng(0), []
    x, dose, u = rng.normal(size=100), rng.uniform(0.5, 2, 100), 0.8 * rng.normal(size=100)
    truth, start = Shared(0.4 * x - 0.3, -1.3, 0.8, np.log(0.7), effect=u), np.zeros(100)
    with jax.enable_x64(True):
        draw = jax.jit(lambda key, start: truth.sample(key, entry=start, dose=dose))
        followed = np.ones(100, bool)
        while followed.any():
            time, cause = map(np.asarray, draw(jax.random.key(len(rows)), start))
            spell = {"start": start, "stop": time.clip(max=2), "cause": cause * (time < 2)}
            rows.append(pd.DataFrame(spell).assign(id=range(100), x=x, dose=dose)[followed])
            followed, start = followed & (spell["cause"] == 1), spell["stop"]
    return pd.concat(rows, ignore_index=True)


@pytest.fixture(scope="module")
def shared(histories):
    return js.fit(Shared(0.0, 0.0, 0.0, 0.0), FORMULA, histories, nodes=15)


def rates(fit, x, dose):
    """Of relapse and of death on the grid of effects, and the shape."""
    p, u = fit.params, np.sqrt(fit.variances.iloc[0]) * U
    relapse = np.exp(p.relapse + fit.coef["x"] * x + u)
    return relapse, dose * np.exp(p.death + p.loading * u), np.exp(p.log_shape)


def test_a_loading_is_recovered_and_the_likelihood_is_that_of_brute_force(shared, histories):
    tidy = shared.tidy()
    assert list(tidy.term) == ["x", "id", "relapse", "death", "loading", "log_shape"]
    assert "Fixed" not in str(shared)
    assert (
        abs(tidy.estimate - [0.4, 0.64, -0.3, -1.3, 0.8, np.log(0.7)]) < 3 * tidy.std_error
    ).all()
    x, dose, start, stop, cause = (
        histories[c].to_numpy() for c in ("x", "dose", "start", "stop", "cause")
    )
    relapse, death, shape = rates(shared, x, dose)
    rows = (cause == 1) * np.log(relapse * shape * stop ** (shape - 1)) + (cause == 2) * np.log(
        death
    )
    rows -= relapse * (stop**shape - start**shape) + death * (stop - start)
    by_subject = np.exp(rows @ np.eye(100)[histories.id])
    assert shared.loglik == pytest.approx(np.log(MASS @ by_subject).sum(), abs=1e-4)


def test_a_fixed_field_and_closed_forms_give_the_same_fit(shared, histories):
    options = {"random": "effect", "fixed": "effect", "nodes": 15}
    held = js.fit(HeldAtZero(0.0, 0.0, 0.0, 0.0), FORMULA, histories, **options)
    pd.testing.assert_frame_equal(held.tidy(), shared.tidy(), atol=1e-5)
    pd.testing.assert_frame_equal(held.random_effects(), shared.random_effects(), atol=1e-5)
    pd.testing.assert_frame_equal(held.simulate(), shared.simulate(), rtol=1e-4)
    ask = {"data": NEW, "times": [1], "kind": "hazard", "frailty": "cluster"}
    pd.testing.assert_frame_equal(held.predict(**ask), shared.predict(**ask), rtol=1e-4)


def test_saved_marginal_curves_of_each_cause_match_brute_force(shared, tmp_path):
    shared.save(tmp_path / "fit")
    fit = js.load(tmp_path / "fit")
    relapse, death, shape = rates(fit, 0.5, 1.0)

    def mean(time, of=1.0):
        return (MASS @ (of * np.exp(-relapse * time**shape - death * time))).item()

    def found(kind):
        return fit.predict(NEW, [1.5], kind=kind).estimate

    dead = integrate.quad(mean, 0, 1.5, args=(death,))[0]
    assert_allclose(found("survival"), mean(1.5), rtol=1e-7)
    assert_allclose(found("restricted_mean"), integrate.quad(mean, 0, 1.5)[0], rtol=1e-6)
    assert_allclose(found("hazard")[1], mean(1.5, death) / mean(1.5), rtol=1e-7)
    assert_allclose(found("incidence"), [1 - mean(1.5) - dead, dead], atol=1e-4)
    assert mean(fit.quantiles(NEW, [0.5]).estimate[0]) == pytest.approx(0.5)


def test_simulated_causes_come_as_often_as_their_hazards_say(shared, histories):
    first, tables = histories.start == 0, [shared.simulate(seed) for seed in range(60)]
    assert all((t.time > histories.start).all() for t in tables)
    # These rows were followed to time 2, so they still are.
    whole = histories[first & (histories.cause == 0)]
    relapse, death, shape = rates(shared, whole.x.to_numpy(), whole.dose.to_numpy())

    def alive(time, of=1.0):
        return (MASS @ (of * np.exp(-relapse * time**shape - death * time))).mean()

    dead = integrate.quad(alive, 0, 2, args=(death,))[0]
    for cause, expected in enumerate([alive(2), 1 - alive(2) - dead, dead]):
        shares = pd.Series([(t.status[whole.index] == cause).mean() for t in tables])
        assert shares.mean() == pytest.approx(expected, abs=3 * shares.sem())
    with pytest.raises(js.DataError, match="start-stop rows"):
        shared.bootstrap(10, method="parametric")


def test_the_checker_sees_that_a_loading_is_used(histories):
    assert js.check_likelihood(Shared(0.0, 0.0, 0.0, 0.0), FORMULA, histories).ok


@pytest.mark.parametrize(
    ("effect", "formula", "options", "message"),
    [
        (0.0, "Surv(start, stop, cause) ~ x", {}, r"latent.*such as \(1 \| id\)"),
        (0.0, FORMULA, {"random": "death"}, "List it in random="),
        (1.0, FORMULA, {}, "takes no start value"),
        (
            0.0,
            FORMULA,
            {"nodes": 100, "time_nodes": 2048, "random": ["effect", "death"]},
            "time_nodes",
        ),
    ],
)
def test_misuse_is_named(histories, effect, formula, options, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(Shared(0.0, 0.0, 0.0, 0.0, effect=effect), formula, histories, **options)


class Measured(js.Model):
    log_rate: jax.Array = 0.0
    mean: jax.Array = 0.0

    def log_hazard(self, time):
        return self.log_rate

    def marker_loglik(self, y):
        return -((y - self.mean) ** 2) / 2


def test_a_row_without_a_marker_is_still_at_risk_and_one_without_time_is_still_measured():
    data = {"time": [1, 2, 0, 3], "status": [1, 1, 0, 0], "y": [np.nan, 1, 2, 6], "w": [2, 1, 1, 1]}
    fit = js.fit(Measured(), "Surv(time, status) ~ 1", data, weights="w")
    assert_allclose([np.exp(fit.params.log_rate), fit.params.mean], [3 / 7, 3], rtol=1e-6)
    with pytest.raises(js.DataError, match="how to draw a marker"):
        fit.simulate()
    with pytest.raises(js.DataError, match="no row has them all"):
        js.fit(Measured(), "Surv(time, status) ~ 1", data | {"y": np.full(4, np.nan)})


# JM 1.5-2 on R 4.2.2, in years, with s the first row of each patient:
#   jointModel(lme(log(bili) ~ year, d, ~ year | id), coxph(Surv(years, dead) ~ trt, s, x = TRUE),
#     "year", method = "weibull-PH-aGH", control = list(GHk = 15, tol1 = 1e-8, tol2 = 1e-8,
#     tol3 = 1e-14, iter.qN = 2000, numeriDeriv = "cd", eps.Hes = 1e-4))
# Its defaults stop up to 0.02 standard errors from these, with trt at 0.0402.
JM = pd.DataFrame(
    {
        "trt": (0.0433642355, 0.17908993),
        "id[level]": (1.0048212997, np.nan),
        "id[slope]": (0.0326772151, np.nan),
        "id[level, slope]": (0.0770980583 / np.sqrt(1.0048212997 * 0.0326772151), np.nan),
        "log_rate": (-4.4077242994, 0.27410343),
        "log_shape": (np.log(1.0188441437), 0.08277964),
        "alpha": (1.2396289151, 0.09314207),
        "level": (0.4927627367, 0.05828741),
        "slope": (0.1849850590, 0.01332698),
        "log_sd": (np.log(0.3471259258), 0.01922148),
    },
    ["estimate", "std_error"],
).T
JM_LOGLIK = -1919.2172393


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(Path(__file__).parents[3] / "examples" / "joint_model.py"))


def joint_loglik(visits, values):
    """With the marker's density in closed form, and the hazard's integral by Kummer's function."""
    trt, first, second, correlation, log_rate, log_shape, alpha, *line, log_sd = values
    between = np.diag([first, second]) + correlation * np.sqrt(first * second) * (1 - np.eye(2))
    noise, shape, total = np.exp(2 * log_sd), np.exp(log_shape), 0.0
    points, weights = special.roots_hermitenorm(30)
    grid, mass = (
        np.reshape(np.meshgrid(points, points), (2, -1)),
        np.outer(weights, weights).ravel(),
    )
    for _, rows in visits.groupby("id"):
        z, end = np.column_stack([np.ones(len(rows)), rows.start]), rows.stop.max()
        gap = np.log(rows.bili.to_numpy()) - z @ line
        total += stats.multivariate_normal.logpdf(
            gap, cov=z @ between @ z.T + noise * np.eye(len(z))
        )
        left = np.linalg.inv(np.linalg.inv(between) + z.T @ z / noise)
        level, slope = (line + left @ z.T @ gap / noise)[:, None] + np.linalg.cholesky(left) @ grid
        rate = np.exp(log_rate + trt * rows.trt.max() + alpha * level)
        hazard = rate * shape * end ** (shape - 1) * np.exp(alpha * slope * end)
        cumulative = rate * end**shape * special.hyp1f1(shape, shape + 1, alpha * slope * end)
        total += np.log(np.average(hazard ** rows.died.sum() * np.exp(-cumulative), weights=mass))
    return total


def test_the_joint_model_of_pbcseq_agrees_with_jm(example):
    fit = example["fit"]
    tidy = fit.tidy().set_index("term")
    assert list(tidy.index) == list(JM.index)
    assert (abs(tidy.estimate - JM.estimate) < 0.015 * tidy.std_error).all()
    known = JM.std_error.notna()
    assert_allclose(tidy.std_error[known], JM.std_error[known], rtol=0.005)
    assert fit.loglik == pytest.approx(JM_LOGLIK, abs=0.01)
    assert fit.loglik == pytest.approx(joint_loglik(example["visits"], tidy.estimate), abs=0.01)


def test_the_joint_model_predicts_for_a_patient_and_for_the_population(example):
    fit, rng = example["fit"], np.random.default_rng(0)
    p, shape = fit.params, np.exp(fit.params.log_shape)

    def survival(level, slope):
        rate = np.exp(p.log_rate + p.alpha * (p.level + level))
        return np.exp(
            -rate * 5**shape * special.hyp1f1(shape, shape + 1, 5 * p.alpha * (p.slope + slope))
        )

    own = fit.random_effects().groupby("group").estimate.first()
    found = fit.predict({"trt": [0], "id": [1]}, [5], frailty="cluster").estimate
    assert_allclose(found, survival(*own), rtol=1e-6)
    sd, r = np.sqrt(fit.variances), fit.tidy().estimate[3]
    drawn = survival(
        *(sd.to_numpy() * rng.multivariate_normal([0, 0], [[1, r], [r, 1]], 200_000)).T
    )
    assert_allclose(
        fit.predict({"trt": [0]}, [5]).estimate, drawn.mean(), atol=3 * stats.sem(drawn)
    )


@pytest.mark.slow
def test_with_finer_rules_the_joint_model_is_exact_and_no_lower_than_jm(example):
    visits, options = example["visits"], {"random": ["level", "slope"], "time_nodes": 12}
    fit = js.fit(example["Joint"](), example["formula"], visits, nodes=15, **options)
    tidy = fit.tidy().set_index("term")
    at_ours = joint_loglik(visits, tidy.estimate)
    assert fit.loglik == pytest.approx(at_ours, abs=1e-4)  # 30 nodes would move it by 7e-5.
    # JM's 15 nodes in time leave its value 0.004 below the true one at its own estimates.
    at_jm = joint_loglik(visits, JM.estimate)
    assert JM_LOGLIK + 0.003 < at_jm < at_ours
    # What is left between the estimates is no more than JM's distance from the peak implies.
    assert at_ours - at_jm < 2e-4
    assert (
        abs(tidy.estimate - JM.estimate) < np.sqrt(2 * (at_ours - at_jm)) * tidy.std_error
    ).all()
