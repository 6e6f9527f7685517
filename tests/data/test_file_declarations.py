"""What R, SAS, Stata and SPSS declare about a column: units, zones, labels and missing values."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import jaxsurv as js
from jaxsurv.data.formula.expressions import evaluate, variables
from jaxsurv.data.formula.values import numeric
from jaxsurv.data.table import Table, as_frame
from tests.data.tables import assert_same_design, matrix, prepared

STORED = Path(__file__).with_name("files")
CLASSES = STORED / "classes.RData"
TEN = pd.DataFrame(
    {
        "time": [5, 8, 12, 3, 9, 14, 7, 20, 2, 11],
        "status": [1, 0, 1, 1, 0, 1, 1, 0, 1, 1],
        "age": [50, 61, 47, 70, 66, 52, 58, 43, 75, 60],
    }
)
DAYS = [5, 8, 92, 3, 209, 14]  # Two of these pass the start of summer time.
WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}


def value(expression, data):
    return evaluate(expression, Table.of(as_frame(data, expression), variables(expression)))


@pytest.fixture
def written(tmp_path):
    def write(suffix, frame, **declarations):
        WRITERS[suffix](frame, str(path := tmp_path / f"trial.{suffix}"), **declarations)
        return path

    return write


@pytest.mark.parametrize(
    "name",
    ["v8.xpt", "surv_col.rds", "addNA.rds", "date9999.rds", "with_fun.RData", "duplabel.dta"],
)
def test_what_is_not_used_does_not_block_a_file(name):
    assert_same_design(prepared("age", STORED / name), prepared("age", TEN))


@pytest.mark.parametrize(
    ("path", "column"),
    [(STORED / "surv_col.rds", "y"), *((CLASSES, c) for c in ("notes", "nested", "broken_down"))],
)
def test_a_column_that_is_no_vector_is_refused_when_used(path, column):
    with pytest.raises(js.DataError, match=f"Column '{column}': it holds an R"):
        prepared(column, path)


def test_a_transport_file_keeps_its_last_row_or_is_refused(tmp_path):
    assert js.read_table(STORED / "lost_row.xpt").TIME.tolist() == [1.5, 2.5, 3.5, 4.5, 5.5, 6.5]
    raw = (STORED / "lost_row.xpt").read_bytes()
    for content, message in [(raw[:-100], "cut short"), (raw + raw[240:], "several data sets")]:
        (tmp_path / "trial.xpt").write_bytes(content)
        with pytest.raises(js.DataError, match=message):
            js.read_table(tmp_path / "trial.xpt")


@pytest.mark.parametrize(
    ("name", "expression", "days"),
    [
        ("datetimes.xpt", "end - start", TEN.time),
        ("tz.rds", "end - start", TEN.time),
        *(("difftime.rds", e, [0, *TEN.time[1:]]) for e in ("time", "end - start")),
        *(("trial.sas7bdat", e, DAYS) for e in ("clock", "end - start")),
        *(("classes.RData", e, DAYS) for e in ("clock", "mins", "hours", "weeks")),
        *(("classes.RData", f"{e} - start", DAYS) for e in ("end", "berlin", "tokyo")),
        ("classes.RData", "tokyo - berlin", [0] * 6),
        ("classes.RData", "left - admitted", DAYS),
        *(
            ("classes.RData", f"{e} - start", [5, np.nan, *DAYS[2:]])
            for e in ("gap", "open", "whole_date")
        ),
    ],
)
def test_durations_are_days(name, expression, days):
    np.testing.assert_allclose(numeric(value(expression, STORED / name)), days, rtol=1e-14)


@pytest.mark.parametrize(
    ("suffix", "display", "count", "expected"),
    [
        ("xpt", "DATE9.", 21915, "2020-01-01"),
        ("xpt", "MONYY7.", 21915, "2020-01-01"),
        ("xpt", "E8601DT19.", 21915.5 * 86400, "2020-01-01T12"),
        ("xpt", "TIME8.", 129600, 1.5),
        ("xpt", "DAYSGRP.", 30, 30),
        ("sav", "EDATE10", 159_696 * 86400, "2020-01-07"),
        ("sav", "DTIME12", 129600, 1.5),
        ("dta", "%tdDD/NN/CCYY", 21915, "2020-01-01"),
        ("dta", "%tC", 21915.5 * 86_400_000, "2020-01-01T12"),
        ("dta", "%tcHH:MM:SS", 129_600_000, 1.5),
        ("dta", "%tw", 53, "1961-01-08"),
        ("dta", "%tm", -1, "1959-12-01"),
        ("dta", "%tq", 5, "1961-04-01"),
        ("dta", "%ty", 2020, "2020-01-01"),
    ],
)
def test_a_display_format_tells_dates_and_durations(written, suffix, display, count, expected):
    path = written(suffix, pd.DataFrame({"x": [np.nan, count]}), variable_format={"x": display})
    gap, found = value("x", path)
    assert pd.isna(gap)
    is_date = isinstance(expected, str)
    assert found == np.datetime64(expected) if is_date else numeric(np.array(found)) == expected


def test_a_sheets_durations_are_days_however_short(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [datetime.timedelta(hours=36), 1], [datetime.time(6), 2]):
        book.active.append(row)
    book.save(tmp_path / "trial.xlsx")
    assert value("x", tmp_path / "trial.xlsx").tolist() == [1.5, 0.25]


@pytest.mark.parametrize("form", ["pandas", "arrow", "polars", "parquet", "csv"])
def test_a_local_midnight_stays_on_its_day(tmp_path, form):
    start = pd.Series(pd.Timestamp("2020-01-01"), range(6))
    end = (start + pd.to_timedelta(DAYS, "D")).dt.tz_localize("Europe/Berlin")
    frame = pd.DataFrame({"start": start, "end": end})
    if form == "arrow":
        frame = frame.astype({"end": "timestamp[us, tz=Europe/Berlin][pyarrow]"})
    data = pl.from_pandas(frame) if form == "polars" else frame
    if form in ("parquet", "csv"):
        getattr(frame, f"to_{form}")(data := tmp_path / f"trial.{form}")
    assert numeric(value("end - start", data)).tolist() == DAYS


@pytest.mark.parametrize("name", ["labelled.sav", "labelled_spss.rds"])
def test_an_age_that_is_declared_missing(name):
    with pytest.warns(js.DataWarning, match=r"'age' \(1\): row 1 "):
        assert_same_design(prepared("age", STORED / name), prepared("age", TEN.drop(1)))


@pytest.mark.parametrize(
    "column", ["long", "numeral", "flag", "grade", "ranged", "coded", "tagged"]
)
def test_missing_values_in_each_class_of_r(column):
    assert np.flatnonzero(pd.isna(value(column, CLASSES))).tolist() == [1]


def test_missing_values_that_spss_and_stata_declare(written):
    frame = pd.DataFrame({"x": [1.0, 997, 2], "s": ["a", "?", "b"]})
    path = written("sav", frame, missing_ranges={"x": [{"lo": 990, "hi": 999}], "s": ["?"]})
    assert js.read_table(path).isna().sum(axis=1).tolist() == [0, 2, 0]
    path = written(
        "dta",
        pd.DataFrame({"x": [1.0, "a", 2.0]}),
        missing_user_values={"x": ["a"]},
        variable_value_labels={"x": {"a": "Refused"}},
    )
    np.testing.assert_array_equal(value("x", path), [1, np.nan, 2])


def test_other_classes_of_r():
    assert value("long", CLASSES)[[0, 2]].tolist() == [50, 47]
    np.testing.assert_allclose(value("scaled", CLASSES)[:2], [-1, 0.1])
    np.testing.assert_array_equal(value("grade > 'low'", CLASSES), [0, np.nan, 1, 0, 1, 1])
    assert list(matrix("f", STORED / "addNA.rds")) == ["f[T.b]", "f[T.NA]"]


def test_labels_of_a_scale_or_of_two_codes():
    assert matrix("pain", STORED / "endlabels.dta").pain.tolist() == [0, 1, 2, 3, 4, 5, 0, 2, 5, 3]
    assert list(matrix("z", STORED / "duplabel.dta")) == ["z[T.Other (2)]", "z[T.Other (3)]"]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_formula_may_speak_of_labels_or_of_codes(written, suffix):
    frame = TEN.assign(grade=[1, 2, 4, 2, 1] * 2, dose=[1, 2] * 5, years=np.minimum(TEN.age, 70))
    labels = {
        "status": {0: "alive", 1: "dead"},
        "grade": {1: "low", 2: "mid", 4: "high"},
        "dose": {1: "10", 2: "20"},
        "years": {70: "70 or more"},
    }
    path = written(suffix, frame, variable_value_labels=labels)
    for status in ("status == 1", "status == 'dead'", "status, censored='alive'"):
        result = prepared(f"Surv(time, {status}) ~ numeric(grade)", path)
        assert_same_design(result, prepared("grade", frame), names=False)
    assert list(value("grade", path).categories) == ["low", "mid", "high"]
    assert value("numeric(dose)", path).tolist() == [10, 20] * 5
    with pytest.warns(js.DataWarning, match="'years' .* numbers: '70 = 70 or more'"):
        assert value("years", path).tolist() == frame.years.tolist()


def test_labelled_values_from_r_are_numbers_unless_a_label_is_quoted():
    for status in ("fate", "fate == 'dead'"):
        assert_same_design(
            prepared(f"Surv(time, {status}) ~ age", CLASSES), prepared("age", CLASSES)
        )


def test_text_in_binary_files(written):
    for path in (CLASSES, STORED / "trial.sas7bdat"):
        assert value("city", path)[:2].tolist() == ["Łódź", "Zürich"]
    assert value("latin", CLASSES)[:2].tolist() == ["Zürich", "Málaga"]
    with pytest.warns(js.DataWarning, match="read as cp1252"):
        value("unmarked", CLASSES)
    with pytest.warns(js.DataWarning, match="left out"):
        assert js.read_table(CLASSES, encoding="cp1250").unmarked[0] == "Łódź"
    for suffix in WRITERS:
        assert js.read_table(written(suffix, pd.DataFrame({"city": ["Łódź"]}))).city[0] == "Łódź"
    path = written("xpt", pd.DataFrame({"city": ["####"], "x": 1.0}))
    path.write_bytes(path.read_bytes().replace(b"####", "Łódź".encode("cp1250")))
    assert value("x", path).tolist() == [1]
    with pytest.warns(js.DataWarning, match="read as cp1252"):
        value("city", path)
    assert js.read_table(path, encoding="cp1250").city[0] == "Łódź"
