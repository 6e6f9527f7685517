"""Cox models, one for each cause, by maximum partial likelihood."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.core.design import Design, Names
from jaxsurv.core.estimate import Estimate, Label
from jaxsurv.estimators.partial_solve import expansion
from jaxsurv.estimators.proportional import Hazard, PartialEstimator, standardised
from jaxsurv.likelihoods.partial import Partial, risk_sets
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.surface import Surface


class CoxEstimator(PartialEstimator):
    """See `jaxsurv.cox` for the options.

    Attributes:
        parts: For each cause, the name of its own matrix in `design.extra`, or None for
            `design.x`. Empty if every cause takes `design.x`.
    """

    ties: str = "efron"
    parts: tuple[str | None, ...] = ()

    def hazard_count(self, design: Design) -> int:
        return design.n_causes

    def hazard(self, design: Design, sets: RiskSets, which: Array) -> Hazard:
        weight = design.row_weight
        partial = Partial.of(sets, weight * (design.cause == which + 1), weight, self.ties)
        if not self.parts:
            return standardised(design, partial, design.x, design.x.shape[1])
        own = [design.x if name is None else design.extra[name] for name in self.parts]
        widths = [x.shape[1] for x in own]
        stacked = jnp.stack([jnp.pad(x, ((0, 0), (0, max(widths) - x.shape[1]))) for x in own])
        return standardised(design, partial, stacked[which], jnp.array(widths)[which])

    def surface(self, design: Design, estimate: Estimate) -> Surface:
        """The summed partial likelihoods, for profile intervals and likelihood-ratio tests."""
        sets, causes = risk_sets(design), jnp.arange(design.n_causes)
        scale = jax.lax.map(lambda k: self.hazard(design, sets, k).scaling.scale, causes)

        def expand(point: Array) -> Expansion:
            def one(which: Array) -> Expansion:
                partial, x, _, free, offset, _ = self.hazard(design, sets, which)
                beta = point.reshape(scale.shape)[which]
                return expansion(partial, x, offset, beta, free if self.firth else None)

            value, score, blocks = jax.lax.map(one, causes)
            return Expansion(value.sum(), score.ravel(), jax.scipy.linalg.block_diag(*blocks))

        flat = scale.ravel()
        return Surface(expand, estimate.values * flat, lambda point: point / flat, estimate.used)

    def simulate(self, design: Design, estimate: Estimate, key: Array) -> tuple[Array, Array]:
        """A new failure time and cause for each row; infinite if beyond the last event."""
        sets, coef = risk_sets(design), estimate.values.reshape(design.n_causes, -1)
        stratum = jnp.cumsum(sets.opens)

        def latent(which: Array) -> Array:
            """The place of the row at whose time this cause would strike."""
            hazard = self.hazard(design, sets, which)
            at = hazard.at(coef[which] * hazard.scaling.scale)
            total = jnp.cumsum(at.steps)
            wait = jax.random.exponential(jax.random.fold_in(key, which), total.shape)
            target = total[sets.last] - sets.so_far(at.steps) + wait * jnp.exp(-at.eta)
            row = jnp.minimum(jnp.searchsorted(total, target), total.size - 1)
            strikes = (total[row] >= target) & (stratum[row] == stratum)
            # The fraction of the jump that was needed settles a tie between causes.
            jump = sets.tied(at.steps)[row]
            left = (total[sets.last[row]] - target) / jnp.where(jump > 0, jump, 1.0)
            return jnp.where(strikes, sets.first[row] + 0.5 * (1 - left.clip(0, 1)), jnp.inf)

        places = jax.lax.map(latent, jnp.arange(design.n_causes))
        first = places.min(axis=0)
        time = design.time[jnp.where(jnp.isinf(first), 0, first).astype(jnp.int32)]
        return jnp.where(jnp.isinf(first), jnp.inf, time), places.argmin(axis=0).astype(
            jnp.int32
        ) + 1

    def labels(self, names: Names) -> tuple[Label, ...]:
        parts = self.parts or (None,) * len(names.causes)
        terms = [names.terms if name is None else names.extra[name] for name in parts]
        width = max(map(len, terms))
        return tuple(
            Label(cause if len(names.causes) > 1 else "hazard", term)
            for cause, own in zip(names.causes, terms, strict=True)
            for term in (*own, *[""] * (width - len(own)))
        )
