"""Run one pure function for many replicates, on every core and every local device.

Studies and bootstraps both run here. A replicate sees only its own number, and the compiled
program has a fixed width, so results do not depend on how replicates are dealt out.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextvars import copy_context
from functools import partial
from operator import itemgetter
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.core import programs
from jaxsurv.core.effort import Effort
from jaxsurv.core.errors import check_count
from jaxsurv.core.runtime import double_precision
from jaxsurv.core.skeleton import split

T = TypeVar("T")
Replicate = Callable[[Array], Any]
"""An Equinox module: given a replicate's number, it returns a pytree of arrays."""

# A block holds at most this many replicates, and fewer if they would pass on more rows than this.
_BLOCK_SIZE, _BLOCK_ROWS = 64, 2**16

# A vmapped loop waits for its slowest member, which pays only where the lanes run in parallel.
_LANES = {"cpu": 1}


def key_data(seed: int) -> np.ndarray:
    """The raw data of a seed's random key; `as_key` makes the key."""
    return np.array(divmod(check_count("seed", seed, 0, 2**63 - 1), 2**32), np.uint32)


def as_key(data: Any) -> Array:
    """A key from `key_data`, whatever the user's default kind of key."""
    return jax.random.wrap_key_data(jnp.asarray(data), impl="threefry2x32")


def cores() -> int:
    """How many processors this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> list[Any]:
    """A device for each thread to drive: every accelerator once, or the CPU once per core."""
    devices = jax.local_devices()
    count = max(len(devices), cores()) if devices[0].platform == "cpu" else len(devices)
    return [devices[k % len(devices)] for k in range(count)]


class Block(NamedTuple):
    """Replicates that one call of a program takes: the first `used` along a padded first axis."""

    used: int
    lanes: int
    rows: int
    device: Any

    def map(self, function: Callable, *inputs: Any) -> Any:
        """`function` of each replicate's inputs. Results stay on the device, for a further step."""
        arrays, call = split((_run_lanes, (function, inputs, self.lanes, np.int32(self.used)), {}))
        if self.device.platform != "cpu" or jax.device_count() > 1:  # Else it only costs time.
            arrays = jax.device_put(arrays, self.device)
        effort = Effort.of(arrays, rows=self.rows)._replace(one_core=True)
        results, shell = programs.run(call, arrays, effort)
        return shell.filled(results)


@double_precision
def run_blocks(
    run: Callable[[Block, np.ndarray], Any],
    inputs: np.ndarray,
    device: Any = None,
    lanes: int | None = None,
    rows: int = 1,
) -> Any:
    """What `run` gives for each block of `inputs`, stacked along a first axis, as NumPy arrays.

    Args:
        inputs: One for each replicate, along the first axis.
        lanes: How many replicates one `vmap` takes: by default one on a CPU, and otherwise 64.
        rows: The length of what one replicate passes from step to step.
    """
    device = device or jax.local_devices()[0]
    lanes = lanes or _LANES.get(device.platform, _BLOCK_SIZE)
    size = -(-min(_BLOCK_SIZE, max(_BLOCK_ROWS // rows, 1)) // lanes) * lanes
    pieces = []
    for first in range(0, len(inputs), size):
        used = min(size, len(inputs) - first)
        padded = inputs[first + np.minimum(np.arange(size), used - 1)]
        results = jax.device_get(run(Block(used, lanes, rows, device), padded))
        pieces.append(jax.tree.map(itemgetter(slice(used)), results))
    return stacked(pieces)


def in_parallel(tasks: Iterable[Callable[[Any], T]]) -> Iterator[T]:
    """Call each task with a free device, and yield the results as they come."""
    devices, free = workers(), SimpleQueue[Any]()
    for device in devices:
        free.put(device)

    def on_free_device(task: Callable[[Any], T]) -> T:
        device = free.get()
        try:
            return task(device)
        finally:
            free.put(device)

    pool = ThreadPoolExecutor(len(devices), thread_name_prefix="jaxsurv")
    try:
        futures = [pool.submit(copy_context().run, on_free_device, task) for task in tasks]
        for future in as_completed(futures):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def chunks(numbers: np.ndarray, size: int | None = None, *, each: int = 5) -> list[np.ndarray]:
    """Split replicate numbers into pieces of `size`, or else at least `each` for every worker.

    Those shrink towards the end, so that the workers finish together.
    """
    devices, pieces = workers(), []
    lanes = _LANES.get(devices[0].platform, _BLOCK_SIZE)
    most = size or int(np.clip(len(numbers) // (each * len(devices)), lanes, 4 * _BLOCK_SIZE))
    least = most if size or len(devices) == 1 else max(most // 8, lanes)
    while len(numbers):
        count = min(max(len(numbers) // (2 * len(devices)), least), most)
        pieces.append(numbers[:count])
        numbers = numbers[count:]
    return pieces


def run_replicates(
    replicate: Replicate, count: int, progress: Callable[[int], None] | None = None
) -> Any:
    """The results of replicates 0 to `count` - 1, stacked. `progress` gets each chunk's size."""

    def task(numbers: np.ndarray, device: Any) -> tuple[np.ndarray, Any]:
        return numbers, run_blocks(
            lambda block, chosen: block.map(replicate, chosen), numbers, device
        )

    finished, every = {}, np.arange(count, dtype=np.int32)
    for numbers, results in in_parallel(partial(task, chunk) for chunk in chunks(every)):
        finished[numbers[0]] = results
        if progress is not None:
            progress(len(numbers))
    return stacked([finished[first] for first in sorted(finished)])


def stacked(pieces: list[Any]) -> Any:
    """Join the results of several chunks."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *pieces)


def _run_lanes(function: Callable, inputs: tuple, lanes: int, used: Array) -> Any:
    size = len(jax.tree.leaves(inputs)[0])
    groups = jax.tree.map(lambda a: a.reshape(size // lanes, lanes, *a.shape[1:]), inputs)

    @jax.jit  # So that finding the shapes and building the loop trace it only once.
    def together(group: tuple) -> Any:
        if lanes > 1:
            return jax.vmap(function)(*group)
        alone = function(*jax.tree.map(itemgetter(0), group))
        return jax.tree.map(lambda a: jnp.asarray(a)[None], alone)

    def store(k: Array, results: Any) -> Any:
        found = together(jax.tree.map(itemgetter(k), groups))
        return jax.tree.map(lambda old, new: old.at[k].set(new), results, found)

    shapes = together.eval_shape(jax.tree.map(itemgetter(0), groups))
    empty = jax.tree.map(lambda a: jnp.zeros((size // lanes, *a.shape), a.dtype), shapes)
    results = jax.lax.fori_loop(jnp.int32(0), -(-used // lanes), store, empty)
    return jax.tree.map(lambda a: a.reshape(size, *a.shape[2:]), results)
