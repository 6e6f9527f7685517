"""Log determinants and inverses of H, the information of the h-likelihood.

Clusters share risk sets, so H is dense. It is a sparse matrix less a sum over events:

    H = A' diag(expected) A + prior curvature - sum_r m_r m_r'

where A holds the columns of u and beta, and m_r is their mean over the risk set of event r.
`dense` forms all of it. `sparse` replaces each m_r by its average over a span of time, which leaves
a block-diagonal matrix with a narrow border. That changes the determinants slightly, and nothing
else: the approximate inverse only preconditions exact solves.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxsurv.families.cox_frailty.likelihood import Hierarchy, Ingredients, Term, flat
from jaxsurv.families.cox_frailty.products import information
from jaxsurv.families.cox_frailty.spans import span_means
from jaxsurv.numerics.sparse import sparse_times

_PANELS_FROM = 300

# On a CPU, an entry of a sparse product costs as much as so many cells of a dense one.
_CELLS_PER_ENTRY = 32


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
        solved = self.border @ (jnp.concatenate([outer, spans, beta]) - (inner.T @ reach).T)
        diagonal = (
            self.blocks[..., None] * inner.reshape(len(self.blocks), 1, -1, spans.shape[1])
        ).sum(2)
        pieces = (
            solved[: len(outer)],
            flat(diagonal) - reach @ solved,
            solved[len(outer) + len(spans) :],
        )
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
    """The exact determinants, and the inverse."""
    logdets, inverse = _logdets(information(model, parts), model.coefficients)
    return logdets, Inverse(inverse)


def sparse(model: Hierarchy, parts: Ingredients, spans: int) -> tuple[Logdets, Inverse]:
    """As `dense`, with each cause's events gathered into so many `spans`, each within a stratum."""
    at = model.at(parts.eta)
    *outer, inner = _blocks(model, parts)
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

    cross = row(inner, inner_means)
    own_logdets, blocks, reach = inner.eliminated(at.expected, inner_curvature, cross)
    border -= _through(model, inner, outer, at.expected, cross, flat(reach))
    logdets, inverse = _logdets(border, model.coefficients)
    return own_logdets.sum() + logdets, Inverse(inverse, blocks, reach)


def between_copies(model: Hierarchy, parts: Ingredients) -> Float[Array, ""]:
    """What the differences between a cluster's copies add to both determinants.

    Copies share every risk set, so each difference has the cluster's own block of H with no m_r.
    """
    expected, (curvatures, _) = model.at(parts.eta).expected, model.split(parts.curvature)
    *outer, inner = _blocks(model, parts)
    none = jnp.zeros((curvatures[-1].size, 0))
    cross = jnp.hstack([none, *(inner.cross(block, expected) for block in outer)])
    own_logdets, _, reach = inner.eliminated(expected, curvatures[-1], cross)
    total = (inner.term.copies - 1) @ own_logdets
    if not outer:
        return total
    border = jnp.block([[one.cross(other, expected) for other in outer] for one in outer])
    border += jnp.diag(parts.curvature[: len(border)])
    border -= _through(model, inner, outer, expected, cross, flat(reach))
    copies = jnp.concatenate([block.term.copies.repeat(block.term.size) for block in outer])
    # The border joins no two independent clusters, so each pivot belongs to one of them.
    return total + 2 * (copies - 1) @ jnp.log(jnp.diag(jnp.linalg.cholesky(border)))


class _Block(NamedTuple):
    term: Term
    loading: Float[Array, "causes rows size"]

    def products(self, other: "_Block", expected: Array) -> Float[Array, "rows size other_size"]:
        return ((expected[..., None] * self.loading)[..., None] * other.loading[:, :, None]).sum(0)

    def cross(self, other: "_Block", expected: Array) -> Array:
        """The block of A' diag(expected) A for these two terms."""
        ours, theirs = self.term.groups, other.term.groups
        cells = jnp.zeros((ours.size, theirs.size, self.term.size, other.term.size))
        cells = cells.at[ours.code, theirs.code].add(self.products(other, expected))
        return cells.swapaxes(1, 2).reshape(ours.size * self.term.size, -1)

    def cross_times(self, other: "_Block", expected: Array, values: Array) -> Array:
        """`cross` times `values`, from each row's own entries in it."""
        ours, theirs = (
            term.groups.code[:, None] * term.size + np.arange(term.size)
            for term in (self.term, other.term)
        )
        entries = jnp.broadcast_arrays(
            self.products(other, expected), ours[:, :, None], theirs[:, None]
        )
        value, row, column = map(jnp.ravel, entries)
        return sparse_times(self.term.groups.size * self.term.size, value, row, column, values)

    def eliminated(self, expected: Array, curvature: Array, cross: Array) -> tuple[Array, ...]:
        """Each cluster's own block: its log determinant, its inverse, and that times `cross`."""
        size = self.term.size
        diagonal = self.term.groups.sum(self.products(self, expected))
        diagonal += curvature[..., None] * np.eye(size)
        if size == 1:
            inverses, logdets = 1 / diagonal, jnp.log(diagonal).ravel()
        else:
            inverses, logdets = jnp.linalg.inv(diagonal), jnp.linalg.slogdet(diagonal)[1]
        rows = cross.reshape(len(diagonal), 1, size, cross.shape[1])
        return logdets, inverses, (inverses[..., None] * rows).sum(axis=2)


def _blocks(model: Hierarchy, parts: Ingredients) -> list[_Block]:
    pairs = zip(model.terms, parts.factors, strict=True)
    return [_Block(term, term.loading(factor, model.causes)) for term, factor in pairs]


def _through(
    model: Hierarchy,
    inner: _Block,
    outer: list[_Block],
    expected: Float[Array, "causes rows"],
    cross: Float[Array, "eliminated border"],
    reach: Float[Array, "eliminated border"],
) -> Float[Array, "border border"]:
    """cross' reach, which is what the border loses when the `inner` effects are eliminated.

    The first columns of `cross` belong to the `outer` terms. If these have many clusters, most
    pairs of clusters share no row, and those columns are nearly empty.
    """
    effects = sum(block.term.groups.size * block.term.size for block in outer)
    entries = expected.shape[1] * inner.term.size * sum(block.term.size for block in outer)
    is_thin = _CELLS_PER_ENTRY * entries < effects * len(cross) and jax.default_backend() == "cpu"
    if model.needs_forward_mode or not is_thin:
        return cross.T @ reach
    rows = [block.cross_times(inner, expected, reach) for block in outer]
    return jnp.vstack([*rows, cross[:, effects:].T @ reach])


def _logdets(matrix: Array, trailing: int) -> tuple[Logdets, Array]:
    """Of the symmetric part, without and with the `trailing` rows and columns; and its inverse.

    The inverse has no gradient.
    """
    logdets, inverse, _ = _factorised(matrix, trailing)
    return logdets, jax.lax.stop_gradient(inverse)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _factorised(matrix: Array, trailing: int) -> tuple[Logdets, Array, Array]:
    """Also a B such that the inverse less B B' is that of the leading block."""
    factor, leading = jnp.linalg.cholesky(matrix), len(matrix) - trailing
    logs, inverse = 2 * jnp.log(jnp.diag(factor)), _inverse(factor)
    last = inverse[:, leading:] @ factor[leading:, leading:]
    return jnp.stack([logs[:leading].sum(), logs.sum()]), inverse, last


def _inverse(factor: Array) -> Array:
    """From a Cholesky factor. A panel of columns needs only the factor's rows from there on."""
    size = len(factor)
    cuts = np.linspace(0, size, 5 if size > _PANELS_FROM else 2, dtype=int)
    inverse = jnp.zeros((0, 0))
    for end, first in pairwise(cuts[::-1]):
        # The zero makes a panel wait for the last: batched solves side by side can deadlock jaxlib.
        columns = jnp.eye(size - first, end - first) + 0 * inverse[:1, :1].sum()
        panel = cho_solve((factor[first:, first:], True), columns)
        inverse = jnp.hstack([panel, jnp.vstack([panel[end - first :].T, inverse])])
    return inverse


@_factorised.defjvp
def _factorised_tangent(trailing: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Products alone, to any order.

    Autodiff would run batches of triangular solves side by side, and jaxlib deadlocks when these
    fill its pool of threads.
    """
    (logdets, inverse, last), (change,) = _factorised(primals[0], trailing), tangents
    whole = jnp.sum(inverse * change)
    slopes = jnp.stack([whole - jnp.sum(last * (change @ last)), whole])
    change = (change + change.T) / 2
    moved = change @ last
    of_last = last @ (last.T @ moved) / 2 - inverse @ moved
    return (logdets, inverse, last), (slopes, -inverse @ change @ inverse, of_last)
