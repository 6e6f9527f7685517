"""Stopping, resuming and guarding an output folder."""

import json
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.studies.config import Config
from jaxsurv.studies.folder import Folder
from tests.studies.designs import mean_config, sample_mean

STORED = Path(__file__).parent / "format1"


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*.*")}


@pytest.fixture
def stopped(tmp_path, monkeypatch):
    """A folder whose study was interrupted after three chunks."""
    save = Folder.save_chunk

    def save_three(self, *chunk):
        if len(list(tmp_path.glob("chunks/*.npz"))) == 3:
            raise KeyboardInterrupt
        save(self, *chunk)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "save_chunk", save_three)
        with pytest.raises(KeyboardInterrupt):
            js.study(mean_config(), out=tmp_path, chunk_size=30)
    return tmp_path


def test_resuming_keeps_finished_chunks_and_gives_the_same_results(stopped):
    before = contents(stopped)
    resumed = js.study(mean_config(), out=stopped, chunk_size=11, plots=False)
    assert before.items() <= contents(stopped).items()
    pd.testing.assert_frame_equal(
        resumed.replicates, js.study(mean_config()).replicates, check_exact=True
    )


@pytest.mark.parametrize(
    "damage",
    [lambda a: a[:100], lambda a: b"", lambda a: a.replace(b"descr", b"(((((")],
    ids=["cut", "empty", "garbled"],
)
def test_damaged_chunk_is_run_again_and_then_forgotten(stopped, damage):
    chunk = next(stopped.glob("chunks/*.npz"))
    chunk.write_bytes(damage(chunk.read_bytes()))
    with pytest.warns(js.DataWarning, match="damaged"):
        resumed = js.study(mean_config(), out=stopped, plots=False)
    pd.testing.assert_frame_equal(resumed.summary, js.study(mean_config()).summary)
    # A warning would be an error here.
    pd.testing.assert_frame_equal(js.study(mean_config(), out=stopped).summary, resumed.summary)


def test_of_two_studies_started_together_one_is_refused(tmp_path, monkeypatch):
    both_have_opened, claimed = threading.Barrier(2, timeout=60), Folder.claimed

    def claimed_together(self):
        both_have_opened.wait()
        return claimed(self)

    monkeypatch.setattr(Folder, "claimed", claimed_together)
    with ThreadPoolExecutor(2) as pool:
        runs = {
            seed: pool.submit(js.study, mean_config(seed=seed), out=tmp_path, plots=False)
            for seed in (1, 2)
        }
    (refusal,) = filter(None, (run.exception() for run in runs.values()))
    assert isinstance(refusal, js.DataError)
    winner = runs[json.loads((tmp_path / "study.json").read_text())["config"]["seed"]].result()
    assert pd.read_csv(tmp_path / "summary.csv").value.tolist() == pytest.approx(
        winner.summary.value
    )


def test_a_study_that_another_has_overtaken_is_refused(tmp_path):
    slower = Folder(tmp_path, Config.of(mean_config(seed=1)))
    js.study(mean_config(seed=2), out=tmp_path, plots=False)
    with pytest.raises(js.DataError, match="'seed' changed"), slower.claimed():
        pass


def test_a_running_study_holds_its_folder_and_a_killed_one_does_not(tmp_path):
    program = """
import sys
from jaxsurv.studies.config import Config
from jaxsurv.studies.folder import Folder
from tests.studies.designs import mean_config
with Folder(sys.argv[1], Config.of(mean_config())).claimed():
    print("running", flush=True)
    input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": STORED.parents[2]}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], **pipes) as other:
        assert other.stdout.readline().strip() == b"running"
        with pytest.raises(js.DataError, match="Another study is running"):
            js.study(mean_config(), out=tmp_path)
        other.kill()
    resumed = js.study(mean_config(), out=tmp_path, plots=False)
    pd.testing.assert_frame_equal(resumed.summary, js.study(mean_config()).summary)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 6},
        {"replicates": 100},
        {"grid": {"mean": [1.0, 0.0]}},
        {"methods": {"average": lambda table: sample_mean(table, 3.0)}},
    ],
    ids=lambda change: next(iter(change)),
)
def test_resuming_with_a_changed_config_is_refused(stopped, change):
    before = contents(stopped)
    with pytest.raises(js.DataError, match=f"'{next(iter(change))}' changed"):
        js.study(mean_config(**change), out=stopped)
    assert contents(stopped) == before


def test_finished_folder_is_read_back_untouched(tmp_path):
    first = js.study(mean_config(), out=tmp_path, plots=False)
    before = contents(tmp_path)
    pd.testing.assert_frame_equal(js.study(mean_config(), out=tmp_path).summary, first.summary)
    assert contents(tmp_path) == before


def test_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(js.DataError, match="holds no study"):
        js.study(mean_config(), out=tmp_path)
    assert (tmp_path / "summary.csv").read_text() == "mine"


def test_newer_format_is_refused(stopped):
    manifest = json.loads((stopped / "study.json").read_text())
    (stopped / "study.json").write_text(json.dumps(manifest | {"format": 99}))
    with pytest.raises(js.DataError, match="newer jaxsurv"):
        js.study(mean_config(), out=stopped)


def test_stored_folder_of_format_1_opens_whole(tmp_path):
    folder = shutil.copytree(STORED / "out", tmp_path / "out")
    before = contents(folder)
    study = js.study(STORED / "study.toml", out=folder)
    pd.testing.assert_frame_equal(study.summary, pd.read_csv(folder / "summary.csv"))
    assert contents(folder) == before
