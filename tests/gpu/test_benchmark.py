"""`python -m benchmarks gpu`, as far as it can be run without a GPU."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.gpu import command
from benchmarks.gpu.worker import LATE
from benchmarks.gpu.works import WORKS


def benchmark(out, *options):
    return subprocess.run(
        [sys.executable, "-m", "benchmarks", "gpu", "--out", out, *options],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )


@pytest.mark.slow
def test_the_rehearsal_checks_and_times_every_work(tmp_path):
    done = benchmark(tmp_path / "gpu.md", "--rehearse")
    assert done.returncode == 0, done.stdout + done.stderr
    assert (tmp_path / "gpu.md").read_text() == done.stdout
    assert done.stdout.count(", agree |") == done.stdout.count("| yes |") == len(WORKS)
    assert "pays" not in done.stdout


@pytest.mark.slow
def test_without_a_gpu_it_says_so_and_writes_nothing(tmp_path):
    done = benchmark(tmp_path / "gpu.md")
    assert done.returncode == 1
    assert "no GPU" in done.stderr
    assert not (tmp_path / "gpu.md").exists()


def test_wrong_failed_and_late_works_are_all_reported(monkeypatch, tmp_path):
    gpu = {"cox": {"answer": [1.1]}, "own": {"error": "Oh"}, "cure": {"error": LATE}}

    def ask(worker, name=None, size=0, warm=False):
        plain = {"hardware": "gpu", "machine": "", "answer": [1.0], "gigabytes": 1, "repeats": True}
        if worker._command[-1] == "cpu":
            return plain | {"seconds": size / 50_000}
        return plain | {"seconds": 1.0} | gpu.get(name, {})

    monkeypatch.setattr(command.Worker, "ask", ask)
    with pytest.raises(SystemExit, match="1"):
        command.main(["nested", *gpu, "--out", str(tmp_path / "gpu.md")])
    checks, warm, verdicts = (tmp_path / "gpu.md").read_text().split("###")[1:]
    assert all(text in checks for text in ("5e-02, **DISAGREE**", "GPU: Oh", f"GPU: {LATE}"))
    assert "| 20.00 | 10 |" in warm
    assert "| 0.20 |" in warm
    assert "Cox" not in warm
    assert "Nested frailty: from 100,000 rows" in verdicts


def test_a_missing_answer_is_a_disagreement():
    assert command.gap([1.0, np.nan], [1.0, np.nan]) == 0
    assert command.gap([1.0, np.nan], [1.0, 2.0]) == command.gap([np.nan], [np.nan]) == np.inf
    assert command.paying_from({10: 2.0, 100: 0.5}) is None
