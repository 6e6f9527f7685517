"""Kendall's tau between the failure times of two members of a cluster."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.families.frailty.effects.law import LawFrailty
from jaxsurv.families.frailty.solution import FrailtySolution
from jaxsurv.numerics.covariance import delta_variance

_GRID = np.linspace(-8, 8, 161)
_WEIGHTS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()


def kendall_tau(solution: FrailtySolution) -> tuple[Array, Array]:
    """For two rows that share each level and none below it, with its variance."""
    frailties = solution.frailties

    def tau(point: Array) -> Array:
        vector = solution.parameters(point).sd
        if isinstance(frailties, LawFrailty):
            return frailties.law.with_vector(vector).kendall_tau()[None]
        return _nested_normal(vector)

    return delta_variance(tau, solution.point, solution.covariance)


def _nested_normal(sd: Float[Array, " levels"]) -> Array:
    """Of two rows whose log hazards differ by d, the first is tanh(d / 2) likelier to fail first.

    Between two clusters, part of that difference is common to both pairs of rows and part is not.
    """
    common = jnp.cumsum(sd**2)
    common, unshared = (jnp.sqrt(v + 1e-30)[:, None, None] for v in (common, common[-1] - common))
    lead = jnp.tanh((common * _GRID[:, None] + unshared * _GRID) / np.sqrt(2)) @ _WEIGHTS
    return lead**2 @ _WEIGHTS
