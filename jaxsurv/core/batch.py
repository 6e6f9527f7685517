"""Run one pure function for many replicates, on every core and every local device.

Studies and bootstraps both run here. A replicate sees only its own number, so how replicates are
dealt out changes nothing but the rounding of a `vmap`. A CPU takes them one after another, since a
`vmap` waits for its slowest member. An accelerator takes many side by side, in lanes.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.core import programs
from jaxsurv.core.blas import one_blas_thread
from jaxsurv.core.effort import Effort
from jaxsurv.core.errors import check_count
from jaxsurv.core.lanes import Capacity, device_memory, footprint, is_out_of_memory
from jaxsurv.core.lockstep import FEW, in_lockstep
from jaxsurv.core.runtime import double_precision
from jaxsurv.core.skeleton import split
from jaxsurv.numerics import platform

T = TypeVar("T")
Replicate = Callable[[Array], Any]
"""An Equinox module: given a replicate's number, it returns a pytree of arrays."""

# A block holds at most this many replicates, and fewer if they would pass on more rows than this.
_BLOCK_SIZE, _BLOCK_ROWS = 64, 2**16

# A chunk holds at most this many blocks.
_MOST_BLOCKS = 4

# Slow replicates get a program with this many times fewer lanes.
_NARROWER = 16

# What is left after memory has run out, by device and by the bytes that a lane was thought to need.
_most_lanes: dict[tuple, int] = {}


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
    devices = platform.devices()
    count = max(len(devices), cores()) if platform.is_cpu() else len(devices)
    return [devices[k % len(devices)] for k in range(count)]


def capacity() -> Capacity:
    """What this process has."""
    devices = workers()
    return Capacity(platform.target(), len(devices), min(map(device_memory, devices)))


@dataclass(frozen=True)
class Block:
    """Replicates that one call of a program takes: the first `used` along a padded first axis.

    Attributes:
        left_behind: Collects, from each step, the lanes that were too slow. None waits for all.
    """

    used: int
    lanes: int
    rows: int
    device: Any
    left_behind: list[Array] | None = None

    def map(self, function: Callable, *inputs: Any) -> Any:
        """`function` of each replicate's inputs. Results stay on the device, for a further step."""
        if not _is_lockstep(self.lanes):
            return self._run(_run_lanes, function, inputs, self.lanes, np.int32(self.used))
        used, patient = np.arange(self.lanes) < self.used, self.left_behind is None
        results, slow = self._run(in_lockstep, function, inputs, used, patient)
        if self.left_behind is not None:
            self.left_behind.append(slow)
        return results

    def _run(self, *call: Any) -> Any:
        arrays, skeleton = split((call[0], call[1:], {}))
        if self.device.platform != "cpu" or jax.device_count() > 1:  # Else it only costs time.
            arrays = jax.device_put(arrays, self.device)
        effort = Effort.of(arrays, rows=self.rows)._replace(one_core=True)
        results, shell = programs.run(skeleton, arrays, effort)
        return shell.filled(results)


Run = Callable[[Block, np.ndarray], Any]
"""Takes a block and its replicates' inputs through one or more calls of `Block.map`."""


@dataclass(frozen=True)
class _Survey(Block):
    """A block of one lane that runs nothing, and notes the memory that each step would need."""

    needs: list[int] = field(default_factory=list)

    def map(self, function: Callable, *inputs: Any) -> Any:
        need, shapes = footprint(function, inputs)
        self.needs.append(need)
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape), a.dtype), shapes)


@double_precision
def memory_needed(run: Run, inputs: np.ndarray) -> int:
    """The bytes for one lane of `run`."""
    run(survey := _Survey(1, 1, 1, None), inputs[:1])
    return max(survey.needs)


@double_precision
def run_blocks(
    run: Run, inputs: np.ndarray, device: Any = None, lanes: int | None = None, rows: int = 1
) -> Any:
    """What `run` gives for each block of `inputs`, stacked along a first axis, as NumPy arrays.

    Args:
        inputs: One for each replicate, along the first axis.
        lanes: How many replicates one `vmap` takes: by default one on a CPU, and otherwise as many
            as fit. An accelerator's are halved whenever its memory runs out.
        rows: The length of what one replicate passes from step to step.
    """
    device = device or platform.devices()[0]
    if lanes == 1 or platform.is_cpu():
        with one_blas_thread():  # The other cores have replicates of their own.
            return _in_blocks(run, inputs, device, lanes or 1, rows)
    need = memory_needed(run, inputs)
    lanes = lanes or Capacity(platform.target(), 1, device_memory(device)).lanes(need, len(inputs))
    while True:
        lanes = min(lanes, _most_lanes.get((device, need), lanes))
        try:
            return _in_blocks(run, inputs, device, lanes, rows)
        except jax.errors.JaxRuntimeError as error:
            if lanes == 1 or not is_out_of_memory(error):
                raise
            _most_lanes[device, need] = lanes // 2


def _in_blocks(
    run: Run, inputs: np.ndarray, device: Any, lanes: int, rows: int, patient: bool = False
) -> Any:
    """Lanes that were left behind start again at the end, together, in a narrower program."""
    size = -(-min(_BLOCK_SIZE, max(_BLOCK_ROWS // rows, 1)) // lanes) * lanes
    size = lanes if _is_lockstep(lanes) else size
    pieces, slow = [], []
    for first in range(0, len(inputs), size):
        used = min(size, len(inputs) - first)
        padded = inputs[first + np.minimum(np.arange(size), used - 1)]
        block = Block(used, lanes, rows, device, None if patient or lanes < FEW else [])
        results = jax.device_get(run(block, padded))
        pieces.append(jax.tree.map(itemgetter(slice(used)), results))
        if block.left_behind:
            slow += list(first + np.flatnonzero(np.any(jax.device_get(block.left_behind), axis=0)))
    results = stacked(pieces)
    if slow:
        again = _in_blocks(run, inputs[slow], device, lanes // _NARROWER, rows, patient=True)
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(again), strict=True):
            whole[slow] = part
    return results


def _is_lockstep(lanes: int) -> bool:
    return lanes > 1 and not platform.is_cpu()


def in_parallel(tasks: Iterable[Callable[[Any], T]]) -> Iterator[T]:
    """Call each task with a free device, and yield the results as they come."""
    devices, free = workers(), SimpleQueue[Any]()
    for device in devices:
        free.put(device)
    default, target = jax.default_device.value, platform.target()  # Each thread has its own.

    def on_free_device(task: Callable[[Any], T]) -> T:
        device = free.get()
        try:
            with jax.default_device(default), platform.targeting(target):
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


def chunks(
    numbers: np.ndarray, size: int | None = None, *, each: int = 5, takers: int | None = None
) -> list[np.ndarray]:
    """Split replicate numbers into pieces of `size`, or else at least `each` for every taker.

    Those shrink towards the end, so that the takers, by default `workers`, finish together.
    """
    takers, pieces = takers or len(workers()), []
    most = size or int(np.clip(len(numbers) // (each * takers), 1, _MOST_BLOCKS * _BLOCK_SIZE))
    least = most if size or takers == 1 else max(most // 8, 1)
    while len(numbers):
        count = min(max(len(numbers) // (2 * takers), least), most)
        pieces.append(numbers[:count])
        numbers = numbers[count:]
    return pieces


def whole_blocks(numbers: np.ndarray, lanes: int, room: Capacity) -> list[np.ndarray]:
    """Chunks for accelerators. All but the last fill every lane of a worker's devices."""
    unit = lanes * room.devices
    blocks = np.clip(len(numbers) // (2 * unit * room.workers), 1, _MOST_BLOCKS)
    return chunks(numbers, unit * int(blocks))


def run_replicates(
    replicate: Replicate, count: int, progress: Callable[[int], None] | None = None
) -> Any:
    """The results of replicates 0 to `count` - 1, stacked. `progress` gets each chunk's size."""

    def run(block: Block, numbers: np.ndarray) -> Any:
        return block.map(replicate, numbers)

    def task(numbers: np.ndarray, device: Any) -> tuple[np.ndarray, Any]:
        return numbers, run_blocks(run, numbers, device, lanes)

    finished, every = {}, np.arange(count, dtype=np.int32)
    if platform.is_cpu():
        lanes, pieces = 1, chunks(every)
    else:
        lanes = (room := capacity()).lanes(memory_needed(run, every), count)
        pieces = whole_blocks(every, lanes, room)
    for numbers, results in in_parallel(partial(task, chunk) for chunk in pieces):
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
