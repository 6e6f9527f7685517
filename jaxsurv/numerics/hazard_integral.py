"""The integral of a hazard that is known by its log, and random times from it.

Both work in log time, where a hazard like t^(a - 1), which may be infinite at zero, is smooth.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

LogHazard = Callable[[Float[Array, ""]], Float[Array, " causes"]]

# A draw starts and gives up at these log times, and steps no further than this in one go.
_REACH, _LONGEST_STEP = 64.0, 2.0
_STEP_NODES, _MOST_STEPS = 9, 20_000

_LOG_NOTHING = -1e30

# So few nodes are written out one by one, since XLA does not vectorise over a short last axis.
_FEW_NODES = 8


def log_terms(
    log_hazard: LogHazard, entry: Array | float, time: Array, nodes: int
) -> list[Float[Array, "_ causes"]]:
    """In blocks, the logs of pieces that sum to the integral over (entry, time].

    The rule is Gauss-Legendre's in log(1 + y), where y = log(time / t). From an entry of zero it
    stops at a small t, before which the hazard is taken as the power of t through the last two
    nodes. That last piece is infinite if the power has no integral.
    """
    is_late = entry > 0
    depth = jnp.log(time / jnp.where(is_late, entry, time))
    depth = jnp.where(is_late, depth, min(nodes, 24 + nodes / 5, 200.0))
    span, blocks = jnp.log1p(depth), nodes if nodes <= _FEW_NODES else 1
    terms: list[Array] = []
    tail: list[tuple[Array, Array]] = []
    for points, weights in zip(*(np.split(a, blocks) for a in _legendre(nodes)), strict=True):
        y = jnp.expm1(span * points)
        in_log_time = jax.vmap(log_hazard)(time * jnp.exp(-y)) + (jnp.log(time) - y)[:, None]
        terms.append(in_log_time + (jnp.log(span) + span * points + np.log(weights))[:, None])
        tail.extend(zip(y[-2:], in_log_time[-2:], strict=True))

    depths, logs = zip(*tail[-2:], strict=True)
    has_rest = jnp.logical_not(is_late) & (logs[-1] > _LOG_NOTHING)
    fall = jnp.where(has_rest, logs[-2] - logs[-1], 1.0)
    power = fall / jnp.where(is_late, 1.0, depths[-1] - depths[-2])
    rest = jnp.where(power > 0, logs[-1] - power * (depth - depths[-1]) - jnp.log(power), jnp.inf)
    return [*terms, jnp.where(has_rest, rest, _LOG_NOTHING)[None]]


def integral(log_hazard: LogHazard, entry: Array | float, time: Array, nodes: int) -> Array:
    """Each cause's hazard, integrated over (entry, time]."""
    blocks = log_terms(log_hazard, entry, time, nodes)
    return functools.reduce(jnp.add, (jnp.exp(block).sum(axis=0) for block in blocks))


def log_integral(log_hazard: LogHazard, entry: Array | float, time: Array, nodes: int) -> Array:
    """The log of `integral`, which neither overflows nor underflows."""
    return jax.nn.logsumexp(jnp.concatenate(log_terms(log_hazard, entry, time, nodes)), axis=0)


class _March(NamedTuple):
    """At `log_time`, `left` of the hazard is still to come. The answer lies within `room`."""

    log_time: Array
    left: Array
    step: Array
    room: Array
    tries: Array


def time_to(log_hazard: LogHazard, entry: Array, exposure: Array) -> Float[Array, ""]:
    """When the hazard since `entry` reaches `exposure`: infinite if never, NaN if it is undefined.

    Each step is halved until two rules agree on it, so the hazard may jump or oscillate.
    """
    points, weights = _lobatto(_STEP_NODES)
    points = np.stack([points, points / 2, (1 + points) / 2])
    rounding = float(jnp.finfo(exposure.dtype).eps)
    tolerance, shortest = max(1e-11, 32 * rounding), max(1e-13, 32 * rounding)

    def advance(at: _March) -> _March:
        logs = at.log_time + at.step * points.ravel()
        values = jnp.exp(jax.vmap(log_hazard)(jnp.exp(logs)) + logs[:, None]).sum(axis=1)
        whole, first, second = at.step * values.reshape(points.shape) @ weights
        gain = (first + second) / 2
        agree = jnp.abs(gain - whole) <= tolerance * exposure
        accept = (agree | (at.step < 2 * shortest)) & (gain < at.left)
        room = jnp.where(agree & ~accept, at.step, at.room - accept * at.step)
        step = jnp.where(accept, jnp.minimum(2 * at.step, room / 2), at.step / 2)
        # A formula that is NaN even for the shortest step gives no time.
        left = jnp.where(accept | (jnp.isnan(gain) & (step < shortest)), gain, 0.0)
        step = jnp.minimum(step, _LONGEST_STEP)
        return _March(at.log_time + accept * at.step, at.left - left, step, room, at.tries + 1)

    def unfinished(at: _March) -> Array:
        return (at.step >= shortest) & (at.log_time < _REACH) & (at.tries < _MOST_STEPS)

    start = jnp.where(entry > 0, entry, np.exp(-_REACH / 2))
    early = jnp.where(entry > 0, 0.0, integral(log_hazard, 0.0, start, _STEP_NODES).sum())
    one = jnp.ones_like(exposure)
    first = _March(jnp.log(start) * one, exposure - early, one, jnp.inf * one, jnp.int32(0))
    end = jax.lax.while_loop(unfinished, advance, first)
    time = jnp.where(end.log_time < _REACH, jnp.exp(end.log_time), jnp.inf)
    # Before the start, the cumulative hazard is a power of time.
    power = start * jnp.exp(log_hazard(start)).sum() / early
    time = jnp.where(early > exposure, start * (exposure / early) ** (1 / power), time)
    return jnp.where(jnp.isfinite(end.left) & (end.tries < _MOST_STEPS), time, jnp.nan)


@functools.cache
def _legendre(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on (0, 1)."""
    from scipy.special import roots_legendre  # NumPy's takes seconds for thousands of nodes.

    points, weights = roots_legendre(nodes)
    return (points + 1) / 2, weights / 2


def _lobatto(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Likewise, with both ends among the points, so that no jump can hide beside one."""
    polynomial = np.polynomial.Legendre.basis(nodes - 1)
    points = np.concatenate([[-1.0], polynomial.deriv().roots().real, [1.0]])
    return (points + 1) / 2, 1 / (nodes * (nodes - 1) * polynomial(points) ** 2)
