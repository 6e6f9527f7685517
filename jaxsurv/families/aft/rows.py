"""A design as the accelerated failure time estimators take it, and its rows ranked by residual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.core.design import Design, Grouping
from jaxsurv.families.aft.likelihood import Pairs
from jaxsurv.numerics.risk_sets import RiskSets, take
from jaxsurv.numerics.scaling import Scaling


class RankRows(NamedTuple):
    """Log times less offsets, standardised covariates and weights of mean one.

    Attributes:
        mask: False for padding, and for rows censored at time zero, which outlive nobody.
        copies: How many independent subjects each row stands for. Whole-number weights without
            clusters are such counts; all other weights are sampling weights.
        units: The number of independent units.
        undetermined: Coefficients along which all events have the same covariates.
        separated: Whether the censored rows all lie to one side there, so that no minimum exists.
        failed: Whether the data admit no fit at all.
    """

    pairs: Pairs
    mask: Bool[Array, " rows"]
    event: Bool[Array, " rows"]
    scaling: Scaling
    clusters: Grouping | None
    copies: Float[Array, " rows"] | None
    units: Float[Array, ""]
    undetermined: Bool[Array, " terms"]
    separated: Bool[Array, ""]
    failed: Bool[Array, ""]

    @classmethod
    def of(cls, design: Design, clusters: Grouping | None) -> "RankRows":
        """Standardise `design`, whose independent units are `clusters` or else its rows."""
        mask, copies = design.mask & (design.time > 0), None
        event, weight = design.event & mask, jnp.where(mask, design.row_weight, 0.0)
        y = jnp.log(jnp.where(mask, design.time, 1.0))
        y = y if design.offset is None else y - jnp.where(mask, design.offset, 0.0)
        if clusters is not None:
            units = jnp.sum(clusters.sum(1.0 * design.mask) > 0, dtype=float)
        elif design.weight is not None:
            copies = jnp.where(mask & jnp.all(weight == jnp.round(weight)), weight, 1.0)
            units = jnp.sum(copies * design.mask)
        else:
            units = jnp.sum(design.mask, dtype=float)
        weight *= mask.sum() / weight.sum()
        scaling = Scaling.of(design.x, mask)
        x = scaling.apply(design.x, mask)
        events = jnp.argsort(~event).astype(jnp.int32)
        pairs = Pairs(y, x, weight * event, weight, events, event.sum(dtype=jnp.int32))
        failed = ~event.any() | jnp.any(design.event & ~mask)
        separation = _separation(x, event, mask)
        return cls(pairs, mask, event, scaling, clusters, copies, units, *separation, failed)

    @property
    def weight(self) -> Float[Array, " rows"]:
        """Zero outside `mask`."""
        return self.pairs.risk_weight

    def multiplied(self, multiplier: Array) -> "RankRows":
        """With each row's weight multiplied."""
        weight = self.weight * multiplier
        pairs = self.pairs._replace(event_weight=weight * self.event, risk_weight=weight)
        return self._replace(pairs=pairs)

    def multipliers(self, key: Array) -> Float[Array, " rows"]:
        """For each independent unit an exponential draw, whose mean and variance are one."""
        if self.clusters is not None:
            return jax.random.exponential(key, (self.clusters.size,))[self.clusters.code]
        if self.copies is not None:
            return jax.random.gamma(key, self.copies) / self.copies
        return jax.random.exponential(key, self.mask.shape)

    def by_unit(self, terms: Float[Array, "rows columns"]) -> Float[Array, "units columns"]:
        """Weighted terms of a sum, gathered so that their outer products add to its variance."""
        if self.clusters is not None:
            return self.clusters.sum(terms)
        return terms if self.copies is None else terms / jnp.sqrt(self.copies)[:, None]


class Ranking(NamedTuple):
    """Rows in ascending order of residual, with their risk sets on that scale."""

    order: Int[Array, " rows"]
    residual: Float[Array, " rows"]
    sets: RiskSets

    @classmethod
    def of(cls, rows: RankRows, beta: Array) -> "Ranking":
        """Tied residuals share a risk set."""
        residual = jnp.where(rows.mask, rows.pairs.residuals(beta), jnp.inf)
        index = jnp.arange(residual.size, dtype=jnp.int32)
        residual, order = jax.lax.sort((residual, index), num_keys=1)
        return cls(order, residual, RiskSets.of(residual, residual < jnp.inf))

    def sort(self, values: Array) -> Array:
        """From the design's order to ours."""
        return take(values, self.order)

    def unsort(self, values: Array) -> Array:
        """From our order to the design's."""
        return jnp.zeros_like(values).at[self.order].set(values, unique_indices=True)

    def jumps(self, event_weight: Array, risk_weight: Array) -> Float[Array, " rows"]:
        """Each row's part of the Breslow hazard. The weights are in our order."""
        return ratio(event_weight, self.sets.sum(risk_weight))

    def means(self, weight: Array, x: Array) -> tuple[Array, Array]:
        """The weight of each risk set, and its mean of `x`. Both arguments are in our order."""
        sums = self.sets.sum(jnp.column_stack([weight, weight[:, None] * x]))
        return sums[:, 0], ratio(sums[:, 1:], sums[:, :1])


def martingale_terms(rows: RankRows, ranking: Ranking, logrank: bool) -> Float[Array, "rows terms"]:
    """Each row's term of the unsmoothed rank statistic, as an integral against its martingale."""
    weight, event, x = map(ranking.sort, (rows.weight, rows.event, rows.pairs.x))
    at_risk, mean = ranking.means(weight, x)
    observed = event * (1.0 if logrank else at_risk)
    jump = ratio(observed * weight, at_risk)[:, None]
    passed = ranking.sets.so_far(jnp.hstack([jump, jump * mean]))
    terms = observed[:, None] * (x - mean) - (passed[:, :1] * x - passed[:, 1:])
    return ranking.unsort(weight[:, None] * terms)


def ratio(above: Array, below: Array) -> Array:
    """A quotient that is zero where `below` is not positive, as in an empty risk set."""
    return jnp.where(below > 0, above / jnp.where(below > 0, below, 1.0), 0.0)


def _separation(x: Array, event: Array, mask: Array) -> tuple[Array, Array]:
    """The loss falls for ever along v only if x'v is the same for all events, and nowhere less."""
    if not x.shape[1]:
        return jnp.zeros(0, bool), jnp.array(False)
    x = jnp.where(mask[:, None], x - (1.0 * event) @ x / jnp.maximum(event.sum(), 1), 0.0)
    # Relative to all rows, the events have no spread along the null directions.
    root = jnp.linalg.inv(jnp.linalg.cholesky(x.T @ x)).T
    among_events = (x * event[:, None]) @ root
    shares, vectors = jnp.linalg.eigh(among_events.T @ among_events)
    null = root @ vectors * (shares < 1e-12)
    undetermined = jnp.sum(null**2, axis=1) > 1e-10 * jnp.sum(null**2)
    side = x @ (null @ (null.T @ x.sum(axis=0)))
    return undetermined, undetermined.any() & (side.min() > -1e-6 * side.max())
