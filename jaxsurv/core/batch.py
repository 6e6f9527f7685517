"""Run one pure function for many replicates, on every core and every local device.

Studies and bootstraps both run here. A replicate sees only its own number, and the compiled
program has a fixed width, so results do not depend on how replicates are dealt out.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import cache, partial
from operator import itemgetter
from queue import SimpleQueue
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.core.errors import check_count
from jaxsurv.core.runtime import compiler_options, compiles_quickly, double_precision, enable_cache

T = TypeVar("T")
Replicate = Callable[[Array], Any]
"""An Equinox module: given a replicate's number, it returns a pytree of arrays."""

# Replicates per call of a compiled program; a call may ask for fewer.
_CALL_SIZE = 64

# A vmapped loop waits for its slowest member, which pays only where the lanes run in parallel.
_LANES = {"cpu": 1}

_compiling: dict[Any, threading.Lock] = {}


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


@double_precision
def run_chunk(
    replicate: Replicate, numbers: np.ndarray, device: Any = None, lanes: int | None = None
) -> Any:
    """The results for these replicate numbers, stacked along a first axis, as NumPy arrays.

    Args:
        lanes: How many replicates one `vmap` takes: by default one on a CPU, and otherwise 64.
    """
    enable_cache()
    device = device or jax.local_devices()[0]
    lanes = lanes or _LANES.get(device.platform, _CALL_SIZE)
    size = -(-_CALL_SIZE // lanes) * lanes
    leaves, structure = jax.tree.flatten(replicate)
    arrays, rest = eqx.partition(leaves, eqx.is_array)
    static = (structure, tuple(rest), lanes)
    arrays = jax.device_put(arrays, device)
    run = partial(_program(compiles_quickly()), static, arrays)

    # Threads that meet a new program together would each compile it, so one goes first.
    shapes = tuple(jax.typeof(a) for a in arrays if a is not None)
    with _compiling.setdefault((hash((static, shapes)), device), threading.Lock()):
        run(np.zeros(size, np.int32), np.int32(0))
    pieces = []
    for first in range(0, len(numbers), size):
        block = numbers[first : first + size].astype(np.int32)
        results = run(np.pad(block, (0, size - len(block)), mode="edge"), np.int32(len(block)))
        pieces.append(jax.tree.map(itemgetter(slice(len(block))), jax.device_get(results)))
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
        for future in as_completed([pool.submit(on_free_device, task) for task in tasks]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def chunks(numbers: np.ndarray, size: int | None = None) -> list[np.ndarray]:
    """Split replicate numbers so that every worker gets several pieces."""
    if size is None:
        devices = workers()
        lanes = _LANES.get(devices[0].platform, _CALL_SIZE)
        size = int(np.clip(len(numbers) // (10 * len(devices)), lanes, 4 * _CALL_SIZE))
    return [numbers[first : first + size] for first in range(0, len(numbers), size)]


def run_replicates(
    replicate: Replicate, count: int, progress: Callable[[int], None] | None = None
) -> Any:
    """The results of replicates 0 to `count` - 1, stacked. `progress` gets each chunk's size."""

    def task(numbers: np.ndarray, device: Any) -> tuple[np.ndarray, Any]:
        return numbers, run_chunk(replicate, numbers, device)

    finished = {}
    for numbers, results in in_parallel(partial(task, chunk) for chunk in chunks(np.arange(count))):
        finished[numbers[0]] = results
        if progress is not None:
            progress(len(numbers))
    return stacked([finished[first] for first in sorted(finished)])


def stacked(pieces: list[Any]) -> Any:
    """Join the results of several chunks."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *pieces)


@cache
def _program(quick: bool) -> Callable:
    return jax.jit(_run_lanes, static_argnums=0, compiler_options=compiler_options(quick))


def _run_lanes(static: tuple, arrays: list, numbers: Array, count: Array) -> Any:
    structure, rest, lanes = static
    replicate = jax.tree.unflatten(structure, eqx.combine(arrays, list(rest)))

    @jax.jit  # So that finding the shapes and building the loop trace it only once.
    def together(group: Array) -> Any:
        if lanes > 1:
            return jax.vmap(replicate)(group)
        return jax.tree.map(lambda a: jnp.asarray(a)[None], replicate(group[0]))

    groups = numbers.reshape(-1, lanes)
    shapes = together.eval_shape(groups[0])

    def store(k: Array, results: Any) -> Any:
        return jax.tree.map(lambda old, new: old.at[k].set(new), results, together(groups[k]))

    empty = jax.tree.map(lambda a: jnp.zeros((len(groups), *a.shape), a.dtype), shapes)
    results = jax.lax.fori_loop(jnp.int32(0), -(-count // lanes), store, empty)
    return jax.tree.map(lambda a: a.reshape(numbers.size, *a.shape[2:]), results)
