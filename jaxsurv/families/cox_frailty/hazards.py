"""Curves of a Cox model with random effects: at a given frailty, for a cluster, or averaged."""

import math
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.core.errors import DataError, check_choice
from jaxsurv.data.coding import Coding, NewRows
from jaxsurv.numerics.quadrature import gauss_hermite
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.steps import StepModel, with_intervals

# Gauss-Hermite nodes per axis, by the number of axes. More axes take a Sobol sequence.
_NODES = {1: 40, 2: 20, 3: 10}
_SOBOL_POINTS = 2**11
_CELLS_PER_BLOCK = 2**20
_MOST_CLUSTER_CURVES = 500


class Subjects(NamedTuple):
    """Rows to predict for, with an entry for each cause on the second axis.

    Attributes:
        eta: The linear predictor, apart from effects to average over.
        slopes: Its error along each direction of `Fitted`.
        error: The covariance of the rest of its error.
        unknown: For each random term, the covariance of the effects to average over.
    """

    eta: np.ndarray
    slopes: np.ndarray
    error: np.ndarray
    unknown: list[np.ndarray]
    strata: np.ndarray


class Predictor(NamedTuple):
    """A fit's step baselines and effects, in NumPy.

    Attributes:
        fitted: A `Fitted`.
        causes: The labels of those that are modelled.
        is_whole: Whether their hazards are enough to give probabilities.
    """

    fitted: Any
    coef: Any
    coding: Coding
    causes: tuple[Any, ...]
    gamma: bool
    is_whole: bool

    def curves(
        self,
        new: NewRows,
        times: np.ndarray,
        kind: str,
        level: float = 0.95,
        frailty: Any = "cluster",
        interval: str = "log-log",
        product_limit: bool = False,
    ) -> Curves:
        """One of `STEP_KINDS`, with intervals that treat the effects' variances as known."""
        check_choice("product_limit", product_limit, (False, True))
        subjects = self._subjects(new, _given(frailty, len(self.causes)))
        several, averaged = len(self.causes) > 1, bool(subjects.unknown)
        is_hazard = kind == "cumulative_hazard"
        if not (self.is_whole or is_hazard):
            raise DataError(
                f"The {kind} depends on the hazards of all causes, and this fit has only that of "
                f"cause {self.causes[0]!r}. Fit without cause=, or use kind='cumulative_hazard'."
            )
        if is_hazard and averaged and (several or not self.is_whole):
            raise DataError(
                "With competing risks, a cause's cumulative hazard is given only at a known "
                "frailty: use frailty='zero', a number, or clusters that the fit has seen."
            )
        from_survival = (kind == "incidence" and not several) or (is_hazard and averaged)
        inner = "survival" if from_survival else kind
        value, error = self._average(subjects, times, inner, product_limit)
        if is_hazard and averaged:
            with np.errstate(all="ignore"):
                value, error = np.maximum(-np.log(value), 0.0), error / value
        if several and kind in ("incidence", "cumulative_hazard"):
            return with_intervals(value, error**2, kind, times, level, interval, self.causes)
        return with_intervals(value[..., 0], error[..., 0] ** 2, kind, times, level, interval)

    def by_cluster(self, new: NewRows, times: np.ndarray, group: str) -> np.ndarray:
        """One row's incidence in each cluster of `group`, then in a new one."""
        groups = self.coding.names.groups
        count = len(self.coding.random[groups.index(group)].groups)
        if len(new.x) != 1 or count > _MOST_CLUSTER_CURVES:
            raise DataError(
                f"This plot shows one row of data, in at most {_MOST_CLUSTER_CURVES} clusters."
            )
        codes = np.append(np.arange(count), -1)

        def curves(codes: np.ndarray) -> np.ndarray:
            rows = np.zeros(len(codes), int)
            repeated = replace(
                new,
                x=new.x[rows],
                offset=None if new.offset is None else new.offset[rows],
                strata=None if new.strata is None else new.strata[rows],
                slopes=tuple(a[rows] for a in new.slopes),
                groups=tuple(codes if own == group else rows - 1 for own in groups),
            )
            return self.curves(repeated, times, "incidence").estimate

        return np.concatenate([curves(codes[:-1]), curves(codes[-1:])])

    def _subjects(self, new: NewRows, given: np.ndarray | None) -> Subjects:
        """With the log frailty `given`; or else with the effects of the clusters that are named."""
        x, (rows, causes) = new.x - self.fitted.centre, (len(new.x), len(self.causes))
        eta = x @ self.coef.T + (0.0 if new.offset is None else new.offset[:, None])
        slopes = np.einsum("rt,ctd->rcd", x, self.fitted.coef_slopes)
        error, unknown = np.zeros((rows, causes, causes)), []
        strata = np.zeros(rows, int) if new.strata is None else new.strata
        if given is not None:
            return Subjects(eta + given, slopes, error, [], strata)
        for k, effects in enumerate(self.fitted.effects):
            columns = np.hstack(
                [np.ones((rows, int(self.coding.random[k].intercept))), new.slopes[k]]
            )
            each_its_own = len(effects.covariance) > columns.shape[1]
            whose = np.eye(causes) if each_its_own else np.ones((causes, 1))
            loading = np.einsum("ce,rw->rcew", whose, columns).reshape(rows, causes, -1)
            code = new.groups[k] if new.groups else np.full(rows, -1)
            seen = (code >= 0)[:, None, None]
            if not seen.all():
                unknown.append(~seen * loading @ effects.covariance @ loading.mT)
            loading = seen * loading
            own = loading @ effects.slopes[code]
            eta = eta + (loading @ effects.mode[code][..., None])[..., 0]
            slopes = slopes + own
            error += loading @ effects.error[code] @ loading.mT - own @ own.mT
        return Subjects(eta, slopes, error, unknown, strata)

    def _average(
        self, subjects: Subjects, times: np.ndarray, kind: str, product_limit: bool
    ) -> np.ndarray:
        """A curve and its standard error, averaged over the unknown effects.

        The average of the standard errors is a close upper bound on that of the average.
        """
        shifts, weights = _nodes(subjects, self.gamma)
        model = _step_model(self.fitted, len(self.causes))
        x = np.concatenate([subjects.slopes, _factor(subjects.error)], axis=2)

        def average(rows: np.ndarray) -> np.ndarray:
            each = rows.repeat(len(weights))
            offset = (subjects.eta[rows, None] + shifts(rows)).reshape(len(each), -1)
            value, variance = model.moments(
                x[each], times, kind, offset, subjects.strata[each], product_limit
            )
            both = np.stack([value, np.sqrt(variance)]).reshape(2, len(rows), -1, *value.shape[1:])
            return np.einsum("n,brntc->brtc", weights, both)

        blocks = min(
            len(x), 1 + len(x) * len(weights) * (len(times) + x[0].size) // _CELLS_PER_BLOCK
        )
        return np.concatenate(list(map(average, np.array_split(np.arange(len(x)), blocks))), axis=1)


def _given(frailty: Any, causes: int) -> np.ndarray | None:
    """The log frailty of each cause, if the option states it."""
    if isinstance(frailty, str):
        check_choice("frailty", frailty, ("marginal", "zero", "cluster"))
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


def _step_model(fitted: Any, causes: int) -> StepModel:
    """Its terms are the independent errors, common to all causes, whose coefficients are zero."""
    jumps, spare = fitted.steps.jumps, [(0, 0), (0, 0), (0, causes)]
    jumps = jumps._replace(drift=np.pad(jumps.drift, spare), centre=np.pad(jumps.centre, spare[1:]))
    covariance = np.kron(np.ones((causes, causes)), np.eye(jumps.centre.shape[1]))
    return StepModel(fitted.steps._replace(jumps=jumps), np.zeros(jumps.centre.shape), covariance)


def _factor(covariance: np.ndarray) -> np.ndarray:
    """A factor of each matrix, with its largest column first."""
    sizes, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(sizes, 0.0))[:, None])[..., ::-1]


def _nodes(subjects: Subjects, gamma: bool) -> tuple[Any, np.ndarray]:
    """A function from row numbers to shifts of eta, as (rows, nodes, causes), and their weights."""
    if not subjects.unknown:
        return lambda rows: 0.0, np.ones(1)
    if not gamma:  # Normal effects add up to one normal vector.
        factor = _factor(sum(subjects.unknown))  # type: ignore[arg-type]
        lengths = np.abs(factor).max(axis=(0, 1))
        factor = factor[..., : max(int((lengths > 1e-6 * lengths[0]).sum()), 1)]
        points, weights = _normal_rule(factor.shape[2])
        return lambda rows: points @ factor[rows].mT, weights

    # Each gamma frailty is shared by the causes, or belongs to one of them.
    frailties = [
        matrix[:, k]
        for matrix in subjects.unknown
        for k in range(1 if matrix[:, 0, -1].any() else matrix.shape[1])
    ]
    points, weights = _normal_rule(len(frailties))
    logs = [_log_gamma(point, own.max()) for point, own in zip(points.T, frailties, strict=True)]
    acts = np.stack(frailties, axis=1) > 0
    return lambda rows: np.stack(logs, axis=1) @ acts[rows], weights


def _normal_rule(axes: int) -> tuple[np.ndarray, np.ndarray]:
    if axes in _NODES:
        points, log_weights = (
            np.array(list(product(a, repeat=axes))) for a in gauss_hermite(_NODES[axes])
        )
        return points, np.exp(log_weights.sum(axis=1))
    from scipy.special import ndtri
    from scipy.stats import qmc

    uniform = qmc.Sobol(axes, scramble=False).random(_SOBOL_POINTS) + 0.5 / _SOBOL_POINTS
    return ndtri(uniform), np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)


def _log_gamma(normal: np.ndarray, variance: float) -> np.ndarray:
    """The log of the mean-one gamma quantile that matches each normal one."""
    from scipy.special import gammainccinv, gammaincinv, ndtr

    if variance < 1e-12:
        return np.zeros_like(normal)
    shape, tail = 1 / variance, ndtr(-np.abs(normal))
    quantile = np.where(normal < 0, gammaincinv(shape, tail), gammainccinv(shape, tail))
    return np.log(np.maximum(variance * quantile, 1e-300))
