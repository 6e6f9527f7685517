"""The likelihood of one design under a mixture cure model with smooth latencies."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float

from jaxsurv.components.baseline import safe_times
from jaxsurv.core.design import Design
from jaxsurv.families.cure.derivatives import Logs, Owners, mixture_expansion
from jaxsurv.families.cure.likelihood import NEVER
from jaxsurv.families.cure.parameters import CureCovariates
from jaxsurv.families.cure.smooth import MixtureSolution
from jaxsurv.families.cure.wide import WideCovariates
from jaxsurv.likelihoods.normal_effects import Integrand, Nesting, contributions
from jaxsurv.numerics.derivatives import Expansion, over_row_blocks


class MixtureLikelihood(NamedTuple):
    """The log-likelihood of one design. `exit` and `entry` are tabulated times and exposure."""

    solution: MixtureSolution
    design: Design
    standard: CureCovariates
    exit: tuple[Any, Bool[Array, " rows"]]
    entry: tuple[Any, Bool[Array, " rows"]] | None
    wide: WideCovariates | None = None

    @classmethod
    def of(cls, solution: MixtureSolution, design: Design) -> "MixtureLikelihood":
        def tabulated(
            time: Float[Array, " rows"], mask: Bool[Array, " rows"]
        ) -> tuple[Any, Bool[Array, " rows"]]:
            safe, exposed = safe_times(solution.baseline, time, mask)
            return solution.baseline.tabulate(safe), exposed

        entry = design.entry
        entered = None if entry is None else tabulated(entry, design.mask & (entry > 0))
        standard = solution.standardised(design)
        wide = WideCovariates.of(design, standard)
        return cls(solution, design, standard, tabulated(design.time, design.mask), entered, wide)

    def joint(
        self, point: Float[Array, " coordinates"], effect: Float[Array, " rows"] | None = None
    ) -> tuple[Float[Array, "fates rows"], Float[Array, "fates rows"], Float[Array, "fates rows"]]:
        """Log odds of the fates: at first, with survival to entry, and with the outcome."""
        solution, design = self.solution, self.design
        predictors = solution.parameters.with_vector(point).predictors(self.standard, design.offset)
        predictors = predictors if effect is None else solution.shifted(predictors, effect)
        return self._joint_given(point, predictors)

    def _joint_given(
        self, point: Float[Array, " coordinates"], predictors: CureCovariates
    ) -> tuple[Float[Array, "fates rows"], Float[Array, "fates rows"], Float[Array, "fates rows"]]:
        solution, design = self.solution, self.design
        model, cause = solution.model(point, predictors), jnp.where(design.mask, design.cause, 0)
        entered = model.log_odds
        if self.entry is not None:
            entered = model.joint(self.entry[0], jnp.zeros_like(cause), self.entry[1])
        return model.log_odds, entered, model.joint(self.exit[0], cause, self.exit[1])

    def contributions(
        self, nodes: int, point: Float[Array, " coordinates"]
    ) -> Float[Array, " units"]:
        """The log-likelihood of each row, or of each cluster with its effect integrated out."""
        design = self.design
        if not design.groups:
            _, entered, joint = self.joint(point)
            return (logsumexp(joint, axis=0) - logsumexp(entered, axis=0)) * design.row_weight

        def integrals(entry: bool) -> Float[Array, " clusters"]:
            integrand = partial(self.integrand, None, False, entry=entry)
            return contributions(integrand, point, Nesting.of(design.groups, design.mask), nodes)

        return integrals(False) if design.entry is None else integrals(False) - integrals(True)

    def expand(
        self,
        fates: Float[Array, "fates rows"] | None,
        are_known: Bool[Array, ""] | bool,
        point: Float[Array, " coordinates"],
    ) -> Expansion:
        """The log-likelihood, or if the `fates` are taken as known, what an M-step maximises."""

        def plain(point: Array, predictors: CureCovariates, _: Array) -> Float[Array, ""]:
            _, entered, joint = self._joint_given(point, predictors)
            by_row = _of_outcome(joint, fates, are_known) - logsumexp(entered, axis=0)
            return by_row @ self.design.row_weight

        if self.wide is not None:
            parameters, rows = self.solution.parameters.with_vector(point), self.design.mask.size
            return self.wide.expand(plain, parameters, jnp.zeros((0, rows))).expansion

        def of_block(by_row: tuple, by_column: tuple) -> Expansion:
            (design, *times), (standard, own_fates) = by_row, by_column
            rows = MixtureLikelihood(self.solution, design, standard, *times)
            return rows._expand_all(own_fates, are_known, point)

        by_row = replace(self.design, key=None), self.exit, self.entry
        return over_row_blocks(of_block, by_row, (self.standard, fates))

    def _expand_all(
        self,
        fates: Float[Array, "fates rows"] | None,
        are_known: Bool[Array, ""] | bool,
        point: Float[Array, " coordinates"],
    ) -> Expansion:
        design, parameters = self.design, self.solution.parameters
        failed = design.cause == jnp.arange(1, design.n_causes + 2)[:, None]
        rows = jax.vmap(parameters.with_vector, 1, -1)(jnp.eye(point.size))
        latency = jnp.concatenate([rows.latency, rows.shape, rows.baseline], axis=1)
        return mixture_expansion(
            partial(self._logs, failed[:-1] & design.mask),
            point,
            Owners(rows.incidence, latency, self.standard.incidence),
            1.0 * failed if fates is None else fates,
            design.event | are_known,
            design.row_weight,
        )

    def _logs(
        self, failed: Bool[Array, "causes rows"], point: Float[Array, " coordinates"]
    ) -> Logs:
        parameters = self.solution.parameters.with_vector(point)
        model = self.solution.model(point, parameters.predictors(self.standard, self.design.offset))
        (table, exposed), entered = self.exit, None
        so_far, hazard = model.latencies(table)
        if self.entry is not None:
            entered = jnp.where(self.entry[1], model.latencies(self.entry[0])[0], NEVER)
        odds = parameters.incidence @ self.standard.incidence
        so_far = jnp.where(exposed, so_far, NEVER)
        return Logs(odds, parameters.log_cured, so_far, entered, jnp.where(failed, hazard, 0.0))

    def integrand(
        self, fates: Any, are_known: Any, point: Float[Array, " coordinates"], entry: bool = False
    ) -> Integrand:
        """The rows given their cluster's effect: their outcomes, or their survival to `entry`."""

        def by_row(shift: Float[Array, "1 rows"]) -> Float[Array, " rows"]:
            odds, entered, joint = self.joint(point, shift[0])
            of_rows = logsumexp(entered, axis=0) if entry else _of_outcome(joint, fates, are_known)
            return (of_rows - logsumexp(odds, axis=0)) * self.design.row_weight

        return Integrand(by_row, self.solution.parameters.with_vector(point).sd.reshape(1, 1, 1))


def _of_outcome(
    joint: Float[Array, "fates rows"],
    fates: Float[Array, "fates rows"] | None,
    are_known: Bool[Array, ""] | bool,
) -> Float[Array, " rows"]:
    if fates is None or are_known is False:
        return logsumexp(joint, axis=0)
    expected = (fates * jnp.where(fates > 0, joint, 0.0)).sum(axis=0)
    return jnp.where(are_known, expected, logsumexp(joint, axis=0))
