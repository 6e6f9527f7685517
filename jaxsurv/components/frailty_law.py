"""The interface of a frailty distribution."""

import abc
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsurv.components.parameters import Parametrised
from jaxsurv.core.errors import DataError
from jaxsurv.core.estimate import Label
from jaxsurv.numerics.taylor import exp_series, taylor

_MOST_ROUNDING = 1e-8
# Any weaker, and a Laplace transform written with a division by the variance loses its digits.
_WEAKEST = 1e-6


class FrailtyLaw(Parametrised):
    """The law of a frailty Z that multiplies a cluster's hazards. Write `log_laplace`.

    Array fields are unconstrained parameters, and the values given are the start values:

        class Gamma(js.FrailtyLaw):
            log_variance: jax.Array

            def log_laplace(self, s):
                variance = jnp.exp(self.log_variance)
                return -jnp.log1p(variance * s) / variance

    A cluster with D events needs the D-th derivative, which comes from power-series arithmetic.
    That follows sums, products, quotients, powers, exp, log and `where`. The baseline sets the
    level of the hazard, so fix the scale of Z, usually by a mean of one. The rest is optional.
    """

    _elementwise: ClassVar[str] = "log_laplace"

    whole_counts: ClassVar[bool] = True
    """Whether `log_derivative` needs whole counts and a bound on them."""

    count_limit: ClassVar[int] = 512
    """The largest bound that it can take."""

    @abc.abstractmethod
    def log_laplace(self, s: Float[Array, "*clusters"]) -> Float[Array, "*clusters"]:
        """log E exp(-s Z). Arrays are taken element by element."""

    def log_derivative(
        self, count: Float[Array, " #*clusters"], rate: Float[Array, " #*clusters"], most: int
    ) -> Float[Array, "*clusters"]:
        """log E Z^count exp(-rate Z): the log of the Laplace transform's unsigned derivative.

        Args:
            count: Events in each cluster, as floats.
            rate: Its summed cumulative hazard, positive.
            most: A bound on `count`. A law that needs it gives NaN for a count beyond it.
        """
        count, rate = jnp.broadcast_arrays(count, rate)
        try:
            value = jax.vmap(lambda d, s: self._from_series(d, s, most))(
                count.ravel(), rate.ravel()
            )
        except NotImplementedError as error:
            raise DataError(
                f"{type(self).__name__}.log_laplace uses {error}, whose high derivatives are not "
                "known. Write it with arithmetic, powers, exp and log, or write log_derivative too."
            ) from None
        return within(count, most, value.reshape(count.shape))

    def cost(self, most: int) -> int:
        """About how many numbers `log_derivative` keeps for each cluster."""
        return most**2

    def posterior(
        self, count: Float[Array, " #*clusters"], rate: Float[Array, " #*clusters"], most: int
    ) -> tuple[Float[Array, "*clusters"], Float[Array, "*clusters"]]:
        """The mean and variance of Z given a cluster's events and summed cumulative hazard."""
        count, rate = jnp.broadcast_arrays(count, rate)
        logs = self.log_derivative(jnp.stack([count, count + 1, count + 2]), rate, most + 2)
        mean = jnp.exp(logs[1] - logs[0])
        return mean, mean**2 * jnp.maximum(jnp.expm1(logs[2] - 2 * logs[1] + logs[0]), 0.0)

    def kendall_tau(self) -> Float[Array, ""]:
        """Kendall's tau of two members' failure times: 1 - 4 * the integral of s L'(s)^2."""
        grid, step = np.linspace(-5, 5, 401, retstep=True)
        s = jnp.exp(2 * np.sinh(grid))
        value, slope = jax.jvp(self.log_laplace, (s,), (s,))
        terms = np.cosh(grid) * (slope * jnp.exp(value)) ** 2
        return 1 - 8 * step * jnp.sum(terms, where=~(value < -350))  # The transform may underflow.

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*clusters"]:
        """Draws of Z, for simulation."""
        raise DataError(f"To simulate from {type(self).__name__}, give it a method `sample`.")

    def weakest(self) -> Float[Array, " parameters"]:
        """Parameters at which the frailty is nearly constant, or as nearly as a descent gets.

        A constant frailty, and no other, has log L(2) = 2 log L(1).
        """

        def log_dependence(vector: Float[Array, " parameters"]) -> Float[Array, ""]:
            once, twice = self.with_vector(vector).log_laplace(jnp.array([1.0, 2.0]))
            return jnp.log(1 - twice / (2 * once))

        def weaken(
            _: Int[Array, ""], vector: Float[Array, " parameters"]
        ) -> Float[Array, " parameters"]:
            value, slope = jax.value_and_grad(log_dependence)(vector)
            step = slope * jnp.clip(value - np.log(_WEAKEST), 0.0, 1.0) / (slope @ slope)
            moved = vector - step / jnp.maximum(jnp.abs(step).max(initial=0.0), 1.0)
            return jnp.where(jnp.isfinite(moved).all(), moved, vector)

        return jax.lax.fori_loop(0, 30, weaken, self.vector())

    def report(self) -> Float[Array, " reported"]:
        """What users read: the variance of Z, then the parameters."""
        variance = jax.grad(jax.grad(self.log_laplace))(jnp.zeros(()))
        return jnp.append(jnp.where(jnp.isnan(variance), jnp.inf, variance), self.vector())

    def labels(self, group: str) -> tuple[Label, ...]:
        """One label for each entry of `report`."""
        parameters = (Label("frailty", name, "other") for name in self.field_names())
        return Label("variance", group, "variance", "log"), *parameters

    def _from_series(
        self, count: Float[Array, ""], rate: Float[Array, ""], most: int
    ) -> Float[Array, ""]:
        slope, curvature = jax.jvp(jax.grad(self.log_laplace), (rate,), (jnp.ones_like(rate),))
        # With this step the wanted coefficient is near one for a gamma law, so it stays in range.
        size = jnp.maximum(count, 1.0)
        step = jax.lax.stop_gradient(size / (-math.e * slope - size * curvature / slope))

        def expanded(step: Float[Array, ""]) -> Float[Array, ""]:
            series = taylor(self.log_laplace, rate, -step, most)
            series = jnp.where(jnp.arange(most + 1) <= count, series, 0.0)
            coefficient = exp_series(series)[count.astype(int)]
            return series[0] + jnp.log(coefficient) + gammaln(count + 1) - count * jnp.log(step)

        # Two steps round differently, which exposes a series whose terms cancel.
        value, check = jax.vmap(expanded)(step * np.array([1.0, 0.97]))
        return value + jnp.where(jnp.abs(value - check) < _MOST_ROUNDING, 0.0, jnp.nan)


def within(
    count: Float[Array, " #*clusters"], most: int, value: Float[Array, "*clusters"]
) -> Float[Array, "*clusters"]:
    """`value`, or NaN where `count` is not a whole number up to `most`."""
    return value + jnp.where((count <= most) & (count == jnp.round(count)), 0.0, jnp.nan)
