"""`vmap` for replicates, in which a lane holds up the others only for a while.

Plain `vmap` runs both sides of every condition, runs inner loops for lanes that have left the outer
one, and waits for the slowest lane. Here a replicate's trace is replayed with a flag that says
whether its results still matter. So this serves every estimator, and a user's own loops too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array, Bool, Int

FEW = 32
"""A loop may leave lanes behind once at most one in this many is still in it."""

# It does so after twice the steps that the others took, but never before this many.
_LEAST_PATIENCE = 16

_AXIS = "jaxsurv_lanes"

# Derivatives have all been taken by now, so these are plain calls.
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")

_Replayed = tuple[Sequence, Bool[Array, ""]]
"""A lane's results, and whether it is still active."""


def in_lockstep(
    function: Callable, inputs: tuple, used: Bool[Array, " lanes"], patient: bool
) -> tuple[Any, Bool[Array, " lanes"]]:
    """`function` of each lane's `inputs`, and which lanes were left behind, unless `patient`.

    The results of those lanes, and of lanes that are not `used`, mean nothing.
    """
    first = jax.tree.map(itemgetter(0), inputs)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*first)
    replay = _Replay(None if patient else used.sum(dtype=jnp.int32) // FEW)
    lanes = jax.vmap(partial(replay, traced), axis_name=_AXIS)
    results, finished = lanes(jax.tree.leaves(inputs), used)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), used & ~finished


class _Loop(NamedTuple):
    """A `while` loop between two steps.

    Attributes:
        wanted: The loop's own condition, which has axes if the loop was itself under a `vmap`.
        lanes: How many lanes take the next step.
        crowded: How many steps so far were taken by more than a few lanes.
    """

    state: Sequence
    wanted: Bool[Array, "..."]
    active: Bool[Array, ""]
    lanes: Int[Array, ""]
    steps: Int[Array, ""]
    crowded: Int[Array, ""]


@dataclass(frozen=True)
class _Replay:
    """Evaluates a trace for one lane. A loop may leave up to `few` lanes behind."""

    few: Int[Array, ""] | None

    def __call__(self, traced: ClosedJaxpr | Jaxpr, values: Sequence, active: Array) -> _Replayed:
        program = getattr(traced, "jaxpr", traced)
        given = [*getattr(traced, "consts", ()), *values]
        known = dict(zip([*program.constvars, *program.invars], given, strict=True))

        def read(variables: Sequence) -> list:
            return [v.val if isinstance(v, Literal) else known[v] for v in variables]

        for step in program.eqns:
            results, active = self._step(step, read(step.invars), active)
            known.update(zip(step.outvars, results, strict=True))
        return read(program.outvars), active

    def _step(self, step: JaxprEqn, values: list, active: Array) -> _Replayed:
        name = step.primitive.name
        if name == "while":
            return self._while(step.params, values, active)
        if _is_choice(step):
            return self._cond(step.params["branches"], values, active)
        if name == "scan" and _has_control(step):
            return self._scan(step.params, values, active)
        if name in _CALLS and _has_control(step):
            return self(step.params.get("jaxpr") or step.params["call_jaxpr"], values, active)
        with step.ctx.manager:
            result = step.primitive.bind(*values, **step.primitive.get_bind_params(step.params))
        return result if step.primitive.multiple_results else [result], active

    def _while(self, params: dict, values: list, active: Array) -> _Replayed:
        for_test, for_body, first = _parts(values, params["cond_nconsts"], params["body_nconsts"])

        def tested(state: Sequence, active: Array, steps: Array, crowded: Array) -> _Loop:
            (wanted,) = jaxpr_as_fun(params["cond_jaxpr"])(*for_test, *state)
            going = active & jnp.any(wanted)
            lanes = _count(going)
            if self.few is not None:
                crowded += lanes > self.few
                stops = (lanes <= self.few) & (steps >= jnp.maximum(2 * crowded, _LEAST_PATIENCE))
                active, lanes = active & ~(going & stops), jnp.where(stops, 0, lanes)
            return _Loop(state, wanted, active, lanes, steps, crowded)

        def advance(loop: _Loop) -> _Loop:
            going = loop.active & jnp.any(loop.wanted)
            new, still = self(params["body_jaxpr"], [*for_body, *loop.state], going)
            state = _chosen(going & loop.wanted, new, loop.state)
            return tested(state, jnp.where(going, still, loop.active), loop.steps + 1, loop.crowded)

        start = tested(first, active, jnp.int32(0), jnp.int32(0))
        end = jax.lax.while_loop(lambda loop: loop.lanes > 0, advance, start)
        return end.state, end.active

    def _cond(self, branches: Sequence[ClosedJaxpr], values: list, active: Array) -> _Replayed:
        index, *operands = values

        def take(branch: ClosedJaxpr, takes: Array, so_far: _Replayed) -> _Replayed:
            results, still = self(branch, operands, takes)
            return _chosen(takes, results, so_far[0]), jnp.where(takes, still, so_far[1])

        blank = [jax.lax.full(kind.shape, 0, kind.dtype) for kind in branches[0].out_avals]
        found: _Replayed = blank, active
        for number, branch in enumerate(branches):
            takes = active & (index == number)
            found = jax.lax.cond(
                _count(takes) > 0, partial(take, branch, takes), lambda s: s, found
            )
        return found

    def _scan(self, params: dict, values: list, active: Array) -> _Replayed:
        if "ft_in" in params:  # As in JAX 0.12.
            fixed, first, rows = map(list, params["ft_in"].update(values).unpack())
        else:
            fixed, first, rows = _parts(values, params["num_consts"], params["num_carry"])

        def advance(carried: _Replayed, row: list) -> tuple[_Replayed, Sequence]:
            results, active = self(params["jaxpr"], [*fixed, *carried[0], *row], carried[1])
            return (results[: len(first)], active), results[len(first) :]

        start: _Replayed = first, active
        (last, active), stacked = jax.lax.scan(
            advance, start, rows, params["length"], params["reverse"]
        )
        return [*last, *stacked], active


def _is_choice(step: JaxprEqn) -> bool:
    """Whether it is a condition on values. One on the platform is settled before it runs."""
    return step.primitive.name == "cond" and "branches_platforms" not in step.params


def _has_control(step: JaxprEqn) -> bool:
    inner = (each for program in jaxprs_in_params(step.params) for each in program.eqns)
    return step.primitive.name == "while" or _is_choice(step) or any(map(_has_control, inner))


def _parts(values: list, first: int, second: int) -> tuple[list, list, list]:
    return values[:first], values[first : first + second], values[first + second :]


def _count(flag: Array) -> Array:
    """In how many lanes it is set. All lanes get the one number, so it can steer them together."""
    return jax.lax.psum(flag.astype(jnp.int32), _AXIS)


def _chosen(flag: Array, new: Sequence, old: Sequence) -> list:
    """`new` where `flag`, whose axes are the first of every array's, and `old` elsewhere."""
    return [
        jax.lax.select(jax.lax.broadcast_in_dim(flag, jnp.shape(a), range(flag.ndim)), a, b)
        for a, b in zip(new, old, strict=True)
    ]
