"""How a GPU's lanes are chosen and run, rehearsed on a CPU."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxsurv as js
from jaxsurv.core import batch, lanes, lockstep
from jaxsurv.core.lanes import Capacity
from jaxsurv.numerics import platform
from tests.contract.cases import clustered_table
from tests.families.custom.models import NESTED, PLAIN, Weibull
from tests.studies.designs import mean_config, trial_config

GIB = 2**30


@pytest.fixture
def gpu(monkeypatch):
    """Yields each block that runs, as (lanes, used)."""
    blocks, plain = [], batch.Block.map

    def noted(block, *arguments):
        blocks.append((block.lanes, block.used))
        return plain(block, *arguments)

    monkeypatch.setattr(batch.Block, "map", noted)
    monkeypatch.setattr(batch, "_most_lanes", {})
    with platform.targeting("gpu"):
        yield blocks


@pytest.mark.parametrize(
    ("need", "count", "workers", "wanted"),
    [
        (2**20, 10_000, 1, 4096),
        (2**20, 1000, 1, 1024),
        (2**20, 1000, 4, 256),
        (GIB, 10_000, 1, 16),
        (100 * GIB, 10_000, 1, 1),
    ],
)
def test_lanes_follow_the_memory_and_the_work(need, count, workers, wanted):
    assert Capacity("gpu", workers, 60 * GIB).lanes(need, count) == wanted


def sorted_draws(number):
    return jnp.sort(jax.random.uniform(jax.random.key(number), (2**12,)))[7]


def test_a_bootstraps_lanes_fit_the_device(gpu, monkeypatch):
    need, _ = lanes.footprint(sorted_draws, (np.arange(1),))
    assert need >= 2 * 4 * 2**12  # The draws, and the same sorted.
    monkeypatch.setattr(lanes, "_ASSUMED_MEMORY", 100 * need)
    found = batch.run_replicates(sorted_draws, 70)
    assert all(width <= 32 for width, _ in gpu)
    assert [width for width, _ in gpu] == [gpu[0][0]] * len(gpu)
    assert sum(used for _, used in gpu) == 70
    assert all(used == width for width, used in gpu[:-1])
    with platform.targeting("cpu"):
        assert_array_equal(found, batch.run_replicates(sorted_draws, 70))


@pytest.mark.parametrize("message", ["RESOURCE_EXHAUSTED: Out of memory", "INTERNAL: other"])
def test_lanes_are_halved_for_good_when_memory_runs_out(gpu, message):
    refused = []

    def run(block, numbers):
        if block.lanes > 4:
            refused.append(block.lanes)
            raise jax.errors.JaxRuntimeError(message)
        return block.map(jnp.negative, numbers)

    if message.startswith("INTERNAL"):
        with pytest.raises(jax.errors.JaxRuntimeError, match="other"):
            batch.run_blocks(run, np.arange(10))
        assert refused == [16]
        return
    for _ in range(2):
        assert_array_equal(batch.run_blocks(run, np.arange(10)), -np.arange(10))
    assert refused == [16, 8]


def test_xlas_own_failure_to_allocate_is_recognised():
    with pytest.raises(jax.errors.JaxRuntimeError) as caught:
        jax.jit(lambda x: jnp.full((2**24, 2**24), x))(1.0).block_until_ready()
    assert lanes.is_out_of_memory(caught.value)


class Counting(eqx.Module):
    """Takes as many steps as it is told, within a scan, a condition and an inner `vmap`."""

    steps: np.ndarray

    def __call__(self, number):
        def count_to(limit):
            return jax.lax.while_loop(lambda k: k < limit, lambda k: k + 1, jnp.zeros_like(limit))

        def stage(total, _):
            limits = jnp.stack([self.steps[number], 2])
            more = jax.lax.cond(number % 2, jax.vmap(count_to), jax.jit(jax.vmap(count_to)), limits)
            return total + more, more[0]

        return jax.lax.scan(stage, jnp.zeros(2, int), length=2)


def test_slow_replicates_are_left_behind_and_finished_together(gpu):
    steps, slow = 3 + np.arange(200) % 5, [9, 70, 133]
    steps[slow] = 500

    def run(block, numbers):
        return block.map(Counting(steps), numbers)

    totals, stages = batch.run_blocks(run, np.arange(200), lanes=64)
    assert gpu == [(64, 64), (64, 64), (64, 64), (64, 8), (4, 3)]
    assert_array_equal(totals, np.column_stack([2 * steps, np.full(200, 4)]))
    assert_array_equal(stages, np.column_stack([steps, steps]))


def steps_run(function, inputs, used, patient):
    """How often the whole batch calls `function`'s second argument, and who is left behind."""
    ticks = []

    def tick():
        jax.debug.callback(lambda: ticks.append(1))

    def run(inputs):
        return lockstep.in_lockstep(lambda x: function(x, tick), (inputs,), used, patient)

    results, left = jax.block_until_ready(jax.jit(run)(inputs))
    jax.effects_barrier()
    return len(ticks), results, np.flatnonzero(left).tolist()


def count_to(limit, tick):
    return jax.lax.while_loop(lambda k: k < limit, lambda k: tick() or k + 1, 0)


def test_a_wide_loop_stops_soon_after_most_lanes_have():
    limits, used = np.full(64, 10), np.ones(64, bool)
    limits[5] = 300
    assert steps_run(count_to, limits, used, patient=False)[::2] == (20, [5])
    assert steps_run(count_to, limits, used, patient=True)[::2] == (300, [])
    limits[:8] = 300  # Too many to be called slow.
    assert steps_run(count_to, limits, used, patient=False)[::2] == (300, [])


def test_no_work_is_done_for_a_side_that_no_lane_takes_or_for_an_unused_lane():
    def if_large(limit, tick):
        return jax.lax.cond(limit > 5, lambda: tick() or count_to(limit, tick), lambda: -1)

    limits = np.array([3, 4, 7, 50])
    assert steps_run(if_large, limits, limits < 5, patient=True)[0] == 0
    ticks, results, _ = steps_run(if_large, limits, limits < 10, patient=True)
    assert (ticks, results[:3].tolist()) == (1 + 7, [-1, -1, 7])


def same_on_a_cpu(run):
    found = run()
    with platform.targeting("cpu"):
        pd.testing.assert_frame_equal(found, run(), rtol=1e-6)


def test_a_study_fills_its_lanes(gpu):
    js.study(mean_config(replicates=5000, grid={"mean": [0.0]}))
    assert {block for block in gpu if block[0] > 1} == {(4096, 4096), (4096, 904)}
    same_on_a_cpu(lambda: js.study(mean_config(replicates=5000, grid={"mean": [0.0]})).replicates)


@pytest.mark.slow
def test_a_study_of_tables_from_python_gets_lanes_too(gpu):
    same_on_a_cpu(lambda: js.study(trial_config(replicates=40)).replicates)
    assert (64, 40) in gpu


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cluster", "multiplier", "parametric"])
def test_a_bootstrap_of_a_users_model_is_a_cpus(gpu, method):
    with platform.targeting("cpu"):
        fit = js.fit(Weibull(), f"{PLAIN} + (1 | centre)", clustered_table())
    same_on_a_cpu(lambda: fit.bootstrap(60, method=method).draws)
    assert (64, 60) in gpu


@pytest.mark.slow
@pytest.mark.parametrize("model", [js.frailty.plan, lambda *a: js.fit.plan(Weibull(), *a)])
def test_the_footprint_is_near_what_the_compiler_allots(gpu, x64, model):
    job = model(NESTED, pd.concat([clustered_table()] * 4))
    designs = jax.tree.map(lambda a: np.stack([a] * 8), job.data.design)

    def fit(design):
        return job.estimator(design).values

    def wide(designs):
        return lockstep.in_lockstep(fit, (designs,), jnp.ones(8, bool), True)

    allotted = jax.jit(wide).lower(designs).compile().memory_analysis().temp_size_in_bytes / 8
    need, _ = lanes.footprint(fit, (designs,))
    assert allotted / 2 < need < 4 * allotted  # Lanes are given half of the device.


def seldom_separated(key, n=40):
    """In one table in a hundred the covariate orders the times, and Newton's method crawls."""
    x, noise, rare = jax.random.normal(key, (3, n))
    time = jnp.exp(x + noise * (rare[0] < 2.3))
    return {"time": time, "status": jnp.ones(n, int), "x": x}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_fits_that_were_left_behind_end_as_on_a_cpu(gpu):
    config = {
        "generator": seldom_separated,
        "replicates": 500,
        "estimands": {"beta": {"term": "x", "truth": -1.0}},
        "methods": {"cox": {"model": "cox", "formula": "Surv(time, status) ~ x"}},
    }
    found = js.study(config).replicates
    failed = (~found.converged).sum()
    assert failed > 0
    assert [block for block in gpu if block[0] > 1] == [(512, 500)] * 2 + [(32, failed)] * 2
    with platform.targeting("cpu"):
        wanted = js.study(config).replicates
    assert_array_equal(found.status, wanted.status)
    pd.testing.assert_frame_equal(found[found.converged], wanted[wanted.converged], rtol=1e-6)
