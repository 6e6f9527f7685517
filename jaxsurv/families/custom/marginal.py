"""The marginal likelihood of a user's `Model` on one design, and its random effects."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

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


class ModelSolution(NamedTuple):
    """A fitted model in the optimiser's coordinates, from which predictions are made."""

    coordinates: Coordinates
    point: Float[Array, " coordinates"]
    covariance: Float[Array, "coordinates coordinates"]
    effects: LatentEffects | None = None


class ModelLikelihood(NamedTuple):
    """The log-likelihood of one design as a function of a point.

    Attributes:
        truncated: Whether a cluster is observed only because all its rows survived to entry.
        weights: Of the outermost clusters.
    """

    coordinates: Coordinates
    rows: Regressors
    outcomes: Outcomes
    nesting: Nesting | None
    truncated: bool
    weights: Array | float = 1.0

    def values(
        self, point: Array, effects: Array | None = None, term: Callable = row_loglik
    ) -> Array:
        """Each row's `term`, given the shifts that its random effects make."""
        shifts = self.coordinates.shifts(point, self.rows, effects)
        return by_row(term, self.coordinates.split(point)[2], shifts, self.outcomes)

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
            normal_effects.expansion(integrand, point, self.nesting, nodes, sign * self.weights)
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
            return jnp.sum(self.weights * values), found[0][1]

        (value, posterior), tangent = jax.linearize(finely, point)

        def column(direction: Array) -> tuple[Array, Array]:
            score, moves = tangent(direction)
            return score, moves.mean

        score, slopes = jax.lax.map(column, jnp.eye(point.size))
        error = jnp.sqrt(jnp.diag(solution.covariance))
        move = jnp.abs(solution.covariance @ score) / jnp.where(error > 0, error, 1.0)
        codes = [nesting.leaves.parents(g, design.mask).code for g in design.groups]
        ancestors = jnp.where(nesting.shares[-1] > 0, jnp.stack(codes), -1)
        slopes = jnp.moveaxis(slopes, 0, -1)
        return LatentEffects(posterior, slopes, ancestors, move.max(), value - loglik)


def finer(nodes: int) -> int:
    """How many nodes the check of a rule uses."""
    return nodes + (nodes + 1) // 2
