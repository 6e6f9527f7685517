"""Smooth maps from the whole real line onto the ranges that parameters are confined to."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.components.named import select
from jaxsurv.core.errors import DataError, check_choice

KINDS = ("positive", "unit", "ordered")


class Constraints(eqx.Module):
    """For each entry: "real", "positive", "unit", or a "step" above the entry before."""

    kinds: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, given: Any, names: Sequence[str], start: np.ndarray, free: Sequence[bool]
    ) -> "Constraints":
        """Read the user's dict from names to `KINDS`, and check the start values against it."""
        if not isinstance(given, Mapping):
            raise DataError("constraints is a dict from names to kinds, as in {'sd': 'positive'}.")
        kinds, taken = ["real"] * len(names), set[int]()
        for name, kind in given.items():
            check_choice(f"constraints[{name!r}]", kind, KINDS)
            at = select("constraints", name, names)
            if taken & set(at):
                raise DataError(f"{name!r} has more than one constraint.")
            taken |= set(at)
            _check_start(name, kind, start[at], np.asarray(free)[at])
            for k in at[kind == "ordered" :]:
                kinds[k] = "step" if kind == "ordered" else kind
        return cls(tuple(kinds))

    def forward(self, point: Array) -> Array:
        """The constrained values at an unconstrained point."""
        grows, unit = self._are("positive", "step"), self._are("unit")
        values = jnp.where(grows, jnp.exp(jnp.where(grows, point, 0.0)), point)
        values = jnp.where(unit, jax.nn.sigmoid(point), values)
        if "step" not in self.kinds:
            return values
        sequence = np.cumsum(~self._are("step"))
        return np.tril(sequence[:, None] == sequence) @ values

    def inverse(self, values: Array) -> Array:
        """The unconstrained point of constrained values."""
        values = jnp.where(self._are("step"), jnp.diff(values, prepend=0.0), values)
        point = jnp.where(self._are("positive", "step"), jnp.log(values), values)
        return jnp.where(self._are("unit"), jax.scipy.special.logit(values), point)

    def bounded(self, direction: Array) -> Array:
        """Which coordinates end at a finite value if they go on for ever in this direction."""
        return self._are("unit") | (self._are("positive", "step") & (direction < 0))

    def scales(self) -> list[Any]:
        """Where each value's Wald interval is symmetric."""
        return [{"positive": "log", "unit": "logit"}.get(kind, "identity") for kind in self.kinds]

    def _are(self, *kinds: str) -> np.ndarray:
        return np.isin(self.kinds, kinds)


def _check_start(name: str, kind: str, start: np.ndarray, free: np.ndarray) -> None:
    if kind == "ordered":
        if len(start) < 2 or free.any() != free.all():
            raise DataError(
                f"To be ordered, {name!r} needs two or more entries, all free or all fixed."
            )
        inside, words = np.diff(start) > 0, "strictly increasing"
    else:
        top, words = (1, "between 0 and 1") if kind == "unit" else (np.inf, "above 0")
        inside = ((start > 0) & (start < top)) | (~free & ((start == 0) | (start == top)))
    if not inside.all():
        raise DataError(f"{name!r} is {kind}, so its start must be {words}, not {start.squeeze()}.")
