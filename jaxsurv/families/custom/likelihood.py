"""The likelihood of a user's `Model`, row by row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.components.model import Model, shifted
from jaxsurv.core.design import Design
from jaxsurv.likelihoods.delayed_entry import ROUNDING


class Outcomes(NamedTuple):
    """What each row's likelihood reads, besides its linear predictors.

    Attributes:
        counted: False for padding and for rows censored at time zero. These hold the values of
            a row that counts, so that the user's code sees only real data.
        columns: The further arguments of the model's `loglik`.
    """

    time: Float[Array, " rows"]
    cause: Int[Array, " rows"]
    entry: Float[Array, " rows"] | None
    upper: Float[Array, " rows"] | None
    columns: dict[str, Array]
    weight: Float[Array, " rows"]
    counted: Bool[Array, " rows"]

    @classmethod
    def of(cls, design: Design, columns: tuple[str, ...]) -> "Outcomes":
        """From a design whose `extra` holds the `columns`."""
        counted = design.event | (design.mask & (design.time > 0))
        own = {name: design.extra[name] for name in columns}
        given = (design.time, design.cause, design.entry, design.upper, own)
        filled = jax.tree.map(lambda column: stand_ins(column, counted), given)
        return cls(*filled, design.row_weight, counted)  # type: ignore[call-arg]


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
        start = jnp.where(row.time > 0, row.time, row.upper)
        alive = model.loglik(start, jnp.where(within, 0, row.cause), **row.columns)
        rise = cumulative_hazard(model, row.upper, start) - cumulative_hazard(
            model, row.time, start
        )
        failing = jnp.log(-jnp.expm1(-jnp.where(within, rise, 1.0)))
        value = jnp.where(within, jnp.where(row.time > 0, alive, 0.0) + failing, alive)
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
