"""Penalties on a model's reported values, and how much they shrink a fit.

    maximise  loglik - function(values) - sum_j strength_j b_j' S_j b_j / 2

Here b_j are the coefficients of the formula's jth penalised term. With I the information and S the
whole penalty's Hessian, V = (I + S)^-1 is the posterior covariance if the penalty is a log prior,
and the penalty takes away trace(V S) degrees of freedom (Gray 1992).
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxsurv.components.named import taken
from jaxsurv.core.design import Design
from jaxsurv.core.estimate import Shrinkage

Values = Float[Array, " parameters"]
Square = Float[Array, "penalised penalised"]

# A strength is sought within e^15 of the information, on grids each an eighth of the last.
_REACH, _GRID, _GRIDS = 15.0, np.linspace(-1, 1, 17), 8


class Smooth(eqx.Module):
    """One `ridge()` or `pspline()` term, in one part of a model.

    Attributes:
        places: Of its coefficients among the values.
        matrix: S_j.
        df: The degrees of freedom to aim for; zero to minimise AIC; None if the strength is given.
        source: If S_j is to be multiplied by its columns' variances: their matrix, as a key of
            `design.extra` or None for `design.x`, and their places in it.
    """

    name: str = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)
    matrix: Float[Array, "columns columns"]
    df: float | None = eqx.field(static=True)
    source: tuple[str | None, tuple[int, ...]] | None = eqx.field(static=True)

    def scaled(self, design: Design) -> Float[Array, "columns columns"]:
        """S_j for this design."""
        if self.source is None:
            return self.matrix
        name, columns = self.source
        x = (design.x if name is None else design.extra[name])[:, np.array(columns)]
        known = design.mask[:, None] & jnp.isfinite(x)
        return self.matrix * jnp.var(jnp.where(known, x, 0.0), axis=0, ddof=1, where=known)


class Penalty(eqx.Module):
    """All that is subtracted from a log-likelihood.

    Attributes:
        function: The user's, of a pytree like `names`, which holds places among the values.
        code: A digest of that function, so that editing it compiles it again.
    """

    smooths: tuple[Smooth, ...]
    strengths: Float[Array, " smooths"]
    function: Callable | None = None
    names: Any = None
    code: str = ""

    def on(self, design: Design) -> Callable[[Values], Float[Array, ""]]:
        """As a function of the reported values."""
        matrix = self._total(design, self.strengths)

        def value(values: Values) -> Float[Array, ""]:
            coef = values[self._places]
            own = 0.0 if self.function is None else self.function(taken(self.names, values))
            return own + coef @ matrix @ coef / 2

        return value

    def shrinkage(
        self, design: Design, values: Values, covariance: Float[Array, "parameters parameters"]
    ) -> Shrinkage:
        """Given the penalised estimates, and V."""
        penalty, covariance = self.on(design), jnp.nan_to_num(covariance)
        lost = jnp.sum(covariance * jax.hessian(penalty)(values), axis=1)
        block = covariance[np.ix_(self._places, self._places)]
        df = self._term_df(block, self._total(design, self.strengths))
        return Shrinkage(penalty(values), lost, self.strengths, df, block)

    @property
    def is_tuned(self) -> bool:
        """Whether some strength is to be found from the data."""
        return any(smooth.df is not None for smooth in self.smooths)

    def improved(
        self, design: Design, values: Values, shrinkage: Shrinkage
    ) -> tuple[Float[Array, " smooths"], Float[Array, " smooths"]]:
        """Better strengths, and their degrees of freedom, for a quadratic likelihood near a fit."""
        precision = jnp.linalg.inv(shrinkage.covariance)
        information = precision - self._total(design, self.strengths)
        score = precision @ values[self._places]

        def outcome(strengths: Array) -> tuple[Array, Array]:
            matrix = self._total(design, strengths)
            covariance = jnp.linalg.inv(information + matrix)
            coef = covariance @ score
            aic = coef @ (information @ coef - 2 * score) + 2 * jnp.sum(covariance * information)
            return self._term_df(covariance, matrix), aic

        def best(j: int, strengths: Array) -> Array:
            smooth, block = self.smooths[j], self._blocks[j]

            def misfit(log_strength: Array) -> Array:
                df, aic = outcome(strengths.at[j].set(jnp.exp(log_strength)))
                return jnp.abs(df[j] - smooth.df) if smooth.df else aic

            even = jnp.trace(information[block, block]) / jnp.trace(smooth.scaled(design))
            return strengths.at[j].set(jnp.exp(_least(misfit, jnp.log(even))))

        strengths = self.strengths
        for j, smooth in enumerate(self.smooths):
            strengths = strengths if smooth.df is None else best(j, jnp.asarray(strengths))
        return strengths, outcome(strengths)[0]

    @property
    def _places(self) -> np.ndarray:
        return np.array([place for smooth in self.smooths for place in smooth.places], int)

    @property
    def _blocks(self) -> list[slice]:
        ends = np.cumsum([len(smooth.places) for smooth in self.smooths], dtype=int)
        return [slice(end - len(s.places), end) for end, s in zip(ends, self.smooths, strict=True)]

    def _total(self, design: Design, strengths: Float[Array, " smooths"]) -> Square:
        blocks = (strengths[j] * smooth.scaled(design) for j, smooth in enumerate(self.smooths))
        return block_diag(jnp.zeros((0, 0)), *blocks)

    def _term_df(self, covariance: Square, matrix: Square) -> Float[Array, " smooths"]:
        """For each term, the trace of its block of V I V over that of V, as in R's survival."""
        sampling = covariance - covariance @ matrix @ covariance
        return jnp.array(
            [jnp.trace(jnp.linalg.solve(covariance[b, b], sampling[b, b])) for b in self._blocks]
        )


def _least(misfit: Callable[[Array], Array], centre: Float[Array, ""]) -> Float[Array, ""]:
    """The lowest point within `_REACH` of `centre`. Grids do not mind several minima."""

    def narrow(best: Array, reach: Any) -> tuple[Array, None]:
        grid = jnp.clip(best + reach * _GRID, centre - _REACH, centre + _REACH)
        return grid[jnp.nanargmin(jax.lax.map(misfit, grid))], None

    return jax.lax.scan(narrow, centre, _REACH / 8.0 ** np.arange(_GRIDS))[0]
