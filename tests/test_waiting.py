"""What is compiled, and when: shared programs first, and a full one once a call has earned it."""

import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxsurv as js
from jaxsurv.core import programs, runtime, waiting
from jaxsurv.core.effort import unchanging
from jaxsurv.core.runtime import Shared, compiled
from jaxsurv.core.shapes import places, resized
from jaxsurv.reporting.progress import progress_bar
from tests.test_process import script


def table(rows, columns, centres):
    rng = np.random.default_rng(rows)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    centre = np.arange(rows) % centres
    time = rng.exponential(np.exp(rng.normal(size=centres)[centre]))
    return data.assign(time=time, cause=rng.integers(3, size=rows), centre=centre)


def analyse(rows, columns, centres):
    data, terms = table(rows, columns, centres), " + ".join(f"x{k}" for k in range(columns))
    formula, new = f"Surv(time, cause > 0) ~ {terms}", data[:columns]
    for more in ("", " + strata(centre)", " + offset(x0)"):
        cox = js.cox(formula + more, data)
        cox.ph_test(), cox.residuals("dfbeta"), cox.predict(new, [1.0])
    js.cox(formula, data, cluster="centre", weights=1.0 + data.centre % 2)
    js.fine_gray(f"Surv(time, cause) ~ {terms}", data, cause=2)
    for model in (js.frailty, js.cox_frailty):
        fit = model(f"{formula} + (1 | centre)", data)
        fit.random_effects(), fit.residuals(), fit.predict(new, [1.0])
    return round(cox.loglik, 6)


@pytest.fixture
def chosen(monkeypatch):
    """Grows with the effort and the longest axis of each program that runs, by default settings."""
    monkeypatch.delenv("JAXSURV_COMPILE")
    seen, program = [], programs.program

    def watched(call, arrays, effort):
        seen.append(("quick" if effort.quick else "full", max(a.size for a in arrays)))
        return program(call, arrays, effort)

    monkeypatch.setattr(programs, "program", watched)
    return seen


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_another_table_in_a_new_process_is_neither_traced_nor_compiled(monkeypatch):
    monkeypatch.setattr(programs, "_held", {})
    analyse(60, 1, 5)
    program = """
import jax, warnings
from jaxsurv.core import executables
from tests.test_waiting import analyse
warnings.simplefilter("ignore")
executables._traced = None
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
print(analyse(2048, 16, 128), sum("backend_compile" in name for name in events))
"""
    assert script(program, JAXSURV_COMPILE="").split() == [str(analyse(2048, 16, 128)), "0"]


def total(x):
    return x.sum()


def summing():
    """A new function, with no time to its account."""
    return compiled(lambda x: total(x), share=lambda x: Shared((resized(x, 8),)))


def test_a_call_moves_to_its_own_full_program_once_it_has_run_long_enough(chosen, monkeypatch):
    monkeypatch.setattr(runtime, "WORTH_COMPILING", 1e-9)
    summed = summing()
    assert [summed(np.ones(size)) for size in (3, 3, 5, 3, 5)] == [3, 3, 5, 3, 5]
    assert chosen == [("quick", 8), ("full", 3), ("quick", 8), ("full", 3), ("full", 5)]


def test_until_then_it_stays_on_the_shared_one(chosen):
    summed = summing()
    assert [summed(np.ones(3)) for _ in range(5)] == [3] * 5
    assert set(chosen) == {("quick", 8)}


def test_a_large_call_is_compiled_fully_at_once(chosen):
    assert compiled(total)(np.ones(5000)) == 5000
    js.cox("Surv(time, cause > 0) ~ x0", table(17_000, 1, 5))
    assert chosen == [("full", 5000), ("full", 20_480)]


@pytest.mark.parametrize(("setting", "kept"), [("quick", ("quick", 8)), ("full", ("full", 3))])
def test_a_setting_keeps_every_call_on_one_program(chosen, monkeypatch, setting, kept):
    monkeypatch.setattr(runtime, "WORTH_COMPILING", 1e-9)
    monkeypatch.setenv("JAXSURV_COMPILE", setting)
    summed = summing()
    assert [summed(np.ones(3)) for _ in range(3)] == [3] * 3
    assert set(chosen) == {kept}


def test_a_study_stays_on_full_programs(chosen):
    with unchanging():
        summing()(np.ones(3))
    assert chosen == [("full", 3)]


def test_resizing_by_runs_and_back():
    wide = places((2, 3), (1, 1), (1, 2))
    assert resized(np.arange(1, 5), wide).tolist() == [1, 2, 0, 3, 4, 0]
    assert resized([1, 2, 0, 3, 4, 0], places((3, 2), (1, 1), (2, 1))).tolist() == [1, 2, 3, 4]
    assert resized(np.ones((2, 2, 2)), 1, ..., 3, fill=7).tolist() == [[[1, 1, 7]] * 2]


def test_small_matrices_get_one_blas_thread_and_the_users_setting_returns():
    def threads(_=None):
        return np.int32(max(a["num_threads"] for a in threadpool_info() if a["user_api"] == "blas"))

    def inside(x):
        return jax.pure_callback(threads, jax.ShapeDtypeStruct((), np.int32), x)

    with threadpool_limits(2, "blas"):
        found = [compiled(inside, short_steps=short)(np.ones(1)) for short in (True, False)]
        assert [*found, threads()] == [1, 2, 2]


@pytest.fixture
def terminal(capsys, monkeypatch):
    """Waits, inside a program or its tracing, until stderr shows a text."""
    monkeypatch.setattr(waiting, "PATIENCE", 0.01)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    shown = []

    def wait_for(text, tries=3000):
        while tries and text not in "".join(shown):
            tries -= 1
            time.sleep(0.01)
            shown.append(capsys.readouterr().err)
        return "".join(shown)

    return wait_for


def test_a_long_compilation_and_a_long_run_say_so_and_leave_no_trace(terminal):
    def slow_model(x):
        terminal("Compiling slow model: ")
        return jax.pure_callback(lambda a: (terminal("Computing: "), a)[1], jax.typeof(x), x)

    assert compiled(slow_model)(np.float32(2)) == 2
    shown = terminal("nothing more", tries=1)
    assert shown.index("\rCompiling slow model: ") < shown.index("\rComputing: ")
    assert "\n" not in shown
    assert shown.endswith("  \r")


def test_nothing_is_said_in_a_pipe_or_under_a_progress_bar(terminal, monkeypatch):
    with progress_bar("Replicates", 1), waiting.announced("Compiling"):
        terminal("Compiling", tries=10)
    monkeypatch.delitem(sys.modules, "ipykernel")
    with waiting.announced("Compiling"):
        assert "Compiling" not in terminal("Compiling", tries=10)
