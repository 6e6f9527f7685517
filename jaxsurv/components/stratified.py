"""Several baselines of one family, one for each stratum or cause."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.components.baseline import Baseline, Layout


class Stratified(Baseline):
    """Baselines stacked along the first axis of their fields. Member k is evaluated at time k.

    So `take(stratum)`, which has one member per row, acts on the rows as a single baseline does.
    """

    members: Baseline

    @classmethod
    def of(cls, baseline: Baseline, time: Array, event: Array, within: Array) -> Self:
        """Start one member for each line of `event` and `within`, which are (members, rows)."""
        return cls(eqx.filter_vmap(lambda *rows: baseline.started(time, *rows))(event, within))

    @property
    def defined_at_zero(self) -> bool:  # type: ignore[override]
        return self.members.defined_at_zero

    def __len__(self) -> int:
        return len(jax.tree.leaves(eqx.filter(self, eqx.is_array))[0])

    def take(self, index: Any) -> Self:
        """The members at `index`."""
        return jax.tree.map(lambda a: a[index] if eqx.is_array(a) else a, self)

    def log_cumulative_hazard(self, time: Array) -> Array:
        return self.log_hazards(self.tabulate(time))[0]

    def tabulate(self, time: Array) -> Any:
        return self._each("tabulate", time[:, None])

    def log_hazards(self, table: Any) -> tuple[Array, Array]:
        value, log_hazard = self._each("log_hazards", table)
        return value[:, 0], log_hazard[:, 0]

    def log_cumulative_slope(self, table: Any) -> tuple[Array, Array]:
        value, slope = self._each("log_cumulative_slope", table)
        return value[:, 0], slope[:, 0]

    def vector(self) -> Array:
        return self._each("vector").ravel()

    def with_vector(self, vector: Array) -> Self:
        return replace(self, members=self._each("with_vector", vector.reshape(len(self), -1)))

    def layout(self) -> Layout:
        return jax.tree.map(jnp.ravel, self._each("layout"))

    def shifted(self, amount: Array | float) -> Self | None:
        return self._moved("shifted", amount)

    def stretched(self, amount: Array | float) -> Self | None:
        return self._moved("stretched", amount)

    def flat(self, at_zero: Array) -> Array:
        return self._each("flat", at_zero.reshape(len(self), -1)).ravel()

    def report(self) -> Array:
        return self._each("report").ravel()

    def _each(self, method: str, *arguments: Any) -> Any:
        return eqx.filter_vmap(getattr(type(self.members), method))(self.members, *arguments)

    def _moved(self, method: str, amount: Array | float) -> Self | None:
        members = self._each(method, jnp.broadcast_to(amount, len(self)))
        return None if members is None else replace(self, members=members)
