"""Exponential, Weibull and piecewise constant baselines."""

from dataclasses import replace
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array

from jaxsurv.components.baseline import Baseline, Layout, baseline_label
from jaxsurv.components.event_order import EventOrder
from jaxsurv.components.parameters import zero
from jaxsurv.core.estimate import Label
from jaxsurv.numerics.scaling import Scaling
from jaxsurv.numerics.splines import distinct_interior


def matching_level(log_cumulative_hazard: Array, event: Array, mask: Array) -> Array:
    """The constant which, added to the log hazard, makes expected and observed events equal."""
    return jnp.log(jnp.count_nonzero(event)) - logsumexp(log_cumulative_hazard, where=mask)


def _start_scaling(log_time: Array, event: Array, mask: Array) -> Scaling:
    """The centre of all the log times, and the spread of the failures' alone.

    A few close failures would give an absurdly steep start, so the spread has a floor.
    """
    every, failures = Scaling.of(log_time, mask), Scaling.of(log_time, mask & (event > 0))
    return every._replace(scale=jnp.maximum(failures.scale, every.scale / 3))


class Exponential(Baseline):
    """H0(t) = rate * t."""

    defined_at_zero: ClassVar[bool] = True
    holds_exponential: ClassVar[bool] = True

    log_rate: Array = eqx.field(default_factory=zero)

    def log_cumulative_hazard(self, time: Array) -> Array:
        return self.log_rate + jnp.log(time)

    def started(self, time: Array, event: Array, mask: Array) -> Self:
        return replace(self, log_rate=matching_level(jnp.log(time), event, mask))

    def tabulate(self, time: Array) -> Array:
        return jnp.log(time)

    def log_hazards(self, table: Array) -> tuple[Array, Array]:
        return self.log_rate + table, jnp.broadcast_to(self.log_rate, table.shape)

    def shifted(self, amount: Array | float) -> Self:
        return replace(self, log_rate=self.log_rate + amount)

    def nests_in(self, other: Baseline) -> bool:
        return other.holds_exponential or other.holds_weibull

    def describe(self) -> str:
        return "exponential"


class LevelAndShape(Baseline):
    """A family fitted as a level and a log shape, about a log time `pivot` that is no parameter.

    With the pivot amid the data, the fit is the same in any time unit.
    """

    level: Array = eqx.field(default_factory=zero)
    log_shape: Array = eqx.field(default_factory=zero)
    pivot: Array = eqx.field(default_factory=zero)

    def log_cumulative_hazard(self, time: Array) -> Array:
        return self.log_hazards(self.tabulate(time))[0]

    def tabulate(self, time: Array) -> Array:
        return jnp.log(time)

    def vector(self) -> Array:
        return jnp.stack([self.level, self.log_shape])

    def with_vector(self, vector: Array) -> Self:
        return replace(self, level=vector[0], log_shape=vector[1])


class Weibull(LevelAndShape):
    """H0(t) = rate * t ** shape. `level` is log H0 at the pivot."""

    holds_weibull: ClassVar[bool] = True

    def started(self, time: Array, event: Array, mask: Array) -> Self:
        log_time = jnp.log(time)
        pivot, deviation = _start_scaling(log_time, event, mask)
        shape = np.pi / np.sqrt(6) / deviation  # From the variance of a log Weibull time.
        level = matching_level(shape * (log_time - pivot), event, mask)
        return replace(self, level=level, log_shape=jnp.log(shape), pivot=pivot)

    def log_hazards(self, table: Array) -> tuple[Array, Array]:
        value = self.level + jnp.exp(self.log_shape) * (table - self.pivot)
        return value, value + self.log_shape - table

    def shifted(self, amount: Array | float) -> Self:
        return replace(self, level=self.level + amount)

    def report(self) -> Array:
        shape = jnp.exp(self.log_shape)
        return jnp.stack([self.level - shape * self.pivot, shape])

    def labels(self) -> tuple[Label, ...]:
        return baseline_label("log_rate"), baseline_label("shape", positive=True)

    def nests_in(self, other: Baseline) -> bool:
        return other.holds_weibull

    def describe(self) -> str:
        return "Weibull"


class Piecewise(Baseline):
    """A constant hazard on each of (0, cuts[0]], (cuts[0], cuts[1]], ..., (cuts[-1], inf).

    Attributes:
        cuts: Increasing times; infinite ones are spare.
        automatic: Whether `started` moves the cuts to quantiles of the event times.
    """

    defined_at_zero: ClassVar[bool] = True
    holds_exponential: ClassVar[bool] = True

    log_rates: Array
    cuts: Array
    automatic: bool = eqx.field(static=True)

    @classmethod
    def with_cuts(cls, cuts: int | np.ndarray) -> Self:
        """A baseline with the given cuts, or with that many at quantiles of the event times."""
        times = np.zeros(cuts) if isinstance(cuts, int) else cuts
        return cls(np.zeros(times.size + 1), times, isinstance(cuts, int))  # type: ignore[arg-type]

    def log_cumulative_hazard(self, time: Array) -> Array:
        return self.log_hazards(self.tabulate(time))[0]

    def started(self, time: Array, event: Array, mask: Array) -> Self:
        cuts = self.cuts
        if self.automatic:
            ordered = EventOrder.of(time, event)
            # Cutting at event times leaves no piece without an event.
            rank = jnp.arange(1, cuts.size + 1) * (ordered.count - 1) // (cuts.size + 1)
            last = ordered[ordered.count - 1]
            cuts = distinct_interior(ordered[rank], jnp.zeros(()), last)
            cuts = jnp.where(cuts < last, cuts, jnp.inf)
        level = matching_level(jnp.log(time), event, mask)
        return replace(self, cuts=cuts, log_rates=jnp.full(cuts.size + 1, level))

    def tabulate(self, time: Array) -> tuple[Array, Array]:
        starts, ends = jnp.append(0.0, self.cuts), jnp.append(self.cuts, jnp.inf)
        time = time[..., None]
        exposure = jnp.maximum(jnp.minimum(time, ends) - starts, 0.0)
        return exposure, ((starts < time) & (time <= ends)) * 1.0

    def log_hazards(self, table: tuple[Array, Array]) -> tuple[Array, Array]:
        exposure, piece = table
        return jnp.log(exposure @ jnp.exp(self.log_rates)), piece @ self.log_rates

    def vector(self) -> Array:
        return jnp.asarray(self.log_rates)

    def with_vector(self, vector: Array) -> Self:
        return replace(self, log_rates=vector)

    def layout(self) -> Layout:
        used = jnp.append(True, jnp.isfinite(self.cuts))
        return Layout(used, jnp.zeros_like(used))

    def shifted(self, amount: Array | float) -> Self:
        return replace(self, log_rates=self.log_rates + amount)

    def labels(self) -> tuple[Label, ...]:
        return tuple(baseline_label(f"log_rate[{i + 1}]") for i in range(self.log_rates.size))

    def nests_in(self, other: Baseline) -> bool:
        cuts = np.asarray(self.cuts)
        return isinstance(other, Piecewise) and bool(
            np.isin(cuts[np.isfinite(cuts)], other.cuts).all()
        )

    def describe(self) -> str:
        cuts = ", ".join(f"{cut:.4g}" for cut in np.asarray(self.cuts) if np.isfinite(cut))
        return f"piecewise constant, cut at {cuts}" if cuts else "constant"
