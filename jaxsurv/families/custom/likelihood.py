"""The likelihood of a user's `Model`, row by row."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.components.model import Model, has_loglik, shifted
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
        columns: The further arguments of the model's `loglik`.
    """

    time: Float[Array, " rows"]
    cause: Int[Array, " rows"]
    entry: Float[Array, " rows"] | None
    upper: Float[Array, " rows"] | None
    columns: dict[str, Array]
    weight: Float[Array, " rows"]
    counted: Bool[Array, " rows"]
    unexposed: Bool[Array, " rows"]

    @classmethod
    def of(cls, design: Design, columns: tuple[str, ...], model: Model | None = None) -> "Outcomes":
        """From a design whose `extra` holds the `columns`. Only `row_loglik` needs the `model`."""
        named, unexposed = {name: design.extra[name] for name in columns}, design.time == 0
        if model is not None and has_loglik(model):
            last = jnp.max(design.time, where=design.mask, initial=1.0)
            vanishes = partial(_vanishes_at_zero, model, last)
            unexposed &= jax.vmap(vanishes, axis_size=unexposed.size)(named)
        counted = design.event | (design.mask & ~unexposed)
        given = (design.time, design.cause, design.entry, design.upper, named, unexposed)
        *filled, unexposed = jax.tree.map(lambda column: stand_ins(column, counted), given)
        return cls(*filled, design.row_weight, counted, unexposed)  # type: ignore[call-arg]


def _vanishes_at_zero(model: Model, later: Array, columns: dict[str, Array]) -> Array:
    """Whether a censored row's log-likelihood tends to zero with its time, as log survival does.

    Such a formula is often undefined at zero itself. It is tried at the start values and beside
    them, since a term that has nothing to do with time may happen to be zero at one.
    """

    def vanishes(vector: Array) -> Array:
        moved = with_vector(model, vector)
        times = jnp.append(jnp.array([0.0, 1e-300, 1e-100, 1e-30, 1e-12]), later)
        sizes = jnp.abs(jax.vmap(lambda t: moved.loglik(t, jnp.int32(0), **columns))(times))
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
    if row.upper is None:
        value = model.loglik(row.time, row.cause, **row.columns)
    else:
        # An event in (time, upper] is survival to `time`, then failure before `upper`.
        within = row.upper > row.time
        start = jnp.where(row.unexposed, row.upper, row.time)
        alive = model.loglik(start, jnp.where(within, 0, row.cause), **row.columns)
        safe = jnp.where(row.upper > 0, row.upper, 1.0)
        rise = cumulative_hazard(model, row.upper, safe) - cumulative_hazard(model, row.time, safe)
        failing = jnp.log(-jnp.expm1(-jnp.where(within, rise, 1.0)))
        value = jnp.where(within, jnp.where(row.unexposed, 0.0, alive) + failing, alive)
    if jnp.ndim(value):
        raise ValueError(f"a Model must give one number for one row, not shape {jnp.shape(value)}")
    value = jnp.where(row.counted, row.weight * value, 0.0)
    return value - entry_loglik(model, row) if since_entry and row.entry is not None else value


def entry_loglik(model: Model, row: Outcomes) -> Array:
    """One row's weighted log probability of surviving to its entry."""
    assert row.entry is not None
    before = (1 - ROUNDING) * cumulative_hazard(model, row.entry, row.time)
    return jnp.where(row.counted, -row.weight * before, 0.0)


def cumulative_hazard(model: Model, time: Array, stand_in: Array) -> Array:
    """H at a time that may be zero, where the model is evaluated at `stand_in` instead."""
    safe = jnp.where(time > 0, time, stand_in)
    return jnp.where(time > 0, jnp.exp(model.log_cumulative_hazard(safe)), 0.0)
