"""What the package does to its process: memory, JAX's settings and forks."""

import contextlib
import gc
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.core import batch, programs
from jaxsurv.core.runtime import compiled
from tests.studies.designs import mean_config

MAPS = Path("/proc/self/maps")
on_linux = pytest.mark.skipif(not MAPS.exists(), reason="Only Linux limits memory maps.")


def script(text, *arguments, **environment):
    done = subprocess.run(
        [sys.executable, "-c", text, *arguments],
        env=os.environ | environment,
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=3600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def no_programs(monkeypatch):
    """Sets the other tests' programs aside."""
    monkeypatch.setattr(programs, "_held", {})


@pytest.mark.usefixtures("no_programs")
def test_the_least_recently_used_programs_make_room(monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 10)
    traced = []

    @compiled
    def plus(x, k):
        traced.append(k)
        return x + k

    for k in range(1, 14):
        assert (plus(np.array(1), 0), plus(np.array(1), k)) == (1, 1 + k)
    assert (plus(np.array(1), 13), plus(np.array(1), 1)) == (14, 2)
    assert traced == [*range(14), 1]


def scrambled(x, k):
    for step in range(4):
        x = jnp.sort(jnp.sin(x * k + step))
    return x


@on_linux
@pytest.mark.usefixtures("no_programs")
@pytest.mark.parametrize(
    "run",
    [
        lambda k: compiled(scrambled)(np.arange(3.0), k),
        lambda k: batch.run_replicates(lambda number: scrambled(number + np.arange(3.0), k), 1),
    ],
    ids=["single", "replicates"],
)
def test_memory_maps_stay_bounded(run, monkeypatch):
    def maps():
        gc.collect()
        return MAPS.read_bytes().count(b"\n")

    monkeypatch.setattr(programs, "_FEWEST_PROGRAMS", 3)
    counts = [(run(k), maps())[1] for k in range(2, 6)]
    each = (counts[-1] - counts[1]) / 2
    assert each > 5
    allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
    monkeypatch.setattr(programs, "MOST_SHARE_OF_MAPS", counts[-1] / allowed)
    for k in range(6, 14):
        run(k)
    assert maps() < counts[-1] + 3 * each


@on_linux
@pytest.mark.slow
def test_any_number_of_models_fit_in_one_process():
    """These take about 30,000 memory maps in all, and under 7,000 of the usual 65,530 are left."""
    program = """
import mmap, warnings, numpy as np, pandas as pd, jaxsurv as js
taken = [mmap.mmap(-1, 1) for _ in range(59_000)]
warnings.simplefilter("ignore", js.FitWarning)
rng = np.random.default_rng(0)
data = pd.DataFrame(rng.normal(size=(400, 90))).add_prefix("x")
data = data.assign(time=rng.exponential(size=400), status=1, centre=np.arange(400) % 20)
for count in range(1, 91):
    terms = " + ".join(data.columns[:count])
    fit = js.frailty(f"Surv(time, status) ~ {terms} + (1 | centre)", data, baseline="weibull")
    assert fit.predict(data.head(2), times=[1.0])["estimate"].between(0, 1).all()
    print(fit.loglik)
"""
    logliks = np.array(script(program, JAXSURV_COMPILE="quick").split(), float)
    assert len(logliks) == 90
    assert (np.diff(logliks) > -1e-4).all()


def test_threads_that_meet_a_new_program_trace_it_once():
    traced, together = [], threading.Barrier(4, timeout=60)
    double = compiled(lambda x: traced.append(None) or 2 * x)
    with ThreadPoolExecutor(4) as pool:
        doubled = pool.map(lambda k: (together.wait(), double(np.array(k)))[1], range(4))
        assert list(doubled) == [0, 2, 4, 6]
    assert len(traced) == 1


def test_results_do_not_depend_on_jax_settings(monkeypatch):
    kidney = js.datasets.load("kidney")

    def results():
        monkeypatch.setattr(programs, "_held", {})
        fit = js.cox("Surv(time, status) ~ age + sex", kidney)
        return fit.tidy(), fit.predict(kidney.head(2), times=[50]), js.study(mean_config()).summary

    usual = results()
    settings = {
        "jax_threefry_partitionable": False,
        "jax_default_prng_impl": "rbg",
        "jax_numpy_rank_promotion": "raise",
        "jax_numpy_dtype_promotion": "strict",
        "jax_default_matmul_precision": "bfloat16",
        "jax_debug_nans": True,
        "jax_debug_infs": True,
        "jax_debug_key_reuse": True,
        "jax_check_tracer_leaks": True,
        "jax_disable_jit": True,
        "jax_transfer_guard_host_to_device": "disallow",
        "jax_transfer_guard_device_to_host": "disallow",
    }
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.callback(jax.config.update, name, jax.config.values[name])
            jax.config.update(name, value)
        before = jax.config.values
        unusual = results()
        assert jax.config.values == before
    for tables in zip(usual, unusual, strict=True):
        pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_the_users_programs_and_cache_stay_theirs(tmp_path):
    program = """
import pathlib, sys, jax, numpy as np
before = jax.config.values
from jaxsurv.core.runtime import compiled
ours, theirs = (pathlib.Path(sys.argv[1], name) for name in ("programs", "theirs"))
compiled(lambda x: x + 1)(np.ones(2))
assert before.items() <= jax.config.values.items()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.jit(lambda x: x + 2)(1.0)
jax.config.update("jax_compilation_cache_dir", str(theirs))
jax.jit(lambda x: x + 3)(1.0)
print(len(list(ours.iterdir())), len(list(theirs.glob("*-cache"))))
"""
    assert script(program, tmp_path, JAXSURV_CACHE=str(tmp_path)).split() == ["1", "1"]


def test_a_new_process_loads_programs_for_lapack_and_for_several_devices(tmp_path):
    program = """
import sys, jax, numpy as np
from jaxsurv.core import batch, executables, sharding
from jaxsurv.core.runtime import compiled
if sys.argv[1] == "loading":
    executables._save = None

def root(x):
    return jax.numpy.linalg.cholesky(x)[0, 0]

def total(x):
    return (sharding.dealt_out(x) ** 2).sum()

root.__module__ = "jaxsurv.example"
print(compiled(root)(9 * np.eye(2)))
with jax.set_mesh(sharding.local_mesh()):
    print(compiled(total)(np.arange(4.0)))
for device in jax.devices():
    doubled = batch.Block(1, 1, 1, device).map(lambda k: 2 * k, np.array([4], np.int32))
    print(doubled[0], doubled.device.id)
"""
    for step in ("compiling", "loading"):
        printed = script(program, step, JAXSURV_CACHE=str(tmp_path), JAX_NUM_CPU_DEVICES="2")
        assert printed.split() == ["3.0", "14.0", "8", "0", "8", "1"]


@on_linux
def test_a_fork_after_a_fit_is_told_to_spawn():
    program = """
import multiprocessing, jaxsurv as js
from tests.studies.designs import mean_config
kidney = js.datasets.load("kidney")

def curve():
    return js.kaplan_meier("Surv(time, status) ~ 1", kidney).nobs

def cox():
    return js.cox("Surv(time, status) ~ age + sex", kidney).nobs

def frailty():
    js.frailty("Surv(time, status) ~ age + (1 | id)", kidney)

def own():
    js.maximize(lambda p, d: -(d["age"] - p["mean"]) ** 2, {"mean": 0.0}, kidney)

def study():
    js.study(mean_config())

def forked(*tasks):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for task in tasks:
            try:
                print(pool.apply_async(task).get(120))
            except RuntimeError as error:
                print("spawn" in str(error))

curve()
forked(cox)
cox()
forked(curve, cox, frailty, own, study)
"""
    assert script(program).split() == ["76", "76", "True", "True", "True", "True"]
