"""Say in words why a cure model's fit is doubtful."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsurv.core.errors import listing
from jaxsurv.core.estimate import Status
from jaxsurv.families.cure.smooth import MixtureSolution
from jaxsurv.families.cure.starts import SAME_MODE
from jaxsurv.reporting.notes import coarse_quadrature

if TYPE_CHECKING:
    from jaxsurv.families.cure.report import CureFit

# An exponential latency that a tenth outlast has an eighth of its failures in the last third.
_MOST_UNSEEN, _MOST_LATE = 0.1, 0.15
# A mode within this of the highest log-likelihood is not ruled out by the data.
_CLOSE_RIVAL = 3.0


def latency_is(fit: "CureFit", name: str) -> bool:
    """Whether the latency is the smooth one that describes itself so."""
    solution = fit._details.solution
    return isinstance(solution, MixtureSolution) and solution.baseline.describe() == name


def starts(fit: "CureFit") -> dict[str, str]:
    """The summary's line on how far the starts agree."""
    logliks = fit._details.modes.loglik
    if len(logliks) == 1:
        return {}
    text = f"{np.sum(logliks > fit.loglik - SAME_MODE)} of {len(logliks)} reached this maximum"
    rivals = _rivals(fit)
    return {"Starts": f"{text}; others are at {_shown(rivals)}" if rivals.size else text}


def notes(fit: "CureFit") -> list[str]:
    """All that applies of the doubts below."""
    if fit._estimate.status == Status.FAILED:
        return []
    checks = (_no_cure, _short_follow_up, _empty_intervals, _several_modes)
    found = [note for check in checks if (note := check(fit))]
    if (change := fit._details.loglik_shift) is not None:
        nodes, growth = fit._estimator.nodes, fit._details.error_growth  # type: ignore[attr-defined]
        found += coarse_quadrature(fit._estimate, nodes, change, error_growth=growth)
    return found


def _no_cure(fit: "CureFit") -> str | None:
    rising = fit._estimate.diverging & (fit._estimate.values > 0)
    for label, is_rising, is_on_boundary in zip(
        fit._labels, rising, fit._estimate.boundary, strict=True
    ):
        if label.part == "cure" and is_on_boundary:
            return "Gamma is zero, so nobody is cured and the fit is that of form='no-cure'."
        if is_rising and label.part.startswith("incidence") and fit._form == "interior":
            return (
                "Odds of failure grow without limit if no one, or no one in a group, seems cured. "
                "With a smooth latency, form='boundary' allows for that, and test_cure() tests it."
            )
    return None


def _short_follow_up(fit: "CureFit") -> str | None:
    tail = float(fit._details.tail)
    if fit._form == "no-cure" or not tail > (_MOST_LATE if fit._steps else _MOST_UNSEEN):
        return None
    reason = (
        f"{tail:.0%} of the fitted failures fall in its last third, so there is no plateau"
        if fit._steps
        else f"{tail:.0%} of the uncured would outlast it, by the fitted latency"
    )
    return (
        f"Follow-up is too short to tell cure from a long tail: {reason}. "
        "The cure fraction rests on the model's assumptions, not on the data."
    )


def _empty_intervals(fit: "CureFit") -> str | None:
    events = fit._details.piece_events
    if events is None:
        return None
    cuts = fit._details.solution.baseline.cuts
    ends = np.concatenate([[0], cuts[np.isfinite(cuts)], [np.inf]])
    names = [f" of cause {cause}" for cause in fit._coding.causes]
    if len(names) == 1 or fit._estimator.restrictions.common_latency:
        events, names = events.sum(axis=0, keepdims=True), [""]
    empty = [
        f"no events{names[cause]} from {ends[k]:g} to {ends[k + 1]:g}"
        for cause, k in np.argwhere(events[:, : len(ends) - 1] == 0)
    ]
    if not empty:
        return None
    return (
        f"There are {', and '.join(empty[:4])}. The hazard goes to zero in an empty interval, "
        "which in the last one mimics cure. Use fewer or other knots."
    )


def _several_modes(fit: "CureFit") -> str | None:
    rivals = _rivals(fit)
    close = rivals[rivals > fit.loglik - _CLOSE_RIVAL]
    if not close.size:
        return None
    return (
        f"The starts disagree: beside the highest mode, at {fit.loglik:.3f}, the log-likelihood "
        f"has another at {_shown(close)}, which standard errors do not reflect. See modes(), and "
        "try more starts."
    )


def _rivals(fit: "CureFit") -> np.ndarray:
    """The log-likelihoods of the lower modes, highest first."""
    loglik, _, settled = fit._details.modes
    return np.unique(loglik[settled & (loglik <= fit.loglik - SAME_MODE)].round(3))[::-1]


def _shown(logliks: np.ndarray) -> str:
    return listing(logliks.tolist(), limit=4)
