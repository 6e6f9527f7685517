"""The adjusted profile h-likelihoods as plain JAX functions (Lee and Nelder 2001).

    p_v(beta, L)  = h - log det (H_vv / 2 pi) / 2,   where v maximises h given beta
    p_{beta,v}(L) = h - log det (H / 2 pi) / 2,      where v and beta maximise h

The mode is differentiated by the implicit function theorem, to any order and in either direction,
so both are smooth in beta, in L, and in the design's offset, covariates, slopes and weights. The
estimator's quicker score, in `score`, is held to them by a test.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.families.cox_frailty.information import Inverse
from jaxsurv.families.cox_frailty.likelihood import (
    Factors,
    Ingredients,
    gamma_adjustment,
    h_likelihood,
    second_order,
)
from jaxsurv.families.cox_frailty.score import AdjustedProfile, Likelihoods, Mode
from jaxsurv.likelihoods.partial import Evaluation
from jaxsurv.numerics.implicit import held


class ImplicitProfile(AdjustedProfile):
    """The same profile, whose mode and linear solves have derivatives in everything."""

    @classmethod
    def of(cls, profile: AdjustedProfile) -> "ImplicitProfile":
        """Without the quicker products for plain risk sets and crossed terms."""
        model = replace(profile.model, has_plain_sets=False, needs_forward_mode=True)
        return cls(model, profile.factors, profile.method, profile.spans)

    def likelihoods(
        self, factors: Factors, beta: Float[Array, " coefficients"] | None
    ) -> Likelihoods:
        """At the standardised `beta`, or else at the one that maximises h. NaN if h has no mode."""
        model, near = self.model, self.start()
        if beta is not None:
            near = near._replace(point=near.point.at[~model.is_effect].set(beta))
        point, converged = self.mode(factors, jnp.zeros(0), near, model.is_effect | (beta is None))
        parts = model.ingredients(factors, point)
        at, (logdets, _) = model.at(parts.eta), self.logdets(parts)
        h = h_likelihood(model, factors, point) * jnp.where(converged, 1.0, jnp.nan)
        marginal, second = h - logdets[0] / 2, jnp.zeros(())
        if self.method.closed_form:
            marginal = h + gamma_adjustment(model, factors)
        elif model.gamma and [term.size for term in model.terms] == [1]:
            second = self.method.second * second_order(model, factors, at)
        restricted = marginal - (logdets[1] - logdets[0]) / 2
        return Likelihoods(at.loglik.sum(), h, marginal, restricted, second)

    def mode(self, factors: Factors, tilt: Array, near: Mode, free: Array) -> tuple[Array, Array]:
        still, still_factors = self._still, jax.tree.map(held, factors)
        point, converged = still.mode(still_factors, held(tilt), jax.tree.map(held, near), free)
        parts = still.model.ingredients(still_factors, point)
        at, (_, inverse) = still.model.at(parts.eta), still.logdets(parts)

        def objective(moved: Array) -> Array:
            z = jnp.where(free, moved, near.point)
            tilted = h_likelihood(self.model, factors, z) + tilt @ z[z.size - tilt.size :]
            return jnp.sum((moved - z) ** 2) / 2 - tilted

        # `implicit_root` would form H and factor it, which the sparse information exists to avoid.
        def solve(_: object, target: Array) -> Array:
            return jnp.where(
                free, still.solve(parts, at, inverse, target[:, None], free)[:, 0], target
            )

        linear_solve = partial(jax.lax.custom_linear_solve, solve=solve, symmetric=True)
        return jax.lax.custom_root(
            jax.grad(objective), point, lambda _, z: z, linear_solve
        ), converged

    def solve(
        self,
        parts: Ingredients,
        at: Evaluation,
        inverse: Inverse,
        targets: Array,
        free: Bool[Array, " unknowns"],
        *,
        rough: bool = False,
    ) -> Array:
        mask = jnp.asarray(free)[:, None]
        return jax.lax.custom_linear_solve(
            lambda columns: mask * self.model.information_times(parts, at, mask * columns),
            mask * targets,
            lambda _, columns: self._still.solve(parts, at, inverse, columns, free),
            symmetric=True,
        )

    @property
    def _still(self) -> AdjustedProfile:
        return jax.tree.map(
            held, AdjustedProfile(self.model, self.factors, self.method, self.spans)
        )
