"""Test a null on the edge of a parameter's range, such as a variance of zero.

An interval made on the log or logit scale never holds such a null, so it cannot be the test. The
likelihood ratio is referred to half chi-squared(df - 1) and half chi-squared(df), where df counts
the parameter and the correlations that vanish with it (Self and Liang 1987; Stram and Lee 1994).
Where there is no likelihood, the one-sided Wald test on the parameter's own scale takes its place.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, ndtri
from jaxtyping import Array, Float

from jaxsurv.core.design import Design
from jaxsurv.core.estimate import Estimate, Estimator, Label, Status
from jaxsurv.estimation.likelihood import Likelihood, LikelihoodEstimator
from jaxsurv.estimation.penalised import Penalisable
from jaxsurv.inference.profile import RANGES
from jaxsurv.inference.wald import boundary_mixture
from jaxsurv.likelihoods.normal_effects import SLACK
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.newton import ascent
from jaxsurv.numerics.optimize import Problem, optimize

REJECTED = "boundary_rejected"
"""The column of the replicates that holds `rejections`."""

# The log-likelihood that it costs to stay at the estimate; far more than any data can offer.
_PENALTY = 1e8


class BoundaryTest(NamedTuple):
    """The test of one of a fit's values against an end of its range.

    Attributes:
        position: In `Estimate.values`.
        critical: The statistic above which the null is rejected.
        by_likelihood: Whether the statistic is the likelihood ratio, and not Wald's.
        is_variance: Whether the value is a variance.
    """

    position: int
    null: float
    critical: float
    by_likelihood: bool
    is_variance: bool

    @classmethod
    def of(
        cls,
        estimator: Estimator,
        design: Design,
        labels: Sequence[Label],
        position: int,
        null: float,
        level: float,
    ) -> "BoundaryTest":
        """The test of size 1 - `level`."""
        from scipy.optimize import brentq

        label = labels[position]
        # A likelihood ratio ignores `cluster=`. A baseline's shape or scale of zero is no model.
        has_likelihood = isinstance(estimator, LikelihoodEstimator) and design.cluster is None
        has_likelihood &= not isinstance(estimator, Penalisable) or estimator.penalty is None
        by_likelihood = has_likelihood and not str(label.part).startswith("baseline")
        df = 1 + sum(_vanishes_with(other, label) for other in labels) * by_likelihood
        critical = brentq(lambda x: boundary_mixture(x, df, 1)[0] - (1 - level), 0, 1000)
        is_variance = label.role == "variance" and label.scale == "log"
        return cls(position, null, critical, by_likelihood, is_variance)


def is_on_edge(label: Label, null: float) -> bool:
    """Whether `null` is an end of the range of the parameter with this label."""
    return label.scale != "identity" and null in RANGES[label.scale]


def rejections(
    tests: Sequence[BoundaryTest], estimator: Estimator, design: Design, estimate: Estimate
) -> Float[Array, " tests"]:
    """One where the null is rejected, zero where it is not, and NaN where there is no test."""
    position, null, critical, by_likelihood, is_variance = map(np.array, zip(*tests, strict=True))
    gap, variance = estimate.values[position] - null, jnp.diag(estimate.covariance)[position]
    # A variance that is fitted as its logarithm can reach zero only by diverging.
    has_vanished = (estimate.status == Status.DIVERGING) & (jnp.abs(gap) < 1e-8)
    at_null = has_vanished | (estimate.boundary[position] & (jnp.abs(gap) < 1e-3))
    statistic = gap**2 / jnp.where(variance > 0, variance, jnp.nan)
    if (df := estimate.df) is not None:  # From the square of t to that of a normal deviate.
        statistic = ndtri(betainc(df / 2, 0.5, df / (df + statistic)) / 2) ** 2
    statistic = jnp.where(at_null, 0.0, statistic)
    is_fitted = (has_vanished | (estimate.status <= Status.BOUNDARY)) & estimate.used[position]
    if (without := estimator.loglik_without_variance(estimate)) is not None:
        by_likelihood, is_known = by_likelihood & ~is_variance, by_likelihood & is_variance
        statistic = jnp.where(is_known, 2 * (estimate.loglik - without), statistic)
    if by_likelihood.any():
        assert isinstance(estimator, LikelihoodEstimator)
        likelihood = estimator.likelihood(design, estimate)
        # The likelihood of a variance falls faster towards zero than its curvature says, so Wald's
        # statistic is the smaller. Where even that rejects, the second fit can be spared.
        is_settled = at_null | (is_variance & (statistic > critical))

        def refined(test: tuple) -> Array:
            is_open, k, edge, wald = test
            return jax.lax.cond(is_open, lambda: _deviance(likelihood, k, edge), lambda: wald)

        is_open = by_likelihood & is_fitted & ~is_settled
        statistic = jax.lax.map(refined, (is_open, position, null, statistic))
    return jnp.where(is_fitted & ~jnp.isnan(statistic), statistic > critical, jnp.nan)


def _deviance(likelihood: Likelihood, position: Array, edge: Array) -> Array:
    """Twice the fall of the maximised log-likelihood when one value is held at `edge`.

    A steep penalty in the distance from the edge holds it exactly there, in any coordinates.
    """

    def value(point: Array) -> Array:
        return likelihood.report(point)[position]

    def distance(point: Array) -> Array:
        """From the edge, with the estimate at 1."""
        return (value(point) - edge) / (value(likelihood.point) - edge)

    slope, none = jax.jacfwd(distance), jnp.zeros(likelihood.point.size, bool)
    free, roots = likelihood.free, likelihood.roots

    def maximum(weight: Array) -> Array:
        def expand(point: Array) -> Expansion:
            of_penalty = Expansion(-distance(point), -slope(point), jax.jacfwd(slope)(point))
            return jax.tree.map(lambda a, b: a + weight * b, likelihood.expand(point), of_penalty)

        # The optimiser would move a standard deviation in short steps; these may leap to zero.
        deviations = roots & (weight * slope(likelihood.point) == 0)
        objective: Any = None  # Newton's method needs only the expansion.
        problem = Problem(objective, likelihood.point, free, none, deviations, expand, slack=SLACK)
        point, expansion, *_ = optimize(problem, always_step=False)
        loglik = expansion.value + weight * distance(point)
        return jnp.where(ascent(expansion, free)[1] < 1e-3, loglik, jnp.nan)

    # Not every method's estimate is the top of its likelihood, so that is sought too.
    top, restricted = jax.lax.map(maximum, jnp.array([0.0, _PENALTY]))
    return 2 * (top - restricted)


def _vanishes_with(other: Label, variance: Label) -> bool:
    """Whether `other`, such as "centre[intercept, trt]", correlates the effect of `variance`."""
    if variance.role != "variance" or other.part not in ("correlation", "covariance"):
        return False
    group, _, effect = variance.term.partition("[")
    effect = effect.removesuffix("]") or "intercept"
    is_first = other.term.startswith(f"{group}[{effect}, ")
    is_second = other.term.startswith(f"{group}[") and other.term.endswith(f", {effect}]")
    return is_first or is_second or other.term == group  # The last is common to all the effects.
