"""One or two nested normal intercepts on the log hazard: the model of Tang (2012)."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.families.frailty.conditional import Parameters, Rows, row_hazards
from jaxsurv.families.frailty.derivatives import FEWEST_NODES, marginal_expansion
from jaxsurv.families.frailty.effects import lognormal_posterior as posterior
from jaxsurv.families.frailty.effects.base import Effects, Evidence, Frailties, Unpack
from jaxsurv.families.frailty.effects.lognormal_integral import log_integrals
from jaxsurv.families.frailty.totals import cluster_totals
from jaxsurv.numerics.derivatives import Expansion

_START_SD = 0.5
_POSTERIOR_NODES = 30


class LognormalFrailties(Frailties):
    """The vector holds the standard deviations. See `lognormal_integral` for the rules."""

    levels: int
    rule: str = "adaptive"
    nodes: int = 10

    @property
    def sizes(self) -> tuple[int, ...]:
        return (1,) * self.levels

    @property
    def has_fast_path(self) -> bool:
        """Whether `marginal_expansion` can find the derivatives of this rule."""
        return self.rule == "adaptive" and self.nodes >= FEWEST_NODES

    def start(self) -> Array:
        return jnp.full(self.levels, _START_SD)

    def grouped(self, rows: Rows, mask: Array) -> Rows:
        outer, inner = rows.groups[0], rows.groups[-1]
        parents = inner.parents(outer, mask) if self.levels == 2 else None
        return replace(rows, clusters=inner, parents=parents)

    def contributions(self, parameters: Parameters, rows: Rows) -> Array:
        log_hazard, cumulative = row_hazards(parameters, rows)
        totals = cluster_totals(cumulative, rows)
        integrals = log_integrals(totals, parameters.sd, self.rule, self.nodes)
        return rows.groups[0].sum(log_hazard) + integrals

    def expand(self, unpack: Unpack, point: Array, rows: Rows) -> Expansion:
        if self.has_fast_path and rows.multiplier is None:
            return marginal_expansion(unpack, point, rows, self.nodes)
        return super().expand(unpack, point, rows)

    def width(self, rows: Rows) -> int:
        return max(len(rows.x), rows.groups[-1].size * self.nodes**self.levels)

    def refined(self) -> Self:
        return replace(self, nodes=2 * self.nodes)

    @property
    def has_rough_information(self) -> bool:
        """Nodes that do not follow a posterior slide across it, which ripples the likelihood."""
        return self.rule != "adaptive"

    def effects(self, unpack: Unpack, point: Array, evidence: Evidence) -> tuple[Effects, ...]:
        parents = evidence.totals.parents

        def total_modes(at: Array) -> tuple[tuple, tuple]:
            modes = posterior.modes(evidence.moved(at - point), unpack(at).sd)
            return modes if parents is None else (
                modes[0],
                modes[0][parents.code] + modes[1],
            ), modes

        slopes, modes = jax.jacfwd(total_modes, has_aux=True)(point)
        of_level, total = posterior.moments(evidence.totals, unpack(point).sd, _POSTERIOR_NODES)
        levels = zip(of_level, (*of_level[:-1], total), slopes, modes, strict=True)
        return tuple(Effects.scalar(a, b, slope, mode=mode) for a, b, slope, mode in levels)

    def describe(self) -> str:
        return (
            " with a lognormal frailty" if self.levels == 1 else " with nested lognormal frailties"
        )

    def facts(self) -> dict[str, str]:
        if (self.rule, self.nodes) == ("adaptive", 1):
            return {"Quadrature": "Laplace"}
        return {"Quadrature": f"{self.rule}, {self.nodes} nodes per level"}
