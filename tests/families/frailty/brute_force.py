"""Simulated tables, and a check of a fit against a likelihood written out in NumPy."""

import itertools

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import logsumexp


def normal_grid(dimensions=1, step=0.2, reach=7):
    """An even grid of standard normal points, (dimensions, points), and their log weights."""
    line = np.arange(-reach, reach + step / 2, step)
    points = np.array(list(itertools.product(line, repeat=dimensions))).T
    log_weights = -(points**2).sum(axis=0) / 2
    return points, log_weights - logsumexp(log_weights)


def by_group(values, group):
    """Sums over the rows of each group."""
    return (np.unique(group)[:, None] == np.asarray(group)) @ values


def integrated(row_logliks, group, log_weights):
    """The marginal log-likelihood, from the rows' values at each point of a grid."""
    return logsumexp(by_group(row_logliks, group) + log_weights, axis=1).sum()


def weibull(time, log_rate, shape):
    """The cumulative hazard and the log hazard."""
    time = np.asarray(time, float)
    with np.errstate(divide="ignore"):
        return np.exp(log_rate) * time**shape, log_rate + np.log(shape * time ** (shape - 1))


def given(event, cumulative, log_hazard, effect):
    """The rows' log-likelihoods at effects on the log hazard, which are (rows or 1, points)."""
    event, cumulative, log_hazard = (
        np.asarray(a)[:, None] for a in (event, cumulative, log_hazard)
    )
    return event * (log_hazard + effect) - cumulative * np.exp(effect)


def assert_maximises(fit, loglik, tolerance=1e-6):
    """`loglik`, of the estimates in the order of `tidy`, has the fit's maximum and curvature."""
    assert fit.status == "converged"
    point, errors = fit.tidy()[["estimate", "std_error"]].to_numpy().T
    assert_allclose(fit.loglik, loglik(*point), atol=tolerance, rtol=0)
    # Along axes that whiten the fit's covariance, the slope is zero and the Hessian minus one.
    used = fit._record.estimate.used
    axes = np.linalg.cholesky(fit._record.estimate.covariance[np.ix_(used, used)]).T
    assert_allclose(np.linalg.norm(axes, axis=0), errors)
    step, centre = 2e-3, loglik(*point)
    for axis in [*axes, *((axes + np.roll(axes, 1, axis=0)) / np.sqrt(2))]:
        above, below = loglik(*point + step * axis), loglik(*point - step * axis)
        assert abs(above - below) / (2 * step) < 1e-5 + 10 * tolerance
        assert_allclose((above + below - 2 * centre) / step**2, -1, atol=1e-4 + 100 * tolerance)


def simulated(seed=1, clusters=40, size=6):
    """Weibull times with nested effects and a random slope, and what each kind of fit needs."""
    rng, rows = np.random.default_rng(seed), clusters * size
    group = np.repeat(np.arange(clusters), size)
    x, z = rng.normal(size=rows), rng.integers(2, size=rows)
    effect, slope = rng.normal(size=(2, clusters))[:, group]
    predictor = 0.5 * x - 0.5 * z + 0.8 * effect + (0.5 * slope + 0.3 * effect) * x
    failure = 5 * (rng.exponential(size=rows) / np.exp(predictor)) ** (1 / 1.4)
    time = np.minimum(failure, rng.uniform(3, 20, rows))
    status, visit = 1 * (time == failure), rng.uniform(0.5, 2, rows)
    lower = np.where(status, visit * np.floor(time / visit), time)
    exact = rng.random(rows) < 0.2
    return pd.DataFrame(
        {
            "time": time,
            "status": status,
            "x": x,
            "z": z,
            "g": group,
            "start": time * rng.uniform(size=rows) * (rng.random(rows) < 0.6),
            "lower": np.where(exact, time, lower),
            "upper": np.where(status, np.where(exact, time, lower + visit), np.inf),
            "w": rng.integers(1, 4, rows),
            "o": 0.3 * rng.normal(size=rows),
        }
    )
