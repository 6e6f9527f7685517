"""Compiled programs kept on disk."""

import os
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv.core import cache, executables, programs
from jaxsurv.core.cache import Cache
from jaxsurv.core.runtime import compiled

TRACED = []


class Power(eqx.Module):
    scale: np.ndarray
    exponent: int = eqx.field(static=True)


def raised(power, x):
    TRACED.append(power.exponent)
    return {"value": jnp.sort(power.scale * x**power.exponent), "note": "kept", "power": power}


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Grows with each program that XLA compiles, starting from an empty cache."""
    compiled(jnp.negative)(np.ones(1))  # XLA's options are tried out once.
    monkeypatch.setenv("JAXSURV_CACHE", str(tmp_path))
    seen, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *a: seen.append(0) or compile_(*a))
    TRACED.clear()
    return seen


@pytest.fixture
def anew(compilations, monkeypatch):
    """Calls a function as a new process would."""

    def call(function, *arguments):
        monkeypatch.setattr(programs, "_held", {})
        return compiled(function)(*arguments)

    return call


@pytest.fixture
def as_ours(monkeypatch):
    """Takes this file's code for the package's own."""
    monkeypatch.setattr(executables, "is_ours", lambda code: code.__module__ == __name__)


def powers(anew, scale, exponent, x=(3.0, 1.0)):
    return anew(raised, Power(np.array(scale), exponent), np.array(x))["value"].tolist()


def test_a_program_is_compiled_once(anew, compilations):
    assert [powers(anew, scale, 2) for scale in (2.0, 5.0)] == [[2, 18], [5, 45]]
    assert len(compilations) == 1


@pytest.mark.parametrize(
    "variant",
    [
        lambda k: lambda a, b: a * np.float64(1 + k * 2.0**-52),
        lambda k: lambda a, b: 2 * (b if k else a),
        lambda k: lambda a, b: a * np.eye(2, 5000, 2500)[k] @ np.arange(5000.0),
        lambda k: lambda a, b: jax.jit(lambda x: x * np.eye(2, 5000, 2500)[k])(a).argmax(),
        lambda k: lambda a, b: jax.pure_callback(lambda x: x + k, jax.typeof(a), a),
    ],
    ids=["last bit", "unused argument", "long array", "array in an inner jit", "callback"],
)
def test_code_that_differs_in_one_detail_gets_its_own_program(anew, variant):
    arguments = np.float32(1), np.float32(7)
    first, second, again = (anew(variant(k), *arguments) for k in (0, 1, 0))
    assert first == again != second


@pytest.mark.parametrize(
    "damage",
    [lambda a: a[:-5], lambda a: b"", lambda a: a[:99] + bytes([a[99] ^ 1]) + a[100:]],
    ids=["cut", "empty", "one bit"],
)
@pytest.mark.filterwarnings("error")
def test_a_damaged_file_heals(anew, compilations, tmp_path, damage):
    powers(anew, 2.0, 2)
    (path,) = tmp_path.glob("programs/*")
    path.write_bytes(damage(path.read_bytes()))
    assert [powers(anew, 2.0, 2) for _ in range(2)] == [[2, 18]] * 2
    assert len(compilations) == 2


def test_an_intact_file_that_cannot_be_loaded_heals(anew, compilations, tmp_path):
    powers(anew, 2.0, 2)
    (path,) = tmp_path.glob("programs/*")
    Cache.opened().write(path.name.removesuffix("-cache"), b"no program")
    assert [powers(anew, 2.0, 2) for _ in range(2)] == [[2, 18]] * 2
    assert len(compilations) == 2


@pytest.mark.usefixtures("as_ours")
def test_our_own_code_is_traced_only_for_new_options_or_shapes(anew):
    assert powers(anew, 2.0, 2) == [2, 18]
    again = anew(raised, Power(np.array(5.0), 2), np.array([2.0, 1.0]))
    assert (again["value"].tolist(), again["note"], again["power"].exponent) == ([5, 20], "kept", 2)
    assert TRACED == [2]
    assert powers(anew, 2.0, 3) == [2, 54]
    assert powers(anew, 2.0, 2, [2.0]) == [8]
    assert TRACED == [2, 3, 2]


@pytest.mark.usefixtures("as_ours")
def test_our_own_code_survives_the_loss_of_either_file(anew, tmp_path):
    powers(anew, 2.0, 2)
    for path in list(tmp_path.glob("programs/*")):
        path.unlink()
        assert powers(anew, 2.0, 2) == [2, 18]
        assert path.exists()


@pytest.mark.usefixtures("as_ours")
def test_a_local_function_is_never_found_by_name(anew):
    assert [anew(lambda x, k=k: x + k, np.array(1.0)) for k in (1, 2)] == [2, 3]


def test_our_own_code_is_traced_again_if_it_is_given_a_users_class(anew, monkeypatch):
    monkeypatch.setattr(executables, "is_ours", lambda code: code is raised)
    assert [powers(anew, 2.0, 2) for _ in range(2)] == [[2, 18]] * 2
    assert TRACED == [2, 2]


def test_the_least_recently_used_files_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    store, content = Cache(tmp_path), np.random.default_rng(0).bytes(1000)
    (tmp_path / "mine.txt").write_bytes(bytes(9000))
    for age, key in enumerate("abc"):
        store.write(key, content)
        os.utime(tmp_path / f"{key}-cache", (age, age))
    assert store.read("a") == content
    store.write("d", content)
    assert sorted(os.listdir(tmp_path)) == ["a-cache", "c-cache", "d-cache", "mine.txt"]


def test_writers_that_race_never_show_part_of_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250_000)
    contents = {key: np.random.default_rng(k).bytes(100_000) for k, key in enumerate("abcd")}

    def written(key):
        Cache(tmp_path).write(key, contents[key])
        return Cache(tmp_path).read(key) in (None, contents[key])

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(written, "aabbccdd" * 10))
    assert 0 < sum(Cache(tmp_path).sizes().values()) < 250_000


@pytest.mark.parametrize("fault", ["a file", "open to all"])
def test_an_unfit_folder_is_not_used(anew, tmp_path, fault):
    folder = tmp_path / "programs"
    folder.touch() if fault == "a file" else folder.mkdir()
    folder.chmod(0o777)
    assert powers(anew, 2.0, 2) == [2, 18]
    assert list(tmp_path.rglob("*")) == [folder]
