"""Partial likelihoods for causes whose baselines are one unspecified hazard times known ratios.

Cause m has the hazard h0(t) ratio_m(t) exp(eta_m). A failure of unknown cause has their sum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.numerics.risk_sets import RiskSets


class Rates(NamedTuple):
    """The hazards at each row's time, over h0: the row's own, and the total of those at risk."""

    own: Float[Array, "rows causes"]
    at_risk: Float[Array, "rows causes"]

    @classmethod
    def of(cls, eta: Array, log_ratio: Array, sets: RiskSets, weight: Array) -> "Rates":
        """`weight` is each row's in the risk sets, and zero for padding."""
        relative, ratio = jnp.exp(eta), jnp.exp(log_ratio)
        total = sets.sum(weight[:, None] * relative)
        return cls(ratio * relative, ratio * jnp.where(weight[:, None] > 0, total, 1.0))

    def profile_loglik(self, possible: Bool[Array, "rows causes"]) -> Float[Array, " rows"]:
        """The log chance of who failed and of what, given a failure at that time (Dewanji 1992).

        Args:
            possible: The known cause, or else all of them.
        """
        return jnp.log((possible * self.own).sum(axis=1) / self.at_risk.sum(axis=1))

    def conditional_loglik(self, possible: Bool[Array, "rows causes"]) -> Float[Array, " rows"]:
        """The log chance of who failed, given the recorded cause (Goetghebeur and Ryan 1995)."""
        return jnp.log((possible * self.own).sum(axis=1) / (possible * self.at_risk).sum(axis=1))
