"""Risk sets for a subdistribution hazard, weighted by the censoring curve (Fine and Gray 1999).

A row that fails from a competing cause at time s stays at risk at each later time t, with the
weight G(t-) / G(s-), where G is the Kaplan-Meier curve of censoring.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.core.design import CENSORED, Design
from jaxsurv.likelihoods.partial import Evaluation
from jaxsurv.numerics.risk_sets import Lingering, RiskSets, take
from jaxsurv.numerics.running import previous, running_sum


class Censoring(NamedTuple):
    """A Kaplan-Meier curve of censoring for each group within each stratum, at each row's time.

    Attributes:
        member: One for the row's own group.
        censored: The row's weight in its own group's column, if it is censored.
        exposed: Likewise if it could have been censored at its own time.
        at_risk: The weight that could be censored at the row's time; one where there is none.
        before: The curve just before the row's time.
        after: The curve at the row's time.
        informs: One where an event in this row counts towards the variance from that group's
            curve. Every event depends on every curve, so None counts them all.
    """

    member: Float[Array, "rows groups"]
    censored: Float[Array, "rows groups"]
    exposed: Float[Array, "rows groups"]
    at_risk: Float[Array, "rows groups"]
    before: Float[Array, "rows groups"]
    after: Float[Array, "rows groups"]
    informs: Float[Array, "rows groups"] | None = None

    @classmethod
    def of(
        cls,
        design: Design,
        sets: RiskSets,
        member: Float[Array, "rows groups"] | None = None,
        *,
        events_first: bool = False,
    ) -> "Censoring":
        """Estimate the curves.

        Args:
            events_first: Whether a failure leaves before a censoring at the same time, as in R's
                finegray. Otherwise it is still at risk of that censoring, as in R's crr.
        """
        member = jnp.ones((design.time.size, 1)) if member is None else member
        weight = design.row_weight[:, None] * member
        censored = jnp.where((design.cause == CENSORED)[:, None], weight, 0.0)
        exposed = censored if events_first else weight
        at_risk = sets.later(weight) + sets.tied(exposed)
        at_risk = jnp.where(at_risk > 0, at_risk, 1.0)
        factor = jnp.where(sets.leads[:, None], 1 - sets.tied(censored) / at_risk, 1.0)
        after = running_sum(factor, sets.opens, combine=jnp.multiply)
        before = take(previous(after, sets.opens, 1.0), sets.first)
        return cls(member, censored, exposed, at_risk, before, after)

    def risk_sets(
        self, sets: RiskSets, competing: Bool[Array, " rows"], *, left_limit: bool = True
    ) -> RiskSets:
        """`sets` in which the `competing` rows stay at risk, with weight G(t-) / G(own time-)."""
        curve = self.before if left_limit else self.after
        stays = competing[:, None] & (curve > 0)
        weight = jnp.where(stays, self.member / jnp.where(stays, curve, 1.0), 0.0)
        return sets._replace(lingering=Lingering(weight, curve))

    def score_residuals(
        self, at: Evaluation, x: Float[Array, "rows columns"], weight: Float[Array, " rows"]
    ) -> Float[Array, "rows columns"]:
        """What each row adds to the score through its effect on the estimated curves.

        This is the term psi of Fine and Gray (1999): q(u) / pi(u) against the censoring martingale.
        """
        sets = at.partial.sets
        assert sets.lingering is not None
        lingers, fade = sets.lingering
        fade = fade if self.informs is None else fade * self.informs
        one = jnp.ones((len(x), 1))
        risks = at.risk[:, None] * jnp.hstack([one, x])
        steps = at.steps[:, None] * jnp.hstack([one, at.means(x)])
        gone = sets.earlier(lingers[:, :, None] * risks[:, None])
        ahead = sets._replace(lingering=None).sum(fade[:, :, None] * steps[:, None])
        q = gone[..., 1:] * ahead[..., :1] - gone[..., :1] * ahead[..., 1:]
        jump = q / self.at_risk[..., None]
        compensator = jump * (self.censored / self.at_risk)[..., None]
        of_censoring = self.censored[..., None] * jump - self.exposed[..., None] * sets.tied(
            compensator
        )
        return (
            of_censoring - (weight[:, None] * self.member)[..., None] * sets.earlier(compensator)
        ).sum(1)


def subdistribution_sets(
    design: Design, sets: RiskSets, cause: int | Int[Array, ""], *, left_limit: bool = True
) -> RiskSets:
    """Fine and Gray's risk sets for `cause`, with one censoring curve for each stratum."""
    competing = design.event & (design.cause != cause)
    return Censoring.of(design, sets).risk_sets(sets, competing, left_limit=left_limit)
