"""js.solve and js.maximize as a study's methods."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


def drawn(key):
    keys = jax.random.split(key, 3)
    centre = 3 * jax.random.randint(keys[0], (60,), 0, 14)
    time, w = jax.random.exponential(keys[1], (60,)), jax.random.uniform(keys[2], (60,))
    return {"time": time, "w": w, "centre": centre}


@js.uncompiled
def in_numpy(rng):
    time = rng.exponential(size=60)
    return pd.DataFrame({"time": time, "w": rng.random(60), "centre": list("abcdefghijkl") * 5})


def loglik(params, data):
    return jax.numpy.log(params["rate"]) - params["rate"] * data.time


def score(params, data, weights):
    return weights @ (1 - params["rate"] * data["time"])


OPTIONS = {"start": {"rate": 0.5}, "weights": "w", "cluster": "centre"}
OPTIONS |= {"constraints": {"rate": "positive"}, "small_sample": True}
CONFIG = {"generator": drawn, "estimands": {"rate": 1.0}, "replicates": 4}


@pytest.mark.parametrize("generator", [drawn, in_numpy])
def test_replicates_equal_single_fits(generator):
    methods = {
        "solved": {"model": js.solve, "equations": score, **OPTIONS},
        "maximized": {"model": "maximize", "loglik": loglik, **OPTIONS},
    }
    study = js.study(CONFIG | {"generator": generator, "methods": methods})
    expected = js.solve(score, data=study.data(3), **OPTIONS).tidy()[COLUMNS]
    found = study.replicates.query("replicate == 3")[COLUMNS]
    assert_allclose(found, np.tile(expected, (2, 1)), rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ({"equations": score}, "needs 'start'"),
        (
            {"equations": lambda p, d: d.time + 3 * d.w.mean() - p["rate"], **OPTIONS},
            "other clusters",
        ),
    ],
)
def test_a_study_refuses_what_a_single_fit_would(method, words):
    with pytest.raises(js.DataError, match=words):
        js.study(CONFIG | {"methods": {"ours": {"model": "solve", **method}}})
