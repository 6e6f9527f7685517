"""A monotone B-spline for the log cumulative hazard."""

from dataclasses import replace
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.components.baseline import Baseline, Layout, baseline_label, log_slope
from jaxsurv.components.event_order import EventOrder
from jaxsurv.components.parametric import Weibull, matching_level
from jaxsurv.core.estimate import Label
from jaxsurv.core.shapes import resized
from jaxsurv.numerics import splines

# The default rule adds an interior knot as the distinct event times reach each of these counts.
_EVENTS_FOR_KNOT = np.array([50, 200, 500, 2_000, 10_000])


class Spline(Baseline):
    """log H0(t) = sum_k c_k B_k(s) with c_1 <= c_2 <= ..., a straight line in s beyond the knots.

    By default s is log time and the boundary knots are the first and last event, so the tails are
    Weibull and the Weibull model is a special case. In the basis of Tang (2012), s is time itself
    and the boundary knots are the extreme observed times.

    Attributes:
        steps: c_1, then the increments c_k - c_(k-1), which are non-negative.
        interior: Interior knots in s; those equal to the upper boundary are spare.
        bounds: The two boundary knots in s.
        placement: "rule" picks the number of knots and puts them at quantiles of the event
            times, "quantiles" uses every slot for that, and "given" keeps `interior`.
        increasing: If false, the increments may have either sign.
    """

    steps: Array
    interior: Array
    bounds: Array
    order: int = eqx.field(static=True)
    tang: bool = eqx.field(static=True)
    placement: Literal["rule", "quantiles", "given"] = eqx.field(static=True)
    increasing: bool = eqx.field(static=True, default=True)

    @classmethod
    def with_knots(
        cls, knots: int | np.ndarray | None, rows: int, order: int = 4, tang: bool = False
    ) -> Self:
        """A spline with knots at given times, a given number of them, or room for the rule's.

        Args:
            rows: An upper bound on the rows of the data, which sets the room for the rule.
        """
        placement: Literal["rule", "quantiles", "given"]
        if knots is None:
            placement, interior = "rule", np.zeros(int(_knot_count(rows, rows, order, tang)))
        elif isinstance(knots, int):
            placement, interior = "quantiles", np.zeros(knots)
        else:
            placement, interior = "given", knots if tang else np.log(knots)
        return cls(np.zeros(interior.size + order), interior, np.zeros(2), order, tang, placement)  # type: ignore[arg-type]

    def with_room(self, rows: int) -> Self:
        """In NumPy, with spare slots for all the knots that the rule could give so many rows."""
        slots = int(_knot_count(rows, rows, self.order, self.tang)) * (self.placement == "rule")
        return self.with_slots(max(slots, self.interior.shape[-1]))

    def with_slots(self, slots: int) -> Self:
        """The same curve, or stack of curves, with spare knots added or dropped."""
        is_old, upper = np.arange(slots) < self.interior.shape[-1], np.asarray(self.bounds)[..., 1:]
        interior: Any = np.where(is_old, resized(self.interior, ..., slots), upper)
        return replace(self, interior=interior, steps=resized(self.steps, ..., slots + self.order))

    @property
    def defined_at_zero(self) -> bool:  # type: ignore[override]
        return self.tang

    def log_cumulative_hazard(self, time: Array) -> Array:
        return self.log_hazards(self.tabulate(time.ravel()))[0].reshape(time.shape)

    def started(self, time: Array, event: Array, mask: Array) -> Self:
        placed = self._with_placed_knots(time, event, mask)
        # Start from the Weibull curve, which in log time the spline holds exactly.
        anchors = splines.greville_points(placed._knots(), self.order)
        log_anchors = anchors
        if self.tang:
            log_anchors = jnp.log(anchors + 0.1 * (anchors[1] - anchors[0]))
        shape = jnp.exp(Weibull().started(time, event, mask).log_shape)
        steps = jnp.append(0.0, shape * jnp.diff(log_anchors))
        placed = replace(placed, steps=jnp.where(placed.layout().used, steps, 0.0))
        return placed.shifted(matching_level(placed.log_cumulative_hazard(time), event, mask))

    def tabulate(self, time: Array) -> tuple[Array, Array, Array]:
        basis, slope = splines.bspline_basis(self._scale(time), self._knots(), self.order)
        # Summing the basis from the right turns coefficients into their increments.
        to_steps = np.tri(self.steps.size)
        log_jacobian = jnp.zeros_like(time) if self.tang else -jnp.log(time)
        return basis @ to_steps, (slope @ to_steps).at[:, 0].set(0.0), log_jacobian

    def log_hazards(self, table: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        basis, slope, log_jacobian = table
        value = basis @ self.steps
        return value, value + log_slope(slope @ self.steps) + log_jacobian

    def log_cumulative_slope(self, table: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        basis, slope, log_jacobian = table
        return basis @ self.steps, slope @ self.steps * jnp.exp(log_jacobian)

    def vector(self) -> Array:
        return jnp.asarray(self.steps)

    def with_vector(self, vector: Array) -> Self:
        return replace(self, steps=vector)

    def layout(self) -> Layout:
        used = jnp.append(jnp.ones(self.order, bool), self.interior < self.bounds[1])
        return Layout(used, (jnp.arange(used.size) > 0) & self.increasing)

    def shifted(self, amount: Array | float) -> Self:
        return replace(self, steps=jnp.asarray(self.steps).at[0].add(amount))

    def flat(self, at_zero: Array) -> Array:
        # Between two positive increments, a smooth spline still rises everywhere.
        rising = self.layout().used & self.layout().increments & ~at_zero
        return at_zero & ~(jnp.roll(rising, 1) & jnp.roll(rising, -1) & (self.order > 2))

    def labels(self) -> tuple[Label, ...]:
        steps = (baseline_label(f"step[{k}]", self.increasing) for k in range(1, self.steps.size))
        return baseline_label("level"), *steps

    @property
    def holds_weibull(self) -> bool:  # type: ignore[override]
        return not self.tang

    def nests_in(self, other: Baseline) -> bool:
        if not isinstance(other, Spline) or (other.order, other.tang) != (self.order, self.tang):
            return False
        return bool(np.isin(self.interior, np.append(other.interior, other.bounds)).all())

    def describe(self) -> str:
        lower, upper = np.asarray(self.bounds)
        knots = np.array([lower, *(k for k in np.asarray(self.interior) if k < upper), upper])
        shown = ", ".join(f"{knot:.4g}" for knot in (knots if self.tang else np.exp(knots)))
        scale = "time" if self.tang else "log time"
        return f"spline of order {self.order} in {scale}, knots at {shown}"

    def _scale(self, time: Array) -> Array:
        return time if self.tang else jnp.log(time)

    def _knots(self) -> Array:
        return splines.knot_vector(self.bounds[0], self.interior, self.bounds[1], self.order)

    def _with_placed_knots(self, time: Array, event: Array, mask: Array) -> Self:
        scaled = self._scale(time)
        spanned = mask if self.tang else event
        lower = jnp.where(spanned, scaled, jnp.inf).min()
        upper = jnp.where(spanned, scaled, -jnp.inf).max()
        interior = self.interior
        if self.placement != "given" and interior.size:
            events = EventOrder.of(scaled, event)
            wanted = jnp.asarray(interior.size)
            if self.placement == "rule":
                observed = EventOrder.of(scaled, mask) if self.tang else events
                counts = _count_distinct(events.ordered), _count_distinct(observed.ordered)
                wanted = jnp.minimum(_knot_count(*counts, self.order, self.tang), wanted)
            interior = events.quantiles(wanted, interior.size)
        interior = splines.distinct_interior(interior, lower, upper)
        return replace(self, interior=interior, bounds=jnp.stack([lower, upper]))


def roomy_spline(baseline: Baseline, rows: int) -> Baseline:
    """`Spline.with_room`, which leaves any other baseline as it is."""
    return baseline.with_room(rows) if isinstance(baseline, Spline) else baseline


def resized_spline(baseline: Baseline, like: Baseline) -> Baseline:
    """`Spline.with_slots` for as many as `like` has, which leaves any other baseline as it is."""
    if isinstance(baseline, Spline) and isinstance(like, Spline):
        return baseline.with_slots(like.interior.shape[-1])
    return baseline


def _count_distinct(ordered: Array) -> Array:
    return jnp.sum(jnp.isfinite(ordered) & (jnp.diff(ordered, prepend=-jnp.inf) > 0))


def _knot_count(event_times: Array | int, times: Array | int, order: int, tang: bool) -> Array:
    """Interior knots for these numbers of distinct times. Works on ints and on traced arrays."""
    if not tang:
        return (event_times >= _EVENTS_FOR_KNOT).sum()  # type: ignore[return-value]
    # Tang's basis has ceil(times ** (1/3)) functions; comparing cubes avoids rounding.
    return (times > np.arange(order, 200) ** 3).sum()  # type: ignore[return-value]
