"""Read and check a user's bare arrays, any of which may be traced.

What is concrete stays in NumPy, so that a user's compiled program holds no sort or check of it.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.core.design import Grouping
from jaxsurv.core.errors import DataError, listing
from jaxsurv.core.runtime import double_precision, require_double_precision
from jaxsurv.data.formula.values import namespace

P = ParamSpec("P")

# A square root has no slope at zero, so a variance of zero is taken as this. Rounding then leaves
# the slope about eight digits.
_NO_VARIANCE = 1e-16

# Added to each variance of a matrix, as a share of it, so that a singular one has a factor.
_JITTER = 1e-13


def transformable(function: Callable[P, Array]) -> Callable[P, Array]:
    """Mark a public function that users put under `jit` or `grad`."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Array:
        require_double_precision(f"{function.__name__}()")
        return double_precision(function)(*args, **kwargs)

    return wrapper


class Arguments:
    """The arrays of one call. The first to be read sets the number of rows."""

    def __init__(self) -> None:
        self.rows, self._first = 0, ""
        self._usable: Any = True

    def require(self, holds: Any, message: str) -> None:
        """Refuse unless it `holds` everywhere. If that is traced, `result` will give NaN."""
        if _is_traced(holds):
            self._usable &= holds.all()
        elif not np.all(holds):
            rows = np.unique(np.nonzero(np.atleast_1d(~np.asarray(holds)))[0])
            where = f"; see position{'s' * (rows.size > 1)} {listing(rows, limit=5)}"
            raise DataError(f"{message}{where * bool(np.ndim(holds))}.")

    def result(self, values: Array, total: bool = True) -> Array:
        """`values` or their total; NaN, in every derivative too, if a traced check failed."""
        return (values.sum() if total else values) * jnp.where(self._usable, 1.0, jnp.nan)

    def column(self, name: str, values: Any) -> Any:
        """One finite number for each row."""
        found = self._by_row(name, _numbers(name, values), 1)
        return self.finite(name, found)

    def columns(self, name: str, values: Any, like: Any = None) -> Any:
        """One or more numbers for each row, as a matrix, in the shape of `like` if it is given."""
        found = self._by_row(name, _numbers(name, values), 2)
        found = found if found.ndim == 2 else found[:, None]
        if like is not None and found.shape != like.shape:
            raise DataError(
                f"{name} must have a column for each of {like.shape[1]} causes, but has "
                f"{found.shape[1]}."
            )
        return found

    def finite(self, name: str, values: Any) -> Any:
        """`values`, none of which may be missing or infinite."""
        self.require(abs(values) < np.inf, f"{name} must not be missing or infinite")
        return values

    def weights(self, values: Any) -> Any:
        """Case weights; by default ones."""
        found = np.ones(self.rows) if values is None else self.column("weights", values)
        self.require(found >= 0, "weights must not be negative")
        return found

    def causes(self, event: Any, count: int | None, unknown: int | None = None) -> Any:
        """Each row's code: 0, a cause up to `count` if there is a limit, or `unknown`."""
        code = self.column("event", event)
        holds = (code >= 0) & (code <= (count or 2**30)) & (code == code.round())
        wanted = (
            "1 for an event" if count == 1 else f"a cause from 1 {f'to {count}' if count else 'up'}"
        )
        if unknown is not None:
            holds, wanted = holds | (code == unknown), f"{wanted}, or unknown={unknown}"
        self.require(holds, f"event must be 0 for a censored row or {wanted}")
        return code.astype(np.int32)

    def grouping(self, name: str, labels: Any, *, codes: bool = False) -> Grouping:
        """Rows by their labels, in ascending order. If traced, each row may have its own.

        Args:
            codes: Whether labels that are numbers must be whole and not negative.
        """
        found = self._by_row(name, _array(name, labels), 1)
        if found.dtype.kind not in "biuf":
            found = pd.factorize(found, sort=True)[0]
            self.require(found >= 0, f"{name} must not be missing")
        self.finite(name, found)
        if codes:  # pandas codes a missing label as -1.
            self.require((found >= 0) & (found % 1 == 0), f"{name} must be whole numbers from 0 up")
        return _ranked(found)

    def levels(self, groups: Any, *, nested: bool = True) -> list[Grouping]:
        """A grouping for each level, outermost first. A nested code counts within its parent."""
        if isinstance(groups, pd.DataFrame):
            groups = [column for _, column in groups.items()]
        is_list = isinstance(groups, list | tuple) and any(map(_is_array, groups[:1]))
        found: list[Grouping] = []
        for k, codes in enumerate(
            groups if is_list or getattr(groups, "ndim", 1) == 2 else [groups]
        ):
            level = self.grouping(f"groups[{k}]" if is_list else "groups", codes, codes=True)
            if nested and found:
                level = _ranked(found[-1].code.astype(np.int64) * level.size + level.code)
            found.append(level)
        return found

    def factors(self, name: str, covariances: Any, levels: int) -> list[Any]:
        """Each level's standard deviation, or the Cholesky factor of its covariance matrix."""
        if isinstance(covariances, Mapping):
            raise DataError(f"{name} must be a list in the order of groups, not a dict.")
        if not isinstance(covariances, list | tuple) or levels == 1:
            whole = _numbers(name, covariances)
            covariances = [whole] if whole.ndim == 0 or (whole.ndim, levels) == (2, 1) else whole
        if len(covariances) != levels:
            raise DataError(
                f"{name} must have one entry for each level of groups ({levels}), but has "
                f"{len(covariances)}."
            )
        return [self._factor(name, _numbers(name, entry)) for entry in covariances]

    def _factor(self, name: str, covariance: Any) -> Any:
        xp, shape = namespace(covariance), covariance.shape
        if shape and (shape != (shape[0],) * 2 or not shape[0]):
            raise DataError(f"Each of {name} must be a number or a square matrix, not {shape}.")
        matrix = xp.atleast_2d(covariance)
        variances = xp.diag(matrix)
        self.require(xp.isfinite(matrix).all(), f"{name} must not be missing or infinite")
        self.require((variances >= 0).all(), f"A variance in {name} is negative")
        matrix = matrix + xp.diag(xp.where(variances < 1e-100, _NO_VARIANCE, 0.0))
        if not shape:
            return xp.sqrt(matrix[0, 0])
        is_symmetric = (matrix - matrix.T) ** 2 <= 1e-12 * xp.outer(variances, variances)
        self.require(is_symmetric.all(), f"A matrix in {name} is not symmetric")
        try:
            return xp.linalg.cholesky(matrix + _JITTER * xp.diag(variances))
        except np.linalg.LinAlgError:
            raise DataError(f"A matrix in {name} is not positive semi-definite.") from None

    def _by_row(self, name: str, values: Any, axes: int) -> Any:
        if not 1 <= values.ndim <= axes or not len(values):
            wanted = "one value" if axes == 1 else "one value, or one line of values,"
            raise DataError(
                f"{name} must have {wanted} for each row, not the shape {values.shape}."
            )
        if not self.rows:
            self.rows, self._first = len(values), name
        if len(values) != self.rows:
            raise DataError(
                f"{name} has length {len(values):,}, but {self._first} has length {self.rows:,}. "
                "Each needs one value for each row."
            )
        return values


def _is_traced(values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _is_array(values: Any) -> bool:
    return isinstance(values, list | tuple) or np.ndim(values) > 0


def _array(name: str, values: Any) -> Any:
    try:
        return jnp.asarray(values) if _is_traced(values) else np.asarray(values)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} cannot be read as an array: {error}") from None


def _numbers(name: str, values: Any) -> Any:
    found = _array(name, values)
    if found.dtype.kind == "O" and values is not None:
        found = np.array(np.where(pd.isna(found), np.nan, found).tolist())
    if not (found.dtype.kind in "biu" or jnp.issubdtype(found.dtype, jnp.floating)):
        raise DataError(f"{name} must hold numbers, not values of type {found.dtype}.")
    return found.astype(np.float64)


def _ranked(labels: Any) -> Grouping:
    if _is_traced(labels):
        labels = jax.lax.stop_gradient(labels)
        distinct, code = jnp.unique(labels, return_inverse=True, size=len(labels))
    else:
        distinct, code = np.unique(labels, return_inverse=True)  # type: ignore[assignment]
    return Grouping(code.astype(np.int32), len(distinct))
