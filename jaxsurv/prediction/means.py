"""A weighted mean of subjects' curves, with the derivatives that give its error.

Means that come from one fit at the same times can be combined, as for a difference or a ratio.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsurv.prediction.clusters import strata_rows
from jaxsurv.prediction.paths import Path, sensitivities

_NUMBERS_AT_ONCE = 2**21


class Jumps(NamedTuple):
    """How a mean depends on one stratum's baseline, with the parameters held.

    Attributes:
        steps: `Increments`, each of which may stand for several jumps.
        ends: The time of the last jump in each.
    """

    steps: Any
    ends: Float[np.ndarray, " steps"]
    slopes: Float[np.ndarray, "steps causes times curves"]


class Mean(NamedTuple):
    """Some subjects' curves, and the derivatives of their weighted sum.

    Attributes:
        slopes: In the parameters that have this `covariance`.
        jumps: By stratum, if the baseline has noise of its own.
    """

    each: Float[np.ndarray, "rows times curves"]
    slopes: Float[np.ndarray, "times curves parameters"]
    covariance: Float[np.ndarray, "parameters parameters"]
    jumps: dict[int, Jumps]

    def variance(self) -> Float[np.ndarray, "times curves"]:
        """By the delta method, with the subjects held fixed and the strata's noise independent."""
        pulled, variance = self.slopes @ self.covariance, 0.0
        for steps, _, slopes in self.jumps.values():
            if steps.cross is not None:
                pulled = pulled + 2 * _along(slopes, steps.cross)
            if steps.loadings is not None:
                variance += (_along(slopes, steps.loadings) ** 2).sum(axis=2)
            if steps.noise is not None:
                variance += np.einsum("sktc,skl,sltc->tc", slopes, steps.noise, slopes)
            if steps.carry is not None:
                trailed = slopes * steps.trail[..., None, None]
                earlier = np.cumsum(trailed, axis=0) - trailed
                variance += 2 * np.einsum("sktc,skl,sltc->tc", slopes, steps.carry, earlier)
        return np.maximum(variance + (pulled * self.slopes).sum(axis=2), 0.0)

    def by_row(self, influence: Any, design: Any) -> Float[np.ndarray, "rows times curves"]:
        """The derivatives in the log weight of each fitted row, given the rows' `Influence`."""
        count, shape = np.count_nonzero(design.mask), self.slopes.shape[:2]
        found = influence.parameters[:count] @ self.slopes.reshape(np.prod(shape), -1).T
        for stratum, span, rows in strata_rows(design):
            if stratum not in self.jumps:
                continue
            _, ends, slopes = self.jumps[stratum]
            slopes = np.pad(
                slopes.reshape(*slopes.shape[:2], found.shape[1]), [(0, 1), (0, 0), (0, 0)]
            )
            step, left = ends.searchsorted(rows.time), rows.time.searchsorted(rows.time, "right")
            dilution, risk = influence.dilution[span], influence.risk[span]
            width = max(_NUMBERS_AT_ONCE // risk.size, 1)
            for first in range(0, found.shape[1], width):
                own = slopes[step, :, first : first + width]
                lost = np.einsum("rkm,rko->rmo", dilution, own)
                lost = np.cumsum(np.insert(lost, 0, 0.0, axis=0), axis=0)
                exposed = lost[left]
                if rows.entry is not None:
                    exposed = exposed - lost[rows.time.searchsorted(rows.entry, "right")]
                moved = np.einsum("rk,rko->ro", influence.own[span], own)
                moved -= np.einsum("rm,rmo->ro", risk, exposed)
                if influence.later is not None:
                    moved -= np.einsum("rm,rmo->ro", influence.later[span], lost[-1] - lost[left])
                found[span, first : first + width] += moved
        return found.reshape(count, *shape)


def combined(means: Sequence[Mean], factors: Sequence[Float[np.ndarray, "times curves"]]) -> Mean:
    """The sum of means of the same subjects, each times its factor."""
    pairs, jumps = list(zip(means, factors, strict=True)), dict[int, Jumps]()
    for mean, factor in pairs:
        for stratum, own in mean.jumps.items():
            so_far = jumps[stratum].slopes if stratum in jumps else 0.0
            jumps[stratum] = own._replace(slopes=so_far + own.slopes * factor)
    each: Any = sum(mean.each * factor for mean, factor in pairs)
    slopes: Any = sum(mean.slopes * factor[..., None] for mean, factor in pairs)
    return Mean(each, slopes, means[0].covariance, jumps)


def path_sums(
    path: Path,
    weights: Float[np.ndarray, " rows"] | None,
    times: Float[np.ndarray, " times"],
    kind: str,
    product_limit: bool,
) -> tuple[Float[np.ndarray, "rows times curves"], Any, Any]:
    """The subjects' curves, and their weighted sum's derivatives if there are `weights`.

    Those are laid out as in `Jumps`, and as (times, curves, causes, slopes) in the parameters.
    """
    if kind == "incidence" and not product_limit and path.slopes.shape[1] == 1:
        return _incidence_sums(path, weights, times)
    steps, jump = path.steps, path.risk * path.steps.hazard
    found = sensitivities(jump, steps.time, times, kind, product_limit)
    values = np.stack([curve.value for curve in found], axis=2)
    if weights is None:
        return values, 0.0, 0.0
    reached = 1.0 * (steps.time[:, None] <= times)
    in_jumps = np.zeros((*steps.hazard.shape, *values.shape[1:]))
    in_parameters = np.zeros((*values.shape[1:], *path.slopes.shape[2:]))
    for c, (value, direct, common) in enumerate(found):
        for factor, basis in ((np.ones_like(value), direct), (-value, common)):
            for k in () if basis is None else range(jump.shape[2]):
                assert basis is not None
                weight = weights[:, None] * factor
                derivative = path.risk[..., k] * basis[..., min(k, basis.shape[2] - 1)]
                in_jumps[:, k, :, c] += reached * (derivative.T @ weight)
                if path.slopes.shape[1] == 1:
                    moved = derivative @ (steps.hazard[:, k, None] * reached)
                    in_parameters[:, c, k] += (weight * moved).T @ path.slopes[:, 0, k]
                else:
                    by_step = (derivative * steps.hazard[:, k])[..., None] * path.slopes[:, :, k]
                    in_parameters[:, c, k] += np.einsum("rt,rtp->tp", weight, reached.T @ by_step)
    return values, in_jumps, in_parameters + np.einsum("sktc,skp->tckp", in_jumps, steps.slopes)


def _incidence_sums(path: Path, weights: np.ndarray | None, times: np.ndarray) -> tuple:
    """`path_sums` for risks that are constant in time, which leave the sums over steps to BLAS."""
    steps, risk, slopes = path.steps, path.risk[:, 0], path.slopes[:, 0]
    hazard, reached = steps.hazard, steps.time[:, None] <= times
    pooled = np.maximum(risk @ hazard.T, 1e-300)
    before = np.exp(risk @ (hazard - np.cumsum(hazard, axis=0)).T)
    lost = -np.expm1(-pooled) / pooled
    fall, counted = before * lost, hazard.T[..., None] * reached
    values = (risk.T[..., None] * (fall @ counted)).transpose(1, 2, 0)
    if weights is None:
        return values, 0.0, 0.0
    bend, weighted = ((before - fall) / pooled - fall), weights[:, None] * risk
    in_jumps = np.zeros((*hazard.shape, *values.shape[1:]))
    in_parameters = np.zeros((*values.shape[1:], *slopes.shape[1:]))
    for c, value in enumerate(values.transpose(2, 0, 1)):
        # Over the cause's risk: its incidence so far, and the change in its share of the fall.
        common = np.cumsum(fall * hazard[:, c], axis=1) + bend * hazard[:, c]
        by_step = common.T @ (weighted * risk[:, c, None])
        by_step[:, c] += weighted[:, c] @ fall
        in_jumps[..., c] = reached[:, None] * (by_step[..., None] - weighted.T @ value)
        moved = risk[:, c, None] * (common @ counted) - value * counted.sum(axis=1)[:, None]
        moved *= weighted.T[..., None]
        moved[c] += weights[:, None] * value
        in_parameters[:, c] = (moved.mT @ slopes.swapaxes(0, 1)).swapaxes(0, 1)
    return values, in_jumps, in_parameters + np.einsum("sktc,skp->tckp", in_jumps, steps.slopes)


def _along(slopes: np.ndarray, table: Float[np.ndarray, "steps causes columns"]) -> np.ndarray:
    return np.tensordot(slopes, table, ((0, 1), (0, 1)))
