"""The functions of a formula that learn numbers from the fitted rows, and keep them in `state`.

They pass over missing values, so R's `na.rm` changes nothing.
"""

from typing import Any

import numpy as np

from jaxsurv.core.errors import DataError
from jaxsurv.data.formula.arguments import count, flag, number, numbers
from jaxsurv.data.formula.values import constants, is_flag, namespace, numeric
from jaxsurv.numerics import splines

MOST_BASIS_COLUMNS = 100


def scale(state: dict, x: Any, center: Any = True, scale: Any = True) -> Any:
    """`center` and `scale` are numbers, or say whether to find them from the data."""
    x = numeric(x)
    if not state:
        known = _known(x)
        centre = known.mean() * center if is_flag(center) else number("center", center)
        deviation = (((known - centre) ** 2).sum() / (known.size - 1)) ** 0.5
        unit = (deviation if scale else 1.0) if is_flag(scale) else number("scale", scale)
        state.update(centre=centre, scale=unit)
    return (x - state["centre"]) / state["scale"]


def center(state: dict, x: Any) -> Any:
    """Less its mean."""
    return scale(state, x, scale=False)


def statistic(name: str, state: dict, x: Any, *, na_rm: Any = False) -> Any:
    """A summary of one column, by its name in R."""
    if not state:
        known = _known(numeric(x))
        if name in ("sd", "var"):
            variance = ((known - known.mean()) ** 2).sum() / (known.size - 1)
            state["value"] = variance**0.5 if name == "sd" else variance
        elif name in ("range", "IQR"):
            low, high = _quantiles(known, np.array([0.25, 0.75] if name == "IQR" else [0.0, 1.0]))
            state["value"] = high - low if name == "IQR" else [low, high]
        else:
            state["value"] = getattr(namespace(known), name)(known)
    return state["value"]


def quantile(state: dict, x: Any, probs: Any = None, na_rm: Any = False, names: Any = True) -> Any:
    """R's default quantiles, of its type 7."""
    if not state:
        shares = np.arange(5) / 4 if probs is None else np.asarray(numbers(probs))
        if not (shares.size and ((shares >= 0) & (shares <= 1)).all()):
            raise DataError("probs must be from 0 to 1.")
        found = constants(*_quantiles(_known(numeric(x)), shares))
        state["value"] = found if len(found) > 1 else found[0]
    return state["value"]


def poly(state: dict, x: Any, degree: Any = 1, raw: Any = False, *, simple: Any = False) -> Any:
    """Orthonormal polynomials by their three-term recurrence, or raw powers."""
    x, degree = numeric(x), count("degree", degree, 1, 20)
    xp, known = namespace(x), None if state else _known(x)
    if known is not None:
        state["range"] = [known.min(), known.max()]
    if flag("raw", raw):
        return xp.stack([x ** (power + 1) for power in range(degree)], axis=1)
    if known is not None:
        if xp is np and len(np.unique(known)) <= degree:
            raise DataError("its degree must be less than the number of distinct values.")
        state.update(centres=[], norms=[known.size * 1.0])
        _recurrence(known, degree, state["centres"], state["norms"])
    basis = _recurrence(x, degree, state["centres"], state["norms"])
    return xp.stack([b / n**0.5 for b, n in zip(basis, state["norms"][1:], strict=True)], axis=1)


def bs(
    state: dict,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary_knots: Any = None,
    *,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> Any:
    """B-splines. They go on beyond `Boundary.knots` as in R, and beyond a `_bound` as a line."""
    x, degree = numeric(x), count("degree", degree, 0, 10)
    if not state:
        df = degree if df is None else count("df", df, degree, MOST_BASIS_COLUMNS)
        bounds = _bounds(intercept, boundary_knots, lower_bound, upper_bound)
        _place_knots(state, x, degree + 1, df - degree, knots, *bounds)
        state["curved"] = all(bound is None for bound in bounds[1])
    curved = state.get("curved", False)  # The first release always went on in a line.
    return splines.bspline_basis(x, state["knots"], degree + 1, curved=curved)[0][:, 1:]


def ns(
    state: dict,
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    boundary_knots: Any = None,
    *,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> Any:
    """Natural cubic splines."""
    x = numeric(x)
    if not state:
        df = 1 if df is None else count("df", df, 1, MOST_BASIS_COLUMNS)
        bounds = _bounds(intercept, boundary_knots, lower_bound, upper_bound)
        _place_knots(state, x, 4, df - 1, knots, *bounds)
    return splines.natural_basis(x, state["knots"])[0]


def fitted_range(state: dict) -> tuple[float, float] | None:
    """The values over which a spline or polynomial was fitted."""
    ends = state.get("range", state.get("knots"))
    return None if ends is None else (float(ends[0]), float(ends[-1]))


def _known(x: Any) -> Any:
    if x.ndim != 1:
        raise DataError("it needs one column.")
    known = x[~np.isnan(x)] if namespace(x) is np else x
    if not known.size:
        raise DataError("it is undefined in every row.")
    return known


def _quantiles(x: Any, shares: np.ndarray) -> Any:
    """With R's rounding, which decides the side of a break that a value falls on."""
    xp, place = namespace(x), 1 + (x.size - 1) * shares
    low, high = (xp.sort(x)[end(place).astype(int) - 1] for end in (np.floor, np.ceil))
    return xp.where(low == high, low, (1 - place % 1) * low + place % 1 * high)


def _recurrence(x: Any, degree: int, centres: list, norms: list) -> list:
    """Monic orthogonal polynomials. Centres and squared norms that are lacking come from `x`."""
    basis = [x * 0, x * 0 + 1]
    for k in range(degree):
        if len(centres) == k:
            centres.append((x * basis[-1] ** 2).sum() / norms[k])
        basis.append((x - centres[k]) * basis[-1] - norms[k] / norms[max(k - 1, 0)] * basis[-2])
        if len(norms) == k + 1:
            norms.append((basis[-1] ** 2).sum())
    return basis[2:]


def _bounds(intercept: Any, boundary: Any, lower: Any, upper: Any) -> tuple[Any, tuple]:
    """R's boundary knots, and formulaic's bounds, which are numbers in the same two places."""
    if not is_flag(intercept):
        return None, (intercept, upper if boundary is None else boundary)
    if intercept:
        raise DataError("intercept=TRUE is not supported, since the model has its own.")
    if boundary is None:
        return None, (lower, upper)
    if numbers(boundary).size != 2 or lower is not None or upper is not None:
        raise DataError("Boundary.knots must be two numbers, with no other bounds.")
    return namespace(numbers(boundary)).sort(numbers(boundary)), (None, None)


def _place_knots(
    state: dict, x: Any, order: int, interior: int, knots: Any, boundary: Any, bounds: tuple
) -> None:
    xp, x = namespace(x), _known(x)
    lower = x.min() if bounds[0] is None else number("lower_bound", bounds[0])
    upper = x.max() if bounds[1] is None else number("upper_bound", bounds[1])
    lower, upper = (lower, upper) if boundary is None else boundary
    shares = np.arange(1, interior + 1) / (interior + 1)
    if knots is not None:
        inner = xp.sort(xp.asarray(numbers(knots)))
        count("The number of knots", inner.size, 0, MOST_BASIS_COLUMNS)
    elif boundary is None:
        inner = xp.quantile(x, shares)
    else:
        within = xp.where((lower <= x) & (x <= upper), x, np.nan)
        inner = xp.nanquantile(_known(within), shares)
    if xp is np and not np.all(np.diff([lower, *inner, upper]) > 0):
        raise DataError("its knots must be distinct and inside the range of the data.")
    state.update(knots=splines.knot_vector(lower, inner, upper, order), range=[x.min(), x.max()])
