"""What a Cox model with random effects says about new subjects.

The parameters of its errors are the directions of `Fitted`, and then one for each cause, which
carry the rest of the error of a cluster's predicted effects. The variances are taken as known.
"""

import math
from numbers import Real
from typing import Any

import numpy as np

from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.data.coding import Coding, NewRows
from jaxsurv.prediction.averaging import Rule, square_roots
from jaxsurv.prediction.hazards import FRAILTIES
from jaxsurv.prediction.steps import StepSubjects

# Gauss-Hermite nodes per effect, by the number of effects. More take a Sobol sequence.
_NODES = {1: 40, 2: 20, 3: 10}


def baseline(fitted: Any) -> Any:
    """The `Increments`, with a slope for every parameter."""
    slopes, causes = fitted.steps.slopes, len(fitted.coef_slopes)
    return fitted.steps._replace(slopes=np.pad(slopes, [(0, 0), (0, 0), (0, causes)]))


def subjects(
    fitted: Any, coef: Any, coding: Coding, new: NewRows, frailty: Any, gamma: bool
) -> tuple[StepSubjects, Rule | None]:
    """New rows with the effects that `frailty` gives them, and a rule to average over the rest."""
    x, (rows, causes) = new.x - fitted.centre, (len(new.x), len(coef))
    given = _given(frailty, causes)
    eta = x @ coef.T + (0.0 if new.offset is None else new.offset[:, None])
    eta = eta if given is None else eta + given
    slopes = np.einsum("rt,ctd->rcd", x, fitted.coef_slopes)
    error, unknown = np.zeros((rows, causes, causes)), []
    for k, effects in enumerate(fitted.effects if given is None else ()):
        columns = np.hstack([np.ones((rows, int(coding.random[k].intercept))), new.slopes[k]])
        each_its_own = len(effects.covariance) > columns.shape[1]
        whose = np.eye(causes) if each_its_own else np.ones((causes, 1))
        loading = np.einsum("ce,rw->rcew", whose, columns).reshape(rows, causes, -1)
        code = new.groups[k] if new.groups else np.full(rows, -1)
        seen = (code >= 0)[:, None, None]
        if not seen.all():
            unknown.append(~seen * loading @ effects.covariance @ loading.mT)
        loading = seen * loading
        shift = loading @ effects.slopes[code]
        eta = eta + (loading @ effects.mode[code][..., None])[..., 0]
        slopes = slopes + shift
        error += loading @ effects.error[code] @ loading.mT - shift @ shift.mT
    found = StepSubjects.of(new, eta, np.concatenate([slopes, square_roots(error)], axis=2))
    if not unknown:
        return found, None
    loading, rule = (_gamma_rule if gamma else _normal_rule)(unknown)
    return found._replace(loading=loading), rule


def _given(frailty: Any, causes: int) -> np.ndarray | None:
    """The log frailty of each cause, if the option states it."""
    if isinstance(frailty, str):
        check_choice("frailty", frailty, FRAILTIES)
        return np.zeros(causes) if frailty == "zero" else None
    listed = np.asarray(frailty, object).ravel().tolist()
    numbers = all(
        isinstance(a, Real) and not isinstance(a, bool) and math.isfinite(a) for a in listed
    )
    if not numbers or len(listed) not in (1, causes):
        raise DataError(
            "frailty must be 'marginal', 'zero', 'cluster', or the log frailty: one number, or one "
            f"for each cause. Given: {frailty!r}."
        )
    return np.array(listed, float)


def _normal_rule(covariances: list[np.ndarray]) -> tuple[np.ndarray, Rule]:
    """Normal effects add up to one normal vector, of which only the axes that vary are kept."""
    factor = square_roots(np.sum(covariances, axis=0))
    lengths = np.abs(factor).max(axis=(0, 1))
    factor = factor[..., : max(int((lengths > 1e-6 * lengths[0]).sum()), 1)]
    return factor, _standard_rule(factor.shape[2])


def _gamma_rule(covariances: list[np.ndarray]) -> tuple[np.ndarray, Rule]:
    """Each gamma frailty is shared by the causes, or belongs to one of them."""
    frailties = [
        matrix[:, k]
        for matrix in covariances
        for k in range(1 if matrix[:, 0, -1].any() else matrix.shape[1])
    ]
    rule = _standard_rule(len(frailties))
    logs = [
        _log_gamma(z, of_term.max()) for z, of_term in zip(rule.points.T, frailties, strict=True)
    ]
    return 1.0 * (np.stack(frailties, axis=2) > 0), rule._replace(points=np.stack(logs, axis=1))


def _standard_rule(effects: int) -> Rule:
    return Rule.hermite(_NODES[effects], effects) if effects in _NODES else Rule.sobol(effects)


def _log_gamma(normal: np.ndarray, variance: float) -> np.ndarray:
    """The log of the mean-one gamma quantile that matches each normal one."""
    from scipy.special import gammainccinv, gammaincinv, ndtr

    if variance < 1e-12:
        return np.zeros_like(normal)
    shape, tail = 1 / variance, ndtr(-np.abs(normal))
    quantile = np.where(normal < 0, gammaincinv(shape, tail), gammainccinv(shape, tail))
    return np.log(np.maximum(variance * quantile, 1e-300))
