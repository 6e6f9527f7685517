"""Spread one large fit over the local devices.

Rows and per-cluster totals are dealt out, and the compiler adds the communication that follows.
"""

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxsurv.numerics import platform

_AXIS = "jaxsurv_shards"


def local_mesh() -> Mesh:
    """As many local devices as the largest power of two, which divides every padded size."""
    devices = platform.devices()
    return Mesh(np.array(devices[: 1 << (len(devices).bit_length() - 1)]), (_AXIS,))


def dealt_out(values: Array) -> Array:
    """`values` split along their first axis if `local_mesh` is in force, and otherwise as given."""
    shards = jax.sharding.get_abstract_mesh().shape.get(_AXIS, 1)
    if shards == 1 or not np.ndim(values) or len(values) % shards:
        return values
    return jax.lax.with_sharding_constraint(values, PartitionSpec(_AXIS))
