"""One weighted Cox model for each cause, stacked on the working models behind the weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxsurv.core.design import Design
from jaxsurv.estimation.increments import Increments, Influence
from jaxsurv.estimation.partial import Solved, linear_predictor, solve
from jaxsurv.families.missing_cause.solution import split
from jaxsurv.families.missing_cause.working_models import Working
from jaxsurv.likelihoods.partial import Evaluation, Partial, representable, risk_sets
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.sandwich import bread
from jaxsurv.numerics.scaling import Scaling


class Weights(NamedTuple):
    """Each row's weight as an event of each cause, and in the risk sets.

    Attributes:
        risk: None for the case weights, which no working model moves.
    """

    event: Float[Array, "rows causes"]
    risk: Float[Array, " rows"] | None = None


class CoxRows(NamedTuple):
    """The data of one Cox model for each cause. Results are stacked by cause."""

    sets: RiskSets
    x: Float[Array, "rows terms"]
    scaling: Scaling
    free: Bool[Array, "causes terms"]
    case: Float[Array, " rows"]
    ties: str = "breslow"
    offset: Float[Array, " rows"] | None = None

    @classmethod
    def of(cls, design: Design, free: Any, ties: str = "breslow") -> "CoxRows":
        """With standardised covariates, of which `free` says which enter each cause's model."""
        scaling = Scaling.of_bulk(design.x, design.mask)
        x = scaling.apply(design.x, design.mask)
        return cls(
            risk_sets(design), x, scaling, jnp.asarray(free), design.row_weight, ties, design.offset
        )

    def solve(self, weights: Weights, start: Array | None = None) -> Solved:
        """Maximise each cause's partial likelihood, from zero or from its row of `start`."""

        def one(cause: tuple) -> Solved:
            return solve(
                self._partial(cause[0], weights), self.x, self.offset, free=cause[1], start=cause[2]
            )

        return jax.lax.map(one, (weights.event.T, self.free, start))

    def each(self, function: Callable, beta: Array, weights: Weights, *more: Array) -> Any:
        """Call `function` with each cause's `Evaluation` at `beta`, and its slice of `more`."""

        def one(cause: tuple[Array, ...]) -> Any:
            beta, event, *of_cause = cause
            eta = linear_predictor(self.x, beta, self.offset)
            return function(self._partial(event, weights).at(eta), *of_cause)

        return jax.lax.map(one, (beta, weights.event.T, *more))

    def report(self, working: Working, point: Array) -> Array:
        """The coefficients, then those of the working models, on the user's scale."""
        beta, rest = split(point, *self.free.shape)
        return jnp.append(beta / self.scaling.scale, working.report(rest))

    def _partial(self, event: Array, weights: Weights) -> Partial:
        risk = self.case if weights.risk is None else weights.risk
        return Partial.of(self.sets, event, risk, self.ties)


class CauseTerms(NamedTuple):
    """Each cause's partial likelihood at its root, with a first axis of causes.

    Attributes:
        risk: Each row's weighted relative hazard, and `total` their sum over its risk set.
        scores: Each row's term of the score.
        slope: Of the score in the working models' coefficients.
        drift: Of `hazard` in the cause's own coefficients, and `sway` in the working models'.
        variance: Of `hazard`, were the weights counts and the coefficients known.
    """

    risk: Float[Array, "causes rows"]
    total: Float[Array, "causes rows"]
    hazard: Float[Array, "causes rows"]
    schoenfeld: Float[Array, "causes rows terms"]
    scores: Float[Array, "causes rows terms"]
    information: Float[Array, "causes terms terms"]
    slope: Float[Array, "causes terms working"]
    drift: Float[Array, "causes rows terms"]
    sway: Float[Array, "causes rows working"]
    variance: Float[Array, "causes rows"]
    influence: Influence


class Stack(NamedTuple):
    """The Cox scores and those of the working models, linearised at their root.

    Attributes:
        inverse: Of minus their Jacobian.
        influence: Each row's effect on the root.
    """

    point: Float[Array, " parameters"]
    free: Bool[Array, " parameters"]
    terms: CauseTerms
    inverse: Float[Array, "parameters parameters"]
    influence: Float[Array, "rows parameters"]

    @classmethod
    def of(
        cls,
        design: Design,
        rows: CoxRows,
        beta: Array,
        working: Working,
        weigh: Callable[[Array], Weights],
        variance: str,
    ) -> "Stack":
        """`weigh` takes the working models' coefficients.

        Autodiff gives its slopes. They are chained by hand through the risk sets, which is
        quicker to compile and to run than differentiating those too.
        """
        weights, slopes = weigh(working.point), jax.jacfwd(weigh)(working.point)
        if variance == "known":
            slopes = jax.tree.map(jnp.zeros_like, slopes)
        x = rows.x

        def linearise(at: Evaluation, event_slopes: Array) -> CauseTerms:
            hazard, schoenfeld, expected = at.hazard, at.schoenfeld(x), at.information_times(x)
            unit = representable(at.unshift / at.total)
            slope, sway = schoenfeld.T @ event_slopes, unit[:, None] * event_slopes
            if weights.risk is not None:
                relative = slopes.risk / jnp.where(weights.risk > 0, weights.risk, 1.0)[:, None]
                slope -= expected.T @ relative
                sway -= hazard[:, None] * at.means(relative)
            # If the Cox model holds, the failures alone give the variance.
            scores = at.partial.event_weight[:, None] * schoenfeld
            scores = scores if variance == "model" else scores - expected
            drift = -hazard[:, None] * at.means(x)
            of_cause = (schoenfeld, scores, x.T @ expected, slope, drift, sway, hazard * unit)
            return CauseTerms(at.risk, at.total, hazard, *of_cause, Influence.of(at))

        terms = rows.each(linearise, beta, weights, slopes.event.swapaxes(0, 1))
        fits, size = working.fits.values(), beta.size
        free = jnp.concatenate([rows.free.ravel(), *(fit.free for fit in fits)])
        information = block_diag(*terms.information, *(fit.information for fit in fits))
        information = information.at[:size, size:].set(-jnp.vstack(list(terms.slope)))
        inverse = bread(information, free)
        influence = jnp.hstack([*terms.scores, *working.scores(design)]) @ inverse.T
        return cls(jnp.append(beta, working.point), free, terms, inverse, influence)

    def steps(self, design: Design) -> Increments:
        """The weighted Breslow jumps, with their slopes in the point."""
        drift, sway = self.terms.drift, self.terms.sway.swapaxes(0, 1)
        by_cause = [
            column[:, None] * jnp.eye(len(drift))[k, :, None] for k, column in enumerate(drift)
        ]
        return Increments.of(
            design, self.terms.hazard.T, jnp.concatenate([*by_cause, sway], axis=2)
        )

    def on_steps(self) -> Influence:
        """Each row's influence on the jumps."""
        return self.terms.influence.joined(self.influence)
