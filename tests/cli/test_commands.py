"""`jaxsurv fit`, `predict` and `info`, run in this process."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.cli import inputs
from jaxsurv.core import programs
from jaxsurv.core.effort import Effort

FORMULA = "Surv(gap, status) ~ treat + age + (1 | center/id)"
CGD = js.datasets.load("cgd")

pytestmark = [
    pytest.mark.xdist_group("main job"),
    pytest.mark.filterwarnings("always::jaxsurv.FitWarning", "always::jaxsurv.DataWarning"),
]


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(js.FitWarning, match="boundary"):
        return js.frailty(FORMULA, CGD)


def test_help_and_version(run):
    assert all(name in run("--help").out for name in ("fit", "predict", "study", "info"))
    assert run("--version").out == f"jaxsurv {js.__version__}\n"


def test_summary_goes_to_stdout_and_warnings_to_stderr(run, fit):
    output = run("fit", "frailty", "cgd", FORMULA)
    assert output.out == f"{fit}\n"
    assert output.err == "".join(f"warning: {note}\n" for note in fit.notes)
    markdown = run("fit", "frailty", "cgd", FORMULA, "--format", "markdown").out
    assert markdown == f"{fit.summary().to_markdown()}\n"


def test_json_from_an_untidy_file_is_tidy_as_records(run, fit, tmp_path):
    text = "Infections\n\n" + CGD.to_csv(sep=";", decimal=",")
    (tmp_path / "cgd.csv").write_text(text, encoding="utf-16")
    output = run("fit", "frailty", "cgd.csv", FORMULA, "--json", "--set", "nodes=10").out
    record = json.loads(output, parse_constant=pytest.fail)
    pd.testing.assert_frame_equal(pd.DataFrame(record["parameters"]), fit.tidy(), check_dtype=False)
    assert (record["nobs"], record["status"], record["loglik"]) == (203, fit.status, fit.loglik)


def test_save_plot_and_predict(run, fit, tmp_path):
    run("fit", "frailty", "cgd", FORMULA, "--save", "cgd.fit", "--plot", "cgd.png")
    assert (tmp_path / "cgd.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "new.csv").write_text("treat,age\nplacebo,10\nrIFN-g,NA\nrIFN-g,20\n")
    command = ("predict", "cgd.fit", "new.csv", "--times", "100,200", "--set", "frailty=zero")
    output = run(*command, "--kind", "hazard")
    with pytest.warns(js.DataWarning):
        expected = fit.predict("new.csv", [100, 200], kind="hazard", frailty="zero")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(output.out)), expected, rtol=1e-12)
    assert "No prediction for 1 of 3 rows" in output.err
    assert [row["estimate"] for row in json.loads(run(*command, "--json").out)][2:4] == [None] * 2
    for bad in (("--times", "soon"), ("--times=-1",), ("--kind", "odds"), ("--set", "bogus=1")):
        assert run("predict", "cgd.fit", "cgd", *bad, code=2).err.startswith("error: ")


@pytest.mark.parametrize(
    ("change", "terms", "message"),
    [
        ({"gap": CGD.gap - 10}, "age", "cannot be negative"),
        ({"gap": np.inf}, "age", "'gap' is infinite"),
        ({"status": 0}, "age", "no events"),
        ({"status": CGD.status + 1}, "age", "status == 2"),
        ({}, "agee", "no column 'agee'"),
        ({"age": 1}, "age", "'age' is constant"),
        ({"height": 2 * CGD.age}, "age + height", "'height' is collinear with 'age'"),
        ({"center": "NIH"}, "(1 | center)", "single cluster"),
        ({}, "(1 || center)", "not supported"),
        ({}, "__import__('os')", "not a listed transform"),
    ],
)
def test_bad_data_exit_2_with_the_cause(run, change, terms, message):
    CGD.assign(**change).to_csv("bad.csv")
    output = run("fit", "frailty", "bad.csv", f"Surv(gap, status) ~ {terms}", code=2)
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "frality", "cgd", FORMULA), "Did you mean 'frailty'"),
        (("fit", "frailty", "cdg", FORMULA), "Did you mean 'cgd'"),
        (("fit", "frailty", "absent.csv", FORMULA), "no file"),
        (("fit", "frailty", "cgd"), "Missing argument"),
        *(
            (("fit", "frailty", "cgd", FORMULA, *option), message)
            for *option, message in [
                ("--set", "nodes", "OPTION=VALUE"),
                ("--set", "node=5", "Did you mean 'nodes'"),
                ("--set", "nodes=100000", "nodes must be"),
                ("--set", "data=rats", "not an option"),
                ("--save", "absent/a.fit", "no folder"),
                ("--save", "cgd", "different files"),
                ("--plot", "a.docx", "ending in .png"),
                ("--format", "word", "not supported"),
            ]
        ),
        (("predict", "absent.fit", "cgd"), "no file"),
        (("predict", __file__, "cgd"), "not a saved fit"),
    ],
)
def test_bad_arguments_exit_2(run, arguments, message):
    assert message in run(*arguments, code=2).err


def test_values_of_options():
    given = ["a=3", "b-c=1.5,2", "d=TRUE", "e=~ x + z", "f=HL(0,1)", "g={relapse='~ x'}", "h='1'"]
    expected = [3, [1.5, 2], True, "~ x + z", "HL(0,1)", {"relapse": "~ x"}, "1"]
    assert inputs.options(given) == dict(zip(["a", "b_c", *"defgh"], expected, strict=True))


@pytest.mark.parametrize(
    ("rows", "setting", "expected"),
    [(100, None, True), (10**5, None, False), (100, "full", False), (10**5, "quick", True)],
)
def test_a_small_table_compiles_quickly_unless_the_user_says_otherwise(
    monkeypatch, rows, setting, expected
):
    monkeypatch.delenv("JAXSURV_COMPILE", raising=False)
    if setting:
        monkeypatch.setenv("JAXSURV_COMPILE", setting)
    with inputs.compiling_for(rows):
        assert Effort.of(()).quick == expected
    assert Effort.of(()).quick == (setting == "quick")


@pytest.mark.parametrize(
    ("resamples", "setting", "expected"),
    [
        (0, None, True),
        (200, None, True),
        (5000, None, False),
        (10**4, None, False),
        (10**4, "quick", True),
    ],
)
def test_a_small_table_with_many_resamples_compiles_fully(
    run, monkeypatch, resamples, setting, expected
):
    class Compiling(BaseException):
        pass

    def stop(call, arrays, effort):
        raise Compiling(effort.quick)

    monkeypatch.setenv("JAXSURV_COMPILE", setting or "")
    monkeypatch.setattr(programs, "program", stop)
    formula = "Surv(time, status) ~ age + (1 | id)"
    with pytest.raises(Compiling) as stopped:
        run("fit", "aft_frailty", "kidney", formula, "--set", f"resamples={resamples}")
    assert stopped.value.args == (expected,)


def test_info_shows_the_cache_and_clears_only_compiled_programs(run, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSURV_CACHE", str(tmp_path))
    (folder := tmp_path / "programs").mkdir(mode=0o700)
    for name in ("jit_f-01-cache", "mine.txt"):
        (folder / name).write_bytes(bytes(300_000))
    shown = run("info").out
    assert all(word in shown for word in ("jaxlib", "devices", f"{tmp_path} (1 programs, 0.3 MB)"))
    assert "(0 programs, 0.0 MB; 1 deleted)" in run("info", "--clear-cache").out
    assert [path.name for path in folder.iterdir()] == ["mine.txt"]
    monkeypatch.setenv("JAXSURV_CACHE", "off")
    assert "off" in run("info").out
