"""The marginal likelihood of a user's `Model` on one design, and its random effects."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.components.model import with_time_nodes
from jaxsurv.core.design import Design
from jaxsurv.families.custom.coordinates import Coordinates, Regressors
from jaxsurv.families.custom.likelihood import Outcomes, by_row, entry_loglik, row_loglik
from jaxsurv.likelihoods import normal_effects
from jaxsurv.likelihoods.delayed_entry import ROUNDING
from jaxsurv.likelihoods.normal_effects import Integrand, Nesting, Posterior
from jaxsurv.numerics.derivatives import Expansion


class LatentEffects(NamedTuple):
    """The posterior of the standardised effects, and what a finer rule would do to the fit.

    Attributes:
        slopes: Derivatives of the posterior means in the point.
        ancestors: For each level, each innermost cluster's group; -1 for an empty slot.
        estimate_shift: The largest move of any parameter, in standard errors.
    """

    posterior: Posterior
    slopes: Float[Array, "effects leaves coordinates"]
    ancestors: Array
    estimate_shift: Float[Array, ""]
    loglik_shift: Float[Array, ""]


class TimeError(NamedTuple):
    """What twice the nodes in the integral of the hazard would do to the fit; as above."""

    estimate_shift: Float[Array, ""]
    loglik_shift: Float[Array, ""]

    def exceeds(self, limit: float) -> Bool[Array, ""]:
        """Whether either shift does."""
        return (abs(self.loglik_shift) > limit) | (self.estimate_shift > limit)

    @property
    def is_gross(self) -> Bool[Array, ""]:
        """Whether the estimates are useless, so that the fit counts as failed."""
        return self.estimate_shift > 0.25

    def describe(self, nodes: int) -> str:
        """For a warning or an error."""
        return (
            f"The integral of log_hazard is not accurate: more than its {nodes} nodes would move "
            f"the log-likelihood by {abs(self.loglik_shift):.2g} and an estimate by "
            f"{self.estimate_shift:.2g} standard errors. Raise time_nodes=. If the hazard jumps, "
            "split the rows there with Surv(start, stop, status), or write log_cumulative_hazard."
        )


class ModelSolution(NamedTuple):
    """A fitted model in the optimiser's coordinates, from which predictions are made."""

    coordinates: Coordinates
    point: Float[Array, " coordinates"]
    covariance: Float[Array, "coordinates coordinates"]
    effects: LatentEffects | None = None
    time_error: TimeError | None = None

    def largest_move(self, score: Array) -> Float[Array, ""]:
        """Of any parameter, in standard errors, in a Newton step with this score."""
        error = jnp.sqrt(jnp.diag(self.covariance))
        return jnp.max(jnp.abs(self.covariance @ score) / jnp.where(error > 0, error, 1.0))


class ModelLikelihood(NamedTuple):
    """The log-likelihood of one design as a function of a point.

    Attributes:
        truncated: Whether a cluster is observed only because all its rows survived to entry.
        weights: Of the outermost clusters.
        penalty: What the fit subtracted, which the checks of its rules must too.
        time_nodes: For the integral of the hazard; zero if there is none.
    """

    coordinates: Coordinates
    rows: Regressors
    outcomes: Outcomes
    nesting: Nesting | None
    truncated: bool
    weights: Array | float = 1.0
    time_nodes: int = 0
    penalty: Callable[[Array], Array | float] = lambda point: 0.0

    @property
    def width(self) -> int:
        """How many elements a row's derivatives work on at once: several for each node in time."""
        return 4 * self.time_nodes or 1

    def values(
        self, point: Array, effects: Array | None = None, term: Callable = row_loglik
    ) -> Array:
        """Each row's `term`, given the shifts that its random effects make."""
        effects = jax.lax.optimization_barrier(effects) if self.time_nodes else effects
        shifts = self.coordinates.shifts(point, self.rows, effects)
        model = with_time_nodes(self.coordinates.split(point)[2], self.time_nodes)
        values = by_row(term, model, shifts, self.outcomes)
        # Fused with the totals by cluster, an integral would read all its nodes across the grain.
        return jax.lax.optimization_barrier(values) if self.time_nodes else values

    def rounding(self, point: Array) -> Array | float:
        """A bound on what delayed entry adds to the log-likelihood's rounding error."""
        if self.outcomes.entry is None:
            return 0.0
        return -ROUNDING * self.values(point, term=entry_loglik).sum()

    def integrands(self) -> list[tuple[float, Callable[[Array], Integrand]]]:
        """The integrals of the marginal likelihood, each with its sign."""

        def integrand(term: Callable, point: Array) -> Integrand:
            loading = self.coordinates.loading(point, self.rows)
            return Integrand(partial(self.values, point, term=term), loading)

        of_rows = partial(integrand, partial(row_loglik, since_entry=not self.truncated))
        return [(1.0, of_rows), *[(-1.0, partial(integrand, entry_loglik))] * self.truncated]

    def contributions(self, nodes: int, point: Array) -> Float[Array, " units"]:
        """Of each row, or of each outermost cluster with its effects integrated out."""
        if self.nesting is None:
            return self.values(point)
        return self.weights * sum(  # type: ignore[return-value]
            sign * normal_effects.contributions(integrand, point, self.nesting, nodes)
            for sign, integrand in self.integrands()
        )

    def expand(self, nodes: int, point: Array) -> Expansion:
        """Value, score and information, where there are random effects."""
        assert self.nesting is not None
        pieces = (
            normal_effects.expansion(
                integrand, point, self.nesting, nodes, sign * self.weights, self.width
            )
            for sign, integrand in self.integrands()
        )
        return jax.tree.map(lambda *terms: sum(terms), *pieces)

    def effects(
        self, design: Design, solution: ModelSolution, loglik: Array, coarse: int
    ) -> LatentEffects:
        """By a finer rule than the `coarse` one that found the solution and its `loglik`."""
        nesting, nodes, point = self.nesting, finer(coarse), solution.point
        assert nesting is not None
        signs, integrands = zip(*self.integrands(), strict=True)
        placements = [normal_effects.place(f(point), nesting, coarse) for f in integrands]

        def finely(at: Array) -> tuple[Array, Posterior]:
            found = [
                normal_effects.integrals_and_posterior(integrand(at), nesting, nodes, placement)
                for integrand, placement in zip(integrands, placements, strict=True)
            ]
            values = sum(sign * of_part for sign, (of_part, _) in zip(signs, found, strict=True))
            return jnp.sum(self.weights * values) - self.penalty(at), found[0][1]

        (value, posterior), tangent = jax.linearize(finely, point)

        def column(direction: Array) -> tuple[Array, Array]:
            score, moves = tangent(direction)
            return score, moves.mean

        score, slopes = jax.lax.map(column, jnp.eye(point.size))
        codes = [nesting.leaves.parents(g, design.mask).code for g in design.groups]
        ancestors = jnp.where(nesting.shares[-1] > 0, jnp.stack(codes), -1)
        slopes = jnp.moveaxis(slopes, 0, -1)
        return LatentEffects(
            posterior, slopes, ancestors, solution.largest_move(score), value - loglik
        )

    def time_error(self, solution: ModelSolution, loglik: Array, nodes: int) -> TimeError:
        """At the solution and its `loglik`, as found with so many `nodes` for each effect."""
        doubled = self._replace(time_nodes=2 * self.time_nodes)
        value, score = jax.value_and_grad(
            lambda at: doubled.contributions(nodes, at).sum() - self.penalty(at)
        )(solution.point)
        return TimeError(solution.largest_move(score), value - loglik)


def finer(nodes: int) -> int:
    """How many nodes the check of a rule uses."""
    return nodes + (nodes + 1) // 2
