"""How many replicates an accelerator takes at once, from a replicate's memory and the device's."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from jaxsurv.core.skeleton import Skeleton, split
from jaxsurv.numerics import platform

MOST_LANES = 4096

# The rest is for libraries' work space, and for what `footprint` does not foresee.
_SHARE_OF_MEMORY = 0.5

# For a device that does not tell its own.
_ASSUMED_MEMORY = 2**31


class Capacity(NamedTuple):
    """What replicates will run on.

    Attributes:
        workers: How many tasks run at a time.
        memory: The bytes that a task may use on each of its devices.
        devices: How many devices share one task.
    """

    platform: str
    workers: int
    memory: int
    devices: int = 1

    def lanes(self, need: int, count: int) -> int:
        """For `count` replicates of `need` bytes each: a power of two, so few programs serve."""
        fitting = max(int(_SHARE_OF_MEMORY * self.memory) // max(need, 1), 1)
        each = -(-max(count, 1) // (self.workers * self.devices))
        return min(1 << (fitting.bit_length() - 1), 1 << (each - 1).bit_length(), MOST_LANES)


def device_memory(device: Any) -> int:
    """The bytes that JAX may use there."""
    return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)


def is_out_of_memory(error: Exception) -> bool:
    """Whether XLA failed for lack of memory, as it compiled a program or ran it."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def footprint(function: Callable, inputs: tuple) -> tuple[int, Any]:
    """The bytes that `function` needs for one lane of `inputs`, and the shapes of its results.

    It is read from the trace, since compiling one more program would cost as much as many studies.
    """
    arrays, skeleton = split(function)
    shared = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays)
    leaves, structure = jax.tree.flatten(inputs)
    own = tuple(jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in leaves)
    return _footprint(platform.target(), skeleton, shared, structure, own)


@lru_cache(maxsize=64)
def _footprint(
    _: str, function: Skeleton, shared: tuple, structure: Any, own: tuple
) -> tuple[int, Any]:
    def call(own: tuple, shared: tuple) -> Any:
        return function.filled(shared)(*structure.unflatten(own))

    traced, shapes = jax.make_jaxpr(call, return_shape=True)(own, shared)
    return sum(map(_bytes, traced.jaxpr.invars[: len(own)])) + _peak(traced.jaxpr), shapes


def _peak(program: Jaxpr) -> int:
    """The most bytes held at once, beyond the arguments, if steps run in order and none fuse."""
    readers = [*(step.invars for step in program.eqns), program.outvars]
    last_read = {v: k for k, read in enumerate(readers) for v in read if isinstance(v, Var)}
    freed, held, peak = [0] * len(readers), 0, 0
    for k, step in enumerate(program.eqns):
        for result in step.outvars:
            held += _bytes(result)
            freed[last_read.get(result, k)] += _bytes(result)
        peak = max(peak, held + max(map(_peak, jaxprs_in_params(step.params)), default=0))
        held -= freed[k]
    return peak


def _bytes(variable: Any) -> int:
    kind = variable.aval
    return kind.size * kind.dtype.itemsize if hasattr(kind, "dtype") else 0
