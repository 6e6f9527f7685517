"""The terms of a formula that carry a penalty, with the meanings that R's survival gives them.

Each keeps in its `state` a "strength", or else the degrees of freedom "df" to aim for, where zero
asks for the smallest AIC.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsurv.core.errors import DataError
from jaxsurv.data.formula.arguments import count, flag, number, numbers
from jaxsurv.data.formula.learned import MOST_BASIS_COLUMNS, statistic
from jaxsurv.data.formula.values import is_column, namespace, numeric
from jaxsurv.numerics.splines import bspline_basis

_NTERM_FOR_AIC = 15


def ridge(
    state: dict, *x: Any, theta: Any = None, df: Any = None, eps: Any = None, scale: Any = True
) -> Any:
    """Columns with the penalty theta / 2 times their coefficients' sum of squares.

    With `scale`, that is for columns of variance one. R's `eps` is not needed to meet `df`.
    """
    if not x or not all(map(is_column, x)):
        raise DataError("it takes one or more columns, and theta= or df= by name.")
    columns = [numeric(column) for column in x]
    if theta is not None and df is not None:
        raise DataError("give theta= or df=, not both.")
    if theta is not None:
        state["strength"] = _within("theta", theta, 0, np.inf, closed=True)
    else:
        state["df"] = _df(len(x) / 2 if df is None else df, 0, len(x))
    state["scaled"] = flag("scale", scale)
    return namespace(*columns).stack(columns, axis=1)


def pspline(
    state: dict,
    x: Any,
    df: Any = 4,
    theta: Any = None,
    nterm: Any = None,
    degree: Any = 3,
    eps: Any = None,
    method: Any = None,
    boundary_knots: Any = None,
) -> Any:
    """B-splines on `nterm` equal intervals, with a penalty on second differences.

    The strength is theta / (1 - theta). Beyond the boundary knots it goes on as a line.
    """
    x, degree = numeric(x), count("degree", degree, 1, 10)
    if method not in (None, "aic"):
        raise DataError("its only method is 'aic'.")
    by_aic = theta is None and (method == "aic" or number("df", df) == 0)
    usual = _NTERM_FOR_AIC if by_aic else 2.5 * _df(df, 1, MOST_BASIS_COLUMNS)
    nterm = count("nterm", round(float(number("nterm", nterm or usual))), 3, MOST_BASIS_COLUMNS)
    if theta is not None:
        share = _within("theta", theta, 0, 1)
        state["strength"] = share / (1 - share)
    else:
        state["df"] = 0.0 if by_aic else _df(df, 1, nterm + degree - 1)
    if "range" not in state:
        ends = statistic("range", {}, x) if boundary_knots is None else numbers(boundary_knots)
        if len(ends) != 2 or (namespace(*ends) is np and not ends[0] < ends[1]):
            raise DataError("it needs a column that varies, or two ascending Boundary.knots.")
        state["range"] = list(ends)
    xp, (low, high) = namespace(x), state["range"]
    knots = low + (high - low) / nterm * xp.arange(-degree, nterm + degree + 1)
    inside = xp.clip(x, low, high)
    basis, slope = bspline_basis(inside, knots, degree + 1)
    return (basis + slope * (x - inside)[:, None])[:, 1:]


def penalty_matrix(function: str, columns: int) -> np.ndarray:
    """S, where the penalty of the coefficients b is the strength times b'Sb / 2."""
    if function == "ridge":
        return np.eye(columns)
    # The first B-spline is left out, as the model has its own intercept.
    differences = np.diff(np.eye(columns + 1), 2, axis=0)[:, 1:]
    return differences.T @ differences


PENALISED: dict[str, Callable] = {"ridge": ridge, "pspline": pspline}


def _df(df: Any, low: float, high: float) -> float:
    return 0.0 if number("df", df) == 0 else _within("df", df, low, high)


def _within(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> float:
    value = float(number(name, value))
    if not (low < value < high or (closed and value == low)):
        raise DataError(f"{name} must be between {low:g} and {high:g}, not {value:g}.")
    return value
