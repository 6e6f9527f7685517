"""Adding replicates, methods and scenarios to a folder."""

import json
import shutil
import tomllib
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.studies import result
from jaxsurv.studies.folder import Folder
from tests.studies.designs import mean_config, numpy_normal, pandas_mean, sample_mean, trial_config

HERE = Path(__file__).parent
FIRST = mean_config(replicates=20)
# The old scenarios and method all change their places.
GROWN = FIRST | {
    "replicates": 30,
    "grid": {"mean": [2.0, 1.0, 0.0]},
    "methods": {"pandas": pandas_mean, "average": sample_mean},
}


def run(config, folder, **options):
    return js.study(config, out=folder, **{"plots": False} | options)


def same(first, second):
    pd.testing.assert_frame_equal(first.replicates, second.replicates, check_exact=True)
    pd.testing.assert_frame_equal(first.summary, second.summary, check_exact=True)


def reports(folder):
    return {p.name: p.read_bytes() for p in folder.glob("[!.]*.*") if p.name != "study.json"}


@pytest.fixture
def computed(monkeypatch):
    """The number of replicates in each chunk that is saved."""
    counts, save = [], Folder.save_chunk

    def counted(self, cell, results):
        counts.append(len(results["replicate"]))
        save(self, cell, results)

    monkeypatch.setattr(Folder, "save_chunk", counted)
    return counts


@pytest.mark.parametrize("changes", [{}, {"generator": numpy_normal}], ids=["jax", "numpy"])
def test_only_what_is_new_is_computed_and_the_folder_is_a_fresh_run_s(tmp_path, computed, changes):
    grown, fresh = tmp_path / "grown", tmp_path / "fresh"
    run(FIRST | changes, grown)
    (grown / "zip.png").write_text("of the first study")
    with pytest.raises(js.DataError, match="extend=True"):
        run(GROWN | changes, grown)
    extended = run(GROWN | changes, grown, extend=True)
    same(run(GROWN | changes, grown), extended)
    assert sum(computed) == 30 * 3 * 2
    same(extended, run(GROWN | changes, fresh))
    assert reports(grown) == reports(fresh)


def test_a_comparison_may_be_added_with_its_method(tmp_path, computed):
    config = trial_config()
    run(config, tmp_path)
    smaller = {"model": "cox", "formula": "Surv(time, status) ~ age", "terms": {"beta": False}}
    config["methods"]["smaller"] = smaller
    config["estimands"] = {"lr": {"compare": ["smaller", "cox"]}} | config["estimands"]
    extended = run(config, tmp_path, extend=True)
    assert sum(computed) == 10
    same(extended, js.study(config))


@pytest.mark.parametrize("where", ["chunks", "reports"])
def test_a_crash_loses_nothing(tmp_path, monkeypatch, computed, where):
    first, before = run(FIRST, tmp_path), reports(tmp_path)
    save = Folder.save_chunk

    def crash(*arguments):
        if where == "reports" or sum(computed) >= 100:
            raise KeyboardInterrupt
        save(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(
            *((Folder, "save_chunk") if where == "chunks" else (result.Study, "table")), crash
        )
        with pytest.raises(KeyboardInterrupt):
            run(GROWN, tmp_path, extend=True, chunk_size=10)
    assert reports(tmp_path)["summary.csv"] == before["summary.csv"]
    same(run(FIRST, tmp_path), first)
    same(run(GROWN, tmp_path), js.study(GROWN))
    assert sum(computed) == 180
    assert len(pd.read_csv(tmp_path / "replicates.csv")) == 180


def test_a_stopped_extension_s_method_is_not_taken_for_another_of_its_name(tmp_path, monkeypatch):
    run(FIRST, tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(result.Study, "table", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run(GROWN, tmp_path, extend=True)
    median = js.uncompiled(lambda data: {"mean": data.y.median()})
    other = FIRST | {"methods": GROWN["methods"] | {"pandas": median}}
    same(run(other, tmp_path, extend=True), js.study(other))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 6}, "'seed' changed"),
        ({"level": 0.9}, "'level' changed"),
        ({"generator": numpy_normal}, "'generator' changed"),
        ({"estimands": {"mean": {"null": 1}}}, "'estimands' changed"),
        ({"replicates": 10}, "20 replicates already"),
        ({"methods": {"average": {"estimator": sample_mean, "sd": 3.0}}}, "method 'average'"),
        ({"grid": {"mean": [1.0, 2.0]}}, "scenario 'mean=0'"),
        ({"parameters": {"n": 30}}, "scenario 'mean=0', 'mean=1'"),
    ],
)
def test_a_change_to_what_is_there_is_refused(tmp_path, change, message):
    run(FIRST, tmp_path)
    manifest = (tmp_path / "study.json").read_text()
    with pytest.raises(js.DataError, match=f"cannot be extended.*{message}"):
        run(GROWN | change, tmp_path, extend=True)
    assert (tmp_path / "study.json").read_text() == manifest


def test_a_table_that_uncompiled_code_reads_is_part_of_the_study(tmp_path):
    def config(cohort):
        return FIRST | {"generator": js.uncompiled(lambda rng, mean=0.0: cohort.sample(3))}

    run(config(pd.DataFrame({"y": range(9)})), tmp_path)
    with pytest.raises(js.DataError, match="'generator' changed"):
        run(config(pd.DataFrame({"y": range(1, 10)})), tmp_path, extend=True)


def test_a_log_that_uncompiled_code_keeps_is_not_and_shows_only_new_calls(tmp_path):
    calls = []

    @js.uncompiled
    def logged(data, trim=0.0):
        calls.append(len(data))
        return pandas_mean(data)

    config = FIRST | {"methods": {"logged": js.uncompiled(partial(logged, trim=0.1))}}
    run(config, tmp_path)
    before = len(calls)
    run(config, tmp_path, replicates=25, extend=True)
    assert len(calls) - before == 2 * 5
    config["methods"] = {"logged": js.uncompiled(partial(logged, trim=0.2))}
    with pytest.raises(js.DataError, match="method 'logged' changed"):
        run(config, tmp_path, replicates=25, extend=True)


def test_a_stored_folder_that_has_grown_opens_whole(tmp_path, computed):
    folder = shutil.copytree(HERE / "format2_grown", tmp_path / "out")
    study = run(HERE / "grown.toml", folder)
    assert not computed
    pd.testing.assert_frame_equal(study.summary, pd.read_csv(folder / "summary.csv"))


def test_extend_needs_a_folder():
    with pytest.raises(js.DataError, match="needs out="):
        js.study(FIRST, extend=True)


@pytest.mark.filterwarnings("ignore:.*other versions:jaxsurv.DataWarning")
@pytest.mark.parametrize(
    ("config", "stored", "kept"),
    [("format1/study.toml", "out", 4), ("variance.toml", "variance", 0)],
)
def test_a_folder_of_the_first_release_grows(tmp_path, computed, config, stored, kept):
    """Replicates with a variance had no valid test then, so they are run again."""
    folder = shutil.copytree(HERE / "format1" / stored, tmp_path / "out")
    config = tomllib.loads((HERE / config).read_text()) | {"replicates": 8}
    extended = run(config, folder, extend=True)
    same(run(config, folder), extended)
    assert sum(computed) == 8 - kept
    pd.testing.assert_frame_equal(extended.summary, js.study(config).summary, rtol=1e-5)
    assert json.loads((folder / "study.json").read_text())["format"] == 2
