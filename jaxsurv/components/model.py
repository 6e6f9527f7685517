"""The interface of a user's own model."""

import math
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.components.baseline import log_slope
from jaxsurv.core.errors import DataError, DataWarning, listing, warn
from jaxsurv.numerics.inversion import draw_times


class Model(eqx.Module):
    """The law of one row's failure time. Subclass it, and fit it with `js.fit`.

    Fields are unconstrained parameters, and the values given are the start values:

        class Lomax(js.Model):
            log_rate: jax.Array
            log_shape: jax.Array

            def log_cumulative_hazard(self, time):
                return self.log_shape + jnp.log(jnp.log1p(jnp.exp(self.log_rate) * time))

    Methods are written for one row. When they are called, each field already holds that row's
    linear predictor: its own value plus the covariates, offsets and random effects that act on it.
    Write `log_cumulative_hazard`, or `loglik`, or both.
    """

    causes: ClassVar[int] = 1
    """How many causes of failure `loglik` tells apart."""

    def log_cumulative_hazard(self, time: Array) -> Array:
        """Log H at a positive time, for failure from any cause. The hazard comes from autodiff.

        Predictions, simulation, delayed entry and interval censoring all need it.
        """
        raise NotImplementedError(f"{type(self).__name__} has no log_cumulative_hazard.")

    def loglik(self, time: Array, event: Array) -> Array:
        """The row's log-likelihood; by default, event * log h(time) - H(time).

        `event` is 0 if the row is censored, and otherwise its cause, counted from 1. Any further
        arguments that an override names are filled from the data's columns of the same names.
        """
        value, slope = jax.jvp(self.log_cumulative_hazard, (time,), (jnp.ones_like(time),))
        return jnp.where(event > 0, value + log_slope(slope), 0.0) - jnp.exp(value)

    def sample(self, key: Array, shape: tuple[int, ...] | None = None) -> Array:
        """Failure times, infinite for those who never fail.

        A field whose first axes match `shape`, or its last axes, holds one value per row; any other
        is given whole to every row. By default there is one time for each row of the fields.
        """
        shape = None if shape is None else tuple(map(int, np.atleast_1d(shape)))
        rows = _row_shape(self, shape)
        shape = rows if shape is None else shape
        return draw_times(partial(_row_by_row, self, rows), key, shape)


def has_cumulative_hazard(model: Model) -> bool:
    """Whether the model's class has written one."""
    return type(model).log_cumulative_hazard is not Model.log_cumulative_hazard


def has_loglik(model: Model) -> bool:
    """Whether the model's class has written its own."""
    return type(model).loglik is not Model.loglik


def shifted(model: Model, shifts: dict[str, Array]) -> Model:
    """A copy with an amount added to each named field."""
    values = [getattr(model, name) + shift for name, shift in shifts.items()]
    return eqx.tree_at(lambda m: [getattr(m, name) for name in shifts], model, values)


def _row_by_row(model: Model, rows: tuple[int, ...], time: Array) -> Array:
    """Log H at each time, whose last axes are the `rows` of the fields that have them."""

    def has_rows(leaf: Any) -> bool:
        leading = zip(np.shape(leaf)[: len(rows)][::-1], rows[::-1], strict=False)
        return bool(rows and np.ndim(leaf)) and all(length in (1, size) for length, size in leading)

    def flat(leaf: Array) -> Array:
        inner = leaf.shape[len(rows) :]
        return jnp.broadcast_to(leaf, time.shape + inner).reshape(time.size, *inner)

    def one(of_row: Model, time: Array) -> Array:
        return jnp.reshape(eqx.combine(of_row, shared).log_cumulative_hazard(time), ())

    by_row, shared = eqx.partition(model, has_rows)
    return jax.vmap(one)(jax.tree.map(flat, by_row), time.ravel()).reshape(time.shape)


def _row_shape(model: Model, shape: tuple[int, ...] | None) -> tuple[int, ...]:
    """The largest shape of rows into which the fields divide so that each row has one log H."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(model)]
    if shape is None:
        options = {axes[:k] for axes in shapes for k in range(len(axes) + 1)} | {()}
        with suppress(ValueError):
            options.add(np.broadcast_shapes(*shapes))
    else:
        options = {shape[k:] for k in range(len(shape) + 1)}

    def divides(rows: tuple[int, ...]) -> bool:
        with suppress(TypeError, ValueError, IndexError):
            jax.eval_shape(lambda: _row_by_row(model, rows, jnp.ones(rows)))
            return True
        return False

    found = sorted(filter(divides, options), key=lambda rows: (math.prod(rows), len(rows)))
    if not found:
        given = jax.eval_shape(lambda: model.log_cumulative_hazard(jnp.ones(()))).shape
        raise DataError(
            f"log_cumulative_hazard must give one number for a row, not shape {given}. The fields "
            f"have the shapes {listing(shapes)}; those with a value per row must match the draws'."
        )
    # A method that sums over a vector field, as a mixture's does, also runs on its elements.
    if () in found and () in shapes and math.prod(found[-1]) > 1 and shape is None:
        warn(
            f"One time is drawn, taking the fields of shape {found[-1]} as the vectors of one row. "
            f"Give shape=() if so, and shape={found[-1]} if they hold a value per row.",
            DataWarning,
        )
        return ()
    return found[-1]
