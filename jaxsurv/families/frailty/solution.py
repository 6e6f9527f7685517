"""The coordinates in which a frailty model is fitted, and its rows in those coordinates."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.components.baseline import Baseline, safe_times
from jaxsurv.components.natural_spline import TimeVarying
from jaxsurv.components.spline import Spline
from jaxsurv.components.stratified import Stratified
from jaxsurv.core.design import Design
from jaxsurv.families.frailty.conditional import Parameters, Rows, Times
from jaxsurv.families.frailty.effects.base import Frailties
from jaxsurv.likelihoods.delayed_entry import ROUNDING
from jaxsurv.numerics.scaling import Scaling


class FrailtySolution(eqx.Module):
    """A fitted model in the optimiser's coordinates, from which predictions are made.

    Attributes:
        point: Coefficients of the standardised covariates cause by cause, those of time-varying
            effects, the frailties' vector, then the baseline's with its increments given by their
            square roots.
        covariance: Of `point`.
        baseline: Holds the constants, such as knots; `parameters` fills in the rest. If it is
            `Stratified`, the first cause's strata come first.
        accelerated: Whether covariates act on log time.
    """

    point: Float[Array, " parameters"]
    covariance: Float[Array, "parameters parameters"]
    baseline: Baseline
    scaling: Scaling
    frailties: Frailties
    varying: TimeVarying | None = None
    causes: int = eqx.field(static=True, default=1)
    strata: int = eqx.field(static=True, default=1)
    accelerated: bool = eqx.field(static=True, default=False)

    @property
    def splits(self) -> list[int]:
        """Where the frailties' vector starts and ends in a point."""
        start = self.causes * self.scaling.scale.size
        start += 0 if self.varying is None else self.varying.owners.size
        return [start, start + self.frailties.roots().size]

    @property
    def member(self) -> Baseline:
        """The baseline, or if it is `Stratified`, its members stacked."""
        return self.baseline.members if isinstance(self.baseline, Stratified) else self.baseline

    @property
    def may_fall(self) -> bool:
        """Whether nothing is known to keep the cumulative hazard from decreasing."""
        return self.varying is not None or not isinstance(self.member, Spline)

    def parameters(self, point: Array, *, linear: bool = False) -> Parameters:
        """Unpack a point. With `linear`, it holds the increments themselves, not their roots."""
        beta, sd, vector = jnp.split(point, self.splits)
        if not linear:
            vector = jnp.where(self.baseline.layout().increments, vector**2, vector)
        return Parameters(self.baseline.with_vector(vector), beta, sd)

    def units(self) -> Float[Array, " coefficients"]:
        """The scale of each coefficient's covariate."""
        scale = jnp.tile(self.scaling.scale, self.causes)
        return scale if self.varying is None else jnp.append(scale, scale[self.varying.owners])

    def report(self, point: Array) -> Array:
        """Coefficients, variances and the baseline at zero covariates, on the user's scale."""
        baseline, beta, sd = self.parameters(point)
        beta /= self.units()
        centre = self.scaling.centre
        level = beta[: self.causes * centre.size].reshape(self.causes, centre.size) @ centre
        uncentred = moved(baseline, -level.repeat(self.strata), self.accelerated) or baseline
        return jnp.concatenate([beta, self.frailties.report(sd), uncentred.report()])

    def rows(self, design: Design, *, truncated: bool = False) -> Rows:
        """`design` as the likelihood takes it.

        Args:
            truncated: Whether clusters were seen only because their members survived to entry.
        """
        x, stratum = self.scaling.apply(design.x, design.mask), None
        if self.causes > 1:
            design, x = self._by_cause(design), jnp.kron(np.eye(self.causes), x)
        if isinstance(self.baseline, Stratified):
            stratum = jnp.arange(self.causes).repeat(len(x) // self.causes) * self.strata
            stratum = stratum if design.strata is None else stratum + design.strata.code
        mask = design.mask
        rows = Rows(
            table=None,
            event=design.event,
            exposed=mask,
            x=x,
            groups=design.groups,
            stratum=stratum,
            weight=None if design.weight is None else design.row_weight,
            offset=None if design.offset is None else jnp.where(mask, design.offset, 0.0),
            accelerated=self.accelerated,
        )
        rows = self.frailties.grouped(rows, mask) if design.groups else rows
        if design.upper is not None:
            closed = design.event & (design.upper > design.time)
            upper = self.times(rows, design, design.upper, closed)
            rows = replace(rows, upper=upper, event=design.event & ~closed)
            mask &= (design.time > 0) | rows.event
        if design.entry is not None:
            entry = self.times(rows, design, design.entry, mask & (design.entry > 0))
            rows = replace(rows, entry=entry)
            if truncated:
                rows = _with_selection(rows, entry, design.extra.get("continues"))
        return replace(rows, **self.times(rows, design, design.time, mask)._asdict())

    def times(self, rows: Rows, design: Design, time: Array, mask: Array) -> Times:
        """A time for each of `rows`, which were made from `design`, wherever `mask` is true."""
        time, exposed = safe_times(self.baseline, time, mask)
        if self.accelerated:
            return Times(time, exposed)
        table = rows.baselines(self.baseline).tabulate(time)
        if self.varying is None:
            return Times(table, exposed)
        # Centring these columns would change the model, since the baseline need not span them.
        x = jnp.where(mask[:, None], design.x / self.scaling.scale, 0.0)
        return Times(table, exposed, self.varying.tabulate(time, x))

    def _by_cause(self, design: Design) -> Design:
        """A copy of the rows for each cause, in which the other causes are censored."""
        copies = jax.tree.map(lambda a: jnp.concatenate([a] * self.causes) if a.ndim else a, design)
        modelled = np.arange(1, self.causes + 1).repeat(len(design.time))
        return replace(copies, cause=(copies.cause == modelled) * 1)


def moved(baseline: Baseline, amounts: Array, accelerated: bool) -> Baseline | None:
    """The baseline with a constant of the linear predictor taken into it, if it can take one.

    Args:
        amounts: One for each member of a `Stratified` baseline, or one for all.
    """
    amount: Any = amounts if isinstance(baseline, Stratified) else amounts[0]
    return baseline.stretched(amount) if accelerated else baseline.shifted(amount)


def _with_selection(rows: Rows, entry: Times, continues: Array | None) -> Rows:
    """Count each subject's hazard from time zero, and divide by the chance of reaching entry."""
    first = entry.exposed if continues is None else entry.exposed & (continues == 0)
    survived = entry._replace(exposed=first)._asdict()
    weight = rows.weighted(jnp.full(len(rows.x), 1 - ROUNDING))
    selection = replace(rows, event=jnp.zeros_like(first), entry=None, weight=weight, **survived)
    resumed = None if continues is None else entry._replace(exposed=entry.exposed & ~first)
    return replace(rows, entry=resumed, selection=selection)
