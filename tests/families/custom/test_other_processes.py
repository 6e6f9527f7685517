"""Classes from a script or notebook, which another process cannot import."""

import subprocess
import sys

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose

import jaxsurv as js

pytestmark = pytest.mark.xdist_group("other_processes")

FORMULA = "Surv(time, status) ~ 1"


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(host="127.0.0.1", set_as_default=False, **options) as client:
        yield client


def log_rates(client=None, **method):
    config = {
        "generator": "tang2012.nested",
        "replicates": 2,
        "estimands": {"log_rate": {"truth": 0}},
        "methods": {"own": {"model": "frailty", "formula": FORMULA} | method},
    }
    return js.study(config, scheduler=client).replicates


def own_baseline(outside):
    class InOtherUnits(js.Baseline):
        log_rate: jax.Array

        def log_cumulative_hazard(self, time):
            return self.log_rate + jnp.log(time * outside["unit"])

    return InOtherUnits(0.0)


def own_model():
    class Power(js.Model):
        log_rate: jax.Array = 0.0
        shape: int = eqx.field(static=True, default=1)

        def log_cumulative_hazard(self, time):
            return self.log_rate + self.shape * jnp.log(time)

    return Power(1.0, shape=2)


def own_law():
    class Gamma(js.FrailtyLaw):
        log_variance: jax.Array

        def __init__(self, variance):
            self.log_variance = np.log(variance)

        def log_laplace(self, s):
            return -jnp.log1p(jnp.exp(self.log_variance) * s) / jnp.exp(self.log_variance)

    return Gamma(0.5)


def test_a_worker_fits_a_baseline_and_sees_a_change_in_what_it_reads(client):
    baseline = own_baseline(outside := {})
    first, second = [log_rates(client, baseline=baseline) for outside["unit"] in (1.0, 7.0)]
    assert_allclose(first.estimate - second.estimate, np.log(7), rtol=1e-6)


@pytest.mark.parametrize(
    "method",
    [
        {"model": own_model()},
        {
            "formula": f"{FORMULA} + (1 | physician)",
            "baseline": "weibull",
            "distribution": own_law(),
        },
    ],
    ids=["model", "law"],
)
def test_a_worker_gives_the_local_results(client, method):
    remote = log_rates(client, **method)
    assert remote.converged.all()
    pd.testing.assert_frame_equal(remote, log_rates(**method), check_exact=True)


def test_a_copy_whose_fields_jax_cannot_see_is_refused():
    program = f"""
import pickle, sys, jaxsurv as js
baseline, model = pickle.load(sys.stdin.buffer)
data = {FORMULA!r}, js.datasets.load("kidney")
for fit in (lambda: js.frailty(*data, baseline=baseline), lambda: js.fit(model, *data)):
    try:
        fit()
    except js.DataError as error:
        print(error)
"""
    copies = cloudpickle.dumps((own_baseline({"unit": 1.0}), own_model()))
    done = subprocess.run([sys.executable, "-c", program], input=copies, capture_output=True)
    assert done.stdout.decode().count("Define it in a module") == 2, done.stderr.decode()
