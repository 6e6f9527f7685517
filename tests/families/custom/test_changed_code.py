"""A user's code may read a global that changes between calls, as it often does in a notebook."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.studies.papers.tang2012 import nested
from tests.studies.designs import mean_config, normal

KIDNEY = js.datasets.load("kidney")


def estimates(**config):
    study = js.study(mean_config(replicates=4, grid={"mean": [0.0]}) | config)
    return study.replicates["estimate"].to_numpy()


@pytest.mark.parametrize("shift", [4.0, 1e-9, np.full(25, 4.0)], ids=["number", "tiny", "array"])
def test_a_study_sees_a_change_in_what_its_generator_reads(shift):
    outside = {"shift": 1 + 0 * shift}

    def generate(key, mean=0.0):
        return {"y": normal(key, mean=mean)["y"] + outside["shift"]}

    before = estimates(generator=generate)
    outside["shift"] = 1 + shift
    assert_allclose(estimates(generator=generate) - before, np.mean(shift), rtol=1e-5)


def test_a_study_sees_a_change_in_an_array_that_an_inner_jit_reads():
    outside = {}

    def generate(key, mean=0.0):
        return {"y": jax.jit(lambda y: y + outside["shift"])(normal(key, mean=mean)["y"])}

    before, after = [estimates(generator=generate) for outside["shift"] in np.eye(2, 25).cumsum(0)]
    assert_allclose(after - before, 1 / 25)


def test_a_study_sees_a_change_in_what_its_estimator_reads():
    outside = {}

    def scaled_mean(table):
        return {"mean": (outside["factor"] * table["y"].mean(), 1.0)}

    for outside["factor"] in (1.0, 3.0):
        assert_allclose(estimates(methods={"own": scaled_mean}), outside["factor"] * estimates())


def test_a_changed_generator_is_calibrated_again_and_an_earlier_study_keeps_its_data():
    outside = {}

    @functools.wraps(nested)
    def generate(key, **values):
        return nested(key, **values | {"scale": outside["scale"]})

    def censored(table):
        return {"mean": (jnp.mean(table["status"] == 0), 1.0)}

    config = mean_config(generator=generate, grid={"censoring": [0.3]}, methods={"own": censored})
    config["estimands"] = {"mean": {"truth": 0.3}}
    studies = [js.study(config) for outside["scale"] in (0.1, 10.0)]
    for study in studies:
        assert study.replicates["estimate"].mean() == pytest.approx(0.3, abs=0.02)
    assert studies[1].data(0)["time"].mean() > 50 * studies[0].data(0)["time"].mean()


def test_a_fit_and_its_predictions_see_a_change_in_what_a_baseline_reads():
    outside = {}

    class FixedShape(js.Baseline):
        log_rate: jax.Array

        def log_cumulative_hazard(self, time):
            return self.log_rate + outside["shape"] * jnp.log(time)

    for shape in (1.0, 0.5):
        outside["shape"] = shape
        fit = js.frailty("Surv(time, status) ~ 1", KIDNEY, baseline=FixedShape(-4.0))
        rate = KIDNEY["status"].sum() / (KIDNEY["time"] ** shape).sum()
        survival = fit.predict(times=[100])["estimate"]
        assert_allclose(survival, np.exp(-rate * 100**shape), rtol=1e-6)


def test_a_fit_sees_a_change_in_what_a_frailty_law_reads():
    outside = {}

    class ScaledGamma(js.FrailtyLaw):
        log_variance: jax.Array

        def log_laplace(self, s):
            variance = outside["unit"] * jnp.exp(self.log_variance)
            return -jnp.log1p(variance * s) / variance

    def log_variance():
        formula, law = "Surv(time, status) ~ sex + (1 | id)", ScaledGamma(-1.0)
        fit = js.frailty(formula, KIDNEY, baseline="exponential", distribution=law)
        return fit.tidy().set_index("term").loc["log_variance", "estimate"]

    first, second = [log_variance() for outside["unit"] in (1.0, 2.0)]
    assert first - second == pytest.approx(np.log(2), abs=1e-5)


def test_predictions_see_a_change_in_what_only_a_models_curve_reads():
    outside = {}

    class Exponential(js.Model):
        log_rate: jax.Array

        def loglik(self, time, event):
            return event * self.log_rate - jnp.exp(self.log_rate) * time

        def log_cumulative_hazard(self, time):
            return self.log_rate + jnp.log(time * outside["unit"])

    rate = KIDNEY["status"].sum() / KIDNEY["time"].sum()
    for outside["unit"] in (1.0, 7.0):
        fit = js.fit(Exponential(-4.0), "Surv(time, status) ~ 1", KIDNEY)
        survival = fit.predict(times=[10])["estimate"]
        assert_allclose(survival, np.exp(-rate * 10 * outside["unit"]), rtol=1e-6)


def test_a_change_leaves_the_users_own_programs_alone():
    outside, traces = {}, []

    class Scaled(js.Baseline):
        log_rate: jax.Array

        def log_cumulative_hazard(self, time):
            return self.log_rate + outside["shape"] * jnp.log(time)

    own = jax.jit(lambda: traces.append(None))
    for outside["shape"] in (1.0, 0.5):
        own()
        js.frailty.plan("Surv(time, status) ~ 1", KIDNEY, baseline=Scaled(-4.0))
    own()
    assert len(traces) == 1


def test_unchanged_code_is_not_compiled_again(caplog):
    class Softplus(js.Baseline):
        log_rate: jax.Array

        def log_cumulative_hazard(self, time):
            return jnp.log(jax.nn.softplus(self.log_rate) * time)

    def run(start):
        js.frailty("Surv(time, status) ~ 1", KIDNEY, baseline=Softplus(start))
        estimates(grid={"mean": [start]})

    run(-4.0)
    with jax.log_compiles():
        run(-5.0)
    assert "Compiling" not in caplog.text
