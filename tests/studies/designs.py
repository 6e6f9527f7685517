"""Small studies that the tests share."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js

ONE_LEVEL = "Surv(time, status) ~ z2 + z3 + (1 | physician)"


def normal(key, n=25, mean=1.0, sd=2.0):
    return {"y": mean + sd * jax.random.normal(key, (n,))}


def sample_mean(table, sd=2.0):
    """With a known standard deviation, so that every measure has an exact value."""
    return {"mean": (table["y"].mean(), sd / jnp.sqrt(table["y"].size))}


def mean_config(**changes):
    return {
        "generator": normal,
        "replicates": 200,
        "seed": 5,
        "grid": {"mean": [0.0, 1.0]},
        "estimands": {"mean": {"truth": "mean"}},
        "methods": {"average": sample_mean},
    } | changes


FRAILTY_TOML = f"""
generator = "tang2012.nested"
replicates = 40
seed = 7

[parameters]
hospitals = 6
physicians = 5
patients = 6

[grid]
censoring = [0.2, 0.5]

[estimands]
beta3 = {{ term = "z3", truth = "beta3" }}
theta = {{ term = "physician", truth = "theta1 + theta2" }}

[methods.spline]
model = "frailty"
formula = "{ONE_LEVEL}"

[curves]
times = [0.05, 0.1]
truth = {{ cumulative_hazard = "(time / scale) ** shape" }}
"""


@js.uncompiled
def numpy_normal(rng, n=25, mean=1.0, sd=2.0):
    return pd.DataFrame({"y": rng.normal(mean, sd, n)})


@js.uncompiled
def pandas_mean(data):
    return {"mean": (data["y"].mean(), data["y"].sem())}


@js.uncompiled
def trial(rng, n=80, beta=0.5):
    """With labels, ties and a number of rows that varies."""
    rows = n + rng.integers(-10, 10)
    arm, age = rng.choice(["placebo", "treated"], rows), rng.normal(size=rows)
    failure = rng.exponential(size=rows) / np.exp(beta * (arm == "treated") + 0.3 * age)
    site = rng.choice(list("abcdefgh"), rows)
    columns = {"time": np.minimum(failure, 1.5).round(2) + 0.01, "status": failure < 1.5}
    return pd.DataFrame(columns | {"arm": arm, "age": age, "site": site})


COX, ARM = "Surv(time, status) ~ arm + age", "arm[T.treated]"


def trial_config(**changes):
    return {
        "generator": trial,
        "replicates": 5,
        "estimands": {"beta": {"term": ARM, "truth": "beta"}},
        "methods": {"cox": {"model": "cox", "formula": COX}},
    } | changes
