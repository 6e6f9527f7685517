"""The interface of a baseline hazard."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from jaxsurv.components.parameters import Parametrised
from jaxsurv.core.estimate import Label


class Layout(NamedTuple):
    """Facts about each entry of a baseline's parameter vector.

    Attributes:
        used: False for a spare slot, which is neither fitted nor reported.
        increments: True for a non-negative step of a sequence, after that sequence's first value.
    """

    used: Bool[Array, " parameters"]
    increments: Bool[Array, " parameters"]


class Baseline(Parametrised):
    """A baseline hazard. Subclass it and write `log_cumulative_hazard`.

    Array fields are unconstrained parameters, and the values given are the start values:

        class Gompertz(js.Baseline):
            log_rate: jax.Array
            slope: jax.Array

            def log_cumulative_hazard(self, time):
                return self.log_rate + jnp.log(jnp.expm1(self.slope * time) / self.slope)

    The other methods are optional. The built-in baselines override them to start from the data,
    to keep constants such as knots out of the fit, and to save work.
    """

    _elementwise: ClassVar[str] = "log_cumulative_hazard"

    defined_at_zero: ClassVar[bool] = False
    """Whether the hazard is finite and positive at time zero, so that an event may occur there."""

    holds_exponential: ClassVar[bool] = False
    """Whether the exponential model is a special case, for likelihood-ratio tests."""

    holds_weibull: ClassVar[bool] = False
    """Likewise the Weibull model."""

    @abc.abstractmethod
    def log_cumulative_hazard(self, time: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
        """Log H0 at a positive time, on the user's scale. Arrays are taken element by element."""

    def started(
        self, time: Float[Array, " rows"], event: Shaped[Array, " rows"], mask: Bool[Array, " rows"]
    ) -> Self:
        """A copy with constants and start values suited to these rows.

        With frequency weights, `event` holds each row's number of events in place of a flag.
        """
        return self

    def tabulate(self, time: Float[Array, "*rows"]) -> Any:
        """Whatever `log_hazards` needs that depends on the times but not on the parameters."""
        return time

    def log_hazards(self, table: Any) -> tuple[Float[Array, "*rows"], Float[Array, "*rows"]]:
        """Log cumulative hazard and log hazard at tabulated times."""
        value, slope = jax.jvp(self.log_cumulative_hazard, (table,), (jnp.ones_like(table),))
        return value, value + log_slope(slope)

    def log_cumulative_slope(
        self, table: Any
    ) -> tuple[Float[Array, "*rows"], Float[Array, "*rows"]]:
        """Log H0 and its derivative in time, which is minus infinity if H0 does not rise.

        Splines give the derivative itself there, so that a time-varying effect can outweigh it.
        """
        value, log_hazard = self.log_hazards(table)
        return value, jnp.where(log_hazard > -jnp.inf, jnp.exp(log_hazard - value), -jnp.inf)

    def layout(self) -> Layout:
        """Which entries of `vector` are in use, and which are constrained."""
        size = self.vector().size
        return Layout(jnp.ones(size, bool), jnp.zeros(size, bool))

    def shifted(self, amount: Float[Array, ""] | float) -> Self | None:
        """A copy with `amount` added to the log hazard, or None if the family has no such member.

        Covariates are centred while fitting only if this is possible.
        """
        return None

    def stretched(self, amount: Float[Array, ""] | float) -> Self | None:
        """Likewise with times longer by the factor exp(`amount`): H0(t / exp(`amount`))."""
        return None

    def flat(self, at_zero: Bool[Array, " parameters"]) -> Bool[Array, " parameters"]:
        """Which of the increments that ended `at_zero` make the hazard vanish somewhere."""
        return at_zero

    def report(self) -> Float[Array, " parameters"]:
        """The parameters as users should read them, in the order of `vector`."""
        return self.vector()

    def labels(self) -> tuple[Label, ...]:
        """One label for each entry of `report`."""
        return tuple(baseline_label(term) for term in self.field_names())

    def nests_in(self, other: "Baseline") -> bool:
        """Whether every member of this family, as fitted, is a member of `other`'s."""
        return type(other) is type(self) and other.vector().size == self.vector().size


def baseline_label(term: str, positive: bool = False) -> Label:
    """The label of one baseline parameter."""
    return Label("baseline", term, "other", "log" if positive else "identity")


def log_slope(slope: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
    """Log of a slope, minus infinity where it is not positive, with finite derivatives there.

    A censored row may sit on a flat stretch, and must not spoil the gradient of the others.
    """
    return jnp.where(slope > 0, jnp.log(jnp.where(slope > 0, slope, 1.0)), -jnp.inf)


def safe_times(
    baseline: Baseline, time: Float[Array, " rows"], mask: Bool[Array, " rows"]
) -> tuple[Float[Array, " rows"], Bool[Array, " rows"]]:
    """Times at which `baseline` can be evaluated, and which rows have accumulated any hazard."""
    exposed = mask if baseline.defined_at_zero else mask & (time > 0)
    stand_in = jnp.max(jnp.where(exposed, time, 0.0))
    stand_in = jnp.where(stand_in > 0, stand_in, 1.0)
    return jnp.where(exposed, jnp.maximum(time, 1e-150), stand_in), exposed
