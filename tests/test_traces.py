"""Traced programs kept on disk."""

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxsurv.core import traces

TRACED = []


class Power(eqx.Module):
    scale: np.ndarray
    exponent: int = eqx.field(static=True)


def raised(power, x):
    TRACED.append(power.exponent)
    return {"value": power.scale * x**power.exponent, "note": "kept", "power": power}


@pytest.fixture
def call(tmp_path):
    """Each call is as if in a new process."""
    TRACED.clear()

    def run(scale, exponent, x):
        traces._loaded.clear()
        return traces.call(
            raised, (Power(np.float32(scale), exponent), np.float32(x)), tmp_path, {}
        )

    return run


def test_trace_is_reused_for_new_numbers_but_not_for_new_options_or_shapes(call):
    assert call(2, 2, 3)["value"] == 18
    again = call(5, 2, 2)
    assert (again["value"], again["note"], again["power"].exponent) == (20, "kept", 2)
    assert TRACED == [2]
    assert call(2, 3, 3)["value"] == 54
    assert call(2, 2, [1, 2])["value"].tolist() == [2, 8]
    assert TRACED == [2, 3, 2]


def test_damaged_trace_is_made_again(call, tmp_path):
    call(2, 2, 3)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-5])
    assert call(2, 2, 3)["value"] == 18
    assert TRACED == [2, 2]


def test_a_process_reads_each_trace_once(call, tmp_path):
    call(2, 2, 3)
    (path,) = tmp_path.iterdir()
    path.unlink()
    again = traces.call(raised, (Power(np.float32(3), 2), np.float32(2)), tmp_path, {})
    assert (again["value"], TRACED) == (12, [2])


def test_local_functions_are_never_kept(tmp_path):
    def adder(amount):
        return lambda x: x + amount

    results = [traces.call(adder(k), (np.float32(1),), tmp_path, {}) for k in (1, 2)]
    assert jax.device_get(results) == [2, 3]
    assert not any(tmp_path.iterdir())
