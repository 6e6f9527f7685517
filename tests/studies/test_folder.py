"""Stopping, resuming and guarding an output folder."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxsurv as js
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


def test_damaged_chunk_is_run_again(stopped):
    chunk = next(stopped.glob("chunks/*.npz"))
    chunk.write_bytes(chunk.read_bytes()[:100])
    with pytest.warns(js.DataWarning, match="damaged"):
        resumed = js.study(mean_config(), out=stopped, plots=False)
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
