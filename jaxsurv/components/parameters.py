"""What baselines and frailty laws share: fields that an optimiser sees as one vector."""

from typing import Self

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float


class Parametrised(eqx.Module):
    """A module whose floating-point array fields are unconstrained parameters."""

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


def zero() -> Array:
    """A placeholder for a parameter that is set when a fit starts."""
    return np.zeros(())  # type: ignore[return-value]
