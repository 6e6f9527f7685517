"""Integrate nested normal effects out of any per-row likelihood, by adaptive quadrature.

    L = prod over outermost clusters of  integral  prod_i exp(loglik_i(z)) phi(z) dz

Here z holds the standard normal effects of a cluster and of all those within it.

The nodes follow a normal approximation to each outer cluster's joint posterior (Pinheiro and Chao
2006), and stay fixed while derivatives are taken. The score and information are then the same
rule applied to the identities of Louis (1982), and need only two derivatives of the likelihood.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv.core.errors import DataError
from jaxsurv.likelihoods.nesting import Integrand as Integrand
from jaxsurv.likelihoods.nesting import Nesting as Nesting
from jaxsurv.likelihoods.nesting import Placement, posterior_mode
from jaxsurv.numerics import platform
from jaxsurv.numerics.derivatives import Expansion, expand, recomputed
from jaxsurv.numerics.quadrature import gauss_hermite

FEWEST_NODES = 3
"""With fewer, fixed nodes cannot give the information even for a normal posterior."""

SAFE_NODES = 10
"""With fewer, the information can be wrong where the value is not, so fits check it as well."""

SLACK = 1e-2
"""For the maximiser: values on different nodes are comparable only up to the rule's error."""

MOST_NODES, MOST_EFFECTS, MOST_POINTS = 100, 4, 30_000_000

_MOST_RECENTRINGS = 8
_MANY_ROWS, _POINTS_AT_ONCE = 4096, 2**19
_POINTS_ON_ACCELERATOR = 2**23


class Posterior(NamedTuple):
    """Moments of the standardised effects of each innermost cluster and its ancestors."""

    mean: Float[Array, "effects leaves"]
    covariance: Float[Array, "effects effects leaves"]


def check_effects(effects: int, remedy: str) -> None:
    """Refuse more effects for each row than predictions can average over."""
    if effects > MOST_EFFECTS:
        raise DataError(
            f"Each row has {effects} random effects, and quadrature is limited to {MOST_EFFECTS}. "
            + remedy
        )


def check_grid(rows: int, effects: int, nodes: int) -> None:
    """Refuse a rule that is too coarse to differentiate, or too large to hold."""
    if nodes < FEWEST_NODES:
        raise DataError(f"This model needs at least {FEWEST_NODES} quadrature nodes, not {nodes}.")
    if rows * nodes**effects > MOST_POINTS:
        raise DataError(
            f"{nodes} nodes for each of {effects} random effects, on {rows:,} rows, exceed the "
            f"limit of {MOST_POINTS:,} quadrature points. Use fewer nodes or fewer effects."
        )


def place(integrand: Integrand, nesting: Nesting, nodes: int) -> Placement:
    """The centre and scale of each cluster's nodes. It iterates, so keep it out of derivatives."""
    placement = posterior_mode(integrand, nesting)
    if nesting.levels[0] is None:
        return placement
    # Over many small inner clusters, skewness adds up and puts an outer effect's joint mode
    # several standard deviations from its marginal mean.
    deviation = jnp.sqrt((placement.factor**2).sum(axis=1))

    def recentre(state: tuple) -> tuple:
        centre, _, count = state
        mean = posterior(integrand, nesting, nodes, placement._replace(centre=centre)).mean
        far = (jnp.abs(mean - centre) > deviation) & (nesting.shares > 0)
        return mean, far.any(), count + 1

    def unfinished(state: tuple) -> Bool[Array, ""]:
        _, is_far, count = state
        return is_far & (count < _MOST_RECENTRINGS)

    first = (placement.centre, jnp.array(True), 0)
    centre, *_ = jax.lax.while_loop(unfinished, recentre, first)
    return placement._replace(centre=centre)


def log_integrals(
    integrand: Integrand, nesting: Nesting, nodes: int, placement: Placement | None = None
) -> Float[Array, " clusters"]:
    """Each outermost cluster's log marginal likelihood; zero for an empty one."""
    placement = placement or place(integrand, nesting, nodes)
    return nesting.outermost(_integrate(integrand, nesting, nodes, placement)[0])


def contributions(
    integrand: Callable[[Float[Array, " coordinates"]], Integrand],
    point: Float[Array, " coordinates"],
    nesting: Nesting,
    nodes: int,
) -> Float[Array, " clusters"]:
    """`log_integrals` as a function of the parameters; its derivatives hold the nodes still."""
    placement = place(integrand(jax.lax.stop_gradient(point)), nesting, nodes)
    return log_integrals(integrand(point), nesting, nodes, jax.lax.stop_gradient(placement))


def expansion(
    integrand: Callable[[Float[Array, " coordinates"]], Integrand],
    point: Float[Array, " coordinates"],
    nesting: Nesting,
    nodes: int,
    weights: Float[Array, " clusters"] | float | None = None,
    width: int = 1,
) -> Expansion:
    """Value, score and information of the marginal log-likelihood at `point`.

    Args:
        weights: For each outermost cluster's log-likelihood.
        width: How many elements the integrand works on for each row.
    """
    placement = place(integrand(point), nesting, nodes)

    def total(moved: Float[Array, " coordinates"]) -> Float[Array, ""]:
        values = log_integrals(integrand(moved), nesting, nodes, placement)
        return (values if weights is None else weights * values).sum()

    is_by_point = platform.is_cpu() and not _at_once(nesting, nodes)
    columns = nesting.leaves.size if is_by_point else nesting.mask.size
    return expand(total, point, width * columns * nodes ** len(nesting.levels))


def posterior(
    integrand: Integrand, nesting: Nesting, nodes: int, placement: Placement | None = None
) -> Posterior:
    """The posterior moments of the effects, given each outermost cluster's rows."""
    placement = placement or place(integrand, nesting, nodes)
    return integrals_and_posterior(integrand, nesting, nodes, placement)[1]


def integrals_and_posterior(
    integrand: Integrand, nesting: Nesting, nodes: int, placement: Placement
) -> tuple[Float[Array, " clusters"], Posterior]:
    """`log_integrals` and `posterior` from one pass over the grid."""
    values, log_probability = _integrate(integrand, nesting, nodes, placement)
    probability = jnp.exp(log_probability).reshape(-1, 1, log_probability.shape[-1])
    z = _grid(_nodes(placement, nodes))
    mean = (probability * z).sum(axis=0)
    covariance = ((probability * (z - mean))[:, None] * (z - mean)[:, :, None]).sum(axis=0)
    return nesting.outermost(values), Posterior(mean, covariance)


def _along(values: np.ndarray, effect: int, effects: int) -> np.ndarray:
    """Values by node, laid along one effect's axis of the grid. Leaves take the last axis."""
    return values.reshape([-1 if axis == effect else 1 for axis in range(effects + 1)])


def _nodes(placement: Placement, nodes: int) -> list[Float[Array, "... leaves"]]:
    """Each effect on the grid, for each leaf; it varies along its own and its ancestors' axes."""
    points, effects = gauss_hermite(nodes)[0], len(placement.centre)
    return [
        placement.centre[q]
        + sum(placement.factor[q, k] * _along(points, k, effects) for k in range(q + 1))
        for q in range(effects)
    ]


def _integrate(
    integrand: Integrand, nesting: Nesting, nodes: int, placement: Placement
) -> tuple[Float[Array, " leaves"], Float[Array, "*nodes leaves"]]:
    """Each leaf's share of its outermost cluster's log integral, and its log posterior by node."""
    points, log_weights = gauss_hermite(nodes)
    effects, z = len(nesting.levels), _nodes(placement, nodes)
    values = _by_leaf(integrand, nesting, nodes, z).reshape(*[nodes] * effects, -1)

    log_probability = jnp.zeros(())
    for q in reversed(range(effects)):
        log_weight = _along(log_weights + points**2 / 2, q, effects) - z[q] ** 2 / 2
        terms = nesting.pooled(q, values) + log_weight + jnp.log(placement.factor[q, q])
        integral = jax.nn.logsumexp(terms, axis=q, keepdims=True)
        log_probability += terms - integral
        values = integral * nesting.shares[q]
    return values.ravel(), log_probability


def _by_leaf(
    integrand: Integrand, nesting: Nesting, nodes: int, z: list[Float[Array, "... leaves"]]
) -> Float[Array, "points leaves"]:
    """Each leaf's log-likelihood at each point of the grid."""

    def shifts(effects: Any) -> Any:
        pairs = zip(jnp.moveaxis(integrand.loading, 1, 0), effects, strict=True)
        return sum(loading * nesting.to_rows(of_level)[..., None, :] for loading, of_level in pairs)

    if _at_once(nesting, nodes):
        shift = shifts(z)
        by_row = jax.vmap(integrand.row_loglik)(shift.reshape(-1, *shift.shape[-2:]))
        return nesting.from_rows(by_row)

    if not platform.is_cpu():
        grid = _grid(z)
        most = max(_POINTS_ON_ACCELERATOR // nesting.mask.size, 1)
        share = max(count for count in range(1, most + 1) if len(grid) % count == 0)
        of_point = recomputed(lambda at: nesting.from_rows(integrand.row_loglik(shifts(at))))
        return jax.lax.map(of_point, grid, batch_size=share)

    @recomputed
    def at_point(effects: Float[Array, "effects leaves"]) -> Float[Array, " rows"]:
        return integrand.row_loglik(shifts(effects))

    # A step sums the rows of the one before, since XLA does not vectorise a loop fused with a sum.
    def step(
        earlier: Float[Array, " rows"], effects: Float[Array, "effects leaves"]
    ) -> tuple[Float[Array, " rows"], Float[Array, " leaves"]]:
        return at_point(effects), nesting.from_rows(earlier)

    last, totals = jax.lax.scan(step, jnp.zeros(nesting.mask.size, z[0].dtype), _grid(z))
    return jnp.concatenate([totals[1:], nesting.from_rows(last)[None]])


def _at_once(nesting: Nesting, nodes: int) -> bool:
    """Whether to take all rows at all points together.

    If not, a CPU takes one point, whose rows stay in cache, and a GPU as many as bound its memory.
    """
    rows = nesting.mask.size
    most = _POINTS_AT_ONCE if platform.is_cpu() else _POINTS_ON_ACCELERATOR
    return rows < _MANY_ROWS or rows * nodes ** len(nesting.levels) <= most


def _grid(z: list[Float[Array, "... leaves"]]) -> Float[Array, "points effects leaves"]:
    stacked = jnp.stack(jnp.broadcast_arrays(*z), axis=-2)
    return stacked.reshape(-1, *stacked.shape[-2:])
