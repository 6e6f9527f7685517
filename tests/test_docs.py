"""Every sample in the manual and every example runs, and the site builds."""

import re
import runpy
import shlex
import subprocess
import sys
import types
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import jaxsurv as js
from jaxsurv.cli import main
from jaxsurv.data.formula.factors import CONTRASTS
from jaxsurv.data.formula.transforms import FUNCTIONS
from jaxsurv.families.catalogue import model_names
from tests.contract.cases import clustered_table

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))

# Real data have gaps and variances at zero, and the pages show what that looks like.
pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning", "ignore::jaxsurv.DataWarning")


def text(path):
    return path.read_text(encoding="utf-8")


def blocks(page, language):
    """Each fenced block, after enough blank lines that a traceback gives its line in the page."""
    found = re.finditer(rf"^```{language}\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL)
    return ["\n" * m.string.count("\n", 0, m.start(1)) + m[1] for m in found]


def apart(paths):
    """Pages share few programs, so any worker may take any of them."""
    return [pytest.param(p, id=p.name, marks=pytest.mark.xdist_group(p.name)) for p in paths]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")
    jax.config.update("jax_enable_x64", False)  # Samples of JAX functions turn it on.


PAGES = [
    page for page in (ROOT / "README.md", *sorted(DOCS.glob("*.md"))) if blocks(page, "python")
]


@pytest.mark.parametrize("page", apart(PAGES))
def test_python_samples(page, monkeypatch):
    module = types.ModuleType(f"page_{page.stem.replace('-', '_')}")
    monkeypatch.setitem(sys.modules, module.__name__, module)  # Dataclasses look themselves up.
    for block in blocks(page, "python"):
        if block.lstrip() not in map(text, EXAMPLES):
            exec(compile(block, str(page), "exec"), vars(module))


CHECKED = {"neural_frailty", "posterior", "influence"}  # These have tests of their own.


def run(example):
    return runpy.run_path(str(ROOT / "examples" / f"{example}.py"), run_name="__main__")


@pytest.mark.parametrize("example", apart([path for path in EXAMPLES if path.stem not in CHECKED]))
def test_example(example, capsys):
    run(example.stem)
    assert capsys.readouterr().out


@pytest.mark.parametrize("example", sorted(CHECKED | {"joint_model", "weighted_complete_case"}))
def test_the_manual_shows_a_short_example_whole(example):
    code = text(ROOT / "examples" / f"{example}.py")
    assert len(code.splitlines()) <= 30
    assert any(code.partition('"""\n\n')[2] in text(page) for page in PAGES)


def test_the_network_beats_the_linear_model(capsys):
    run("neural_frailty")
    linear, network = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert network > linear + 100


def test_the_posterior_agrees_with_the_fit():
    """The chain's own error is a tenth of a deviation, and a variance's posterior is skewed."""
    table = run("posterior")["table"]
    assert (abs(table["mean"] - table.estimate) < 0.5 * table.std_error).all()
    assert (abs(table["std"] / table.std_error - 1) < 0.25).all()


def test_influence_is_dfbeta_and_the_permutation_test_is_near_walds(capsys):
    found = run("influence")
    gap, p_value = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    wald = found["fit"].tidy().p_value[0]
    assert gap < 1e-10
    assert not found["null"].status.any()
    assert abs(p_value - wald) < 4 * (wald / 2000) ** 0.5


def test_command_samples(capsys):
    lines = "".join(blocks(DOCS / "command-line.md", "sh")).splitlines()
    for _, *arguments in map(shlex.split, filter(None, lines)):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        assert stop.value.code == 0, capsys.readouterr().err


@pytest.mark.parametrize("page", ["coming-from-r.md", "choosing-a-model.md"])
def test_calls_in_tables_are_accepted(page):
    table = clustered_table()
    data = table.assign(arm=table.z, id=table.doctor, start=table.time / 2, w=2)
    planner = types.SimpleNamespace(**{name: getattr(js, name).plan for name in model_names()})
    calls = re.findall(r'`(js\.\w+\("Surv[^`]*)`', text(DOCS / page))
    assert calls
    for call in calls:
        eval(call.replace(r"\|", "|"), {"js": planner, "data": data})


def test_the_manual_lists_every_public_name_transform_and_data_set():
    assert set(js.__all__) <= set(re.findall(r"::: jaxsurv\.(\w+)", text(DOCS / "api.md")))
    listed = set(re.findall(r"`([\w.]+)[(`]", text(DOCS / "data.md")))
    functions = FUNCTIONS.keys() - CONTRASTS.keys()
    assert {*functions, *js.datasets.names()} <= listed


def test_the_site_builds_without_a_warning(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path / "site"]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert "Gauss-Hermite" in text(tmp_path / "site" / "api" / "index.html")
    assert 'class="arithmatex"' in text(tmp_path / "site" / "cox" / "index.html")
