"""Derivatives of a cure model with many columns, such as those of a factor with many levels."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.core.design import Design
from jaxsurv.families.cure.parameters import CureCovariates, CureParameters
from jaxsurv.numerics.wide import Columns, RowExpansion, expand_by_predictors

WIDE_FROM = 100
"""Columns of all the formulas together."""


class WideCovariates(NamedTuple):
    """The standardised matrices of the incidence, the latency and any shape, and the offset."""

    matrices: tuple[Columns, ...]
    offset: Float[Array, " rows"] | None

    @classmethod
    def of(cls, design: Design, standard: CureCovariates) -> "WideCovariates | None":
        """None if the design is narrow."""
        if sum(map(len, standard)) < WIDE_FROM:
            return None
        given = CureCovariates.of(design.x, design.extra)[: 3 if len(standard.shape) else 2]
        pairs = zip(standard, given, strict=False)
        return cls(tuple(Columns.of(x.T, raw == 0, design.mask) for x, raw in pairs), design.offset)

    def expand(
        self,
        loglik: Callable[[Array, CureCovariates, Array], Float[Array, ""]],
        parameters: CureParameters,
        variables: Float[Array, "variables rows"],
    ) -> RowExpansion:
        """Expand in `parameters.vector()`.

        Args:
            loglik: Takes that vector, the predictors and the `variables`. It may not read the
                coefficients from the vector.
        """
        coefficients = parameters[: len(self.matrices)]
        held, others = jnp.split(parameters.vector(), [sum(block.size for block in coefficients)])

        def of_products(products: Array, others: Array, variables: Array) -> Array:
            point = jnp.append(held, others)
            predictors = parameters.with_vector(point).from_products(self.offset, *products)
            return loglik(point, predictors, variables)

        return expand_by_predictors(of_products, self.matrices, coefficients, others, variables)
