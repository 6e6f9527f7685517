"""Run a study's tasks on a Dask cluster, in pieces that suit its workers' devices."""

import os
import socket
import threading
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv.core import batch
from jaxsurv.core.errors import DataError
from jaxsurv.core.lanes import Capacity
from jaxsurv.numerics import platform
from jaxsurv.studies.replicates import Cell, joined
from jaxsurv.studies.runner import Task

# A queueing system starts its workers one by one, so more may come than have been seen.
_FEWEST_THREADS = 8

# A task's lanes are sized for all of a worker's memory, so its threads take turns.
_accelerators = threading.Lock()


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client, from a client or a scheduler's address."""
    try:
        import distributed
    except ImportError:
        raise DataError("A scheduler needs Dask: install jaxsurv with its 'dask' extra.") from None
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise DataError(f"Cannot reach the Dask scheduler {scheduler!r}: {error}") from error
    with client:
        yield client


def capacity(client: Any) -> Capacity:
    """What the workers have. It waits for the first, whose kind stands for all."""
    # A task makes an adaptive cluster start a worker, where waiting for one would not.
    first = client.submit(_survey, pure=False).result()
    threads = client.nthreads()
    if first[1].platform == "cpu":
        return first[1]._replace(workers=max(sum(threads.values()), _FEWEST_THREADS))
    asked = [
        client.submit(_survey, pure=False, workers=[address], allow_other_workers=True)
        for address in threads
    ]
    found = client.gather(asked) or [first]
    sharing = Counter(place for place, _ in found)
    memory = min(own.memory // sharing[place] for place, own in found)
    return Capacity(first[1].platform, len(found), memory, max(own.workers for _, own in found))


def execute(tasks: list[Task], client: Any) -> Generator[tuple, None, None]:
    """Yield each task's cell and results as it finishes."""
    from distributed import as_completed

    # Tasks are pure, so Dask may rerun those that a lost worker held.
    futures = [client.submit(_on_worker, *job, pure=False) for job in _shipped(tasks)]
    try:
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
    finally:
        client.cancel(futures)


def _shipped(tasks: list[Task]) -> Iterator[tuple]:
    from jaxsurv.studies.shipping import packed

    replicates = {task.cell: task.replicate for task in tasks}
    packages = {cell: packed(replicate) for cell, replicate in replicates.items()}
    return ((task.cell, packages[task.cell], task.numbers, task.lanes) for task in tasks)


def _survey() -> tuple[tuple, Capacity]:
    """What tells this worker's devices from those of others, and what they offer."""
    _take_memory_as_needed()
    # Jobs on one node have different devices under the same numbers.
    seen = map(os.environ.get, ("SLURM_JOB_ID", "CUDA_VISIBLE_DEVICES"))
    return (socket.gethostname(), *seen), batch.capacity()


def _on_worker(cell: Cell, package: bytes, numbers: np.ndarray, lanes: int | None) -> tuple:
    from jaxsurv.studies.shipping import unpacked

    _take_memory_as_needed()
    task = Task(cell, unpacked(package), numbers, lanes)
    if platform.is_cpu() or task.replicate.plan.run is None:
        return task()
    unit = lanes or 1
    each = -(-len(numbers) // (unit * len(batch.workers()))) * unit
    shares = [replace(task, numbers=share) for share in batch.chunks(numbers, each)]
    with _accelerators:
        return cell, joined([results for _, results in batch.in_parallel(shares)])


def _take_memory_as_needed() -> None:
    """JAX would otherwise claim 75% of each GPU as it starts, and starve a second worker."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
