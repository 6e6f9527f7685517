"""Calls through `compiled`."""

import jax
import numpy as np

import jaxsurv as js
from jaxsurv.core.effort import COMPILE_VARIABLE
from jaxsurv.core.runtime import compiled
from jaxsurv.studies.papers.tang2012 import nested


def test_arrays_are_traced_and_all_else_selects_the_program():
    traced = []

    @compiled
    def raised(x, *, exponent):
        traced.append(exponent)
        return {"value": x**exponent, "exponent": exponent, "nothing": None}

    assert raised(np.array(3.0), exponent=2) == {"value": 9, "exponent": 2, "nothing": None}
    value = raised(np.array(1 + 2.0**-40), exponent=2)["value"]
    assert isinstance(value, np.ndarray)
    assert value == 1 + 2.0**-39
    assert raised(np.array(3.0), exponent=3)["value"] == 27
    assert traced == [2, 3]


def test_functions_that_take_the_same_arguments_keep_their_own_programs():
    def adder(amount):
        return compiled(lambda x: x + amount)

    assert [adder(k)(np.array(1.0)) for k in (1, 2)] == [2, 3]


def test_random_keys_pass_through():
    key = jax.random.key(7)
    folded = compiled(jax.random.fold_in)(key, np.array(1))
    assert folded == jax.random.fold_in(key, 1)


def test_a_compiled_function_can_be_mapped():
    square = compiled(lambda x: x * x)
    with jax.enable_x64(True):
        assert jax.vmap(square)(np.array([2, 3])).tolist() == [4, 9]


def test_full_and_quick_compiling_give_the_same_fit(monkeypatch):
    data = compiled(nested)(jax.random.key(0))

    def fitted(effort):
        monkeypatch.setenv(COMPILE_VARIABLE, effort)
        fit = js.frailty("Surv(time, status) ~ z3 + (1 | hospital/physician)", data)
        return [fit.loglik, *fit.coef, *fit.se, *fit.variances]

    np.testing.assert_allclose(fitted("full"), fitted("quick"), rtol=1e-8)
