"""`jaxsurv study` with the user's own code, and `jaxsurv sample-size`."""

import json
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxsurv as js

CODE = """
from pathlib import Path
import jaxsurv as js
from beside_the_study import SD

Path("ran").touch()

@js.uncompiled
def generate(rng, n=20, mean=0.5):
    return {"y": rng.normal(mean, SD, n)}

def average(table):
    return {"mean": (table["y"].mean(), SD / len(table["y"]) ** 0.5)}

if __name__ == "__main__":
    raise SystemExit("This is no script here.")
"""
CONFIG = """
generator = "generate"
replicates = 50
estimands.mean.truth = "mean"
methods.own.estimator = "own.average"
"""


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own.py").write_text(CODE)
    (tmp_path / "beside_the_study.py").write_text("SD = 1.0")
    (tmp_path / "study.toml").write_text(CONFIG)


@pytest.mark.parametrize(
    "line", ['generator = "own.generate"', 'generator = "own.py:generate"', 'code = "own.py"']
)
def test_a_config_alone_runs_no_code(run, line):
    Path("study.toml").write_text(CONFIG.replace('generator = "generate"', line))
    assert run("study", "study.toml", code=2).err.startswith("error:")
    assert not Path("ran").exists()


def test_own_code_is_run_by_the_option_and_its_study_grows(run):
    arguments = "study", "study.toml", "--code", "own.py", "--no-plots"
    assert "--out" in run(*arguments, "--extend", code=2).err
    assert "power" in run(*arguments).out
    assert "unchanged" in run(*arguments).err
    grown, fresh = (
        run(*arguments, "--extend", "--replicates", "80"),
        js.study("study.toml", replicates=80, code="own.py"),
    )
    assert grown.out.strip() == fresh.table()
    assert "holds the results" in grown.err
    (summary,) = Path("study-output").glob("*/summary.csv")
    pd.testing.assert_frame_equal(pd.read_csv(summary), fresh.summary)
    Path("own.py").write_text(CODE.replace("rng.normal", "rng.laplace"))
    assert "'generator' changed" in run(*arguments, "--extend", "--replicates", "90", code=2).err


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (None, "no code file"),
        ("def (", "SyntaxError"),
        ("\n1 / 0", "line 2 of own.py"),
        ("", "no generator 'generate'"),
    ],
)
def test_a_wrong_code_file_is_named(run, code, message):
    Path("own.py").unlink() if code is None else Path("own.py").write_text(code)
    assert message in run("study", "study.toml", "--code", "own.py", code=2).err


def test_options_override_the_config_s_search(run):
    Path("study.toml").write_text(CONFIG + 'sample_size = { vary = "n", power = 0.5 }')
    options = "--vary", "mean", "--between", "0", "1", "--null", "mean=0", "--replicates", "1000"
    arguments = "sample-size", "study.toml", "--code", "own.py", *options
    found = json.loads(run(*arguments, "--json", "--plot", "power.png").out)
    assert abs(found["value"] - 1.96 / 20**0.5) < found["conf_high"] - found["conf_low"] < 0.05
    assert abs(found["size"] - 0.05) < 4 * found["size_mcse"]
    assert Path("power.png").read_bytes().startswith(b"\x89PNG")
    assert "--null takes NAME=VALUE" in run(*arguments, "--null", "mean", code=2).err
