"""The file of a saved fit: damage, later releases, and users' own classes."""

import json
import os
import subprocess
import sys
import zipfile
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.reporting.export import to_csv
from jaxsurv.storage.document import decode, encode
from jaxsurv.storage.format import FORMAT_VERSION
from tests.contract.cases import clustered_table

TABLE = clustered_table().assign(z=lambda t: t.z.map({0: "né", 1: "b"}))


@pytest.fixture(scope="module")
def fit():
    return js.cox("Surv(time, status) ~ scale(x) + z", TABLE)


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "a.fit")
    return tmp_path / "a.fit"


def rewrite(path, change):
    """Put a whole archive at `path` whose document has been changed in place."""
    with zipfile.ZipFile(path) as archive:
        document, arrays = json.loads(archive.read("fit.json")), archive.read("arrays.bin")
    change(document)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fit.json", json.dumps(document))
        archive.writestr("arrays.bin", arrays)
    return path


def member(document, name):
    return document["fit"]["fields"]["_record"]["fields"][name]


def test_predictions_are_identical_in_a_new_process(fit, path):
    TABLE[:5].to_csv(new := path.with_name("new.csv"))
    command = [sys.executable, "-m", "jaxsurv", "predict", path, new, "--times", "2,9"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed == to_csv(fit.predict(TABLE[:5], [2, 9]))


def test_residuals_need_the_data(fit, path):
    with pytest.raises(js.DataError, match="include_data=True"):
        js.load(path).residuals()
    with pytest.raises(js.DataError, match="no data to include"):
        js.load(path).save(path, include_data=True)
    fit.save(path, include_data=True)
    pd.testing.assert_series_equal(js.load(path).residuals(), fit.residuals())


def test_values_keep_their_types():
    value = {
        (1, "a"): [None, True, 2**70, -0.0, float("inf"), "é", frozenset("ab"), (), {}],
        "type": [np.float32(1.5), np.array(2), np.zeros((0, 3)), np.eye(2, 3, dtype=int).T],
        2: [np.array(["2024-01-31", "NaT"], "M8[D]"), np.array(["a", "bc"])],
    }
    node = json.loads(json.dumps(encode(value, arrays := bytearray()), allow_nan=False))
    assert repr(decode(node, bytes(arrays))) == repr(value)


def test_any_damage_is_a_data_error_or_is_harmless(fit, path):
    whole = path.read_bytes()
    for size in (0, 10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(js.DataError, match="damaged"):
            js.load(path)
    for place in [*range(60), *range(60, len(whole), 211), *range(len(whole) - 140, len(whole))]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = js.load(path)
        except js.DataError:
            continue
        loaded.save(path)
        assert path.read_bytes() == whole


def test_a_newer_file_says_to_upgrade(path):
    with pytest.raises(js.DataError, match=f"format version {FORMAT_VERSION + 1}.* Upgrade"):
        js.load(rewrite(path, lambda document: document.update(version=FORMAT_VERSION + 1)))


def test_a_failed_save_leaves_the_old_file_and_nothing_else(fit, path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(path, include_data=True)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


@pytest.mark.parametrize(
    "identity",
    [
        {"name": "subprocess.Popen"},
        {"name": "__main__.main"},
        {"name": "storage.format.Path"},
        {"name": "data.sample.Sample"},
        {"name": "results.absent.Fit"},
        {"name": "Anything", "module": "this"},
    ],
)
def test_a_file_can_name_only_our_records(path, identity):
    with pytest.raises(js.DataError, match="Cannot open"):
        js.load(rewrite(path, lambda document: member(document, "sample").update(identity)))
    assert "this" not in sys.modules


def test_a_file_cannot_hold_objects_or_a_formula_that_runs_code(fit, path):
    def with_code(document):
        factor = member(document, "coding")["fields"]["x"]["fields"]["factors"]["items"][0]
        factor["fields"]["text"] = f"open('{path.with_name('trace')}', 'w')"

    with pytest.raises(js.DataError, match="not a listed transform"):
        js.load(rewrite(path, with_code)).predict(TABLE)
    assert list(path.parent.iterdir()) == [path]
    with pytest.raises(js.DataError, match="damaged"):
        js.load(
            rewrite(path, lambda d: member(d, "estimate")["fields"]["values"].update(dtype="O"))
        )


def test_a_new_field_takes_its_default_and_a_strange_one_is_refused(fit, path):
    rewrite(path, lambda document: member(document, "coding")["fields"].pop("random"))
    assert js.load(path).predict(TABLE, [2]).equals(fit.predict(TABLE, [2]))
    rewrite(path, lambda document: member(document, "sample")["fields"].update(n=1))
    with pytest.raises(js.DataError, match="differ in 'n'"):
        js.load(path)


class Rayleigh(js.Baseline):
    log_rate: jax.Array

    def log_cumulative_hazard(self, time):
        return self.log_rate + 2 * jnp.log(time)


def test_a_users_baseline_is_found_or_asked_for(tmp_path):
    own = js.frailty("Surv(time, status) ~ 1", TABLE, baseline=Rayleigh(jnp.array(-5.0)))
    own.save(path := tmp_path / "own.fit")
    assert js.load(path).predict(times=[3]).equals(own.predict(times=[3]))

    def from_a_script(document):
        document.update(json.loads(json.dumps(document).replace(Rayleigh.__module__, "script")))

    with pytest.raises(js.DataError, match=r"'Rayleigh' from 'script'.*definitions="):
        js.load(rewrite(path, from_a_script))
    assert js.load(path, definitions=[Rayleigh]).predict(times=[3]).equals(own.predict(times=[3]))


def loglik(parameters, data):
    return -0.5 * (data["x"] - parameters["mean"]) ** 2


def test_a_users_function_is_kept_by_name_alone(tmp_path):
    own = js.maximize(loglik, {"mean": 0.0}, {"x": TABLE.x.to_numpy()})
    own.save(path := tmp_path / "own.fit", include_data=True)
    assert str(js.load(path)) == str(own)
    with pytest.raises(js.DataError, match=r"definitions=\[loglik\]"):
        js.load(path).profile()
    assert js.load(path, definitions=[loglik]).profile().equals(own.profile())


def test_what_is_not_plain_data_is_refused_by_name(fit, tmp_path):
    with pytest.raises(js.DataError, match=r"record\.sample, whose type is object"):
        replace(fit, _record=replace(fit._record, sample=object())).save(tmp_path / "a.fit")
    with pytest.raises(js.DataError, match="no folder"):
        fit.save(tmp_path / "absent" / "a.fit")
    assert not list(tmp_path.iterdir())
