"""The thesis's formulas over all pairs at once, in NumPy, as an oracle for small tables."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtr


def gehan_root(y, x, event, width, risk_weight=1.0):
    """The smoothed Gehan estimate for one covariate, with the bandwidth `width` per unit of it."""
    d = x[:, None] - x

    def score(beta):
        residual = y - beta * x
        z = (residual - residual[:, None]) / (width * np.where(d == 0, 1, np.abs(d)))
        return np.sum(event[:, None] * risk_weight * d * ndtr(z))

    return brentq(score, -20, 20, xtol=1e-12)


def breslow(residual, event, frailty):
    """The baseline cumulative hazard at each row's residual."""
    at_risk = residual >= residual[:, None]
    return (event / (at_risk @ frailty)) @ at_risk


def frailty_round(fit, table, covariate, cluster, log_integral):
    """One round from the fitted values, which a fixed point returns unchanged.

    Args:
        log_integral: log E W^events exp(-hazard W), from events, hazard and the variance.
    """
    y, x, event = (
        np.log(table.time.to_numpy()),
        table[covariate].to_numpy(),
        table.status.to_numpy(),
    )
    code = pd.factorize(table[cluster], sort=True)[0]
    frailty = fit.random_effects().frailty.to_numpy()[code]
    beta = gehan_root(y, x, event, (code.max() + 1) ** -0.5 / np.ptp(x), frailty)
    hazard = np.bincount(code, breslow(y - beta * x, event, frailty))
    events = np.bincount(code, event)
    variance = minimize_scalar(
        lambda v: -log_integral(events, hazard, v).sum(), bounds=(0.02, 5), options={"xatol": 1e-8}
    ).x
    logs = [log_integral(events + k, hazard, variance) for k in (0, 1)]
    return beta, variance, np.exp(logs[1] - logs[0])
