"""What every estimator promises of its branches for a GPU, which run here on any hardware."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxsurv.core import batch
from jaxsurv.core.estimate import Status, run_estimator
from jaxsurv.numerics import platform
from tests.contract.cases import all_cases
from tests.contract.predicting import rows_and_times
from tests.gpu.traces import counted_loops, scan_lengths

# Loops whose counts are not in the trace, and what they count.
COUNTED = {
    "visit": "blocks of 2**24 pairs, for ranks or time-varying effects, so memory stays linear",
    "next_fit": "resamples",
    "probe": "variances",
}


def every_case(*quick):
    return pytest.mark.parametrize(
        "name",
        [pytest.param(n, marks=() if n in quick else pytest.mark.slow) for n in all_cases()],
    )


def assert_same(case, actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=case.tolerance, atol=case.tolerance)


def summary(estimate):
    errors = np.sqrt(np.diagonal(estimate.covariance, axis1=-2, axis2=-1))
    kept = [np.where(estimate.used, each, 0.0) for each in (estimate.values, errors)]
    return np.concatenate([*kept, np.asarray(estimate.loglik)[..., None]], axis=-1)


@every_case("cox")
def test_a_gpus_branches_give_a_cpus_numbers(name):
    case = all_cases()[name]

    def numbers(target):
        with platform.targeting(target):
            fit = case.fit()
            assert fit.status == "converged"
            tables = fit.tidy()[["estimate", "std_error"]], fit.predict(*rows_and_times(case, fit))
        return fit.loglik, *(table.select_dtypes(float) for table in tables)

    for gpu, cpu in zip(numbers("gpu"), numbers("cpu"), strict=True):
        assert np.size(cpu)
        assert_same(case, gpu, cpu)


class Whole(eqx.Module):
    estimator: eqx.Module

    def __call__(self, design):
        return replace(self.estimator(design), details=None)


@every_case()
def test_a_gpus_lanes_give_a_cpus_numbers(name):
    case = all_cases()[name]
    job = case.plan()
    design = job.data.design
    other = replace(design, cause=design.cause * (np.arange(len(design.cause)) % 7 > 0))
    designs = jax.tree.map(lambda *a: np.stack(a), design, other)

    def run(block, chosen):
        return block.map(Whole(job.estimator), jax.tree.map(lambda a: a[chosen], designs))

    with platform.targeting("cpu"):
        cpu = [run_estimator(job.estimator, one) for one in (design, other)]
    with platform.targeting("gpu"):
        gpu = batch.run_blocks(run, np.arange(2), lanes=3)
    assert gpu.status[0] == Status.CONVERGED
    np.testing.assert_array_equal(gpu.status, [one.status for one in cpu])
    assert_same(case, summary(gpu), [summary(one) for one in cpu])


def traced_with(job, times, target, more_clusters):
    """The program for `times` as many rows. Only shapes are made."""
    design, rows = job.data.design, len(job.data.design.time)

    def wider(groups):
        return groups and replace(groups, size=groups.size * (times if more_clusters else 1))

    def longer(a):
        return jax.ShapeDtypeStruct(
            (len(a) * (times if len(a) == rows else 1), *a.shape[1:]), a.dtype
        )

    design = replace(design, cluster=wider(design.cluster), groups=tuple(map(wider, design.groups)))
    with platform.targeting(target):
        return jax.make_jaxpr(lambda d: job.estimator(d).values)(jax.tree.map(longer, design))


@every_case("cox")
def test_no_loop_on_a_gpu_grows_with_the_rows(name, x64):
    """Both sizes are far beyond those from which nodes or parameters take turns, to save memory."""
    job = all_cases()[name].plan()
    times = 2**20 if name == "missing_cause-frailty" else 2**16  # Its turns stop growing later.
    # The h-likelihood's matrix has a column for each cluster, so those are held.
    grows = not name.startswith("cox_frailty")
    small, large = (traced_with(job, n, "gpu", grows) for n in (times, 4 * times))
    growth = np.subtract(scan_lengths(large), scan_lengths(small))
    assert (growth <= 2).all()  # Four times the rows add two steps to a binary search.
    assert counted_loops(large) <= COUNTED.keys()


def test_a_cpus_loop_over_the_rows_is_seen(x64):
    job = all_cases()["cox"].plan()
    assert max(scan_lengths(traced_with(job, 448, "cpu", True))) == 114_688
    assert counted_loops(jax.make_jaxpr(lambda n: jax.lax.fori_loop(0, n, max_of, 0))(3)) == {
        "max_of"
    }


def max_of(k, total):
    return jax.numpy.maximum(k, total)
