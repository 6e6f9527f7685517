"""Normal effects integrated out of a user's own conditional likelihood."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxsurv.core.design import Grouping
from jaxsurv.core.errors import DataError, check_count
from jaxsurv.core.mistakes import explained
from jaxsurv.likelihoods.normal_effects import (
    FEWEST_NODES,
    MOST_NODES,
    Integrand,
    Nesting,
    check_grid,
    log_integrals,
    place,
)
from jaxsurv.loglik.arguments import Arguments, transformable
from jaxsurv.numerics.implicit import held


@transformable
def integrate(
    loglik: Callable[..., Array],
    groups: Any,
    covariance: Any,
    *,
    nodes: int = 10,
    total: bool = True,
) -> Float[Array, "*clusters"]:
    """A marginal log-likelihood, by adaptive Gauss-Hermite quadrature (Pinheiro and Chao 2006).

        sum over clusters of  log E exp(sum over its rows of loglik(u)),    u ~ N(0, covariance)

    It works under `jit`, `grad`, `hessian` and `vmap`, in `covariance` and in whatever `loglik`
    closes over, and needs JAX's double precision.

    Args:
        loglik: Takes one argument for each level: the effects of each row's cluster, as (rows,) for
            a variance or (rows, size) for a matrix. It gives each row's log-likelihood, (rows,),
            which may depend on that row's effects only.
        groups: Each row's integer code, or a list of those for nested levels, outermost first. A
            code counts within the level before it.
        covariance: A variance or a covariance matrix, or a list with one for each level.
        nodes: For each effect, at least three. A row costs this to the power of its effects.
        total: False gives each outermost cluster's term, in the order of their codes.
    """
    nodes, read = check_count("nodes", nodes, FEWEST_NODES, MOST_NODES), Arguments()
    levels = read.levels(groups)
    factors = read.factors("covariance", covariance, len(levels))
    check_grid(read.rows, sum(len(f) if f.ndim else 1 for f in factors), nodes)
    values = log_marginals(loglik, levels, factors, nodes, jnp.ones(read.rows, bool))
    return read.result(values, total)


def log_marginals(
    loglik: Callable[..., Array],
    levels: Sequence[Grouping],
    factors: Sequence[Any],
    nodes: int,
    mask: Bool[Array, " rows"],
) -> Float[Array, " clusters"]:
    """Each outermost cluster's term, given each level's standard deviation or Cholesky factor."""
    blocks = [jnp.atleast_2d(factor) for factor in factors]
    sizes = [len(block) for block in blocks]

    def by_row(shifts: Float[Array, "effects rows"]) -> Float[Array, " rows"]:
        pieces = zip(jnp.split(shifts, np.cumsum(sizes[:-1], dtype=int)), factors, strict=True)
        values = jnp.asarray(loglik(*(u.T if f.ndim else u[0] for u, f in pieces)), float)
        if values.shape != mask.shape:
            raise DataError(
                f"it must give one value for each of {mask.size:,} rows, not the shape "
                f"{values.shape}. The functions of js.loglik do so with total=False."
            )
        return values

    # What `loglik` closes over becomes leaves, which the search for the nodes can then hold still.
    with explained("loglik"):
        closed = eqx.filter_closure_convert(by_row, jnp.zeros((sum(sizes), mask.size)))
    integrand = Integrand(closed, block_diag(*blocks)[..., None])
    levels = jax.tree.map(jnp.asarray, levels)
    nesting = Nesting.of([g for g, n in zip(levels, sizes, strict=True) for _ in range(n)], mask)
    placement = place(jax.tree.map(held, integrand), nesting, nodes)
    return log_integrals(integrand, nesting, nodes, placement)
