"""A condition that still saves work under `vmap`, where `lax.cond` would run both of its sides."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

T = TypeVar("T")


def replaced_if(needed: Bool[Array, ""], costly: Callable[[], T], usual: T) -> T:
    """`costly()` if it is `needed`, and else `usual`. It runs only if some lane needs it."""

    def by_lane() -> T:
        return jax.lax.cond(needed, costly, lambda: usual)

    return jax.lax.cond(_in_any_lane(needed), by_lane, lambda: usual)


@custom_vmap
def _in_any_lane(flag: Array) -> Array:
    return flag


@_in_any_lane.def_vmap
def _over_lanes(_: int, __: list, flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags.any()), False
