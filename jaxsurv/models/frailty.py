"""Smooth baselines with frailties integrated out."""

from typing import Any

from jaxsurv.components.baseline import Baseline
from jaxsurv.core.errors import DataError, check_choice, check_count
from jaxsurv.data.clusters import require_nesting
from jaxsurv.data.prepare import prepare
from jaxsurv.data.supports import Supports
from jaxsurv.estimators.frailty import FrailtyEstimator
from jaxsurv.likelihoods.lognormal_integral import RULES
from jaxsurv.models.baselines import choose_baseline
from jaxsurv.models.job import Job, model
from jaxsurv.numerics.optimize import CONSTRAINTS, OPTIMIZERS
from jaxsurv.results.frailty import FrailtyFit

MOST_NODES = 100


@model
def frailty(
    formula: str,
    data: Any,
    *,
    baseline: str | Baseline = "spline",
    knots: Any = None,
    order: int = 4,
    distribution: str = "lognormal",
    quadrature: str = "adaptive",
    nodes: int = 10,
    optimizer: str = "newton",
    monotone: str = "reparametrize",
    max_iterations: int | None = None,
    missing: str = "drop",
) -> Job[FrailtyFit]:
    """Proportional hazards with a smooth baseline, by maximum marginal likelihood (Tang 2012).

        h(t | x, u, v) = h0(t) exp(x'beta + u + v),   u ~ N(0, theta_1),   v ~ N(0, theta_2)

    Here `(1 | a/b)` gives an effect u to each a, and v to each b within it. With `(1 | a)` there is
    one effect, and with no random term it is a plain parametric or spline model.

    Args:
        formula: Such as "Surv(gap, status) ~ treat + age + (1 | center/id)".
        data: A pandas or polars frame, an Arrow table, a dict of arrays or a file path.
        baseline: "spline", a monotone B-spline for log H0 in log time; "tang-spline", the same in
            time itself with Tang's knot rule; "weibull"; "exponential"; "piecewise"; or your own.
        knots: Interior knots of a spline, or cuts of a piecewise baseline: a list of times, or how
            many to put at quantiles of the event times.
        order: Of the spline; 4 is cubic.
        quadrature: "adaptive", "laplace", "scaled", "tang-adaptive" or "tang-raw".
        nodes: Gauss-Hermite nodes per level. The fit warns if doubling them would matter.
        optimizer: "newton", "gauss-seidel", "bfgs" or "lbfgs".
        monotone: How a spline is kept increasing: "reparametrize", "pava" or "barrier".
        missing: "drop" leaves out incomplete rows with a warning; "raise" refuses them.
    """
    check_choice("distribution", distribution, ("lognormal",))
    check_choice("quadrature", quadrature, (*RULES, "laplace"))
    check_choice("optimizer", optimizer, OPTIMIZERS)
    check_choice("monotone", monotone, CONSTRAINTS)
    nodes = check_count("nodes", nodes, 1, MOST_NODES)
    if quadrature == "laplace":
        quadrature, nodes = "adaptive", 1
    if monotone == "pava" and optimizer not in ("newton", "gauss-seidel"):
        raise DataError("monotone='pava' projects the steps of 'newton' or 'gauss-seidel' only.")
    if max_iterations is not None:
        max_iterations = check_count("max_iterations", max_iterations, 1, 1_000_000)

    prepared = prepare(formula, data, Supports("frailty", random=2), missing=missing)
    require_nesting(prepared.coding.random, prepared.design)
    chosen = choose_baseline(baseline, prepared, knots, order)
    estimator = FrailtyEstimator(chosen, quadrature, nodes, optimizer, monotone, max_iterations)
    return Job(prepared, estimator, FrailtyFit)
