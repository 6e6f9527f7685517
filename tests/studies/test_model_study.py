"""A study of a built-in model: here, on the command line, on several devices and on Dask."""

import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.studies.designs import FRAILTY_TOML, ONE_LEVEL

pytestmark = pytest.mark.filterwarnings("ignore:.*boundary:jaxsurv.FitWarning")


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "small.toml"
    path.write_text(FRAILTY_TOML)
    return path


@pytest.fixture(scope="module")
def study(config):
    return js.study(config)


@pytest.mark.parametrize(("scenario", "number"), [("censoring=0.2", 0), ("censoring=0.5", 39)])
def test_replicate_equals_a_single_fit_to_its_data(study, scenario, number):
    fit = js.frailty(ONE_LEVEL, study.data(number, scenario))
    rows = study.replicates.query("scenario == @scenario and replicate == @number")
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    assert_allclose(
        rows[columns], fit.tidy().set_index("term").loc[["z3", "physician"], columns], rtol=1e-7
    )


@pytest.mark.parametrize("drawn", [False, True])
def test_clusters_are_each_table_s_own_whether_or_not_they_are_drawn(drawn):
    def generate(key):
        keys = jax.random.split(key, 3)
        # Neither kind of label is sorted or consecutive, and drawn ones vary in number.
        unit = jax.random.randint(keys[0], (90,), 0, 40) if drawn else 7 * (jnp.arange(90) % 29)
        risk = jnp.exp(jax.random.normal(keys[1], (200,))[unit])
        return {"time": jax.random.exponential(keys[2], (90,)) / risk, "unit": unit}

    formula, options = "Surv(time) ~ (1 | unit)", {"baseline": "exponential"}
    study = js.study(
        {
            "generator": generate,
            "replicates": 6,
            "estimands": {"loglik": {}},
            "methods": {"fit": {"model": "frailty", "formula": formula, **options}},
        }
    )
    tables = [study.data(k) for k in range(6)]
    assert (len({table.unit.nunique() for table in tables}) > 1) == drawn
    alone = [js.frailty(formula, table, **options).loglik for table in tables]
    assert_allclose(study.replicates.estimate, alone, rtol=1e-10)


def test_an_estimator_gets_the_columns_in_the_generator_s_order():
    def generate(key):
        return {"z": jnp.ones(3), "a": 2 + jax.random.uniform(key, (3,))}

    def first_column(table):
        return {"first": next(iter(table.values())).mean()}

    config = {"generator": generate, "replicates": 2, "estimands": {"first": {}}}
    study = js.study(config | {"methods": {"own": first_column}})
    assert study.replicates.estimate.tolist() == [1, 1]


def test_aic_does_not_count_what_a_frailty_law_only_derives():
    class Gamma(js.FrailtyLaw):
        log_variance: jax.Array = -1.0

        def log_laplace(self, s):
            return -jnp.log1p(s * jnp.exp(self.log_variance)) / jnp.exp(self.log_variance)

    options = {"baseline": "weibull", "distribution": Gamma()}
    study = js.study(
        {
            "generator": "tang2012.nested",
            "replicates": 2,
            "parameters": {"hospitals": 6, "physicians": 5, "patients": 6},
            "estimands": {"aic": {}, "loglik": {}},
            "methods": {"own": {"model": "frailty", "formula": ONE_LEVEL, **options}},
        }
    )
    aic, loglik = study.replicates.query("replicate == 0").estimate
    assert aic == pytest.approx(2 * 5 - 2 * loglik)


@pytest.mark.parametrize("target", [0.2, 0.5])
def test_censoring_meets_its_target(study, target):
    shares = [1 - study.data(k, f"censoring={target}").status.mean() for k in range(40)]
    assert abs(np.mean(shares) - target) < 4 * np.std(shares) / np.sqrt(40)


def test_band_of_curves_holds_the_truth(study):
    band = study.curves.query("curve == 'cumulative_hazard'")
    assert_allclose(band.truth, [0.5**4, 1] * 2)
    assert ((band.low < band.truth) & (band.truth < band.high)).all()


@pytest.mark.slow
def test_vmapped_lanes_agree_with_single_fits(config, study):
    pd.testing.assert_frame_equal(js.study(config, lanes=8).replicates, study.replicates, rtol=1e-7)


def command(config, out, *options):
    return [sys.executable, "-m", "jaxsurv", "study", config, "--out", out, *options]


def test_killed_command_resumes_on_two_devices_and_writes_every_report(config, study, tmp_path):
    with subprocess.Popen(command(config, tmp_path), stderr=subprocess.DEVNULL) as first:
        while first.poll() is None and not any(tmp_path.glob("chunks/*.npz")):
            time.sleep(0.01)
        first.kill()
    assert not (tmp_path / "summary.csv").exists()
    devices = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run(command(config, tmp_path), env=devices, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip() == study.table()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "summary.csv"), study.summary, rtol=1e-12)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {
        *("study.json", "chunks", "summary.csv", "replicates.csv", "curves.csv"),
        *("table.txt", "table.md", "table.tex", "zip.png", "lollipop.png", "qq.png", "curves.png"),
    }


def test_dask_gives_identical_results_when_a_worker_is_killed(config, study, tmp_path):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        victim, saved_at_kill = min(client.run(os.getpid).values()), []

        def kill_after_a_chunk():
            while not any(tmp_path.glob("chunks/*.npz")):
                if client.status != "running":
                    return
                time.sleep(0.002)
            os.kill(victim, 9)
            saved_at_kill.append(len(list(tmp_path.glob("chunks/*.npz"))))

        threading.Thread(target=kill_after_a_chunk, daemon=True).start()
        address = cluster.scheduler_address
        remote = js.study(config, scheduler=address, out=tmp_path, chunk_size=1, plots=False)
    assert 0 < saved_at_kill[0] < 80
    pd.testing.assert_frame_equal(remote.replicates, study.replicates, check_exact=True)


@pytest.mark.slow
@pytest.mark.usefixtures("default_effort")
def test_table_5_1_of_tang_converges_throughout_and_has_the_published_means():
    study = js.study(Path(__file__).parents[2] / "configs/tang2012/table5_1.toml")
    assert study.replicates.converged.all()
    means = study.comparison.query("statistic == 'mean'")
    assert len(means) == 15
    assert (means.z.abs() < 3).all()
