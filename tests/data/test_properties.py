"""Seeded properties of formulas, tables and files."""

import contextlib
import csv
import io
import warnings

import formulaic
import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsurv as js
from jaxsurv.core.design import Design, Grouping
from jaxsurv.data.codes import factorize
from jaxsurv.data.files import read_file
from jaxsurv.data.ordering import row_order
from jaxsurv.data.outcome import TIE_TOLERANCE
from tests.data.tables import assert_same_design, matrix, prepared, trial

T = trial(96)


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


ALGEBRA = st.recursive(
    st.sampled_from(["age", "dose", "arm", "sex", "np.log(id)"]),
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from("++*:/-"), inner),
    max_leaves=4,
)


@seeded(60)
@given(ALGEBRA | st.sampled_from(["arm + age + sex + age", "(arm + age + sex)^2"]))
def test_columns_are_those_of_formulaic(terms):
    expected = formulaic.model_matrix(terms, T).drop(columns="Intercept")
    pd.testing.assert_frame_equal(
        matrix(terms, T), pd.DataFrame(expected).astype(float), check_column_type=False
    )


@seeded(60)
@given(st.text(st.characters(exclude_characters="`\r\n", exclude_categories=["Cs"]), min_size=1))
def test_any_name_in_back_quotes_is_a_column(name):
    data = {"time_": T.time, "sex_": T.sex, name: T.age}
    result = prepared(f"Surv(time_) ~ `{name}` + log(`{name}`):sex_", data)
    assert_same_design(result, prepared("Surv(time) ~ age + log(age):sex", T), names=False)


@seeded(25)
@given(st.permutations(range(len(T))))
def test_row_order_changes_only_the_order(order):
    formula = "arm + ns(age, df=3) + strata(sex) + (1 | arm/id)"
    plain, shuffled = (prepared(formula, t, sort=True) for t in (T, T.iloc[order]))
    assert_same_design(shuffled, plain)
    assert shuffled.sample == plain.sample
    np.testing.assert_array_equal(shuffled.aligned(shuffled.design.time), T.time.iloc[order])


@seeded(40)
@given(st.floats(-12, 12), st.floats(-9, 9), st.floats(-1e4, 1e4))
def test_units_change_neither_ties_nor_rank(log_unit, log_scale, origin):
    time = 10**log_unit * (T.dose * 0.1 + T.id * 0.1)  # Equal sums differ by rounding.
    data = T.assign(time=time, age=10**log_scale * (T.age + origin))
    design = prepared("age + dose", data, tie_tolerance=TIE_TOLERANCE).design
    ranks = (np.unique(t, return_inverse=True)[1] for t in (design.time[:96], T.dose + T.id))
    np.testing.assert_array_equal(*ranks)
    with contextlib.suppress(js.DataError):
        prepared("age + dose + I(age / 3)", data)
        raise AssertionError("A collinear column passed.")


WORDS = st.text("xyzé,;\t\"' \n", max_size=6).map("w{}d".format)


@seeded(80)
@given(
    st.lists(
        st.tuples(st.floats(allow_nan=False), st.integers(-(2**53) + 1, 2**53 - 1), WORDS),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([",.", "\t.", ";,", "\t,", "|."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_a_written_table_reads_back_exactly(tmp_path_factory, rows, dialect, encoding, quoting):
    rows = [*rows, (0.5, 1, "w")]  # It shows which decimal mark is in use.
    text = io.StringIO()
    writer = csv.writer(text, delimiter=dialect[0], quoting=quoting)
    writer.writerows(
        [("a", "b", "c"), *((repr(a).replace(".", dialect[1]), b, c) for a, b, c in rows)]
    )
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The file is not Unicode")
        assert list(read_file(path).itertuples(index=False, name=None)) == rows


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3), st.integers(0, 9)), min_size=1))
def test_rows_are_sorted_stably_even_by_their_last_bit(rows):
    stratum, whole, bits = np.array(rows).T
    time = np.where(whole + bits == 0, -0.0, whole + bits * np.spacing(3.0))
    design = Design(time, whole, whole >= 0, time[:, None], strata=Grouping(stratum, 16))
    np.testing.assert_array_equal(row_order(design), np.lexsort((time, stratum)))


@seeded(200)
@given(st.lists(st.integers(-3, 4), min_size=1), st.sampled_from(["i1", "i8"]), st.booleans())
def test_whole_numbers_are_coded_by_their_ranks(values, dtype, is_wide):
    values = (np.array(values) * (30 if is_wide else 1)).astype(dtype)
    codes, labels = factorize(values)
    distinct, ranks = np.unique(values, return_inverse=True)
    assert (codes.tolist(), labels) == (ranks.tolist(), distinct.tolist())
