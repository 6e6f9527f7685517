"""A maximised function, laid open so that it can be maximised again under restrictions."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxsurv.numerics.derivatives import Expansion


class Surface(NamedTuple):
    """What an estimator's `surface` method returns, for profiles and likelihood-ratio tests.

    Attributes:
        expand: The log-likelihood's value, score and information at a point.
        point: Its maximum, in the estimator's own coordinates.
        report: Takes a point to the values that users see.
        free: Which coordinates may move; by default all.
        roots: Which coordinates enter only through their squares; by default none.
    """

    expand: Callable[[Array], Expansion]
    point: Float[Array, " coordinates"]
    report: Callable[[Array], Array]
    free: Bool[Array, " coordinates"] | None = None
    roots: Bool[Array, " coordinates"] | None = None
