"""The estimators written out plainly, with a full matrix of who is at risk when."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import root
from scipy.special import softmax

FORMULA = "Surv(time, masked, unknown=9) ~ x + z"
NEW = pd.DataFrame({"x": [0.3, -1.0], "z": [0, 1]})


def three_causes(rows=150, seed=5):
    """Unsorted rows with ties, clusters, and causes hidden at random as code 9."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=rows), rng.integers(2, size=rows)
    rates = np.exp(np.outer(x, [0.5, -0.3, 0.0]) + np.outer(z, [-0.4, 0.5, 0.2]))
    latent = np.column_stack([rng.exponential(size=(rows, 3)) / rates, rng.uniform(0, 1.5, rows)])
    cause = (latent.argmin(axis=1) + 1) % 4
    hidden = (cause > 0) & (rng.random(rows) < 0.2 + 0.15 * z)
    return pd.DataFrame(
        {
            "time": np.ceil(40 * latent.min(axis=1)) / 4,
            "cause": cause,
            "masked": np.where(hidden, 9, cause),
            "x": x,
            "z": z,
            "centre": np.arange(rows) % 15,
            "site": np.arange(rows) % 2,
        }
    )


def solved(equations, size):
    """A root, polished so that it can be differenced."""
    point = root(equations, np.zeros(size), tol=1e-13).x
    assert np.abs(equations(point)).max() < 1e-9
    return point


def differences(function, point, step=1e-5):
    """Central differences, with the point's axis last."""
    moves = step * np.eye(len(point))
    slopes = [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    return np.stack(slopes, axis=-1)


def multinomial(x, logits):
    return softmax(np.column_stack([x @ logits.reshape(-1, x.shape[1]).T, 0 * x[:, 0]]), axis=1)


def aalen_johansen(jumps, product_limit=False):
    """The incidence of each cause after all `jumps`, shaped (steps, causes)."""
    total = jumps.sum(axis=1)
    survival = np.append(1, np.cumprod(1 - total if product_limit else np.exp(-total)))
    return -np.diff(survival) @ (jumps / np.where(total == 0, 1, total)[:, None])


@dataclass
class Dense:
    """A point holds the coefficients, then the cause model's, then the selection model's."""

    table: pd.DataFrame

    def __post_init__(self):
        table = self.table
        self.time, self.x = table.time.to_numpy(), table[["x", "z"]].to_numpy()
        self.known = table.masked.to_numpy()[:, None] == [1, 2, 3]
        self.failed, self.hidden = table.masked.to_numpy() > 0, table.masked.to_numpy() == 9
        self.at_risk = 1.0 * (self.time[:, None] <= self.time)
        self.working = np.column_stack([np.ones(len(table)), self.time, self.x])
        self.ones = np.ones(len(table))

    def weights(self, method, point):
        cause, seen = multinomial(self.working, point[6:14]), multinomial(self.working, point[14:])
        inverse = np.where(self.failed, ~self.hidden / seen[:, 0], 1.0)
        if method == "wcc":
            return inverse[:, None] * self.known, inverse
        return inverse[:, None] * self.known + (1 - inverse[:, None]) * cause, self.ones

    def equations(self, method, point, case):
        event, weight = self.weights(method, point)
        risk = (case * weight)[:, None] * np.exp(self.x @ point[:6].reshape(3, 2).T)
        scores = []
        for m in range(3):
            total = np.maximum(self.at_risk @ risk[:, m], 1e-300)
            means = self.at_risk @ (risk[:, m, None] * self.x) / total[:, None]
            scores.append((case * event[:, m]) @ (self.x - means))
        cause = (self.known - multinomial(self.working, point[6:14]))[:, :2]
        scores += list((cause.T * case * self.known.any(axis=1)) @ self.working)
        seen = ~self.hidden - multinomial(self.working, point[14:])[:, 0]
        return np.concatenate([*scores, (seen * case * self.failed) @ self.working])

    def influence(self, method):
        """The root, and its derivative in each row's case weight: the infinitesimal jackknife."""
        point = solved(lambda p: self.equations(method, p, self.ones), 18)
        slope = differences(lambda p: self.equations(method, p, self.ones), point)
        by_case = differences(lambda case: self.equations(method, point, case), self.ones)
        return point, -np.linalg.solve(slope, by_case)

    def jumps(self, method, point, case, subject, until):
        event, weight = self.weights(method, point)
        beta = point[:6].reshape(3, 2)
        total = self.at_risk @ ((case * weight)[:, None] * np.exp((self.x - subject) @ beta.T))
        return self.by_time(until) @ (case[:, None] * event / np.maximum(total, 1e-300))

    def by_time(self, until):
        return 1.0 * (np.unique(self.time[self.time <= until])[:, None] == self.time)

    def ratio_terms(self, point, basis):
        """Each failure's term of Goetghebeur and Ryan's likelihood, and of the profile one."""
        ratio = np.exp(basis @ np.vstack([0 * basis[0], point[6:].reshape(2, -1)]).T)
        risk = np.exp(self.x @ point[:6].reshape(3, 2).T)
        own, total = ratio * risk, ratio * (self.at_risk @ risk)
        possible = np.where(self.known.any(axis=1, keepdims=True), self.known, True)
        top = np.log((possible * own).sum(axis=1))
        bottoms = np.log([(possible * total).sum(axis=1), total.sum(axis=1)])
        return self.failed * (top - bottoms)


def log_scale_se(table):
    """The standard errors behind 95% intervals that are symmetric on the log scale."""
    return (table.estimate * np.log(table.estimate / table.conf_low) / 1.959963984540054).to_numpy()
