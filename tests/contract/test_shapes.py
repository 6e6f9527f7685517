"""The shapes that the source states are those that its arrays have."""

from dataclasses import replace

import equinox as eqx
import jax

from jaxsurv.core.estimate import Simulator
from jaxsurv.estimation.likelihood import LikelihoodEstimator
from jaxsurv.families.missing_cause.estimator import WeightedEstimator
from tests.contract.cases import all_cases
from tests.contract.shapes import checked_shapes, has_axes


def exercise(estimator, design):
    estimate = estimator(design)
    if isinstance(estimator, Simulator):
        estimator.simulate(design, estimate, jax.random.key(0))
    # With working models, a weighted Cox fit has no likelihood.
    if isinstance(estimator, LikelihoodEstimator) and not isinstance(estimator, WeightedEstimator):
        likelihood = estimator.likelihood(design, estimate)
        likelihood.loglik(likelihood.point)


def test_stated_shapes_are_true(case, x64):
    job = case.plan()
    with checked_shapes() as (faults, entered):
        eqx.filter_eval_shape(exercise, job.estimator, job.data.design)
    assert entered
    assert not faults, "\n".join(sorted(faults))


def test_a_false_shape_is_seen(x64):
    design = all_cases()["cox"].plan().data.design
    with checked_shapes() as (faults, _):
        replace(design, x=design.x.T).event.sum()
    assert [fault.split(":")[0] for fault in faults] == ["Design.x"]
    assert has_axes((2, 3, 4), ["causes", "*rows"], {})
    assert not has_axes((2, 3), ["rows", "rows"], {})
