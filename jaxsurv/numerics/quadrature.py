"""Gauss-Hermite rules for expectations under a normal law."""

import functools

import numpy as np


@functools.cache
def gauss_hermite(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points x and log weights with E f(Z) = sum(exp(log_weight) * f(x)), Z standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return points, np.log(weights / weights.sum())
