"""Cox's partial likelihood for cause-specific hazards (Cox 1972; Prentice et al. 1978).

    h_k(t | x) = h0_k(t) exp(x'beta_k + offset)

    L = prod over causes k, and failures i from k, of  exp(eta_ik) / sum_j exp(eta_jk)

The sum is over the rows j at risk when i fails. `likelihoods.partial` has that factor with weights
and Efron's rule for ties. Fine and Gray's model keeps the same form, but its risk sets hold those
who failed from other causes, so it is no likelihood; see `likelihoods.subdistribution`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.estimation.likelihood import Likelihood, Point
from jaxsurv.estimation.partial import expansion, linear_predictor
from jaxsurv.families.cox.proportional import Hazard
from jaxsurv.numerics.derivatives import Expansion


def partial_likelihood(
    hazard: Callable[[Int[Array, ""]], Hazard],
    coef: Float[Array, "causes terms"],
    used: Bool[Array, " coefficients"],
    firth: bool,
) -> Likelihood:
    """log L as a function of the coefficients of the standardised covariates.

    Args:
        hazard: Gives the data for a cause, counted from zero.
        coef: The estimates on the user's scale, which become the likelihood's `point`.
        used: False for the spare slots of a cause with fewer terms than another.
        firth: Whether Firth's penalty, half the log determinant of the information, is added.
    """
    causes = jnp.arange(len(coef))
    scale = jax.lax.map(lambda k: hazard(k).scaling.scale, causes).ravel()

    def of_cause(point: Point, k: Int[Array, ""]) -> Float[Array, ""]:
        partial, x, _, _, offset, _ = hazard(k)
        return partial.loglik(linear_predictor(x, point.reshape(coef.shape)[k], offset))

    def in_closed_form(point: Point) -> Expansion:
        def one(k: Int[Array, ""]) -> Expansion:
            partial, x, _, free, offset, _ = hazard(k)
            return expansion(
                partial, x, offset, point.reshape(coef.shape)[k], free if firth else None
            )

        value, score, blocks = jax.lax.map(one, causes)
        return Expansion(value.sum(), score.ravel(), jax.scipy.linalg.block_diag(*blocks))

    return Likelihood(
        point=coef.ravel() * scale,
        report=lambda point: point / scale,
        contributions=None
        if firth
        else lambda point: jax.lax.map(lambda k: of_cause(point, k), causes),
        quicker=in_closed_form,
        free=used,
    )
