"""From the random terms and options of `missing_cause` to its estimator, checked on the data."""

import numpy as np

from jaxsurv.components.covariance import Unstructured
from jaxsurv.data.clusters import require_nesting, require_within_clusters
from jaxsurv.data.prepare import Prepared
from jaxsurv.families.missing_cause.clustered import ClusteredEstimator
from jaxsurv.families.missing_cause.smooth import SmoothEstimator
from jaxsurv.likelihoods.normal_effects import check_effects, check_grid

COVARIANCES = ("shared", "independent", "unstructured")
MOST_LEVELS = 3


def with_effects(
    plain: SmoothEstimator, data: Prepared, covariance: str, nodes: int
) -> ClusteredEstimator:
    """`plain` with the formula's random terms."""
    design, random = data.design, data.coding.random
    require_nesting(random, design)
    require_within_clusters(random, design)
    size = 1 if covariance == "shared" else design.n_causes
    effects = size * len(random)
    check_effects(effects, "Use fewer levels, or covariance='shared'.")
    check_grid(design.groups[-1].size if size == 1 else len(design.time), effects, nodes)
    structure = Unstructured(size, 1 if covariance == "independent" else None)
    return ClusteredEstimator(plain, structure, len(random), design.n_causes, nodes)


def entry_warnings(data: Prepared) -> list[str]:
    """A note of late starts, other than those that continue a row of the same cluster."""
    design, count = data.design, len(data.table)
    if design.entry is None:
        return []
    cluster, start, stop = (a[:count] for a in (design.groups[-1].code, design.entry, design.time))
    late = (start > 0) & ~np.isin(cluster + 1j * start, cluster + 1j * stop)
    if not late.any():
        return []
    return [
        f"Entry is late in {data.at(late)}, and is taken only to mark the time at risk. If a "
        "cluster is in the data only because its members survived to entry, the fit is biased."
    ]
