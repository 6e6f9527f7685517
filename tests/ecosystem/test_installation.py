"""The package as users get it: built, installed and run away from this checkout.

Installs use no network. They put jaxsurv alone in a folder, and borrow this environment's other
packages.
"""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import jaxsurv as js

ROOT = Path(__file__).parents[2]
FORMULA = "Surv(gap, status) ~ treat + age + (1 | center/id)"
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir")

pytestmark = pytest.mark.xdist_group("main job")


def run(*command, cwd, **environment):
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the working tree, so that what is tested is what will be committed."""
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(
        ROOT / "jaxsurv", folder / "jaxsurv", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


def assert_runs_the_main_job(requirement, folder):
    site = folder / "site"
    run(*PIP, "install", *OFFLINE, "--no-compile", "--target", site, requirement, cwd=folder)
    where = run(
        sys.executable,
        "-c",
        "import jaxsurv; print(jaxsurv.__file__)",
        cwd=folder,
        PYTHONPATH=str(site),
    )
    assert Path(where.stdout.strip()).is_relative_to(site)
    command = (site / "bin" / "jaxsurv", "fit", "frailty", "cgd", FORMULA, "--json")
    record = json.loads(run(*command, cwd=folder, PYTHONPATH=str(site)).stdout)
    with pytest.warns(js.FitWarning, match="boundary"):
        expected = js.frailty(FORMULA, js.datasets.load("cgd")).tidy().estimate.tolist()
    assert record["converged"]
    assert [row["estimate"] for row in record["parameters"]] == pytest.approx(expected)


def test_wheel(source, tmp_path):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"jaxsurv/py.typed", "jaxsurv/datasets/cgd.csv"} <= set(archive.namelist())
    assert_runs_the_main_job(wheel, tmp_path)


@pytest.mark.skipif(shutil.which("git") is None, reason="needs git")
def test_git_url(source, tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("GIT_")]:
        monkeypatch.delenv(name)  # Inside a hook, they would point at this checkout.
    clone = shutil.copytree(source, tmp_path / "clone")
    author = ("-c", "user.name=Test", "-c", "user.email=test@example.org")
    for step in (("init",), ("add", "."), (*author, "commit", "--no-gpg-sign", "-m", "Source")):
        run("git", *step, cwd=clone)
    assert_runs_the_main_job(f"git+{clone.as_uri()}", tmp_path)


QUIET_IMPORT = """
import sys
import jaxsurv
import jaxsurv.cli
assert not {"jax", "pandas", "numpy"} & set(sys.modules), "the import and --help are light"
import jax
before = dict(jax.config.values)
for name in jaxsurv.__all__:
    getattr(jaxsurv, name)
assert {name: jax.config.values[name] for name in before} == before
heavy = {"jaxopt", "optax", "matplotlib", "sklearn", "formulaic", "scipy.stats", "distributed"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""


def test_import_is_silent_and_changes_no_jax_setting(tmp_path):
    cache = tmp_path / "cache"
    done = run(
        sys.executable, "-W", "error", "-c", QUIET_IMPORT, cwd=ROOT, JAXSURV_CACHE=str(cache)
    )
    assert (done.stdout, done.stderr, cache.exists()) == ("", "", False)
