"""The manual's formulas for baselines and frailty laws, written without any of the library."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from scipy.interpolate import BSpline, CubicSpline

import jaxsurv as js

WITH_KNOTS = ("spline", "tang-spline", "natural-spline", "piecewise")
BASELINES = (
    *("weibull", "exponential", "gompertz", "lognormal", "loglogistic", "gamma", "own"),
    *WITH_KNOTS,
)
NO_MULTIPLES = ("lognormal", "loglogistic", "gamma")
"""A multiple of one of these hazards is not of the same family."""

SIMPLER = {"spline": "weibull", "natural-spline": "weibull"} | dict.fromkeys(
    ("weibull", "gompertz", "gamma", "piecewise", "own"), "exponential"
)
"""A baseline that each one holds as a special case."""

KNOTS = {"default": None, "count": 2, "times": np.array([1.5, 3.5])}


class OwnBaseline(js.Baseline):
    log_rate: jax.Array = -2.0
    log_power: jax.Array = 0.0

    def log_cumulative_hazard(self, time):
        return self.log_rate + jnp.exp(self.log_power) * jnp.log(time)


def baseline_options(name, knots, unit=1.0, option="baseline"):
    """The arguments that choose a baseline, for times that were multiplied by `unit`."""
    knots = KNOTS[knots] if name in WITH_KNOTS else None
    return {
        option: OwnBaseline() if name == "own" else name,
        "knots": knots * unit if isinstance(knots, np.ndarray) else knots,
    }


def printed(fit, part):
    """The estimates of one part of `tidy()`, by term."""
    table = fit.tidy()
    return table[table.part == part].set_index("term").estimate


def placed(name, knots, events, times, order=4):
    """The knots or cuts, from the times of the events and of all rows, each as often as counted."""
    if name not in WITH_KNOTS:
        return None
    knots, scale = KNOTS[knots], np.positive if name == "tang-spline" else np.log
    if knots is None:
        knots = {
            "spline": np.sum(len(set(events)) >= np.array([50, 200, 500, 2_000, 10_000])),
            "tang-spline": max(int(np.ceil(np.cbrt(len(set(times))))) - order, 0),
            "natural-spline": 2,
            "piecewise": 3,
        }[name]
    shares = None if np.ndim(knots) else np.arange(1, knots + 1) / (knots + 1)
    if name == "piecewise":
        return knots if shares is None else np.quantile(events, shares, method="lower")
    inner = scale(knots) if shares is None else np.quantile(scale(events), shares)
    spanned = scale(times if name == "tang-spline" else events)
    return np.array([spanned.min(), *inner, spanned.max()])


def continued(spline, knots, s):
    """A spline's value and slope at s, as a straight line beyond its boundary knots."""
    inside = np.clip(s, knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (s - inside), spline(inside, 1)


def natural(knots, heights, s):
    return continued(CubicSpline(knots, heights, bc_type="natural"), knots, s)


def baseline(name, values, knots, time, order=4):
    """Log H0 and its derivative in time, from the printed parameters."""
    values, time = np.asarray(values), np.asarray(time, float)
    if name in ("spline", "tang-spline"):
        spline = BSpline(np.pad(knots, order - 1, "edge"), np.cumsum(values), order - 1)
        if name == "tang-spline":
            return continued(spline, knots, time)
        value, slope = continued(spline, knots, np.log(time))
        return value, slope / time
    if name == "natural-spline":
        value, slope = natural(knots, values, np.log(time))
        return value, slope / time
    if name in ("weibull", "exponential", "own"):
        shape = 1.0 if name == "exponential" else np.exp(values[1]) if name == "own" else values[1]
        return values[0] + shape * np.log(time), shape / time
    if name == "piecewise":
        starts, ends = np.append(0, knots), np.append(knots, np.inf)
        total = (np.clip(time[..., None], starts, ends) - starts) @ np.exp(values)
        return np.log(total), np.exp(values)[np.searchsorted(knots, time)] / total
    if name == "gompertz":
        rise = np.minimum(values[1] * time, 300)
        return values[0] + np.log(np.expm1(rise) / values[1]), -values[1] / np.expm1(-rise)
    first, second = (*values, 1.0)[:2]
    law = {
        "lognormal": lambda: stats.lognorm(second, scale=np.exp(first)),
        "loglogistic": lambda: stats.fisk(1 / second, scale=np.exp(first)),
        "log-weibull": lambda: stats.weibull_min(1 / second, scale=np.exp(first)),
        "gamma": lambda: stats.gamma(second, scale=np.exp(-first)),
    }[name]()
    with np.errstate(divide="ignore"):
        total = np.clip(-law.logsf(time), 1e-300, 700)
    return np.log(total), np.exp(law.logpdf(time) + total) / total


def laplace_derivative(law, variance, count, rate):
    """E Z^count exp(-rate Z), by Leibniz's rule for L' = (log L)' L."""
    k = np.arange(count)
    if law == "positive-stable":
        power = 1 - variance
        log_laplace = -(rate**power)
        slopes = power * special.poch(variance, k) * rate ** (power - 1 - k)
    else:
        power = {"gamma": 0.0, "inverse-gaussian": 0.5}[law]
        scale = max(variance, 1e-300) / (1 - power)
        log_laplace = -special.boxcox1p(scale * rate, power) / scale
        slopes = special.poch(1 - power, k) * scale**k * (1 + scale * rate) ** (power - 1 - k)
    moments = [np.exp(log_laplace)]
    for n in k:
        moments.append(special.comb(n, k[: n + 1]) * slopes[: n + 1] @ moments[::-1])
    return moments[-1]


def normal_points(dimensions):
    """An even grid of standard normal points, (dimensions, points), and their weights."""
    line = np.linspace(-6.5, 6.5, 53)
    points = np.array([axis.ravel() for axis in np.meshgrid(*[line] * dimensions, indexing="ij")])
    weights = np.exp(-(points**2).sum(axis=0) / 2)
    return points, weights / weights.sum()


def sums(values, group):
    """Sums over the rows of each group."""
    return (np.unique(group)[:, None] == np.asarray(group)) @ values
