"""What baselines and frailty laws share: fields that an optimiser sees as one vector."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxsurv.core.digests import is_ours


class Parametrised(eqx.Module):
    """A module whose floating-point array fields are unconstrained parameters."""

    _elementwise: ClassVar[str] = ""
    """The method that a user writes for one value, and that the library gives whole arrays."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        method = getattr(cls, cls._elementwise, None)
        if method and not is_ours(method) and not hasattr(method, "takes_arrays"):
            setattr(cls, cls._elementwise, _one_at_a_time(method))

    def vector(self) -> Float[Array, " parameters"]:
        """The parameters as one vector."""
        return ravel_pytree(eqx.filter(self, eqx.is_inexact_array))[0]

    def with_vector(self, vector: Array) -> Self:
        """A copy with the parameters in `vector`."""
        parameters, rest = eqx.partition(self, eqx.is_inexact_array)
        return eqx.combine(ravel_pytree(parameters)[1](vector), rest)

    def field_names(self) -> list[str]:
        """The name of each number in the floating-point array fields."""
        names = []
        for path, leaf in jax.tree.leaves_with_path(eqx.filter(self, eqx.is_inexact_array)):
            name = jax.tree_util.keystr(path).lstrip(".")
            names += [f"{name}[{i}]" for i in range(leaf.size)] if leaf.ndim else [name]
        return names

    def describe(self) -> str:
        """A few words for the summary."""
        return type(self).__name__


def _one_at_a_time(method: Callable) -> Callable:
    """`method` for an array, so that a sum inside it never runs over other rows."""

    @functools.wraps(method)
    def each(self: Any, *args: Any, **kwargs: Any) -> Array:
        values, *rest = args or (kwargs.pop(next(iter(kwargs))),)

        def one(value: Array) -> Array:
            try:
                return jnp.squeeze(method(self, value, *rest, **kwargs))
            except (TypeError, ValueError, IndexError):  # It needs an axis, as time[:, None] does.
                return jnp.squeeze(method(self, value[None], *rest, **kwargs))

        # One value has several results if the user has given the fields a value per row.
        if not np.ndim(values) or jax.eval_shape(one, jnp.ones(())).shape:
            return method(self, values, *rest, **kwargs)
        return jnp.vectorize(one)(jnp.asarray(values))

    each.takes_arrays = True  # type: ignore[attr-defined]
    return each


def zero() -> Array:
    """A placeholder for a parameter that is set when a fit starts."""
    return np.zeros(())  # type: ignore[return-value]
