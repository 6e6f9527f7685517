"""`jaxsurv standardize` and `validate` print what the library gives."""

import io
import json

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxsurv as js
from jaxsurv.cli import main

KIDNEY = js.datasets.load("kidney")


@pytest.fixture(scope="module")
def fit():
    return js.cox("Surv(time, status) ~ age + sex + disease", KIDNEY)


@pytest.fixture
def command(fit, tmp_path, capsys):
    fit.save(tmp_path / "kidney.fit")

    def call(name, *arguments):
        with pytest.raises(SystemExit) as stop:
            main([name, str(tmp_path / "kidney.fit"), *map(str, arguments)])
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    ("text", "values"),
    [("sex=1,2", {"sex": [1, 2]}), ("disease=GN, AN", {"disease": ["GN", "AN"]})],
)
def test_standardize(fit, command, text, values):
    code, out, _ = command("standardize", text, "kidney", "--times", "30,90", "--contrast", "ratio")
    expected = fit.standardize(values, [30, 90], data=KIDNEY, contrast="ratio")
    assert code == 0
    assert_frame_equal(pd.read_csv(io.StringIO(out)), expected, check_dtype=False)


def test_validate(fit, command, tmp_path):
    options = "--set", "cluster=id", "--json", "--plot", tmp_path / "calibration.png"
    code, out, _ = command("validate", "kidney", "--times", "30,90", *options)
    expected = js.validate(fit, KIDNEY, [30, 90], cluster="id").tidy()
    assert code == 0
    assert_frame_equal(pd.DataFrame(json.loads(out)), expected)
    assert (tmp_path / "calibration.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("standardize", "sex", "kidney", "--times", 30), "as in arm=A,B"),
        (("standardize", "sex=1,2", "--times", 30), "saved without them"),
        (("validate", "kidney", "--times", 9000), "time 9000"),
    ],
)
def test_bad_input_exits_with_a_message(command, arguments, message):
    code, _, error = command(*arguments)
    assert code == 2
    assert message in error
