"""The optimiser's coordinates for a user's `Model`, and the way back to the user's own."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxsurv.components.covariance import Unstructured
from jaxsurv.components.model import Model, shifted
from jaxsurv.components.named import to_vector, with_vector
from jaxsurv.numerics.scaling import Scaling


class Regressors(NamedTuple):
    """Rows' covariates on the user's scale.

    Attributes:
        x: A matrix for each field that has a formula, the main one first.
        slopes: For each random term, its columns other than the intercept.
    """

    x: tuple[Array, ...]
    offset: Float[Array, " rows"]
    slopes: tuple[Array, ...]


class Level(eqx.Module):
    """One random term: an intercept, slopes or both, for each field that has random effects.

    Attributes:
        units: For each of those fields, the size of a moderate effect on it.
    """

    scaling: Scaling
    units: Float[Array, " fields"]
    intercept: bool = eqx.field(static=True)

    @property
    def structure(self) -> Unstructured:
        """The covariance of the effects, in order of field and then of column."""
        return Unstructured(self.units.size * (self.intercept + self.scaling.scale.size))

    def loading(self, vector: Array, slopes: Array) -> Float[Array, "fields effects rows"]:
        """How standard normal effects shift each field in each row."""
        columns = ((slopes - self.scaling.centre) / self.scaling.scale).T
        if self.intercept:
            columns = jnp.concatenate([jnp.ones((1, len(slopes))), columns])
        factor = self.structure.factor(vector).reshape(self.units.size, len(columns), -1)
        return self.units[:, None, None] * (factor[..., None] * columns[:, None]).sum(axis=1)

    def user_factor(self, vector: Array) -> Float[Array, "effects effects"]:
        """From standard normals to the effects of the user's own columns."""
        return self._sizes[:, None] * self._uncentred(vector)

    def report(self, vector: Array) -> Array:
        """Variances, then correlations."""
        factor, sizes = self._uncentred(vector), self._sizes
        return self.structure.report(factor @ factor.T).at[: sizes.size].multiply(sizes**2)

    def boundary(self, vector: Array) -> Bool[Array, " entries"]:
        """Which of `report` are on the edge of their range."""
        factor = self._uncentred(vector)
        return self.structure.boundary(factor @ factor.T)

    @property
    def _sizes(self) -> Array:
        scale = jnp.append(jnp.ones(int(self.intercept)), self.scaling.scale)
        return (self.units[:, None] / scale).ravel()

    def _uncentred(self, vector: Array) -> Array:
        centre, scale = self.scaling
        block = jnp.eye(self.intercept + scale.size)
        block = block.at[0, 1:].set(-centre / scale) if self.intercept else block
        return block_diag(*[block] * self.units.size) @ self.structure.factor(vector)


class Coordinates(eqx.Module):
    """A point holds the coefficients of standardised covariates, each level's Cholesky factor,
    and then the model's fields at the covariates' means.

    Attributes:
        fields: Those with a formula, the main one first; `scalings` has one for each.
        random: Those with random effects.
    """

    model: Model
    scalings: tuple[Scaling, ...]
    levels: tuple[Level, ...]
    fields: tuple[str, ...] = eqx.field(static=True)
    random: tuple[str, ...] = eqx.field(static=True)

    def start(self) -> Array:
        """No covariate effects, moderate random effects, and the user's values."""
        betas = (jnp.zeros_like(scaling.scale) for scaling in self.scalings)
        factors = (level.structure.start() for level in self.levels)
        return jnp.concatenate([*betas, *factors, to_vector(self.model)])

    def flags(
        self, factors: list[np.ndarray], others: bool, of_model: tuple[bool, ...]
    ) -> np.ndarray:
        """One flag per coordinate, from those of the factors, the coefficients and the fields."""
        betas = [others] * sum(scaling.scale.size for scaling in self.scalings)
        return np.array([*betas, *itertools.chain(*factors), *of_model], bool)

    def split(self, point: Array) -> tuple[list[Array], list[Array], Model]:
        """The coefficients of each formula, the vector of each level, and the model."""
        sizes = [scaling.scale.size for scaling in self.scalings]
        sizes += [len(level.structure.entries()) for level in self.levels]
        *pieces, of_model = jnp.split(point, np.cumsum(sizes))
        count = len(self.fields)
        return pieces[:count], pieces[count:], with_vector(self.model, of_model)

    def shifts(self, point: Array, rows: Regressors, effects: Array | None) -> dict[str, Array]:
        """What each row adds to each field. `effects` has a line for each of `random`."""
        pieces = zip(self.fields, rows.x, self.scalings, self.split(point)[0], strict=True)
        shifts = {name: ((x - s.centre) / s.scale) @ beta for name, x, s, beta in pieces}
        shifts[self.fields[0]] += rows.offset
        for name, effect in zip(self.random, effects, strict=True) if effects is not None else ():
            shifts[name] = shifts.get(name, 0.0) + effect
        return shifts

    def loading(self, point: Array, rows: Regressors) -> Float[Array, "fields effects rows"]:
        """Of all the levels' standard normal effects, outermost first."""
        pieces = zip(self.levels, self.split(point)[1], rows.slopes, strict=True)
        return jnp.concatenate([level.loading(*rest) for level, *rest in pieces], axis=1)

    def report(self, point: Array) -> Array:
        """Coefficients, variances, correlations and the fields at zero covariates."""
        betas, factors, model = self.split(point)
        betas = [beta / scaling.scale for beta, scaling in zip(betas, self.scalings, strict=True)]
        moves = (-scaling.centre @ beta for beta, scaling in zip(betas, self.scalings, strict=True))
        at_zero = shifted(model, dict(zip(self.fields, moves, strict=True)))
        variances = (level.report(v) for level, v in zip(self.levels, factors, strict=True))
        return jnp.concatenate([*betas, *variances, to_vector(at_zero)])
