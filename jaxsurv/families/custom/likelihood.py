"""The likelihood of a user's `Model`, row by row."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.components.model import (
    Model,
    call,
    cumulative_hazard,
    has_method,
    is_integrated,
    shifted,
    survival_loglik,
)
from jaxsurv.components.named import to_vector, with_vector
from jaxsurv.core.design import Design
from jaxsurv.likelihoods.delayed_entry import ROUNDING

_NOTHING = 1e-9


class Outcomes(NamedTuple):
    """What each row's likelihood reads, besides its linear predictors.

    Attributes:
        counted: False for padding, and for a censored row that is `unexposed`. These hold the
            values of a row that counts, so that the user's code sees only real data.
        unexposed: Whether the row's time is zero and being censored there has likelihood one.
        columns: The further arguments of the model's `loglik` and of its hazard.
        marker: Those of its `marker_loglik`, or None if that is not used.
        measured: Whether the row has them all. If not, it holds those of a row that has.
    """

    time: Float[Array, " rows"]
    cause: Int[Array, " rows"]
    entry: Float[Array, " rows"] | None
    upper: Float[Array, " rows"] | None
    columns: dict[str, Array]
    weight: Float[Array, " rows"]
    counted: Bool[Array, " rows"]
    unexposed: Bool[Array, " rows"]
    marker: dict[str, Array] | None
    measured: Bool[Array, " rows"]

    @classmethod
    def of(
        cls, design: Design, columns: tuple[str, ...], marker: tuple[str, ...] | None, model: Model
    ) -> "Outcomes":
        """From a design whose `extra` holds the `columns`, and those of the `marker`."""
        named, unexposed = {name: design.extra[name] for name in columns}, design.time == 0
        if has_method(model, "loglik"):
            last = jnp.max(design.time, where=design.mask, initial=1.0)
            vanishes = partial(_vanishes_at_zero, model, last)
            unexposed &= jax.vmap(vanishes, axis_size=unexposed.size)(named)
        counted = design.event | (design.mask & ~unexposed)
        given = (design.time, design.cause, design.entry, design.upper, named, unexposed)
        *filled, unexposed = jax.tree.map(lambda column: stand_ins(column, counted), given)
        measured, recorded = design.mask, None
        if marker is not None:
            for name in marker:
                measured &= ~jnp.isnan(design.extra[name])
            recorded = {name: stand_ins(design.extra[name], measured) for name in marker}
        return cls(*filled, design.row_weight, counted, unexposed, recorded, measured)  # type: ignore[call-arg]


def _vanishes_at_zero(model: Model, later: Array, columns: dict[str, Array]) -> Array:
    """Whether a censored row's log-likelihood tends to zero with its time, as log survival does.

    Such a formula is often undefined at zero itself. It is tried at the start values and beside
    them, since a term that has nothing to do with time may happen to be zero at one.
    """

    def vanishes(vector: Array) -> Array:
        moved = with_vector(model, vector)
        times = jnp.append(jnp.array([0.0, 1e-300, 1e-100, 1e-30, 1e-12]), later)
        sizes = jnp.abs(jax.vmap(lambda t: call(moved, "loglik", columns, t, jnp.int32(0)))(times))
        has_mass_at_zero = (sizes[0] > _NOTHING) & jnp.isfinite(sizes[0])
        return (sizes[:-1] < _NOTHING).any() & ~has_mass_at_zero & (sizes[-1] != sizes[0])

    start = to_vector(model)
    return jax.vmap(vanishes)(
        jnp.stack([start, start + jnp.sin(jnp.arange(start.size) + 1) / 10])
    ).all()


def stand_ins(column: Array, counted: Array) -> Array:
    """`column` with the first counted row in place of every row that is not."""
    keep = counted.reshape(-1, *[1] * (column.ndim - 1))
    return jnp.where(keep, column, column[jnp.argmax(counted)])


def by_row(function: Callable, model: Model, shifts: dict[str, Array], *rows: Any) -> Any:
    """`function(model, ...)` for each row, with the model's fields shifted for that row."""
    return jax.vmap(lambda shift, *row: function(shifted(model, shift), *row))(shifts, *rows)


def row_loglik(model: Model, row: Outcomes, since_entry: bool = True) -> Array:
    """One row's weighted log-likelihood, given survival to its entry if `since_entry`."""
    is_own, entry = has_method(model, "loglik"), row.entry if since_entry else None
    # An integral over the time at risk alone is quicker and more accurate than a difference of two.
    is_direct = is_integrated(model) and not is_own

    def loglik(time: Array, cause: Array) -> Array:
        if is_own:
            return call(model, "loglik", row.columns, time, cause)
        return survival_loglik(model, time, cause, row.columns, entry if is_direct else None)

    if row.upper is None:
        value = loglik(row.time, row.cause)
    else:
        # An event in (time, upper] is survival to `time`, then failure before `upper`.
        within = row.upper > row.time
        alive = loglik(
            jnp.where(row.unexposed, row.upper, row.time), jnp.where(within, 0, row.cause)
        )
        failing = jnp.log(-jnp.expm1(-jnp.where(within, _rise(model, row), 1.0)))
        value = jnp.where(within, jnp.where(row.unexposed, 0.0, alive) + failing, alive)
    value = _weighted(value, row, row.counted)
    if row.marker is not None:
        value += _weighted(call(model, "marker_loglik", row.marker), row, row.measured)
    return value if entry is None or is_direct else value - entry_loglik(model, row)


def entry_loglik(model: Model, row: Outcomes) -> Array:
    """One row's weighted log probability of surviving to its entry."""
    assert row.entry is not None
    before = (1 - ROUNDING) * _cumulative_hazard(model, row, row.entry, row.time)
    return _weighted(-before, row, row.counted)


def _weighted(value: Array, row: Outcomes, counts: Array) -> Array:
    if jnp.ndim(value):
        raise ValueError(f"a Model must give one number for one row, not shape {jnp.shape(value)}")
    return jnp.where(counts, row.weight * value, 0.0)


def _rise(model: Model, row: Outcomes) -> Array:
    """The hazard within the row's interval."""
    assert row.upper is not None
    safe = jnp.where(row.upper > 0, row.upper, 1.0)
    if is_integrated(model):
        return cumulative_hazard(
            model, safe, row.columns, jnp.where(row.upper > row.time, row.time, 0)
        )
    low, high = (_cumulative_hazard(model, row, end, safe) for end in (row.time, row.upper))
    return high - low


def _cumulative_hazard(model: Model, row: Outcomes, time: Array, stand_in: Array) -> Array:
    """H at a time that may be zero, where the model is evaluated at `stand_in` instead."""
    safe = jnp.where(time > 0, time, stand_in)
    return jnp.where(time > 0, cumulative_hazard(model, safe, row.columns), 0.0)
