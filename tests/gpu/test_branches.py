"""The kernels that have a branch for a GPU, run here on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsurv.core import batch, programs
from jaxsurv.core.design import Grouping
from jaxsurv.core.digests import code_digest
from jaxsurv.core.runtime import compiled
from jaxsurv.likelihoods import normal_effects
from jaxsurv.numerics import platform
from jaxsurv.numerics.derivatives import Expansion
from jaxsurv.numerics.newton import ascent
from jaxsurv.numerics.riccati import Elimination
from tests.gpu.traces import scan_lengths, steps


def on_both(function, *arguments):
    for name in ("cpu", "gpu"):
        with platform.targeting(name):
            yield compiled(function)(*arguments)


@jax.jit
def _which(x):
    return x + platform.is_cpu()


def which(x):
    return _which(x)


def test_held_traced_and_stored_programs_are_each_platforms_own(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXSURV_CACHE", str(tmp_path))
    monkeypatch.setattr(which, "__module__", "jaxsurv.example")  # So that its name is its key.
    for _ in ("compiled", "loaded"):
        monkeypatch.setattr(programs, "_held", {})
        assert list(on_both(which, np.zeros(()))) == [1, 0]


def test_the_platform_follows_the_default_device_and_reaches_every_thread(monkeypatch):
    with platform.targeting("gpu"):
        assert list(batch.in_parallel([lambda _: platform.target()])) == ["gpu"]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert platform.target() == "gpu"
    with jax.default_device(jax.devices("cpu")[0]):
        assert list(batch.in_parallel([lambda _: platform.hardware()])) == ["cpu"]


def quadratic(states, bend, count=11):
    rng = np.random.default_rng(states)
    a = rng.normal(size=(count, states)) * (np.arange(count) % 4 > 0)[:, None] / 3
    root = rng.normal(size=(count, states, states))
    big_a = bend * root @ root.mT * np.where(np.arange(count) % 3, -1, 1)[:, None, None]
    b, big_b = rng.normal(size=(count, 2)), rng.normal(size=(count, states, 2))
    return a, rng.uniform(1, 2, count), b, big_a, big_b


def eliminated(*coefficients):
    found = Elimination.of(*coefficients)
    return found, found.steps(jnp.array([0.5, 1.0])), found.states()


@pytest.mark.parametrize("states", [2, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 3))])
def test_the_parallel_elimination_is_the_sequential_one(states):
    cpu, gpu = on_both(eliminated, *quadratic(states, 0.03))
    assert cpu[0].concave
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-11, atol=1e-13), gpu, cpu)

    # Without a maximum each mends the pivots in its own way, and both must still point uphill.
    a, c, b, big_a, big_b = quadratic(states, 100.0)
    slope = -(b + np.einsum("ks,kso->ko", a, big_b[::-1].cumsum(axis=0)[::-1])) @ [0.5, 1.0]
    for found, moves, _ in on_both(eliminated, a, c, b, big_a, big_b):
        assert not found.concave
        assert (found.pivot > 0).all()
        assert slope @ moves > 0


def test_totals_and_their_derivatives_are_the_same_with_no_scatter_to_the_paddings_slot(x64):
    def totals(code, values):
        groups = Grouping(code, 4)
        slope = jax.grad(lambda at: (groups.sum(at) ** 2).sum())(values)
        return groups.sum(values), groups.added(jnp.ones((4, 2)), values), groups.sum(code), slope

    code, values = np.array([2, 0, 1, 2, 0, 0], np.int32), np.arange(12.0).reshape(6, 2) % 5
    cpu, gpu = on_both(totals, code, values)
    jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), gpu, cpu)

    with platform.targeting("gpu"):
        traced = jax.make_jaxpr(lambda *a: Grouping(a[0], 4).sum(a[1]))(code, values)
    scatter = next(step for step in traced.eqns if step.primitive.name == "scatter-add")
    (slots,) = jax.core.eval_jaxpr(
        traced.jaxpr.replace(outvars=scatter.invars[1:2]), [], code, values
    )
    assert slots.ravel().tolist() == [2, 4, 1, 2, 4, 4]  # The last slot is 3.


def newton_step(information):
    return ascent(Expansion(jnp.zeros(()), jnp.array([4.0, 2.0]), information), jnp.ones(2, bool))


def test_under_vmap_eigenvalues_are_found_only_if_a_lane_needs_them(x64):
    concave, saddle = np.array([[2.0, 0], [0, 1]]), np.array([[1.0, 2], [2, 1]])
    twice, mixed = jax.vmap(jax.vmap(newton_step)), np.array([[concave, saddle]])
    program = jax.make_jaxpr(twice)(mixed)
    (enclosing,) = (within for step, within in steps(program) if step.primitive.name == "eigh")
    assert "cond" in enclosing
    assert_allclose(compiled(twice)(mixed)[0], [[[2, 2], [2, 0]]], atol=1e-14)


def test_the_digest_of_code_that_takes_a_newton_step_is_stable(x64):
    first, second = (jax.make_jaxpr(lambda a: newton_step(a))(np.eye(2)) for _ in range(2))
    assert code_digest(first) == code_digest(second)


def marginal(point, events, code):
    inner, outer = Grouping(code, 8), Grouping(code // 4, 2)
    nesting = normal_effects.Nesting.of([outer, inner], jnp.ones(len(code), bool))

    def integrand(at):
        def rows(shift):
            return events * (at[0] + shift[0]) - jnp.exp(at[0] + shift[0])

        return normal_effects.Integrand(rows, at[1:].reshape(1, 2, 1))

    return normal_effects.expansion(integrand, point, nesting, 10)


def test_the_quadrature_does_not_walk_its_nodes_one_by_one(x64):
    def longest(name):
        rows = [jax.ShapeDtypeStruct((114_688,), kind) for kind in (float, np.int32)]
        with platform.targeting(name):
            return max(scan_lengths(jax.make_jaxpr(marginal)(np.ones(3), *rows)))

    assert longest("cpu") == 100
    assert longest("gpu") <= 3  # The Hessian's columns.


@pytest.mark.slow
@pytest.mark.parametrize("most", [2**17, 2**23])
def test_the_quadrature_is_the_same_in_wide_steps(monkeypatch, most):
    monkeypatch.setattr(normal_effects, "_POINTS_ON_ACCELERATOR", most)
    code = np.arange(6000, dtype=np.int32) % 8
    events = 1.0 * np.random.default_rng(0).poisson(1 + code / 8)
    cpu, gpu = on_both(lambda *a: marginal(*a), np.array([0.2, 0.3, 0.4]), events, code)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-7), gpu, cpu)
