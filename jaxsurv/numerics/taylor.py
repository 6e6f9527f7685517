"""Taylor series of a scalar function to high order, by arithmetic on truncated power series.

JAX's own `jet` unrolls its recurrences and multiplies by factorials, which confines it to low
orders. Here each operation is one loop, so the program's size does not depend on the order.
A series holds its coefficients along the first axis.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, Float

_LINEAR = ("add", "sub", "neg", "broadcast_in_dim", "reduce_sum", "convert_element_type", "squeeze")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def taylor(
    function: Callable[[Array], Array], point: Array, step: Array, order: int
) -> Float[Array, " order+1"]:
    """The coefficients of function(point + step * u) in powers of u."""
    line = jnp.zeros(order + 2).at[0].set(point).at[1].set(step)[: order + 1]
    traced = jax.make_jaxpr(function)(point)
    value, varies = _run(traced.jaxpr, traced.consts, [(line, True)], order)[0]
    return value if varies else _constant(value, order)


def exp_series(series: Array) -> Array:
    """exp(series - its constant term)."""
    return _recurrence(series, 1.0, 0.0)


def _run(jaxpr: Any, constants: Any, arguments: list, order: int) -> list[tuple[Any, bool]]:
    """Evaluate on pairs: a series and True, or a constant and False."""
    known = {name: (value, False) for name, value in zip(jaxpr.constvars, constants, strict=True)}
    known |= dict(zip(jaxpr.invars, arguments, strict=True))

    def read(name: Any) -> tuple[Any, bool]:
        return (name.val, False) if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        inputs, options = [read(name) for name in equation.invars], equation.params
        if inner := options.get("jaxpr", options.get("call_jaxpr")):
            if equation.primitive.name not in ("jit", "pjit", "custom_jvp_call"):
                raise NotImplementedError(equation.primitive.name)
            results = _run(inner.jaxpr, inner.consts, inputs, order)
        elif any(varies for _, varies in inputs) and equation.primitive.name not in _COMPARISONS:
            results = [(_apply(equation.primitive, inputs, options, order), True)]
        else:
            values = [value[0] if varies else value for value, varies in inputs]
            value = equation.primitive.bind(*values, **options)
            results = [(v, False) for v in (value if len(equation.outvars) > 1 else [value])]
        known |= dict(zip(equation.outvars, results, strict=True))
    return [read(name) for name in jaxpr.outvars]


def _apply(primitive: Any, inputs: list, options: dict, order: int) -> Array:
    name, (first, first_varies), (last, last_varies) = primitive.name, inputs[0], inputs[-1]

    def termwise(values: list, axes: Any = 0) -> Array:
        return jax.vmap(lambda *a: primitive.bind(*a, **options), axes)(*values)

    if (name == "mul" and first_varies != last_varies) or (name == "div" and not last_varies):
        return termwise([first, last], (0 if first_varies else None, 0 if last_varies else None))
    series = [value if varies else _constant(value, order) for value, varies in inputs]
    if name in _LINEAR:
        return termwise(series)
    if name == "select_n":
        return termwise([first, *series[1:]], (None, *[0] * len(series[1:])))
    a, b = series[0], series[-1]
    if name in ("exp", "expm1"):
        return (jnp.exp(a[0]) * exp_series(a)).at[0].set(primitive.bind(a[0], **options))
    if name in ("log", "log1p"):
        return _log(a.at[0].add(float(name == "log1p"))).at[0].set(primitive.bind(a[0], **options))
    if name in ("mul", "square", "div"):
        return _product(a, _power(b, -1.0) if name == "div" else b)
    if name == "pow" and last_varies:
        exponent = _product(_log(a), b)
        return jnp.exp(exponent[0]) * exp_series(exponent)
    powers = {"sqrt": 0.5, "rsqrt": -0.5, "pow": last, "integer_pow": options.get("y")}
    if name in powers:
        return _power(a, powers[name])
    raise NotImplementedError(name)


def _constant(value: Any, order: int) -> Array:
    value = jnp.asarray(value)
    return jnp.zeros((order + 1, *value.shape), value.dtype).at[0].set(value)


def _degrees(series: Array) -> Array:
    return jnp.arange(len(series)).reshape((-1,) + (1,) * (series.ndim - 1))


def _product(a: Array, b: Array) -> Array:
    def add(shifted: Array, coefficient: Array) -> tuple[Array, Array]:
        shifted = jnp.concatenate([coefficient[None], shifted[:-1]])
        return shifted, jnp.sum(a * shifted, axis=0)

    a, b = (series.T for series in jnp.broadcast_arrays(a.T, b.T))
    return jax.lax.scan(add, jnp.zeros_like(b), b)[1]


def _power(series: Array, exponent: Any) -> Array:
    return series[0] ** exponent * _recurrence(series / series[0], exponent + 1.0, -1.0)


def _log(series: Array) -> Array:
    degrees = _degrees(series)
    slopes = _product(degrees * series, _power(series, -1.0))
    return (slopes / jnp.maximum(degrees, 1)).at[0].set(jnp.log(series[0]))


def _recurrence(a: Array, p: Any, q: float) -> Array:
    """y with y_0 = 1 and k y_k = sum over j from 1 to k of (p j + q k) a_j y_(k-j)."""
    degrees = _degrees(a)

    def advance(latest_first: Array, k: Array) -> tuple[Array, Array]:
        term = jnp.sum((p * degrees[1:] / k + q) * a[1:] * latest_first[:-1], axis=0)
        return jnp.concatenate([term[None], latest_first[:-1]]), term

    start = jnp.zeros_like(a).at[0].set(1.0)
    return start.at[1:].set(jax.lax.scan(advance, start, jnp.arange(1, len(a)))[1])
