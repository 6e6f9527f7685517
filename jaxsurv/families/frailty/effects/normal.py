"""Normal effects on the linear predictor: any nesting, slopes, or one effect for each cause."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from jaxsurv.components.covariance import Structure
from jaxsurv.core.design import Design, Grouping, Names
from jaxsurv.core.estimate import Label
from jaxsurv.families.frailty.conditional import Parameters, Rows, row_hazards, row_logliks
from jaxsurv.families.frailty.effects.base import Effects, Frailties, Unpack
from jaxsurv.likelihoods import normal_effects
from jaxsurv.likelihoods.nesting import Integrand, Nesting, Placement
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.sandwich import jacobian
from jaxsurv.numerics.scaling import Scaling
from jaxsurv.numerics.zero_variances import Variances


class NormalFrailties(Frailties):
    """The vector joins those of the levels' covariance structures, for standardised slopes.

    Attributes:
        intercepts: Whether each level has a random intercept, ahead of its slopes.
        causes: The number of causes if each has its own effect at every level, and otherwise one.
        by_totals: Whether the effects multiply the hazard of whole clusters, whose totals can
            then stand in for the rows.
        to_user: Takes effects of standardised slopes to those of the user's covariates.
    """

    structures: tuple[Structure, ...]
    intercepts: tuple[bool, ...]
    nodes: int = 10
    causes: int = 1
    by_totals: bool = False
    to_user: Array | None = None

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(structure.size for structure in self.structures)

    @property
    def predictors(self) -> int:
        return self.causes

    def started(self, design: Design) -> Self:
        blocks = []
        for size, group in zip(self.sizes, design.groups, strict=True):
            block = jnp.eye(size)
            if group.slopes is not None:
                centre, scale = Scaling.of(group.slopes, design.mask, centred=group.intercept)
                block = jnp.diag(jnp.append(jnp.ones(size - scale.size), 1 / scale))
                block = block.at[0, 1:].set(-centre / scale) if group.intercept else block
            blocks.append(block)
        return replace(self, to_user=block_diag(*blocks))

    def start(self) -> Array:
        return jnp.concatenate([structure.start() for structure in self.structures])

    def roots(self) -> np.ndarray:
        return np.concatenate([structure.roots() for structure in self.structures])

    def variances(self) -> Variances:
        return Variances(scipy.linalg.block_diag(*(s.members() for s in self.structures)))

    def factor(self, vector: Array) -> Array:
        return self.to_user @ block_diag(*(s.factor(v) for s, v in self._by_level(vector)))

    def report(self, vector: Array) -> Array:
        factor = self.factor(vector)
        levels = zip(self.structures, self._spans, strict=True)
        return jnp.concatenate([s.report(factor[span] @ factor[span].T) for s, span in levels])

    def boundary(self, vector: Array, at_zero: Array) -> Array:
        levels = zip(self._by_level(vector), self._by_level(at_zero), strict=True)
        return jnp.concatenate([s.boundary_at(span, zero) for (s, span), (_, zero) in levels])

    def effect_names(self, names: Names) -> list[list[str]]:
        """For each level, what each of its effects belongs to."""
        if self.causes > 1:
            return [[f"cause {cause}" for cause in names.causes]] * len(self.sizes)
        levels = zip(self.intercepts, names.slopes, strict=True)
        return [["intercept"] * has + list(slopes) for has, slopes in levels]

    def labels(self, names: Names) -> tuple[Label, ...]:
        levels = zip(self.structures, names.groups, self.effect_names(names), strict=True)
        return tuple(label for s, group, effects in levels for label in s.labels(group, effects))

    def columns(self, slopes: Sequence[Any], rows: int) -> Array:
        if self.causes > 1:
            return np.tile(np.eye(self.causes), (rows, 1, len(self.sizes)))  # type: ignore[return-value]
        blocks = []
        for has, of_term in zip(self.intercepts, slopes, strict=True):
            blocks += [np.ones((rows, int(has))), *([] if of_term is None else [of_term])]
        xp = jnp if any(isinstance(block, jax.Array) for block in blocks) else np
        return xp.concatenate(blocks, axis=1)[:, None]

    def grouped(self, rows: Rows, mask: Array) -> Rows:
        groups, leaves = rows.groups, rows.groups[-1]
        if self.by_totals:
            outer = (leaves.parents(group, mask) for group in groups[:-1])
            groups = (*outer, Grouping(jnp.arange(leaves.size), leaves.size))
            mask = leaves.sum(mask * 1.0) > 0
        each = [group for group, size in zip(groups, self.sizes, strict=True) for _ in range(size)]
        return replace(rows, nesting=Nesting.of(each, mask))

    def contributions(self, parameters: Parameters, rows: Rows) -> Array:
        assert rows.nesting is not None
        integrand, placement = self._integrand(parameters, rows), self._place(parameters, rows)
        return normal_effects.log_integrals(integrand, rows.nesting, self.nodes, placement)

    def expand(self, unpack: Unpack, point: Array, rows: Rows) -> Expansion:
        def integrand(at: Array) -> Integrand:
            return self._integrand(unpack(at), rows)

        assert rows.nesting is not None
        return normal_effects.expansion(integrand, point, rows.nesting, self.nodes, rows.multiplier)

    def width(self, rows: Rows) -> int:
        assert rows.nesting is not None
        return max(len(rows.x), rows.nesting.mask.size * self.nodes ** sum(self.sizes))

    def refined(self) -> Self:
        return replace(self, nodes=math.ceil(self.nodes * 2 ** (1 / sum(self.sizes))))

    @property
    def has_rough_information(self) -> bool:
        return self.nodes < normal_effects.SAFE_NODES

    def evidence(self, unpack: Unpack, point: Array, rows: Rows) -> tuple[Effects, ...]:
        nesting, placement = rows.nesting, self._place(unpack(point), rows)
        assert nesting is not None

        def moments(at: Array) -> tuple[Array, Array]:
            integrand, factor = self._integrand(unpack(at), rows), self.factor(unpack(at).sd)
            mean, covariance = normal_effects.posterior(integrand, nesting, self.nodes, placement)
            return (factor @ mean).T, factor @ covariance.T @ factor.T

        mean, covariance = moments(point)
        slopes = jacobian(lambda at: moments(at)[0].ravel(), point, self.width(rows))
        slopes, variance = slopes.reshape(*mean.shape, -1), jax.vmap(jnp.diag)(covariance)
        effects, filled = [], nesting.shares[0] > 0
        for span in self._spans:
            # Every innermost cluster holds a copy of its ancestors' moments, so any one will do.
            leaf, level = jnp.arange(len(mean)), nesting.levels[span.start]
            if level is not None:
                leaf = level.parents(Grouping(leaf, len(mean)), filled).code
            known = np.arange(mean.shape[1]) < span.stop
            revealed = mean * known, covariance * np.outer(known, known), slopes * known[:, None]
            effects.append(
                Effects(mean[leaf, span], variance[leaf, span], {}, *(a[leaf] for a in revealed))
            )
        return tuple(effects)

    def describe(self) -> str:
        return " with normal random effects"

    def facts(self) -> dict[str, str]:
        return {"Quadrature": f"adaptive, {self.nodes} nodes per effect"}

    @property
    def _spans(self) -> list[slice]:
        ends = np.cumsum(self.sizes).tolist()
        return [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]

    def _by_level(self, vector: Array) -> list[tuple[Structure, Array]]:
        ends = np.cumsum([structure.start().size for structure in self.structures])
        return list(zip(self.structures, jnp.split(vector, ends[:-1]), strict=True))

    def _place(self, parameters: Parameters, rows: Rows) -> Placement:
        arrays, rest = eqx.partition((self, parameters, rows), eqx.is_inexact_array)
        held, parameters, rows = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        assert rows.nesting is not None
        return normal_effects.place(held._integrand(parameters, rows), rows.nesting, self.nodes)

    def _integrand(self, parameters: Parameters, rows: Rows) -> Integrand:
        count = 1 if self.by_totals else len(rows.x)
        columns = self.columns([group.slopes for group in rows.groups], count)
        loading = jnp.moveaxis(columns @ self.factor(parameters.sd), 0, -1)
        if not self.by_totals:
            return Integrand(lambda shift: row_logliks(parameters, rows, shift[0]), loading)

        leaves = rows.groups[-1]
        one_copy = Grouping(leaves.code[: len(rows.x) // self.causes], leaves.size)
        log_hazard, rate, events = (
            jax.vmap(one_copy.sum)(values.reshape(self.causes, -1))
            for values in (*row_hazards(parameters, rows), rows.weighted(rows.event * 1.0))
        )
        return Integrand(
            lambda shift: jnp.sum(log_hazard + events * shift - rate * jnp.exp(shift), axis=0),
            loading,
        )
