import jax
import numpy as np
import pytest

from tests.contract.cases import clustered_table


@pytest.fixture(autouse=True)
def _double_and_quick(x64):
    """These programs are the user's own, which JAXSURV_COMPILE does not reach."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="package")
def data():
    """Shuffled, with tied times, late entries and weights."""
    rng = np.random.default_rng(1)
    table = clustered_table().sample(frac=1, random_state=0)
    time = np.ceil(table.time)
    return table.assign(
        time=time,
        start=np.floor(time * rng.random(240) * rng.integers(2, size=240)),
        w=rng.integers(1, 4, 240) / 2,
        site=np.array(["north", "south", "west"])[table.centre % 3],
    )


def assert_maximum(loglik, point, fit, errors=None):
    """`loglik` is the fit's at `point` and is flat there. Its curvature gives the first errors."""
    point = np.asarray(point, float)
    value, slope = jax.jit(jax.value_and_grad(loglik))(point)
    assert value == pytest.approx(fit.loglik, abs=1e-7)
    np.testing.assert_allclose(slope, 0, atol=2e-4)
    if errors is not None:
        covariance = np.linalg.inv(-jax.jit(jax.hessian(loglik))(point))
        np.testing.assert_allclose(np.diag(covariance)[: len(errors)] ** 0.5, errors, rtol=1e-4)
