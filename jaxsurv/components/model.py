"""The interface of a user's own model."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.components.baseline import log_slope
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
        """Failure times, infinite for those who never fail. Fields may hold one value per row."""
        if shape is None:
            shape = jax.eval_shape(lambda: self.log_cumulative_hazard(jnp.ones(()))).shape
        return draw_times(lambda time: self.log_cumulative_hazard(time), key, shape)


def has_cumulative_hazard(model: Model) -> bool:
    """Whether the model's class has written one."""
    return type(model).log_cumulative_hazard is not Model.log_cumulative_hazard


def shifted(model: Model, shifts: dict[str, Array]) -> Model:
    """A copy with an amount added to each named field."""
    values = [getattr(model, name) + shift for name, shift in shifts.items()]
    return eqx.tree_at(lambda m: [getattr(m, name) for name in shifts], model, values)
