"""Natural cubic splines in log time (Royston and Parmar 2002), for baselines and for effects."""

from dataclasses import replace
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.components.baseline import Baseline, baseline_label, log_slope
from jaxsurv.components.event_order import EventOrder
from jaxsurv.components.parameters import zero
from jaxsurv.components.parametric import Weibull
from jaxsurv.core.estimate import Label


class NaturalSpline(Baseline):
    """log H0 is a natural cubic spline in log time: a straight line beyond the extreme events.

    Nothing but the likelihood of the events keeps it increasing.

    Attributes:
        heights: Its values at the knots.
        knots: In log time, the two boundary ones included.
        interpolation: Takes `heights` to the coefficients of Royston and Parmar's basis.
        automatic: Whether `started` moves the interior knots to quantiles of the event times.
    """

    holds_exponential: ClassVar[bool] = True
    holds_weibull: ClassVar[bool] = True

    heights: Array
    knots: Array
    interpolation: Array
    automatic: bool = eqx.field(static=True)

    @classmethod
    def with_knots(cls, knots: int | np.ndarray) -> Self:
        """A spline with interior knots at the given times, or with that many."""
        placed = np.pad(np.zeros(knots) if isinstance(knots, int) else np.log(knots), 1)
        return cls(0 * placed, placed, np.eye(placed.size), isinstance(knots, int))  # type: ignore[arg-type]

    def log_cumulative_hazard(self, time: Array) -> Array:
        return self.log_hazards(self.tabulate(time))[0]

    def started(self, time: Array, event: Array, mask: Array) -> Self:
        events, interior = EventOrder.of(jnp.log(time), event), self.knots[1:-1]
        if self.automatic:
            interior = events.quantiles(interior.size, interior.size)
        knots = jnp.hstack([events.ordered[0], interior, events[events.count - 1]])
        heights = Weibull().started(time, event, mask).log_hazards(knots)[0]
        interpolation = jnp.linalg.inv(_power_basis(knots, knots)[0])
        return replace(self, heights=heights, knots=knots, interpolation=interpolation)

    def tabulate(self, time: Array) -> tuple[Array, Array, Array]:
        log_time = jnp.log(time)
        basis, slope = _power_basis(log_time, self.knots)
        return basis @ self.interpolation, slope @ self.interpolation, log_time

    def log_hazards(self, table: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        basis, slope, log_time = table
        value = basis @ self.heights
        return value, value + log_slope(slope @ self.heights) - log_time

    def log_cumulative_slope(self, table: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        basis, slope, log_time = table
        return basis @ self.heights, slope @ self.heights * jnp.exp(-log_time)

    def vector(self) -> Array:
        return jnp.asarray(self.heights)

    def with_vector(self, vector: Array) -> Self:
        return replace(self, heights=vector)

    def shifted(self, amount: Array | float) -> Self:
        return replace(self, heights=self.heights + amount)

    def labels(self) -> tuple[Label, ...]:
        return tuple(baseline_label(f"height[{k + 1}]") for k in range(self.heights.size))

    def nests_in(self, other: Baseline) -> bool:
        if self.knots.size == 2:
            return other.holds_weibull
        return isinstance(other, NaturalSpline) and bool(np.isin(self.knots, other.knots).all())

    def describe(self) -> str:
        shown = ", ".join(f"{knot:.4g}" for knot in np.exp(self.knots))
        return f"natural spline in log time, knots at {shown}"


class SignedWeibull(NaturalSpline):
    """log H0 = log rate + shape * log t, with a shape of either sign: no interior knots."""

    def report(self) -> Array:
        shape = (self.heights[1] - self.heights[0]) / (self.knots[1] - self.knots[0])
        return jnp.stack([self.heights[0] - shape * self.knots[0], shape])

    def labels(self) -> tuple[Label, ...]:
        return baseline_label("log_rate"), baseline_label("shape")

    def describe(self) -> str:
        return "Weibull"


class TimeVarying(eqx.Module):
    """Effects on log H that follow a natural spline in log time, which is zero at `pivot`.

    Attributes:
        columns: Which covariates have one.
        spline: Supplies the knots and the basis; its heights are not used.
        pivot: The median event time, at which the ordinary coefficient is the whole effect.
    """

    columns: tuple[int, ...] = eqx.field(static=True)
    spline: NaturalSpline
    pivot: Array = eqx.field(default_factory=zero)

    @property
    def df(self) -> int:
        """Parameters for each covariate."""
        return self.spline.knots.size - 1

    @property
    def owners(self) -> np.ndarray:
        """The covariate of each parameter."""
        return np.repeat(self.columns, self.df)

    def started(self, time: Array, event: Array, mask: Array) -> Self:
        """A copy with its knots at quantiles of the event times."""
        pivot = EventOrder.of(time, event).quantiles(1, 1)[0]
        return replace(self, spline=self.spline.started(time, event, mask), pivot=pivot)

    def tabulate(self, time: Array, x: Array) -> Float[Array, "2 rows parameters"]:
        """Each parameter's column in log H, and that column's derivative in time."""
        basis, slope, _ = self.spline.tabulate(jnp.append(time, self.pivot))
        both = jnp.stack([basis[:-1] - basis[-1], slope[:-1] / time[:, None]])[..., 1:]
        return jnp.tile(both, len(self.columns)) * x[:, self.owners]

    def labels(self, terms: tuple[str, ...]) -> tuple[Label, ...]:
        """One for each parameter."""
        names = (f"{terms[c]}[{k + 1}]" for c in self.columns for k in range(self.df))
        return tuple(Label("time_varying", name, "other") for name in names)


def _power_basis(x: Array, knots: Array) -> tuple[Array, Array]:
    """Royston and Parmar's basis and its derivative, with the boundary knots moved to 0 and 1."""
    width = knots[-1] - knots[0]
    x, interior = (x[..., None] - knots[0]) / width, (knots[1:-1] - knots[0]) / width
    inside = jnp.clip(x, 0.0, 1.0)
    past, share = jnp.maximum(inside - interior, 0.0), 1 - interior
    slope = 3 * (past**2 - share * inside**2)
    curved = past**3 - share * inside**3 + slope * (x - inside)
    one = jnp.ones_like(x)
    return jnp.concatenate([one, x, curved], -1), jnp.concatenate([0 * one, one, slope], -1) / width
