"""The h-likelihood as Christian (2011) writes it: explicit risk sets, Z and inverse covariance."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag


class Textbook(NamedTuple):
    point: np.ndarray
    inverse: np.ndarray
    restricted: float
    marginal: float
    columns: list


def indicators(labels, *columns):
    """Z, with each cluster's columns side by side."""
    member = pd.get_dummies(labels).to_numpy(float)
    columns = np.column_stack(columns or [np.ones(len(member))])
    return (member[:, :, None] * columns[:, None]).reshape(len(member), -1)


def textbook(time, status, x, z, covariance, strata=0, offset=0.0):
    """`z` has one matrix per cause, and `covariance` is of all the effects. Beta comes last."""
    time, status, strata = np.asarray(time), np.asarray(status), np.broadcast_to(strata, len(time))
    at_risk = (time >= time[:, None]) & (strata == strata[:, None])
    columns = [np.hstack([own, np.kron(np.eye(len(z))[k], x)]) for k, own in enumerate(z)]
    effects, terms = len(covariance), len(z) * x.shape[1]
    penalty = block_diag(np.linalg.inv(covariance), np.zeros((terms, terms)))
    point = np.zeros(effects + terms)
    for _ in range(50):
        value, score, information = -point @ penalty @ point / 2, -penalty @ point, penalty.copy()
        for k, a in enumerate(columns):
            event, eta = status == k + 1, a @ point + offset
            shares = at_risk[event] * np.exp(eta)
            value += eta[event].sum() - np.log(shares.sum(axis=1)).sum()
            shares /= shares.sum(axis=1, keepdims=True)
            score += a.T @ (event - shares.sum(axis=0))
            information += a.T @ (np.diag(shares.sum(axis=0)) - shares.T @ shares) @ a
        step = np.linalg.solve(information, score)
        if np.abs(step).max() < 1e-12:
            break
        point = point + step / max(np.abs(step).max(), 1)
    value -= np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    restricted, marginal = (
        value - np.linalg.slogdet(information[:n, :n] / (2 * np.pi))[1] / 2
        for n in (len(point), effects)
    )
    return Textbook(point, np.linalg.inv(information), restricted, marginal, columns)


def per_cause(z, causes):
    """Z for each cause, when a cluster has one effect for each."""
    return [np.kron(z, own) for own in np.eye(causes)]


def slopes(function, point, step=1e-4):
    """Central differences."""
    moves = step * np.eye(len(point))
    return np.array([function(point + d) - function(point - d) for d in moves]) / (2 * step)
