"""Say in words why a fit is doubtful."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsurv.core.errors import listing
from jaxsurv.core.estimate import Estimate, Label, Status
from jaxsurv.likelihoods.normal_effects import MOST_NODES

# A finer rule is material beyond these: a share of a standard error, and a log-likelihood.
_MATERIAL_SHIFT, _MATERIAL_LOGLIK = 0.05, 0.1

# If it would multiply a standard error by this, the peak is mostly the coarse rule's error.
_FALSE_PEAK = 2.0

# A sandwich from so few clusters draws a warning; from under the second, a line in the summary.
FEW_CLUSTERS, ENOUGH_CLUSTERS = 10, 30


Labels = Callable[[], Sequence[Label]]
"""Gives every value's label. Most fits raise no doubt, and never need them."""


def status_notes(estimate: Estimate, labels: Labels, *, is_determined: bool = True) -> list[str]:
    """One sentence or two for each thing that the status and flags report.

    Args:
        is_determined: False if the data are known not to determine every parameter.
    """
    status = Status(int(estimate.status))
    if status is Status.FAILED:
        return [
            "The fit failed: its objective was not finite, and the numbers are not estimates. "
            "Look for extreme values in the data, or try a simpler model."
        ]
    notes = []
    if diverging := _flagged(labels, estimate.diverging):
        cause = "a group has no events or a covariate separates them"
        if all(str(label.part).startswith("baseline") for label in diverging):
            cause = "there are too few events or the hazard calls for another baseline"
        notes.append(
            f"The estimate of {_names(diverging, labels)} is diverging to infinity, as when "
            f"{cause}. Its value, standard error and test mean nothing."
        )
    if status is Status.ITERATION_LIMIT:
        notes.append(
            f"The fit did not converge in {int(estimate.iterations)} iterations, so the numbers "
            "are not estimates. Allow more iterations, or try a simpler model."
        )
    if status is Status.SINGULAR and estimate.df is not None:
        lost = _flagged(labels, np.isnan(np.diag(estimate.covariance))) or labels()
        notes.append(
            f"Without one of the clusters the data do not determine {_names(lost, labels)}, so the "
            "jackknife gives no standard error. Look for a term that rests on a single cluster."
        )
    elif status is Status.SINGULAR:
        variance = np.nan_to_num(np.diag(estimate.covariance), nan=np.inf)
        vague = _flagged(labels, variance >= 1e-3 * variance.max())
        notes.append(
            f"The information matrix is singular: the data do not determine "
            f"{_names(vague, labels)}. Standard errors are unreliable; try a simpler model."
        )
    edge = _flagged(labels, estimate.boundary)
    rest = "; the others remain valid" if is_determined and status is Status.BOUNDARY else ""
    if variances := [label for label in edge if label.role == "variance"]:
        notes.append(
            f"The variance of {listing(label.term for label in variances)} is zero, on the "
            f"boundary. It has no standard error{rest}."
        )
    if others := [label for label in edge if label.role != "variance"]:
        flat = all(label.term.startswith("step[") for label in others)
        notes.append(
            f"{_names(others, labels)} is on the boundary of its range"
            f"{', so the spline has a flat stretch' if flat else ''}. "
            f"It has no standard error{rest}."
        )
    if status is not Status.CONVERGED and not notes:
        notes.append(f"The fit ended with the status {status.word!r}.")
    return notes


def coarse_quadrature(
    estimate: Estimate,
    nodes: int,
    loglik_shift: Any,
    estimate_shift: Any = None,
    error_growth: Any = 1.0,
) -> list[str]:
    """A note if a rule finer than `nodes` would move the fit, by the amounts given."""
    change, status = abs(float(loglik_shift)), Status(int(estimate.status))
    moves = [f"the log-likelihood by {change:.2g}"] * (change > _MATERIAL_LOGLIK)
    # Away from a maximum, any rule would move the estimates.
    if estimate_shift is not None and status.converged and estimate_shift > _MATERIAL_SHIFT:
        moves.append(f"an estimate by {float(estimate_shift):.2g} standard errors")
    if status.converged and error_growth > 1 + _MATERIAL_SHIFT:
        extent = f"by {float(error_growth) - 1:.0%}" if error_growth < np.inf else "without limit"
        moves.append(f"a standard error up {extent}")
    if not moves:
        return []
    doubt = "Its own error gives most of the curvature here, so this maximum may be false. "
    doubt *= bool(status.converged and error_growth > _FALSE_PEAK)
    advised = min(max(2 * nodes, 10), MOST_NODES)
    return [
        f"The quadrature is too coarse: more than its {nodes} nodes would move "
        f"{' and '.join(moves)}. {doubt}Use adaptive quadrature with nodes={advised}."
    ]


def few_clusters(clusters: int, terms: int, remedy: str | None) -> list[str]:
    """A note if a sandwich from so many clusters is singular, or else too small.

    Args:
        remedy: What corrects its size; None if that has been done.
    """
    if clusters <= terms:
        return [
            f"With {clusters} clusters for {terms} coefficients the robust covariance is singular, "
            "and its standard errors are too small. More clusters are needed, or strata()."
        ]
    if clusters > FEW_CLUSTERS or remedy is None:
        return []
    return [
        f"The robust errors rest on only {clusters} clusters, so they are too small and tests "
        f"reject too often. {remedy}"
    ]


def _flagged(labels: Labels, flags: Any) -> list[Label]:
    if not np.any(flags):
        return []
    return [label for label, flag in zip(labels(), flags, strict=True) if flag]


def _names(chosen: Sequence[Label], labels: Labels) -> str:
    one_part = len({label.part for label in labels() if label.role == "coefficient"}) == 1
    return listing(
        label.term if one_part and label.role == "coefficient" else f"{label.part}: {label.term}"
        for label in chosen
    )
