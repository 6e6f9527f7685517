"""Random numbers from outside JAX, which compiling would freeze."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from tests.studies.designs import mean_config, normal, sample_mean

KIDNEY = js.datasets.load("kidney")
RNG = np.random.default_rng(0)
CAUSE = "draws random numbers outside JAX"

DRAWS = {
    "np.random": lambda: np.random.normal(size=25),
    "random": lambda: random.gauss(0, 1),
    "generator": lambda: RNG.normal(size=25),
    "unseeded generator": lambda: np.random.default_rng().normal(),
    "coin": lambda: float(random.random() < 0.5),
    "inside jit": jax.jit(lambda: jnp.asarray(np.random.normal(size=25))),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_a_generator_that_draws_outside_jax_is_refused(draw):
    def generate(key, mean=0.0):
        return {"y": normal(key, mean=mean)["y"] + draw()}

    for _ in range(2):
        with pytest.raises(js.DataError, match=f"The generator {CAUSE}"):
            js.study(mean_config(generator=generate))


def test_a_coin_from_a_generator_that_it_closes_over_is_noticed():
    for seed in range(8):
        rng = np.random.default_rng(seed)

        def generate(key, mean=0.0):
            return {"y": normal(key, mean=mean)["y"] * int(rng.integers(2))}  # noqa: B023

        with pytest.raises(js.DataError, match=CAUSE):
            js.study(mean_config(generator=generate))


def test_an_estimator_that_draws_outside_jax_is_refused():
    def resampled(table):
        return {"mean": (table["y"][np.random.randint(25, size=25)].mean(), 1.0)}

    with pytest.raises(js.DataError, match=f"methods.own: The estimator {CAUSE}"):
        js.study(mean_config(methods={"own": resampled}))


class NoisyModel(js.Model):
    log_rate: jax.Array

    def log_cumulative_hazard(self, time):
        return self.log_rate + jnp.log(time) + np.random.normal()


class NoisyBaseline(js.Baseline):
    log_rate: jax.Array
    log_cumulative_hazard = NoisyModel.log_cumulative_hazard


class NumpyGamma(js.FrailtyLaw):
    log_variance: jax.Array

    def log_laplace(self, s):
        return -jnp.log1p(jnp.exp(self.log_variance) * s) / jnp.exp(self.log_variance)

    def sample(self, key, shape):
        return jnp.asarray(RNG.exponential(size=shape))


@pytest.mark.parametrize(
    "fit",
    [
        lambda: js.fit(NoisyModel(0.0), "Surv(time, status) ~ 1", KIDNEY),
        lambda: js.frailty("Surv(time, status) ~ 1", KIDNEY, baseline=NoisyBaseline(0.0)),
        lambda: js.frailty("Surv(time, status) ~ (1 | id)", KIDNEY, distribution=NumpyGamma(0.0)),
        lambda: js.maximize(lambda p, d: -((d["age"] - p * RNG.normal()) ** 2), 1.0, KIDNEY),
    ],
    ids=["model", "baseline", "law", "likelihood"],
)
def test_a_model_that_draws_outside_jax_is_refused(fit):
    with pytest.raises(js.DataError, match=CAUSE):
        fit()


def test_a_generator_that_ignores_its_key_is_noticed():
    def seeded(key, mean=0.0):
        return {"y": mean + np.random.default_rng(1).normal(size=25)}

    with pytest.raises(js.DataError, match="does not use its key"):
        js.study(mean_config(generator=seeded))
    with pytest.warns(UserWarning, match="same data set"):
        js.study(mean_config(generator=lambda key, mean=0.0: {"y": jnp.full(25, mean)}))


@pytest.mark.filterwarnings("error")
def test_fixed_designs_and_draws_that_reach_nothing_are_allowed():
    def fixed_design(key, mean=0.0):
        random.random()
        jax.debug.callback(lambda _: None, mean)
        return {"x": np.random.default_rng(1).normal(size=25)} | normal(key, mean=mean)

    def cohort(key, mean=0.0):
        return {"y": mean + np.random.default_rng(1).normal(size=25)}

    def subsample(table, key):
        return sample_mean({"y": jax.random.choice(key, table["y"], (20,))})

    for config in ({"generator": fixed_design}, {"generator": cohort, "methods": {"m": subsample}}):
        assert js.study(mean_config(**config)).replicates.estimate.nunique() == 400
