"""Simulation studies of the models that no R package fits: bias and coverage."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.core.runtime import compiled

pytestmark = pytest.mark.slow

REPLICATES = 200
COVERAGE_TOLERANCE = 3 * (0.95 * 0.05 / REPLICATES) ** 0.5
GROUP = np.arange(500) // 5


def observed(key, predictor, **columns):
    """Weibull times of shape 1.5, about a quarter of them censored."""
    failure = (jax.random.exponential(key, predictor.shape) / jnp.exp(predictor)) ** (1 / 1.5)
    return {"time": jnp.minimum(failure, 1.5), "status": 1 * (failure < 1.5), **columns}


def draws(key):
    """A covariate, three standard normal effects for up to 100 clusters, and a spare key."""
    keys = jax.random.split(key, 3)
    return jax.random.normal(keys[0], (500,)), jax.random.normal(keys[1], (3, 100)), keys[2]


def intervals(key):
    x, effects, key = draws(key)
    table = observed(key, 0.5 * x + 0.8 * effects[0, GROUP], x=x, g=GROUP)
    lower = jnp.floor(table["time"] / 0.5) * 0.5
    return table | {"lower": lower, "upper": jnp.where(table["status"], lower + 0.5, jnp.inf)}


def slopes(key):
    x, effects, key = draws(key)
    group = GROUP // 2
    intercept, other, _ = effects[:, group]
    slope = 0.7 * (0.4 * intercept + 0.84**0.5 * other)
    return observed(key, (0.5 + slope) * x + 0.8 * intercept, x=x, g=group)


def three_levels(key):
    keys, row = jax.random.split(key, 3), np.arange(1000)
    x, effects = jax.random.normal(keys[0], (1000,)), jax.random.normal(keys[1], (3, 250))
    levels = {"a": row // 16, "b": row // 8, "c": row // 4}
    effect = sum(0.8 * own[code] for own, code in zip(effects, levels.values(), strict=True))
    return observed(keys[2], 0.5 * x + effect, x=x, **levels)


def causes(key):
    x, effects, key = draws(key)
    first, other, _ = effects[:, GROUP // 2]
    predictors = jnp.stack([0.5 * x + 0.8 * first, 0.9 * (0.4 * first + 0.84**0.5 * other)])
    both = observed(key, predictors)
    status = both["status"].max(axis=0) * (1 + both["time"].argmin(axis=0))
    return {"time": both["time"].min(axis=0), "status": status, "x": x, "g": GROUP // 2}


def truncated_pairs(key):
    """The first 250 of 3,000 pairs in which both live to their entry."""
    keys = jax.random.split(key, 4)
    x, start = jax.random.normal(keys[0], (3000, 2)), jax.random.uniform(keys[1], (3000, 2))
    effect = 0.8 * jax.random.normal(keys[2], (3000, 1))
    table = observed(keys[3], 0.5 * x + effect, x=x, start=start)
    kept = jnp.flatnonzero((table["time"] > start).all(axis=1), size=250)
    return {name: column[kept].ravel() for name, column in table.items()} | {
        "g": np.arange(500) // 2
    }


def accelerated(key):
    """Log-logistic times of scale 0.5, with a normal effect on log time."""
    x, effects, key = draws(key)
    failure = jnp.exp(0.5 * x + 0.8 * effects[0, GROUP] + 0.5 * jax.random.logistic(key, (500,)))
    return {"time": jnp.minimum(failure, 3.0), "status": 1 * (failure < 3), "x": x, "g": GROUP}


def time_varying(key):
    """log H = (1.5 + 0.3 x) log t + 0.5 x + effect: the effect of x is linear in log time."""
    x, effects, key = draws(key)
    x = 1.0 * (x > 0)
    exposure = jax.random.exponential(key, (500,)) / jnp.exp(0.5 * x + 0.8 * effects[0, GROUP])
    failure = exposure ** (1 / (1.5 + 0.3 * x))
    return {"time": jnp.minimum(failure, 1.5), "status": 1 * (failure < 1.5), "x": x, "g": GROUP}


RIGHT = "Surv(time, status) ~ x"
STUDIES = {
    intervals: (
        "Surv(lower, upper, type='interval') ~ x + (1 | g)",
        {},
        {"x": 0.5, "g": 0.64, "shape": 1.5},
    ),
    slopes: (
        f"{RIGHT} + (1 + x | g)",
        {"nodes": 5},
        {"x": 0.5, "g": 0.64, "g[x]": 0.49, "g[intercept, x]": 0.4},
    ),
    three_levels: (
        f"{RIGHT} + (1 | a/b/c)",
        {"nodes": 7},
        {"x": 0.5, "a": 0.64, "a:b": 0.64, "a:b:c": 0.64},
    ),
    causes: (
        f"{RIGHT} + (1 | g)",
        {"covariance": "unstructured", "nodes": 7},
        {
            "1/x": 0.5,
            "2/x": 0.0,
            "g[cause 1]": 0.64,
            "g[cause 2]": 0.81,
            "g[cause 1, cause 2]": 0.4,
        },
    ),
    accelerated: (
        f"{RIGHT} + (1 | g)",
        {"aft": True, "baseline": "loglogistic"},
        {"x": 0.5, "g": 0.64, "scale": 0.5},
    ),
    time_varying: (f"{RIGHT} + (1 | g)", {"time_varying": "x"}, {"g": 0.64, "shape": 1.5}),
    truncated_pairs: (
        "Surv(start, time, status) ~ x + (1 | g)",
        {"entry": "truncated"},
        {"x": 0.5, "g": 0.64, "shape": 1.5},
    ),
}


@pytest.mark.parametrize("generator", STUDIES, ids=lambda generator: generator.__name__)
@pytest.mark.usefixtures("default_effort")
def test_estimates_recover_the_truth_with_nominal_coverage(generator):
    formula, options, truth = STUDIES[generator]
    method = {"model": "frailty", "formula": formula, "baseline": "weibull", **options}
    config = {"generator": generator, "replicates": REPLICATES, "estimands": truth}
    study = js.study(config | {"methods": {"fit": method}})
    print(study)
    found = study.summary.pivot(index="parameter", columns="statistic", values="value")
    # Maximum likelihood has a bias of a lower order than its spread, which gets a fifth of that.
    allowed = found["sd"] * (3 / REPLICATES**0.5 + 0.2)
    assert (abs(found["mean"] - [truth[name] for name in found.index]) < allowed).all()
    assert (abs(found["coverage"] - 0.95) < COVERAGE_TOLERANCE).all()


@pytest.mark.filterwarnings("ignore:.*boundary:jaxsurv.FitWarning")
def test_a_time_varying_hazard_ratio_has_nominal_coverage():
    """The spline's coefficient depends on each table's knots, so the ratio is checked instead."""
    times, draw = np.array([0.1, 0.5, 1.2]), compiled(time_varying)
    truth, covered = 1.8 / 1.5 * np.exp(0.5) * times**0.3, []
    for seed in range(REPLICATES):
        table = draw(jax.random.key(seed))
        fit = js.frailty(f"{RIGHT} + (1 | g)", table, baseline="weibull", time_varying="x")
        ratio = fit.hazard_ratio({"x": [1.0]}, {"x": [0.0]}, times)
        covered.append((ratio.conf_low < truth) & (truth < ratio.conf_high))
    print(coverage := np.mean(covered, axis=0))
    assert (abs(coverage - 0.95) < COVERAGE_TOLERANCE).all()
