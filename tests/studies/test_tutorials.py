"""The tutorial on sample size runs as printed. `tests/test_docs.py` runs the other."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

import jaxsurv as js
from jaxsurv.cli import main
from tests.test_docs import DOCS, ROOT, blocks


@pytest.mark.filterwarnings("always::jaxsurv.FitWarning")
def test_the_number_of_hospitals_comes_from_a_config_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (config,), (command,), (printed,) = (
        blocks(DOCS / "sample-size.md", language) for language in ("toml", "sh", "text")
    )
    bundled = ROOT / "configs" / "trials" / "hospitals.toml"
    assert tomllib.loads(config) == tomllib.loads(bundled.read_text())
    Path("hospitals.toml").write_text(config)
    with pytest.raises(SystemExit) as stop:
        main(shlex.split(command)[1:])
    assert stop.value.code == 0
    assert Path("power.png").exists()
    # Another NumPy may draw other numbers, so the page's answer is held to this run's interval.
    low, high = re.search(r"interval is (\d+) to (\d+)", capsys.readouterr().out).groups()
    assert int(low) - 2 <= int(re.search(r"hospitals = (\d+)", printed)[1]) <= int(high) + 2


def test_the_design_on_the_page_of_generators_is_sound():
    (design,) = blocks(DOCS / "generators.md", "toml")
    count = js.uncompiled(lambda data: {"hospitals": data["hospital"].nunique()})
    config = {"replicates": 2, "estimands": {"hospitals": {}}, "methods": {"count": count}}
    study = js.study(tomllib.loads(design) | config)
    assert study.replicates.estimate.tolist() == [20, 20]
    assert set(study.data(0).status) == {0, 1, 2}
