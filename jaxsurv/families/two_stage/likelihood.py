"""The losses that a two-stage fit minimises (Johnson 2013, Chapter 4).

    beta minimises  sum over measured subjects i of  w_i loss(beta, y_i, x_i)

The weight w_i is the size of i's stratum over the number measured in it, so the sum is no
likelihood. The squared error is minimised in closed form.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Loss = Callable[
    [Float[Array, " terms"], Float[Array, ""], Float[Array, " terms"]], Float[Array, ""]
]
"""One subject's loss, from the coefficients, the outcome and the row of covariates."""


def logistic_loss(
    beta: Float[Array, " terms"], y: Float[Array, ""], x: Float[Array, " terms"]
) -> Float[Array, ""]:
    """Minus the Bernoulli log-likelihood."""
    return jax.nn.softplus(x @ beta) - y * (x @ beta)


def poisson_loss(
    beta: Float[Array, " terms"], y: Float[Array, ""], x: Float[Array, " terms"]
) -> Float[Array, ""]:
    """Minus the Poisson log-likelihood, but for a constant."""
    return jnp.exp(x @ beta) - y * (x @ beta)


LOSSES: dict[str, Loss] = {"logistic": logistic_loss, "poisson": poisson_loss}
