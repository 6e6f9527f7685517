"""The covariance of each random term: from the solver's vector to factors and reported values."""

from itertools import zip_longest
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.components.covariance import START_SD, Structure
from jaxsurv.core.design import Design, Grouping
from jaxsurv.core.relationship import Relationship
from jaxsurv.families.cox_frailty.likelihood import Factors, Term
from jaxsurv.numerics.risk_sets import take
from jaxsurv.numerics.scaling import Scaling

Relationships = tuple[Relationship | None, ...]
"""One for each random term; or none at all, if no term has one."""


class FrailtyTerm(eqx.Module):
    """What is assumed of one random term.

    Attributes:
        structure: Of a cluster's effects, which run over the causes, if each has its own, and then
            over the intercept and slopes.
        fixed: A factor of their covariance, if that is not to be estimated.
    """

    structure: Structure
    intercept: bool = eqx.field(static=True, default=True)
    fixed: Float[np.ndarray, "size size"] | None = None

    def arrays(self, groups: Grouping, weight: Array, related: Relationship | None) -> Term:
        """The term as the likelihood takes it, for weights that are constant within families."""
        columns = [jnp.ones((weight.size, 1))] if groups.intercept else []
        columns += [] if groups.slopes is None else [groups.slopes]
        scaled = jnp.hstack(columns) * jax.lax.rsqrt(jnp.where(weight > 0, weight, 1.0))[:, None]
        if related is not None:
            groups = Grouping(take(related.slot, groups.code), related.slots)
        copies = jnp.zeros(groups.size).at[groups.code].max(weight)
        scaled = jnp.where(weight[:, None] > 0, scaled, 0.0)
        return Term(groups, scaled, copies, self.structure.size, related)

    def effect_names(self, slopes: tuple[str, ...], causes: tuple[Any, ...]) -> list[str]:
        """A name for each of a cluster's effects, such as "intercept", "age" or "cause 1"."""
        columns = ["intercept"] * self.intercept + list(slopes)
        if self.structure.size == len(columns):
            return columns
        words = [""] * self.intercept + [f": {slope}" for slope in slopes]
        return [f"cause {cause}{word}" for cause in causes for word in words]


class Covariances(eqx.Module):
    """All the random terms' covariances, as functions of one vector.

    Attributes:
        transforms: For each term, from effects of standardised slopes to those of the user's.
    """

    terms: tuple[FrailtyTerm, ...]
    transforms: tuple[Float[Array, "size size"], ...]
    start_sd: Float[Array, ""]

    @classmethod
    def of(
        cls,
        terms: tuple[FrailtyTerm, ...],
        design: Design,
        start: Any,
        relationships: Relationships = (),
    ) -> "Covariances":
        """Standardise slopes and relationships, so that the solver never sees units or origins."""
        transforms = []
        for term, groups, related in zip_longest(terms, design.groups, relationships):
            unscale = jnp.eye(1)
            if groups.slopes is not None:
                centre, scale = Scaling.of(groups.slopes, design.mask, centred=groups.intercept)
                unscale = jnp.diag(1 / scale)
                if groups.intercept:
                    unscale = jnp.diag(jnp.append(1.0, 1 / scale)).at[0, 1:].set(-centre / scale)
            unscale = unscale if related is None else unscale / jnp.sqrt(related.diagonal)
            transforms.append(jnp.kron(jnp.eye(term.structure.size // len(unscale)), unscale))
        return cls(terms, tuple(transforms), jnp.sqrt(start))

    @property
    def roots(self) -> np.ndarray:
        """Which elements of the vector make a covariance singular when they are zero."""
        return np.concatenate([np.zeros(0, bool), *(s.roots() for s in self._estimated)])

    @property
    def start(self) -> np.ndarray:
        """The vector at which the standard deviations are about `start_sd`."""
        return np.concatenate([np.zeros(0), *(s.start() for s in self._estimated)])

    def __call__(self, vector: Array) -> Factors:
        """Each term's L."""
        sizes = [len(structure.entries()) for structure in self._estimated]
        pieces = iter(jnp.split(vector, np.cumsum(sizes, dtype=int)))
        return tuple(
            self.start_sd / START_SD * transform @ term.structure.factor(next(pieces))
            if term.fixed is None
            else jnp.asarray(term.fixed)
            for term, transform in zip(self.terms, self.transforms, strict=True)
        )

    def report(self, vector: Array) -> Array:
        """Variances and correlations, on the user's scale."""
        values = [jnp.zeros(0)]
        for term, matrix, unit in self._unit_free(vector):
            units = [
                1.0 if entry.kind == "correlation" else unit[entry.first] * unit[entry.second]
                for entry in term.structure.entries()
            ]
            values.append(term.structure.report(matrix) * jnp.array(units))
        return jnp.concatenate(values)

    def boundary(self, vector: Array) -> Array:
        """Which of `report` were estimated at the edge of their range."""
        flags = (t.structure.boundary(m) & (t.fixed is None) for t, m, _ in self._unit_free(vector))
        return jnp.concatenate([jnp.zeros(0, bool), *flags])

    @property
    def _estimated(self) -> list[Structure]:
        return [term.structure for term in self.terms if term.fixed is None]

    def _unit_free(self, vector: Array) -> list[tuple[FrailtyTerm, Array, Array]]:
        """Each term, its covariance with the slopes' units taken out, and those units."""
        found = []
        for term, transform, factor in zip(self.terms, self.transforms, self(vector), strict=True):
            scaled = factor / jnp.diag(transform)[:, None]
            found.append((term, scaled @ scaled.T, jnp.diag(transform)))
        return found
