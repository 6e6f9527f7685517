"""A study on Dask is cut up for the workers, and not for the client."""

import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.core import batch
from jaxsurv.core.lanes import Capacity
from jaxsurv.studies import cluster
from jaxsurv.studies.cells import Running
from tests.studies.designs import mean_config

GIB = 2**30


def sizes(running, count, room, need=2**20):
    replicate = SimpleNamespace(
        plan=SimpleNamespace(run=sum), stays_on_device=True, memory_needed=lambda: need
    )
    tasks = running.tasks({(0, 0): replicate}, {(0, 0): np.arange(count)}, room)
    return [(len(task.numbers), task.lanes) for task in tasks]


@pytest.mark.parametrize("cores", [1, 16])
def test_chunks_are_whole_blocks_of_the_workers_lanes(monkeypatch, cores):
    monkeypatch.setattr(batch, "cores", lambda: cores)
    running, room = Running("a scheduler"), Capacity("gpu", 2, 60 * GIB)
    assert sizes(running, 1000, room) == [(512, 512), (488, 512)]
    assert sizes(running, 1000, room._replace(devices=4)) == [(512, 128), (488, 128)]
    assert sizes(running, 1000, room, GIB) == [(64, 16)] * 15 + [(40, 16)]
    assert sizes(running, 1000, Capacity("cpu", 10, GIB))[0] == (10, None)


def test_given_chunks_and_lanes_are_kept():
    room = Capacity("gpu", 1, 60 * GIB)
    assert sizes(Running(chunk_size=100), 250, room) == [(100, 128), (100, 128), (50, 128)]
    assert sizes(Running(lanes=100), 250, room) == [(100, 100), (100, 100), (50, 100)]


def test_a_worker_can_still_choose_how_jax_takes_memory_after_importing_us():
    program = "import jaxsurv.studies.cluster, jax; jax.config.update('jax_num_cpu_devices', 2)"
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)  # Or JAX had started.


def pose_as_gpus():
    from jaxsurv.core import batch
    from jaxsurv.numerics import platform

    plain, batch.seen = batch.Block.map, set()

    def noted(block, *arguments):
        batch.seen.add((block.device.id, block.lanes))
        return plain(block, *arguments)

    platform.target, batch.Block.map = lambda: "gpu", noted


def what_ran():
    from jaxsurv.core import batch

    return batch.seen, os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE")


@pytest.mark.slow
def test_workers_use_all_their_devices_and_share_their_memory(monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    config = mean_config(replicates=1000, grid={"mean": [0.0]})
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    devices = {"JAX_NUM_CPU_DEVICES": "2"}
    with LocalCluster(host="127.0.0.1", env=devices, **options) as ours, Client(ours) as client:
        client.run(pose_as_gpus)
        room = cluster.capacity(client)
        remote = js.study(config, scheduler=client)
        seen, preallocates = zip(*client.run(what_ran).values(), strict=True)
    assert room == Capacity("gpu", 2, batch.capacity().memory // 2, 2)
    assert set.union(*seen) == {(0, 256), (1, 256)}
    assert preallocates == ("false", "false")
    pd.testing.assert_frame_equal(remote.replicates, js.study(config).replicates, rtol=1e-12)
