"""The platform that programs are written for. All code with a branch for each asks here.

A CPU wants loops over blocks that fit its cache, and an accelerator wants few, wide steps. The
choice is made while tracing, so a program holds the branches of one platform only.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

# JAX keys its own traces by this, so an inner `jit` never serves the other platform's branch.
_chosen = jax.make_user_context(default_value=None)


def hardware() -> str:
    """Where programs run: on JAX's default device."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def devices() -> list[Any]:
    """This process's devices of that kind."""
    return jax.local_devices(backend=hardware())


def target() -> str:
    """Whose branches are taken: the hardware's, except within `targeting`."""
    return _chosen.value or hardware()


def is_cpu() -> bool:
    """Whether to take a CPU's branches."""
    return target() == "cpu"


def targeting(name: str) -> AbstractContextManager:
    """Take the branches of this platform, such as "gpu", in this thread and on any hardware."""
    return nullcontext() if name == target() else _chosen(name)
