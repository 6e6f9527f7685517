"""Say in words why a cure model's fit is doubtful."""

import numpy as np

from jaxsurv.core.errors import listing
from jaxsurv.core.estimate import Status
from jaxsurv.families.cure.contents import CureContents
from jaxsurv.families.cure.smooth import MixtureSolution
from jaxsurv.families.cure.starts import SAME_MODE
from jaxsurv.inference.diagnostics import coarse_quadrature

# An exponential latency that a tenth outlast has an eighth of its failures in the last third.
_MOST_UNSEEN, _MOST_LATE = 0.1, 0.15
# A mode within this of the highest log-likelihood is not ruled out by the data.
_CLOSE_RIVAL = 3.0


def latency_is(fit: CureContents, name: str) -> bool:
    """Whether the latency is the smooth one that describes itself so."""
    solution = fit.details.solution
    return isinstance(solution, MixtureSolution) and solution.baseline.describe() == name


def starts(fit: CureContents) -> dict[str, str]:
    """The summary's line on how far the starts agree."""
    logliks = fit.details.modes.loglik
    if len(logliks) == 1:
        return {}
    text = f"{np.sum(logliks > fit.objective - SAME_MODE)} of {len(logliks)} reached this maximum"
    rivals = _rivals(fit)
    return {"Starts": f"{text}; others are at {_shown(rivals)}" if rivals.size else text}


def notes(fit: CureContents) -> list[str]:
    """All that applies of the warnings below."""
    if fit.estimate.status == Status.FAILED:
        return []
    checks = (_no_cure, _short_follow_up, _empty_intervals, _several_modes)
    found = [note for check in checks if (note := check(fit))]
    if (change := fit.details.loglik_shift) is not None:
        nodes, growth = fit.estimator.nodes, fit.details.error_growth  # type: ignore[attr-defined]
        found += coarse_quadrature(fit.estimate, nodes, change, error_growth=growth)
    return found


def _no_cure(fit: CureContents) -> str | None:
    rising = fit.estimate.diverging & (fit.estimate.values > 0)
    for label, is_rising, is_on_boundary in zip(
        fit.labels, rising, fit.estimate.boundary, strict=True
    ):
        if label.part == "cure" and is_on_boundary:
            return "Gamma is zero, so nobody is cured and the fit is that of form='no-cure'."
        if is_rising and label.part.startswith("incidence") and fit.form == "interior":
            return (
                "Odds of failure grow without limit if no one, or no one in a group, seems cured. "
                "With a smooth latency, form='boundary' allows for that, and test_cure() tests it."
            )
    return None


def _short_follow_up(fit: CureContents) -> str | None:
    tail = float(fit.details.tail)
    if fit.form == "no-cure" or not tail > (_MOST_LATE if fit.has_steps else _MOST_UNSEEN):
        return None
    reason = (
        f"{tail:.0%} of the fitted failures fall in its last third, so there is no plateau"
        if fit.has_steps
        else f"{tail:.0%} of the uncured would outlast it, by the fitted latency"
    )
    return (
        f"Follow-up is too short to tell cure from a long tail: {reason}. "
        "The cure fraction rests on the model's assumptions, not on the data."
    )


def _empty_intervals(fit: CureContents) -> str | None:
    events = fit.details.piece_events
    if events is None:
        return None
    cuts = fit.details.solution.baseline.cuts
    ends = np.concatenate([[0], cuts[np.isfinite(cuts)], [np.inf]])
    names = [f" of cause {cause}" for cause in fit.coding.causes]
    if len(names) == 1 or fit.estimator.restrictions.common_latency:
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


def _several_modes(fit: CureContents) -> str | None:
    rivals = _rivals(fit)
    close = rivals[rivals > fit.objective - _CLOSE_RIVAL]
    if not close.size:
        return None
    return (
        f"The starts disagree: beside the highest mode, at {fit.objective:.3f}, the log-likelihood "
        f"has another at {_shown(close)}, which standard errors do not reflect. See modes(), and "
        "try more starts."
    )


def _rivals(fit: CureContents) -> np.ndarray:
    """The log-likelihoods of the lower modes, highest first."""
    loglik, _, settled = fit.details.modes
    return np.unique(loglik[settled & (loglik <= fit.objective - SAME_MODE)].round(3))[::-1]


def _shown(logliks: np.ndarray) -> str:
    return listing(logliks.tolist(), limit=4)
