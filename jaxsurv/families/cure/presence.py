"""The test for long-term survivors: the deviance of gamma = 0, and its parametric bootstrap."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, UInt32

from jaxsurv.core.batch import as_key
from jaxsurv.core.design import Design
from jaxsurv.core.estimate import Estimate, Status
from jaxsurv.estimation.resampling import Simulated
from jaxsurv.families.cure.solution import CureEstimator

# A gamma of zero leaves only rounding error, which must not halve the p-value.
_ROUNDING = 1e-7


def restricted(estimator: CureEstimator, **changes: Any) -> CureEstimator:
    """The same estimator, and so the same compiled program, under other restrictions."""
    arrays = {name: a if eqx.is_array(a) else np.array(a) for name, a in changes.items()}
    return replace(estimator, restrictions=estimator.restrictions._replace(**arrays))


def deviance(smaller: Any, larger: Any) -> Any:
    """Twice the gain in log-likelihood. The smaller model's fit is open to the larger one too."""
    gain = 2 * (larger - smaller)
    return gain * (gain > _ROUNDING)


def cure_deviance(boundary: CureEstimator, design: Design) -> tuple[Array, Estimate]:
    """The statistic, and the no-cure fit. It is NaN if either likelihood was not maximised."""

    def fit(no_cure: Array) -> Estimate:
        return restricted(boundary, no_cure=no_cure)(design)

    both = jax.lax.map(fit, jnp.array([True, False]))
    # A coefficient that diverges still leaves the likelihood at its supremum.
    maximised = (both.status < Status.ITERATION_LIMIT).all()
    statistic = jnp.where(maximised, deviance(*both.loglik), jnp.nan)
    return statistic, jax.tree.map(lambda stacked: stacked[0], both)


class NullDeviances(eqx.Module):
    """From a replicate's number to the statistic on data that `scheme` draws without cure."""

    boundary: CureEstimator
    design: Design
    scheme: Simulated
    seed: UInt32[ArrayLike, " 2"]

    def __call__(self, number: Array) -> Array:
        key = jax.random.fold_in(as_key(self.seed), number)
        time, cause = self.scheme.outcome(self.boundary, self.design, key)
        return cure_deviance(self.boundary, replace(self.design, time=time, cause=cause))[0]
