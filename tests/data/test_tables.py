"""The same table from any library, with any types, gives the same design."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxsurv as js
from tests.data.tables import assert_same_design, matrix, prepared, trial

T = trial()
FORMULA = "age + arm + C(dose > 4) + strata(sex) + (1 | id)"

CONTAINERS = {
    "nullable": lambda t: t.convert_dtypes(),
    "arrow-backed": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda t: t.astype(object),
    "categorical": lambda t: t.astype(dict.fromkeys(["arm", "sex", "id", "status"], "category")),
    "repeated index": lambda t: t.set_axis([7] * len(t)),
    "two-level index": lambda t: t.set_index(["id", "sex"]),
    "polars": pl.from_pandas,
    "lazy polars": lambda t: pl.from_pandas(t).lazy(),
    "polars categorical": lambda t: pl.from_pandas(t).cast({"arm": pl.Categorical}),
    "polars enum": lambda t: pl.from_pandas(t).cast({"sex": pl.Enum(["f", "m"])}),
    "polars nested": lambda t: pl.from_pandas(t).with_columns(spare=pl.struct("age", "id")),
    "arrow": pa.Table.from_pandas,
    "arrow dictionary": lambda t: pa.Table.from_pandas(t.astype({"arm": "category"})),
    "arrays": lambda t: {name: t[name].to_numpy() for name in t},
    "lists": lambda t: t.to_dict("list"),
    "series": lambda t: {name: t[name].set_axis(t.index + k) for k, name in enumerate(t)},
    "records": lambda t: t.to_dict("records"),
    "record array": lambda t: t.to_records(index=False),
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_container_is_immaterial(convert):
    assert_same_design(prepared(FORMULA, convert(T)), prepared(FORMULA))


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_one_filter_drops_incomplete_rows_in_any_container(convert):
    gaps = {"time": 1, "status": 4, "age": 7, "arm": 10, "sex": 13, "id": 16}
    data = T.assign(**{name: T[name].mask(T.index == row) for name, row in gaps.items()})
    with pytest.warns(js.DataWarning, match=r"Dropped 6 of 24 rows .*'age' \(1\).*rows 1, 4, 7"):
        result = prepared(FORMULA, convert(data))
    assert_same_design(result, prepared(FORMULA, T.drop(list(gaps.values()))))
    assert "6 dropped" in result.sample.describe((1,))
    np.testing.assert_array_equal(
        result.aligned(result.design.time), data.time.where(data.notna().all(axis=1))
    )
    with pytest.raises(js.DataError, match=r"missing in 'time' \(1\)"):
        prepared(FORMULA, convert(data), missing="raise")


def test_a_blank_among_numbers_is_missing():
    with pytest.warns(js.DataWarning, match="Dropped 1 of"):
        result = prepared("age", T.assign(age=["", *T.age[1:]]))
    assert_same_design(result, prepared("age", T[1:]))


def test_a_gap_in_an_unused_column_drops_nothing():
    assert prepared("age", T.assign(dose=np.nan)).sample.rows == len(T)


@pytest.mark.parametrize(
    "cluster",
    [
        [np.nan, *map(str, T.id[1:])],
        np.ma.masked_where(T.index == 0, T.id),
        pd.Categorical([None, *T.id[1:]]),
        pl.Series([None, *T.id[1:]]),
        ["  ", *map(str, T.id[1:])],
    ],
)
def test_a_missing_label_is_never_a_cluster(cluster):
    with pytest.warns(js.DataWarning, match="Dropped 1 of"):
        result = prepared("age", cluster=cluster)
    assert_same_design(result, prepared("age", T[1:], cluster="id"))


@pytest.mark.parametrize(
    "typed",
    [str, float, np.uint8, decimal.Decimal, lambda k: str(k) if k % 2 else k, lambda k: b"%d" % k],
)
def test_type_of_labels_is_immaterial(typed):
    data = T.assign(id=[typed(k) for k in T.id], dose=[typed(k + 5) for k in T.dose])
    formula = "I(dose == 10) + strata(dose > 8) + (1 | id)"
    assert_same_design(prepared(formula, data), prepared(formula, T.assign(dose=T.dose + 5)))
    assert matrix("C(id)", data).equals(matrix("C(id)"))


@pytest.mark.parametrize("convert", [lambda t: t, pl.from_pandas])
def test_long_identifiers_stay_distinct_beside_a_missing_one(convert):
    data = T.assign(id=pd.array([None, *(2**60 + T.id[1:])], dtype="Int64"))
    with pytest.warns(js.DataWarning, match="Dropped 1 of"):
        assert len(prepared("(1 | id)", convert(data)).coding.random[0].groups) == 12


def test_declared_order_sets_the_reference_and_unused_levels_go():
    data = T.assign(sex=pd.Categorical(T.sex, ["other", "m", "f"]))
    assert list(matrix("sex", data)) == ["sex[T.f]"]


START = pd.Series(pd.Timestamp("2020-01-05") + pd.to_timedelta(9 * T.index, "D"))
END = START + pd.to_timedelta(T.time, "D")


@pytest.mark.parametrize(
    "typed",
    [
        lambda d: d,
        lambda d: d.dt.date,
        lambda d: d.astype("datetime64[s]"),
        lambda d: d.dt.tz_localize("UTC").dt.tz_convert("America/New_York"),
        lambda d: d.dt.date.astype("date32[pyarrow]"),
        *(
            lambda d, form=form: d.dt.strftime(form)
            for form in ("%Y-%m-%d", "%Y/%m/%d %H:%M", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%d%b%Y")
        ),
    ],
)
def test_difference_of_dates_is_in_days(typed):
    data = T.assign(start=typed(START), end=typed(END))
    assert_same_design(prepared("Surv(end - start, status) ~ age", data), prepared("age"))
    late = matrix("I(start >= '2020-03-01')", data).squeeze()
    np.testing.assert_array_equal(late, START >= "2020-03-01")
    with pytest.raises(js.DataError, match="Subtract two date columns"):
        prepared("Surv(end, status) ~ age", data)
    with pytest.raises(js.DataError, match="Subtract two date columns"):
        prepared("start", data)


@pytest.mark.parametrize("convert", [lambda t: t, lambda t: t.astype(object), pl.from_pandas])
def test_durations_are_in_days(convert):
    data = convert(T.assign(time=[datetime.timedelta(days=int(days)) for days in T.time]))
    assert_same_design(prepared("age", data), prepared("age"))


@pytest.mark.parametrize(
    ("end", "message"),
    [
        ("01/02/2030", "'01/02/2030' can be read in more than one way"),
        (END.dt.strftime("%d/%m/%y"), "more than one way"),
        (END.dt.strftime("%Y-%m-%d").mask(T.index == 5, "ongoing"), "'ongoing' .* row 5"),
        (END.dt.strftime("%Y-%m-%d").mask(T.index == 5, "2021-02-30"), "'2021-02-30' .* row 5"),
    ],
)
def test_a_doubtful_date_is_never_guessed(end, message):
    with pytest.raises(js.DataError, match=message):
        prepared("Surv(end - start, status) ~ age", T.assign(start=START, end=end))


@pytest.mark.parametrize(
    "formula", ["age", "I(age)", "log(age)", "I(age > 60)", "offset(age)", "Surv(age, status) ~ 1"]
)
@pytest.mark.parametrize("text", [str, object])
def test_a_stray_word_is_named_with_its_column_and_row(formula, text):
    data = T.assign(age=T.age.astype(text).mask(T.index == 5, "sixty"))
    with pytest.raises(js.DataError, match=r"age.*'sixty'.* row 5 "):
        prepared(formula, data)


@pytest.mark.parametrize(
    "age",
    [
        T.age.astype(str),
        T.age.map("{} yrs".format),
        T.age.astype(str).mask(T.index < 15, "<50"),
        np.resize(["0,5", "1,5"], len(T)),
    ],
)
def test_numbers_as_text_become_a_factor_only_on_request(age):
    with pytest.raises(js.DataError, match=r"'age'.* C\(age\)"):
        prepared("age", T.assign(age=age))
    assert matrix("C(age)", T.assign(age=age)).shape[1] == len(set(age)) - 1


@pytest.mark.parametrize("twin", ["lyon", "Lyon ", "Ly on", "Lyon."])
@pytest.mark.parametrize("formula", ["arm", "strata(arm)", "(1 | arm)"])
def test_labels_that_differ_by_case_or_spaces_get_a_warning(twin, formula):
    with pytest.warns(js.DataWarning, match=f"'arm' has the labels .*{twin!r} is in row 4 "):
        prepared(formula, T.assign(arm=T.arm.mask(T.index == 4, twin)))


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("age", T[:0], "no rows"),
        ("age", T.to_numpy(), "not ndarray"),
        ("age", 42, "data must be"),
        ("age", "absent.csv", "no file 'absent.csv'"),
        ("age", {**T, "age": [1, 2]}, "differ in length"),
        ("age", {**T, "age": np.ones((24, 2))}, "must be flat"),
        ("age", T.rename(columns={"dose": "age"}), "several columns named 'age'"),
        ("age", T.assign(age=[[1]] * 24), "single numbers or labels"),
        ("age", T.assign(age=1j), "complex"),
        ("age", T.assign(age=np.nan), "No row is complete"),
        ("age", T.assign(age=T.age.mask(T.index == 2, np.inf)), "'age' is infinite .* row 2"),
        ("age + dose", T.assign(dose=1), "'dose' is constant"),
        ("age + sex", T.assign(sex="f"), "'sex' is constant"),
        ("age + id + dose", T.assign(dose=2 * T.age + 1), "'dose' is collinear with 'age',"),
        ("id + strata(id)", T, "constant within every stratum"),
        ("C(id) * arm", T, "35 columns.* only 24 rows"),
        ("(1 | id)", T.assign(id=1), "single cluster"),
        ("(1 | id) + (1 | twin)", T.assign(twin=-T.id), "same clusters"),
    ],
)
def test_bad_data_are_refused_with_the_cause(formula, data, message):
    with pytest.raises(js.DataError, match=message):
        prepared(formula, data)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-T.dose, "cannot be negative"),
        (0 * T.dose, "is zero"),
        ([1, 2], "each of the 24 rows"),
        (T.dose[::-1], "another order"),
        ("weight", "no column 'weight'"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(js.DataError, match=message):
        prepared("age", weights=weights)


def test_rows_of_weight_zero_are_left_out():
    data = T.assign(dose=T.dose * (T.index > 2))
    assert_same_design(
        prepared("age", data, weights="dose"), prepared("age", T[3:], weights="dose")
    )


@pytest.mark.parametrize("sort", [False, True])
def test_later_changes_to_the_table_do_not_reach_the_kept_rows(sort):
    table = trial()
    kept = prepared("age", table, sort=sort).table
    expected = table.age.to_numpy()[kept.rows]
    table.loc[:, "age"] = 0
    np.testing.assert_array_equal(kept.columns["age"], expected)


def test_series_in_different_orders_draw_a_warning():
    data = trial()
    with pytest.warns(js.DataWarning, match="'time' and 'age' have the same index in different"):
        prepared("age", {"time": data.time, "status": data.status, "age": data.age.sort_values()})
    prepared("age", dict(data.sort_values("age").items()))
