"""Log determinants and inverses of H, the information of the h-likelihood.

Clusters share risk sets, so H is dense. It is a sparse matrix less a sum over events:

    H = A' diag(expected) A + prior curvature - sum_r m_r m_r'

where A holds the columns of u and beta, and m_r is their mean over the risk set of event r.
`dense` forms all of it. `sparse` replaces each m_r by its average over a span of time, which leaves
a block-diagonal matrix with a narrow border. That changes the determinants slightly, and nothing
else: the approximate inverse only preconditions exact solves.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxsurv.likelihoods.hierarchical import Hierarchy, Ingredients, Term, each, flat
from jaxsurv.likelihoods.hierarchical_products import column_products, column_starts, in_passes
from jaxsurv.likelihoods.partial import Evaluation, Partial


class Inverse(NamedTuple):
    """The inverse of H, or of its sparse stand-in.

    Attributes:
        border: Its block for all but the last term's effects, when those are eliminated: the other
            terms' effects, the spans of time, then beta.
        blocks: The inverse of each eliminated cluster's own block.
        reach: `blocks` times the eliminated effects' rows of the border.
    """

    border: Float[Array, "border border"]
    blocks: Float[Array, "slots size size"] | None = None
    reach: Float[Array, "slots size border"] | None = None

    @classmethod
    def identity(cls, model: Hierarchy, spans: int | None) -> "Inverse":
        """The identity, in the shapes of `dense`, or of `sparse` with these `spans`."""
        if spans is None:
            return cls(jnp.eye(model.is_effect.size))
        slots, size = model.terms[-1].groups.size, model.terms[-1].size
        border = model.is_effect.size - slots * size + model.causes * spans
        blocks = jnp.broadcast_to(jnp.eye(size), (slots, size, size))
        return cls(jnp.eye(border), blocks, jnp.zeros((slots, size, border)))

    def times(self, model: Hierarchy, values: Array) -> Array:
        """Its product with each column of `values`."""
        if self.blocks is None or self.reach is None:
            return self.border @ values
        reach, end = flat(self.reach), len(values) - model.coefficients
        outer, inner, beta = jnp.split(values, [end - len(reach), end])
        spans = jnp.zeros((len(self.border) - len(outer) - len(beta), values.shape[1]))
        solved = self.border @ (jnp.concatenate([outer, spans, beta]) - reach.T @ inner)
        own = (self.blocks[..., None] * inner.reshape(len(self.blocks), 1, -1, spans.shape[1])).sum(
            2
        )
        pieces = solved[: len(outer)], flat(own) - reach @ solved, solved[len(outer) + len(spans) :]
        return jnp.concatenate(pieces)

    def cluster_blocks(self, model: Hierarchy) -> list[Float[Array, "slots size size"]]:
        """For each term, the covariance of each cluster's u."""
        found, first = [], 0
        for term in model.terms[: len(model.terms) - (self.blocks is not None)]:
            index = first + np.arange(term.groups.size * term.size).reshape(-1, term.size)
            found.append(self.border[index[:, :, None], index[:, None]])
            first += index.size
        if self.blocks is not None and self.reach is not None:
            shared = ((self.reach @ self.border)[:, :, None] * self.reach[:, None]).sum(axis=3)
            found.append(self.blocks + shared)
        return found


Logdets = Float[Array, " 2"]
"""Of the block of H for u, and of all of it."""


def dense(model: Hierarchy, parts: Ingredients) -> tuple[Logdets, Inverse]:
    """The exact determinants, which can be differentiated once, and the inverse."""
    starts = column_starts(model)

    # The columns of Z and X are the same for every cause and every L, so those come in afterwards.
    def of_cause(own: Partial, eta: Array, chosen: Array, loadings: list[Array]) -> Array:
        def standardised(matrix: Array) -> Array:
            *effects, beta = jnp.split(matrix, starts[1:])
            pieces = [
                (loading[..., None] * piece.reshape(-1, len(loading), 1, matrix.shape[1])).sum(1)
                for loading, piece in zip(loadings, effects, strict=True)
            ]
            return jnp.concatenate([flat(a) for a in (*pieces, chosen[:, None, None] * beta)])

        return standardised(standardised(column_products(model, own.at(eta))).T)

    pairs = zip(model.terms, parts.factors, strict=True)
    loadings = [term.by_cause(factor, model.causes) for term, factor in pairs]
    matrices = each(of_cause, model.partials, parts.eta, jnp.eye(model.causes), loadings)
    logdets, inverse = _logdets(matrices.sum(0) + jnp.diag(parts.curvature), model.coefficients)
    return logdets, Inverse(inverse)


def sparse(model: Hierarchy, parts: Ingredients, spans: int) -> tuple[Logdets, Inverse]:
    """As `dense`, with each cause's events gathered into so many `spans`, each within a stratum."""
    at, causes = model.at(parts.eta), model.causes
    pairs = zip(model.terms, parts.factors, strict=True)
    *outer, inner = (_Block(term, term.loading(factor, causes)) for term, factor in pairs)
    (*_, inner_curvature), _ = model.split(parts.curvature)
    end = parts.curvature.size - model.coefficients
    cuts = [end - inner_curvature.size, end]
    outer_curvature, _, beta_curvature = jnp.split(parts.curvature, cuts)

    means = span_means(model, parts, at, spans, by_stratum=True)
    outer_means, inner_means, beta_means = jnp.split(means, cuts)
    weighted_x = at.expected[..., None] * model.x

    def row(block: _Block, means: Array) -> Array:
        with_beta = block.term.groups.sum(
            jnp.moveaxis(block.loading[..., None] * weighted_x[:, :, None], 0, 2)
        )
        crossed = [block.cross(other, at.expected) for other in outer]
        return jnp.hstack([*crossed, means, with_beta.reshape(len(means), model.coefficients)])

    sizes = np.cumsum([block.term.groups.size * block.term.size for block in outer], dtype=int)
    outer_rows = [row(*pair) for pair in zip(outer, jnp.split(outer_means, sizes), strict=False)]
    top = jnp.vstack([jnp.zeros((0, cuts[0] + means.shape[1] + len(beta_means))), *outer_rows])
    coefficients = jax.scipy.linalg.block_diag(*(model.x.T @ weighted_x))
    corner = jnp.block([[jnp.eye(means.shape[1]), beta_means.T], [beta_means, coefficients]])
    curvature = jnp.concatenate([outer_curvature, jnp.zeros(means.shape[1]), beta_curvature])
    border = jnp.vstack([top, jnp.hstack([top[:, cuts[0] :].T, corner])]) + jnp.diag(curvature)

    own = inner.term.groups.sum(inner.products(inner, at.expected))
    own += inner_curvature[..., None] * np.eye(inner.term.size)
    if inner.term.size == 1:
        blocks, logdet = 1 / own, jnp.log(own).sum()
    else:
        blocks, logdet = jnp.linalg.inv(own), jnp.linalg.slogdet(own)[1].sum()
    cross = row(inner, inner_means)
    reach = (blocks[..., None] * cross.reshape(len(own), 1, inner.term.size, -1)).sum(axis=2)
    logdets, inverse = _logdets(border - cross.T @ flat(reach), model.coefficients)
    return logdet + logdets, Inverse(inverse, blocks, reach)


def span_means(
    model: Hierarchy, parts: Ingredients, at: Evaluation, spans: int, *, by_stratum: bool
) -> Float[Array, "unknowns causes*spans"]:
    """The mean of m_r over the events of each span, times the root of their number.

    Spans hold equal shares of the Nelson-Aalen hazard, so they are short where few are at risk and
    m_r moves fast. `by_stratum` also starts one with each stratum.
    """

    def of_cause(at: Evaluation, chosen: Array) -> Array:
        own = at.partial
        hazard = jnp.cumsum(own.mean_weight / jnp.maximum(own.sum(own.risk_weight), 1.0))
        breaks = jnp.cumsum(own.sets.opens & (own.risk_weight > 0)) - 1
        breaks = breaks if by_stratum else 0 * breaks
        share = hazard / jnp.maximum(hazard[-1], 1e-300) * (1 - 1e-9)
        span = breaks + jnp.floor(share * (spans - breaks[-1])).astype(breaks.dtype)
        events = jax.ops.segment_sum(own.mean_weight, span, spans)
        steps = at.steps * jax.lax.rsqrt(jnp.maximum(events, 1.0))[span]

        def means(index: Array) -> Array:
            exposure = own.exposure(jnp.where(span[:, None] == index, steps[:, None], 0.0))
            return model.collect(parts.factors, chosen[:, None, None] * at.risk[:, None] * exposure)

        return in_passes(means, spans, span.size)

    return jnp.hstack(list(each(of_cause, at, jnp.eye(model.causes))))


class _Block(NamedTuple):
    term: Term
    loading: Float[Array, "causes rows size"]

    def products(self, other: "_Block", expected: Array) -> Float[Array, "rows size other_size"]:
        return ((expected[..., None] * self.loading)[..., None] * other.loading[:, :, None]).sum(0)

    def cross(self, other: "_Block", expected: Array) -> Array:
        """The block of A' diag(expected) A for these two terms."""
        own, theirs = self.term.groups, other.term.groups
        cells = jnp.zeros((own.size, theirs.size, self.term.size, other.term.size))
        cells = cells.at[own.code, theirs.code].add(self.products(other, expected))
        return cells.swapaxes(1, 2).reshape(own.size * self.term.size, -1)


@partial(jax.custom_vjp, nondiff_argnums=(1,))
def _logdets(matrix: Array, trailing: int) -> tuple[Logdets, Array]:
    """Without and with the `trailing` rows and columns; and the inverse, which has no gradient."""
    return _logdets_forward(matrix, trailing)[0]


def _logdets_forward(matrix: Array, trailing: int) -> tuple[tuple[Logdets, Array], tuple]:
    factor, leading = jnp.linalg.cholesky(matrix), len(matrix) - trailing
    logs = 2 * jnp.log(jnp.diag(factor))
    root = solve_triangular(factor, jnp.eye(len(matrix)), lower=True, trans=1)
    inverse = root @ root.T  # XLA is far slower when the transpose comes first.
    return (jnp.stack([logs[:leading].sum(), logs.sum()]), inverse), (inverse, root[:, leading:])


def _logdets_backward(trailing: int, saved: tuple, cotangent: tuple) -> tuple[Array]:
    (inverse, last), (weights, _) = saved, cotangent
    return (weights.sum() * inverse - weights[0] * last @ last.T,)


_logdets.defvjp(_logdets_forward, _logdets_backward)
