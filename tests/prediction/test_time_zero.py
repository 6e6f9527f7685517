"""Every baseline's hazard at time zero, against its limit by hand."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv.components.gamma import Gamma
from jaxsurv.components.gompertz import Gompertz
from jaxsurv.components.location_scale import LogExponential, LogLogistic, LogNormal, LogWeibull
from jaxsurv.components.natural_spline import NaturalSpline
from jaxsurv.components.parametric import Exponential, Piecewise, Weibull
from jaxsurv.components.spline import Spline
from jaxsurv.core.runtime import compiled
from jaxsurv.prediction.curves import Curves, at_origin

TWO = np.log(2.0)


def with_shape(shape):
    """Baselines for which H0 is a multiple of t ** shape near zero: 2 t if the shape is one."""
    log_shape, ends = np.log(shape), np.array([0.0, 1.0])
    line = np.array([TWO, shape])
    return [
        Weibull(TWO, log_shape),
        Gamma(TWO, log_shape),
        LogWeibull(-TWO, -log_shape),
        LogLogistic(-TWO, -log_shape),
        NaturalSpline(line, ends, np.eye(2), automatic=False),
        replace(Spline.with_knots(0, rows=1, order=2), steps=line, bounds=ends),
    ]


TANG = replace(
    Spline.with_knots(0, 1, 2, True), steps=np.array([TWO, 3]), bounds=np.array([0, 1.0])
)
CASES = [
    *((baseline, 0) for shape in (1.001, 8.0) for baseline in with_shape(shape)),
    *((baseline, 2) for baseline in with_shape(1.0)),
    *((baseline, np.inf) for shape in (0.999, 0.1) for baseline in with_shape(shape)),
    (Exponential(TWO), 2),
    (LogExponential(-TWO), 2),
    (Gompertz(TWO + 1, np.float64(1)), 2),
    (replace(Piecewise.with_cuts(np.ones(1)), log_rates=np.array([TWO, 0])), 2),
    (LogNormal(TWO, np.log(5.0)), 0),
    (TANG, 6),
]


@compiled
def hazards(baseline, times):
    return jnp.exp(baseline.log_hazards(baseline.tabulate(times))[1])[None]


@pytest.mark.parametrize(("baseline", "limit"), CASES)
def test_limits_at_zero_leave_other_times_alone(baseline, limit):
    found = at_origin(lambda at: Curves(*[hazards(baseline, at)] * 3), np.array([0.0, 0.7]))
    assert_allclose(found.estimate[0], [limit, hazards(baseline, np.array([0.7])).item()], 1e-10)
