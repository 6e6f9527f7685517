"""How hard XLA works on a program: its options for quick and for full compilation."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax

from jaxsurv.numerics import platform

COMPILE_VARIABLE = "JAXSURV_COMPILE"

# About a quarter of the time to compile, and six times the time to run.
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_LOOP_PASSES = ("while-loop-invariant-code-motion", "simplify-while-loops")

# This pass makes three kernels of each sum. Only a long sum needs it, to limit rounding error.
_LONG_SUM_PASS, _LONG_SUM = "tree_reduction_rewriter", 4096

# This pass drops `optimization_barrier` before loops are fused, which is when ours matter most.
_BARRIER_PASS = "cse_barrier_expander"

# This pass splits each loop among the cores.
_SPLITTING_PASS = "cpu-parallel-task-assigner"

# The usual schedule runs independent steps side by side.
_IN_ORDER = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}

# XLA otherwise uses half of a vector register where the processor has AVX-512.
_WIDE = {"xla_cpu_prefer_vector_width": 512}

_prefers_quick: ContextVar[bool | None] = ContextVar("prefers_quick", default=None)


@contextlib.contextmanager
def preferring(*, quick: bool) -> Iterator[None]:
    """Choose how to compile within this block, unless `COMPILE_VARIABLE` has chosen already."""
    token = _prefers_quick.set(quick)
    try:
        yield
    finally:
        _prefers_quick.reset(token)


def wants_quick() -> bool | None:
    """Whether quick or full compilation has been chosen; None if neither has."""
    setting = os.environ.get(COMPILE_VARIABLE, "").lower()
    return setting == "quick" if setting else _prefers_quick.get()


@contextlib.contextmanager
def unchanging() -> Iterator[None]:
    """Within this block a call never moves to another program, which could change its last bits."""
    with preferring(quick=bool(_prefers_quick.get())):
        yield


class Effort(NamedTuple):
    """How much to spend on compiling a program.

    Attributes:
        quick: Whether to spend less on compiling and more on running, which suits one small fit.
        small: Whether every axis of its arrays is short.
        one_core: Whether to leave the other cores alone, since they have work of their own.
        short_steps: Whether its steps are so short that sharing them out costs more than it saves.
    """

    quick: bool
    small: bool
    one_core: bool = False
    short_steps: bool = False

    @classmethod
    def of(cls, arrays: Sequence, *, rows: int = 0) -> "Effort":
        """For a call with these arrays, which may itself make as many `rows`."""
        lengths = [n for array in arrays for n in array.shape]
        return cls(bool(wants_quick()), max([rows, *lengths]) <= _LONG_SUM)

    def options(self) -> dict[str, Any]:
        """XLA's options."""
        if platform.hardware() != "cpu":
            return {}
        skipped = _LOOP_PASSES * self.quick + (_BARRIER_PASS,) * (not self.quick)
        skipped += (_LONG_SUM_PASS,) * self.small
        skipped += (_SPLITTING_PASS,) * (self.one_core or self.short_steps)
        options = {"xla_disable_hlo_passes": ",".join(skipped)}
        wanted = _QUICK if self.quick else _WIDE | (_IN_ORDER if self.short_steps else {})
        return options | _known(*wanted.items())


@functools.cache
def _known(*options: tuple[str, Any]) -> dict[str, Any]:
    """XLA's versions differ, so the options that it lacks are left out."""
    known = {}
    for name, value in options:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
    return known
