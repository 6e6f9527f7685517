"""A' W A for one cause, where A = [Z X] and W is the partial likelihood's information in eta.

Z has an indicator column for each cluster, times each of its term's columns. Neither function
here forms W, and both can be differentiated in eta.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurv.likelihoods.hierarchical import Hierarchy, flat
from jaxsurv.likelihoods.partial import Evaluation

_ELEMENTS_PER_PASS = 2**21
_MOST_PAIRS = 2**24


def column_products(model: Hierarchy, at: Evaluation) -> Float[Array, "columns columns"]:
    """A' W A, by the quicker of the two ways that the risk sets allow."""
    rows, width = len(model.x), column_starts(model)[-1]
    entries = sum(term.columns.shape[1] for term in model.terms)
    block = int(np.clip(width // (8 * max(entries, 1)), 2, 256))
    is_small = rows * max(block * entries**2, width // block) <= _MOST_PAIRS
    if model.terms and model.has_plain_sets and is_small:
        return by_blocks(model, at, block)
    return by_sums(model, at)


def column_starts(model: Hierarchy) -> np.ndarray:
    """Where each term's columns begin in A, and then X's."""
    return np.cumsum([0, *(term.groups.size * term.columns.shape[1] for term in model.terms)])


def by_sums(model: Hierarchy, at: Evaluation) -> Float[Array, "columns columns"]:
    """For any risk sets, at a cost of rows times columns."""
    width, terms = column_starts(model)[-1], model.x.shape[1]

    def products(index: Array) -> Array:
        columns = model.x @ (width + np.arange(terms)[:, None] == index)
        for place, value in _entries(model):
            columns += jnp.where(place[:, None] == index, value[:, None], 0.0)
        return _transposed_times(model, at.information_times(columns))

    return in_passes(products, width + terms, len(model.x))


def by_blocks(model: Hierarchy, at: Evaluation, block: int) -> Float[Array, "columns columns"]:
    """For risk sets that only shrink, at a cost of rows times `block` and one matrix product.

    Two rows then share every risk set of the earlier one, so above its diagonal W is minus the
    product of a term for each row. Pairs within a block of rows are added one by one, and the rest
    through the blocks' totals.
    """
    width, spare = column_starts(model)[-1], -len(model.x) % block

    def blocked(values: Array) -> Array:
        padding = [(0, spare)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding).reshape(-1, block, *values.shape[1:])

    place, value = (blocked(jnp.stack(a, axis=1)) for a in zip(*_entries(model), strict=True))
    shared = at.risk * at.partial.exposure(at.steps / at.total)
    early, late, own = (blocked(a) for a in (shared, at.risk, at.expected))

    which = jnp.arange(len(place))[:, None, None]
    totals = jnp.zeros((len(place), width))
    early_totals, late_totals = (
        totals.at[which, place].add(a[..., None] * value) for a in (early, late)
    )
    later = jnp.roll(jax.lax.cumsum(late_totals, reverse=True).at[0].set(0.0), -1, axis=0)

    first, second = np.triu_indices(block)
    pairs = early[:, first] * late[:, second]
    pairs = jnp.where(first == second, (own[:, first] - pairs) / 2, -pairs)
    pairs = pairs[..., None, None] * value[:, first, :, None] * value[:, second, None]
    cells = (place[:, first, :, None] * width + place[:, second, None]).ravel()
    upper = jnp.zeros(width**2).at[cells].add(pairs.ravel(), mode="promise_in_bounds")
    upper = upper.reshape(width, width) - early_totals.T @ later

    with_x = _transposed_times(model, at.information_times(model.x))
    return jnp.hstack([jnp.vstack([upper + upper.T, with_x[:width].T]), with_x])


def in_passes(function: Callable[[Array], Array], count: int, rows: int) -> Array:
    """`function` of all `count` column numbers, in passes that bound memory, for gradients too."""
    passes = -(-count // max(_ELEMENTS_PER_PASS // rows, 8))
    if passes <= 1:
        return function(jnp.arange(count))
    index = jnp.arange(passes * -(-count // passes)).reshape(passes, -1)
    pieces = jax.lax.map(jax.checkpoint(function), index)
    return pieces.swapaxes(0, 1).reshape(pieces.shape[1], -1)[:, :count]


def _entries(model: Hierarchy) -> list[tuple[Int[Array, " rows"], Float[Array, " rows"]]]:
    """Z as a sum of matrices that have one entry in each row: its column and its value."""
    return [
        (int(start) + term.groups.code * term.columns.shape[1] + k, column)
        for term, start in zip(model.terms, column_starts(model), strict=False)
        for k, column in enumerate(term.columns.T)
    ]


def _transposed_times(model: Hierarchy, values: Array) -> Array:
    sums = [flat(t.groups.sum(t.columns[..., None] * values[:, None])) for t in model.terms]
    return jnp.concatenate([*sums, model.x.T @ values])
