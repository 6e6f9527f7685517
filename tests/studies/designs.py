"""Small studies that the tests share."""

import jax
import jax.numpy as jnp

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
