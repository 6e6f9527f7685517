"""A wrong config is refused with the key's name."""

from pathlib import Path

import jax
import pytest

import jaxsurv as js
from jaxsurv.studies.config import Config
from jaxsurv.studies.methods import Method
from jaxsurv.studies.published import Published
from tests.studies.designs import FRAILTY_TOML, mean_config

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*/*.toml"))


def branching(key, mean=0.0):
    y = jax.random.normal(key, (3,))
    return {"y": y if y[0] > 0 else -y}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replicate": 5}, "unknown key 'replicate'.*'replicates'"),
        ({"replicates": "many"}, "whole number for 'replicates'"),
        ({"replicates": 0}, "replicates"),
        ({"replicates": 15_000_000}, "the limit is"),
        ({"grid": {"meen": [1.0]}}, "no parameter 'meen'.*'mean'"),
        ({"grid": {"mean": []}}, "grid.mean has no values"),
        ({"grid": {"mean": [1, 1.0]}}, "appears twice"),
        ({"grid": {"mean": ["high"]}}, "a number for 'mean'"),
        ({"generator": "os.system"}, "no generator 'os.system'"),
        ({"generator": branching}, "in place of `if`"),
        ({"estimands": {"mean": {"truth": "mu"}}}, "estimands.mean.truth uses 'mu'"),
        ({"estimands": {"means": 1.0}}, "no term 'means'.*'mean'"),
        ({"methods": {"a": {"model": "frality", "formula": "y ~ 1"}}}, "'frality'.*'frailty'"),
        ({"methods": {"a": {"model": "frailty"}}}, "methods.a needs 'formula'"),
        ({"level": 95.0}, "level must be between"),
    ],
)
def test_wrong_entry_is_named_and_no_folder_is_made(changes, message, tmp_path):
    with pytest.raises(js.DataError, match=message):
        js.study(mean_config(**changes), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('model = "frailty"', 'model = "frailty"\nnode = 5', "methods.spline.*'node'.*'nodes'"),
        ("z2 + z3", "z2 + z4", "methods.spline.*'z4'"),
        ("[0.2, 0.5]", "[1.5]", "censoring = 1.5 cannot be reached"),
        ("seed = 7", "seed = ", "not valid TOML"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_wrong_file_is_refused(old, new, message, encoding, tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(FRAILTY_TOML.replace(old, new), encoding=encoding, newline="\r\n")
    with pytest.raises(js.DataError, match=message):
        js.study(path)


def test_code_page_is_refused_rather_than_guessed(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(f'# A study\ntitle = "Größe"{FRAILTY_TOML}', encoding="cp1252")
    with pytest.raises(js.DataError, match=r"Line 2 .* Save it as UTF-8"):
        js.study(path)


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_bundled_config_is_sound(path):
    config = Config.of(path)
    for name, spec in config.raw["methods"].items():
        assert Method.of(name, spec, config.estimands).estimands
    if published := Published.of(config):
        assert set(published.values["method"]) & set(config.raw["methods"])
