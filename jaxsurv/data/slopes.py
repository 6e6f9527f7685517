"""Whether the clusters hold enough variation to determine the covariance of random slopes."""

from collections.abc import Sequence

import numpy as np

from jaxsurv.core.design import Grouping
from jaxsurv.core.errors import listing
from jaxsurv.data.prepare import Prepared


def slope_warnings(data: Prepared, given: Sequence[int] = ()) -> list[str]:
    """A note for each grouping that falls short. The fixed effects still hold, so it is no error.

    The likelihood cannot be relied on to show it: such a fit often stops on a boundary, where the
    curvature looks sound. Call this after limiting the effects, since it costs their fourth power.

    Args:
        given: The places of random terms whose covariances are not estimated.
    """
    names, mask = data.coding.names, np.asarray(data.design.mask)
    estimated = [k for k in range(len(names.groups)) if k not in given]
    warnings = []
    for name in dict.fromkeys(names.groups[k] for k in estimated if names.slopes[k]):
        places = [k for k in estimated if names.groups[k] == name]
        terms = [data.design.groups[k] for k in places]
        effects = [_orthonormal_effects(term, mask) for term in terms]
        if not _are_determined(effects, np.asarray(terms[0].code)[mask]):
            slopes = listing(slope for k in places for slope in names.slopes[k])
            warnings.append(
                f"There is too little variation in {slopes} within the clusters of {name!r} to "
                "tell their random effects apart: other variances and correlations would fit "
                "equally well. Remove the slope, or give each arm a variance with columns of 0 and "
                "1, as in (0 + treated | id) + (0 + control | id)."
            )
    return warnings


def _orthonormal_effects(term: Grouping, mask: np.ndarray) -> np.ndarray:
    """Columns that span a term's effects, whatever their units and origin."""
    columns = [np.ones(mask.sum())] * term.intercept
    if term.slopes is not None:
        columns.append(np.asarray(term.slopes)[mask])
    return np.linalg.qr(np.column_stack(columns))[0]


def _are_determined(effects: list[np.ndarray], code: np.ndarray) -> bool:
    """Whether no two covariances, with a block for each term's effects Z, give the same Z S Z'.

    For their difference S, the squared norm of Z S Z' is tr(G S G S), with G = Z'Z. Summed over the
    clusters, that is a quadratic form in the entries of S, which must be positive definite.
    """
    z = np.hstack(effects).T
    grams = np.array([[np.bincount(code, first * second) for second in z] for first in z])
    # Large clusters must not drown the evidence of small ones.
    grams /= np.maximum(np.trace(grams), np.finfo(float).tiny)
    products = np.tensordot(grams, grams, (2, 2))
    term = np.repeat(np.arange(len(effects)), [columns.shape[1] for columns in effects])
    i, j = np.nonzero(np.triu(term[:, None] == term))
    form = products[i[:, None], i, j[:, None], j] + products[i[:, None], j, j[:, None], i]
    eigenvalues = np.linalg.eigvalsh(form)
    return bool(eigenvalues[0] > 1e-11 * eigenvalues[-1])
