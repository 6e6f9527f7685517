"""Covariance structures of a vector of random effects.

Each maps an unconstrained vector smoothly to a factor L, so that the effects are L u with u
standard. A variance of zero or a correlation of one is then an ordinary stationary point, which
an optimiser reaches in a few steps, and nothing ever inverts the covariance.
"""

import abc
from collections.abc import Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv.core.estimate import Label, effect_term

START_SD = 0.6

# Below these a variance is zero and a correlation is at its limit.
_NO_VARIANCE, _NO_SLACK = 1e-9, 1e-8

_SCALES: dict[str, Any] = {"correlation": "atanh", "covariance": "identity"}


class Entry(NamedTuple):
    """A reported parameter: the variance of one effect, or the association of two.

    Attributes:
        common: Whether it stands for every effect, or every pair.
    """

    kind: Literal["variance", "correlation", "covariance"]
    first: int
    second: int
    common: bool = False

    def of(self, matrix: Array) -> Array:
        """Its value in a covariance matrix. A correlation with a constant is zero."""
        i, j = self.first, self.second
        if self.kind != "correlation":
            return matrix[i, j]
        if self.common:  # Some of the effects may not vary.
            i, j = jnp.argsort(jnp.diag(matrix))[-2:]
        varies = jnp.minimum(matrix[i, i], matrix[j, j]) > _NO_VARIANCE
        product = jnp.where(varies, matrix[i, i] * matrix[j, j], 1.0)
        return jnp.where(varies, matrix[i, j] / jnp.sqrt(product), 0.0)


class Structure(eqx.Module):
    """A family of covariance matrices for `size` effects."""

    size: int = eqx.field(static=True)

    @abc.abstractmethod
    def start(self) -> np.ndarray:
        """The vector for moderate variances and little correlation."""

    @abc.abstractmethod
    def roots(self) -> np.ndarray:
        """Which elements of the vector make the matrix singular when they are zero."""

    @abc.abstractmethod
    def factor(self, vector: Array) -> Float[Array, "size size"]:
        """L, where the covariance is L L'."""

    @abc.abstractmethod
    def entries(self) -> tuple[Entry, ...]:
        """What to report: variances first, and as many in all as the vector has elements."""

    def report(self, matrix: Array) -> Float[Array, " entries"]:
        """The values of `entries` in a covariance matrix."""
        return jnp.stack([entry.of(matrix) for entry in self.entries()])

    def labels(self, group: str, effects: Sequence[str]) -> list[Label]:
        """Those of `entries`, for a grouping whose effects have these names."""
        labels = []
        for kind, i, j, common in self.entries():
            if kind == "variance":
                term = group if common else effect_term(group, effects[i])
                labels.append(Label(kind, term, "variance", "log"))
            else:
                term = group if common else f"{group}[{effects[i]}, {effects[j]}]"
                labels.append(Label(kind, term, "other", _SCALES[kind]))
        return labels

    def members(self) -> Bool[np.ndarray, "size entries"]:
        """Which entries belong to each effect. With those at zero, a Cholesky factor drops it."""
        pairs = np.array([(entry.first, entry.second) for entry in self.entries()])
        return (pairs == np.arange(self.size)[:, None, None]).any(axis=2)

    def boundary_at(self, vector: Array, at_zero: Array) -> Bool[Array, " entries"]:
        """`boundary` for a fitted vector, given which of its roots the fit has found to be zero."""
        factor = self.factor(vector)
        flagged = self.boundary(factor @ factor.T)
        # Three or more effects can be linearly dependent with no two perfectly correlated.
        joint = np.array([entry.kind != "variance" for entry in self.entries()])
        return flagged | (joint & at_zero.any() & ~flagged.any())

    def boundary(self, matrix: Array) -> Bool[Array, " entries"]:
        """Which of `entries` are at the edge of their range, or have no meaning there."""
        flags = []
        for entry in self.entries():
            i, j = entry.first, entry.second
            variances = jnp.diag(matrix) if entry.common else jnp.diag(matrix)[np.array([i, j])]
            flag = jnp.sort(variances)[-2] <= _NO_VARIANCE
            if entry.kind == "correlation":
                lowest = -1 / (self.size - 1) if entry.common else -1
                flag |= jnp.minimum(1 - entry.of(matrix), entry.of(matrix) - lowest) < _NO_SLACK
            flags.append(flag)
        return jnp.stack(flags)

    def _variances(self) -> tuple[Entry, ...]:
        return tuple(Entry("variance", k, k) for k in range(self.size))


class Unstructured(Structure):
    """Any covariance, by its Cholesky factor.

    Attributes:
        block: If given, effects are correlated only within consecutive blocks of this many, so
            that 1 makes them independent.
    """

    block: int | None = eqx.field(static=True, default=None)

    def start(self) -> np.ndarray:
        return START_SD * self.roots()

    def roots(self) -> np.ndarray:
        return np.arange(len(self.entries())) < self.size

    def factor(self, vector: Array) -> Array:
        columns, rows = np.array([(entry.first, entry.second) for entry in self.entries()]).T
        return jnp.zeros((self.size, self.size), vector.dtype).at[rows, columns].set(vector)

    def entries(self) -> tuple[Entry, ...]:
        block = self.block or self.size
        pairs = [(i, j) for i, j in combinations(range(self.size), 2) if i // block == j // block]
        return (*self._variances(), *(Entry("correlation", i, j) for i, j in pairs))


class EqualVariances(Structure):
    """One variance, with one correlation or none.

    The vector holds the standard deviation of the effects' mean direction, then of their contrasts.
    """

    correlated: bool = eqx.field(static=True, default=True)

    def start(self) -> np.ndarray:
        return np.full(1 + self.correlated, START_SD)

    def roots(self) -> np.ndarray:
        return np.ones(1 + self.correlated, bool)

    def factor(self, vector: Array) -> Array:
        return _exchangeable(self.size, vector[0], vector[-1])

    def entries(self) -> tuple[Entry, ...]:
        both = (Entry("variance", 0, 0, True), Entry("correlation", 0, 1, True))
        return both[: 1 + self.correlated]


class CommonCorrelation(Structure):
    """A variance for each effect, and one correlation, from -1 / (size - 1) to 1.

    The vector holds the square roots of the standard deviations, whose signs would otherwise flip
    some of the correlations, then an angle.
    """

    def start(self) -> np.ndarray:
        return np.append(np.full(self.size, START_SD**0.5), np.arccos(self.size**-0.5))

    def roots(self) -> np.ndarray:
        return np.ones(self.size + 1, bool)

    def factor(self, vector: Array) -> Array:
        size, angle = self.size, vector[-1]
        mean, contrast = size**0.5 * jnp.cos(angle), (size / (size - 1)) ** 0.5 * jnp.sin(angle)
        return vector[:-1, None] ** 2 * _exchangeable(size, mean, contrast)

    def entries(self) -> tuple[Entry, ...]:
        return (*self._variances(), Entry("correlation", 0, 1, True))


class CommonCovariance(Structure):
    """A variance for each effect, and one covariance, as in the program of Christian (2011).

    The Cholesky factor has d[j] on its diagonal and one value l[j] below it. Equal covariances mean
    l[j + 1] = l[j] t[j] and d[j] = l[j] + d[j + 1] t[j] for some t, so the vector holds l[0], the
    ratios t, and the last two of d.

    Attributes:
        by_angle: Whether the last ratio is held as its arctangent, with l[0] and the last d but one
            over its cosine. That effect's variance can then be zero while those before it are not.
            Fits saved without this field have plain ratios.
    """

    by_angle: bool = eqx.field(static=True, default=False)

    def start(self) -> np.ndarray:
        factor = START_SD * np.linalg.cholesky(0.75 * np.eye(self.size) + 0.25)
        below = factor[-1, :-1]
        vector = np.concatenate([below[:1], below[1:] / below[:-1], np.diag(factor)[-2:]])
        if self.by_angle:
            vector[-3] = np.arctan(vector[-3])
            vector[[0, -2]] /= np.cos(vector[-3])
        return vector

    def roots(self) -> np.ndarray:
        return np.arange(self.size + 1) >= self.size - 1

    def factor(self, vector: Array) -> Array:
        first, (last, reach, end) = jnp.cumprod(vector[:-3]), vector[-3:]
        run, rise = (jnp.cos(last), jnp.sin(last)) if self.by_angle else (1.0, last)
        below = jnp.append(first * run, first[-1] * rise)
        diagonal = [below[-2] + reach * rise, reach * run, end]
        for j in reversed(range(self.size - 3)):
            diagonal.insert(0, below[j] + diagonal[0] * vector[j + 1])
        return jnp.diag(jnp.stack(diagonal)) + np.tri(self.size, k=-1) * jnp.append(below, 0.0)

    def entries(self) -> tuple[Entry, ...]:
        return (*self._variances(), Entry("covariance", 0, 1, True))


def _exchangeable(size: int, mean: Array, contrast: Array) -> Array:
    average = np.full((size, size), 1 / size)
    return mean * average + contrast * (np.eye(size) - average)
