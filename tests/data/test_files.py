"""A file gives the clean table however it was saved, or a message that names the cause."""

import gzip
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.data.files import Reading, read_file
from tests.data.tables import assert_same_design, matrix, prepared, trial

T = trial()
FORMULA = "age + arm + (1 | id)"
CLEAN = T.to_csv(index=False, lineterminator="\n")
EUROPEAN = T.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")
STORED = Path(__file__).with_name("files")


@pytest.fixture
def file(tmp_path):
    def write(content, name="trial.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def with_cell(column, cell, row=5, **options):
    data = T.astype(object)
    data.loc[row, column] = cell
    return data.to_csv(index=False, **options)


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": T.to_csv(index=False, decimal=","),
    "thousands points": T.assign(time=[f"{t:,}".replace(",", ".") for t in T.time]).to_csv(
        index=False, sep=";", decimal=","
    ),
    "thousands commas": T.assign(time=T.time.map("{:,}".format)).to_csv(index=False),
    "thousands spaces": T.assign(time=[f"{t:,}".replace(",", "\xa0") for t in T.time]).to_csv(),
    "declared separator": f"sep=;\n{EUROPEAN}",
    "title": f"The trial, as of May, 2024\n\n{CLEAN}",
    "padded title": f"The trial;;;;;;\nExported;2024;;;;;\n;;;;;;\n{EUROPEAN}",
    "footnote": f"{CLEAN}\nSource: the registry\n",
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,,\n  \n", 3),
    "repeated header": CLEAN + CLEAN.splitlines()[0],
    "padded cells": CLEAN.replace(",", " ,  ").replace("\n", " \n"),
    "padded quotes": T.to_csv(index=False, quoting=1).replace(",", " , "),
    "separator at the end": CLEAN.replace("\n", ",\n"),
    "row names": T.to_csv(),
    "R's write.table": T.to_csv(sep=" ", index_label=False, quoting=2),
    "separate accents": CLEAN.replace("ü", "u\u0308", 2),
    "everything": f"Étude 7\r\n\r\n{EUROPEAN.replace(';', ' ; ')}".encode("utf-16"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_text_file_gives_the_clean_result(file, content):
    assert_same_design(prepared(FORMULA, file(content)), prepared(FORMULA))
    pd.testing.assert_frame_equal(read_file(file(content)).reset_index(drop=True), T)


ANYWHERE = ["", " ", "NA", "N/A", "n/a", "NaN", ".", "?", "NULL", "#N/A", "missing"]


@pytest.mark.parametrize(
    ("column", "cell"),
    [(c, v) for c in ("age", "status", "arm") for v in ANYWHERE] + [("age", "-"), ("id", "None")],
)
def test_usual_spellings_of_missing(file, column, cell):
    with pytest.warns(js.DataWarning, match=rf"'{column}' \(1\): row 5 .* line 7 of the file"):
        result = prepared(FORMULA, file(with_cell(column, cell)))
    assert_same_design(result, prepared(FORMULA, T.drop(5)))


def test_none_and_a_dash_are_labels_among_words(file):
    data = T.assign(arm=T.arm.replace({"Lyon": "None", "Zürich": "-"}))
    assert matrix("arm", file(data.to_csv())).equals(matrix("arm", data))


@pytest.mark.parametrize("code", ["?", "NA", "-"])
def test_a_code_that_the_formula_names_is_not_missing(file, code):
    result = prepared(
        f"Surv(time, status, unknown='{code}') ~ age", file(with_cell("status", code))
    )
    assert (result.sample.rows, result.sample.unknown, result.coding.causes) == (24, 1, (1,))


def test_booleans_and_long_identifiers(file):
    data = T.assign(status=T.status.map({0: "FALSE", 1: "true"}), id=10**18 + T.id)
    assert_same_design(prepared(FORMULA, file(data.to_csv())), prepared(FORMULA))


DOUBTFUL = "time;status;age\n1.250;1;50\n800;1;61\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cell("age", "sixty"), "'age' .* 'sixty' in row 5 .* line 7 of the file"),
        ("Title\n\n" + with_cell("time", "#DIV/0!"), "'time' .* '#DIV/0!' .* line 9 of the file"),
        (EUROPEAN.replace(f"{T.age[5]}".replace(".", ","), "x"), "'age' .* 'x' in row 5 "),
        (with_cell("age", "1_0"), "'1_0'"),
        (DOUBTFUL, "'1.250' in column 'time', line 2, may have a decimal mark"),
        ('time,status,age\n5,1,50\n"1,250",1,61\n', "'1,250' in column 'time', line 3"),
        ('time,status,age\n1.250,1,"50,5"\n800,1,61\n', "'1.250' in column 'time'"),
        (CLEAN.replace(f"{T.age[5]}", "61,5"), "line 7 has 8 cells, but the header has 7"),
        (CLEAN.replace(f"{T.age[5]},", ""), "line 7 has 6 cells"),
        (CLEAN.replace("Lyon", '"Lyon', 1), "quotes on line 3"),
        (CLEAN + "999,1,1400,100,Total,,\n", "line 26 .* totals"),
        (CLEAN.replace("ü", "ç").encode("mac_roman"), "neither Unicode nor cp1252; name its"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\xff", "not text"),
        ("", "empty"),
        (CLEAN.splitlines()[0], "no rows"),
    ],
    ids=range(15),
)
def test_what_is_doubtful_is_named(file, content, message):
    with pytest.raises(js.DataError, match=message):
        prepared("age", file(content))


def test_the_user_settles_a_doubt(file):
    times = [read_file(file(DOUBTFUL), Reading(decimal=mark)).time.tolist() for mark in ".,"]
    assert times == [[1.25, 800], [1250, 800]]
    assert js.read_table(file(DOUBTFUL), decimal=",").time.to_dict() == {0: 1250, 1: 800}


def test_a_doubt_in_one_column_matters_only_when_that_column_is_used(file):
    path = file("time;status;age;w\n5;1;50;1.250\n8;1;61;800\n")
    assert matrix("age", path).age.tolist() == [50, 61]
    with pytest.raises(js.DataError, match=r"'1\.250' in column 'w', line 2"):
        prepared("age", path, weights="w")
    with pytest.warns(js.DataWarning, match="left out.* column 'w'"):
        assert list(js.read_table(path)) == ["time", "status", "age"]


@pytest.mark.parametrize(
    ("label", "encoding", "taken_for"),
    [
        ("Zürich", "cp1252", "Zürich"),
        ("½µg/m²", "cp1252", "½µg/m²"),
        ("Łódź", "cp1250", "£ódŸ"),
        ("Zürich", "mac_roman", "ZŸrich"),
        ("Москва", "cp1251", "Ìîñêâà"),
    ],
)
def test_a_guessed_encoding_is_named_and_a_given_one_is_used(file, label, encoding, taken_for):
    path = file(T.assign(arm=["Lyon", label] * 12).to_csv(index=False).encode(encoding))
    with pytest.warns(js.DataWarning, match=f"read as cp1252 .* gives '{taken_for}'"):
        assert read_file(path).arm.iloc[1] == taken_for
    assert js.read_table(path, encoding=encoding).arm[1] == label


@pytest.mark.parametrize(
    ("encoding", "message"), [("cp12", "no encoding 'cp12'"), ("ascii", "line 2 is not in")]
)
def test_a_wrong_encoding_is_named(file, encoding, message):
    with pytest.raises(js.DataError, match=message):
        js.read_table(file(CLEAN), encoding=encoding)


WRITERS = {
    "parquet": lambda t, path: t.to_parquet(path),
    "feather": lambda t, path: t.to_feather(path),
    "xlsx": lambda t, path: t.to_excel(path, index=False, startrow=2, startcol=1),
    "dta": lambda t, path: t.astype({"arm": "category"}).to_stata(path, version=118),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_formats_of_other_programs(tmp_path, suffix):
    start = pd.Timestamp("2020-01-05")
    data = T.assign(start=start, stop=start + pd.to_timedelta(T.time, "D"))
    WRITERS[suffix](data, path := tmp_path / f"trial.{suffix}")
    assert_same_design(prepared(f"Surv(stop - start, status) ~ {FORMULA}", path), prepared(FORMULA))


@pytest.mark.parametrize("name", ["kidney.rds", "kidney.RData", "kidney.xpt", "kidney.xls"])
def test_files_that_r_and_others_wrote(name):
    formula = "age + C(disease, levels=['AN', 'GN', 'Other', 'PKD']) + (1 | id)"
    outcome = "Surv(end - start, status)" if name.endswith(".rds") else "Surv(time, status)"
    expected = prepared(formula, js.datasets.load("kidney")[:20])
    assert_same_design(prepared(f"{outcome} ~ {formula}", STORED / name), expected)


def test_a_label_on_one_value_does_not_make_a_stata_number_a_factor(tmp_path):
    T.to_stata(tmp_path / "trial.dta", value_labels={"dose": {8: "refused"}}, version=118)
    with pytest.raises(js.DataError, match=r"'dose' .* 'refused'"):
        prepared("dose", tmp_path / "trial.dta")


def test_the_sheet_is_the_one_with_the_formulas_columns_or_the_one_named(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"name": list(T), "meaning": "?"}).to_excel(book, sheet_name="codes")
        T.drop(columns="arm").to_excel(book, sheet_name="short")
        T[:12].to_excel(book, sheet_name="early")
    assert prepared("arm", path).sample.rows == 12
    assert prepared("age", f"{path}#short").sample.rows == 24
    with pytest.raises(js.DataError, match=r"several tables: 'short', 'early'.*book.xlsx#short"):
        prepared("age", path)


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "dta", "sav", "sas7bdat", "xpt", "rds"])
def test_a_damaged_file_is_a_data_error(file, suffix):
    with pytest.raises(js.DataError, match="Cannot read"):
        read_file(file(b"half a file", f"trial.{suffix}"))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    monkeypatch.delitem(sys.modules, "jaxsurv.data.files.r_parser", raising=False)
    with pytest.raises(js.DataError, match=r"pip install 'jaxsurv\[r\]'"):
        read_file(STORED / "kidney.rds")


def test_a_model_takes_the_encoding_of_its_file(file):
    path = file(T.assign(arm=["Lyon", "Łódź"] * 12).to_csv(index=False).encode("cp1250"))
    fit = js.kaplan_meier("Surv(time, status) ~ arm", path, encoding="cp1250")
    assert fit.groups.tolist() == ["Lyon", "Łódź"]
    with pytest.raises(js.DataError, match="only when data is the path"):
        js.kaplan_meier("Surv(time, status) ~ arm", T, encoding="cp1250")
