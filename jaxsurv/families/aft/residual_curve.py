"""The distribution of the residuals of an accelerated failure time fit, with its uncertainty.

Variances are kept at a few knots and interpolated between them, so their cost stays linear in the
rows whatever the clusters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from jaxsurv.core.design import Design
from jaxsurv.families.aft.rows import Ranking, RankRows, ratio

# Shares of the events, closest together at both ends, where the variance bends most.
_KNOTS = (1 - np.cos(np.linspace(0, np.pi, 64))) / 2


class ResidualCurve(NamedTuple):
    """The cumulative hazard of log time less offset and (x - centre)'beta.

    Attributes:
        residual: Where it steps, ascending; spare slots are infinite.
        cumulative: Its value from each step on.
        knots: Some of those steps, at which the remaining fields are given.
        hazard: A kernel estimate of its slope.
        variance: Of its value.
        covariance: Of its value with `Estimate.values`.
        between: The covariance of its values at the knots; a fit saved in format 1 has none.
    """

    centre: Float[Array, " terms"]
    residual: Float[Array, " steps"]
    cumulative: Float[Array, " steps"]
    knots: Int[Array, " knots"]
    hazard: Float[Array, " knots"]
    variance: Float[Array, " knots"]
    covariance: Float[Array, "knots parameters"]
    between: Float[Array, "knots knots"] | None = None

    def draw(
        self, design: Design, values: Array, key: Array, frailty: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """A new failure time and a cause for each row; infinite if beyond the last step."""
        wait = jax.random.exponential(key, design.time.shape) / frailty
        residual = jnp.append(self.residual, jnp.inf)[jnp.searchsorted(self.cumulative, wait)]
        location = (design.x - self.centre) @ values[: self.centre.size]
        location += 0.0 if design.offset is None else design.offset
        return jnp.exp(location + residual), jnp.ones_like(design.cause)


class Steps(NamedTuple):
    """The events among ranked rows.

    Attributes:
        places: Their positions in the ranking; spare slots repeat the last.
        knots: Positions in `places`.
    """

    ranking: Ranking
    places: Int[Array, " steps"]
    event_count: Int[Array, ""]
    knots: Int[Array, " knots"]

    @classmethod
    def of(cls, rows: RankRows, ranking: Ranking) -> "Steps":
        """Find the events, and choose the knots."""
        last = jnp.maximum(rows.pairs.event_count - 1, 0)
        places = jnp.argsort(~ranking.sort(rows.event)).astype(jnp.int32)
        places = places[jnp.minimum(jnp.arange(places.size), last)]
        return cls(
            ranking, places, rows.pairs.event_count, jnp.round(_KNOTS * last).astype(jnp.int32)
        )

    @property
    def residual(self) -> Float[Array, " steps"]:
        """Infinite in spare slots."""
        is_used = jnp.arange(self.places.size) < self.event_count
        return jnp.where(is_used, self.ranking.residual[self.places], jnp.inf)

    def at_knots(self, values: Array) -> Array:
        """Of values for the ranked rows."""
        return values[self.places[self.knots]]

    def hazard(self, rows: RankRows, jumps: Array) -> Float[Array, " knots"]:
        """Smooth the ranked rows' `jumps`, with Silverman's bandwidth for the events."""
        knots = self.at_knots(self.ranking.residual)
        residual = jnp.where(jumps > 0, self.ranking.residual, 0.0)
        share = self.ranking.sort(rows.pairs.event_weight) / rows.pairs.event_weight.sum()
        deviation = jnp.sqrt(share @ (residual - share @ residual) ** 2)
        events = (
            1.0 * self.event_count if rows.copies is None else jnp.sum(rows.copies * rows.event)
        )
        width = jnp.maximum(deviation, 1e-6) * events**-0.2
        kernel = jnp.exp(-(((knots[:, None] - residual) / width) ** 2) / 2) / np.sqrt(2 * np.pi)
        # Nobody is at risk past the last row, so that part of the kernel is left out.
        end = jnp.max(self.ranking.residual, where=self.ranking.residual < jnp.inf, initial=-1e300)
        return kernel @ jumps / (width * ndtr((end - knots) / width))


def product_limit_curve(rows: RankRows, ranking: Ranking, influence: Array) -> ResidualCurve:
    """Minus the log of the residuals' Kaplan-Meier curve.

    Args:
        influence: Each independent unit's influence on the standardised coefficients.
    """
    steps, sets = Steps.of(rows, ranking), ranking.sets
    weight, event, x = map(ranking.sort, (rows.weight, rows.event, rows.pairs.x))
    at_risk, mean = ranking.means(weight, x)
    failing = sets.tied(weight * event)
    left = jnp.where(at_risk - failing > 1e-12 * at_risk, at_risk - failing, 0.0)
    jumps = ratio(weight * event, at_risk)
    falls = jnp.where(sets.leads & (failing > 0), jnp.log1p(failing / left), 0.0)
    cumulative, exposure = sets.so_far(jnp.column_stack([falls, ratio(jumps, left)])).T

    # With the coefficients known and no clusters, these terms give Greenwood's formula.
    is_past = ranking.residual[:, None] <= steps.at_knots(ranking.residual)
    direct = (ratio(1.0 * event, left) - exposure)[:, None]
    terms = weight[:, None] * jnp.where(is_past, direct, -steps.at_knots(exposure))
    # A change in the coefficients moves the curve by the integral of the risk sets' mean
    # covariates against the change in the hazard.
    hazard = steps.hazard(rows, jumps)
    drift = jnp.cumsum(jnp.diff(hazard, prepend=0.0)[:, None] * steps.at_knots(mean), axis=0)
    total = rows.by_unit(ranking.unsort(terms)) + influence @ drift.T
    return ResidualCurve(
        centre=rows.scaling.centre,
        residual=steps.residual,
        cumulative=cumulative[steps.places],
        knots=steps.knots,
        hazard=hazard,
        variance=jnp.sum(total**2, axis=0),
        covariance=total.T @ influence / rows.scaling.scale,
        between=total.T @ total,
    )
