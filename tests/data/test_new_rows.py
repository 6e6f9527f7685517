"""Prediction reuses the fitted coding, and refuses what it cannot code."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.data.tables import prepared, trial

T = trial()


@pytest.mark.parametrize(
    "terms",
    [
        "scale(age) + center(dose) + I(id - mean(id))",
        "poly(age, 3) + bs(id, df=4) + ns(dose, df=2)",
        "ns(age, knots=c(55, median(age)))",
        "arm * age + C(sex, contr.sum) + cut(dose, [0, 3, 9])",
    ],
)
def test_a_few_rows_are_coded_as_they_were_among_all(terms):
    fitted = prepared(terms)
    for rows in ([5], [9, 2, 2]):
        new = fitted.coding.code(T.iloc[rows].drop(columns=["time", "status"]))
        np.testing.assert_allclose(new.x, fitted.design.x[rows], atol=1e-13)


@pytest.mark.parametrize(
    "row", [{"age": 50, "sex": "m"}, [{"age": 50, "sex": "m"}], pd.Series({"age": 50, "sex": "m"})]
)
def test_one_row_needs_no_frame(row):
    assert prepared("age + sex").coding.code(row).x.tolist() == [[50, 1]]


def test_levels_match_by_label_and_not_by_position():
    new = {"arm": pd.Categorical(["Lyon", "Zürich"], ["Zürich", "Oslo", "Lyon"])}
    assert prepared("arm").coding.code(new).x.tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize(
    ("fitted", "new"), [(int, "{:d}"), (int, "{:.1f}"), ("{:03d}".format, int)]
)
def test_clusters_match_however_their_labels_are_typed(fitted, new):
    coding = prepared("(1 | id)", T.assign(id=T.id.map(fitted))).coding
    labels = [new.format(k) if isinstance(new, str) else new(k) for k in (3, 99, 10)]
    assert coding.code({"id": labels}, groups=True).groups[0].tolist() == [2, -1, 9]


def test_an_inner_label_belongs_to_its_parent():
    coding = prepared("(1 | sex/arm)").coding
    outer, inner = coding.code({"sex": ["f", "m", "x"], "arm": "Lyon"}, groups=True).groups
    assert (outer.tolist(), inner.tolist()) == ([0, 1, -1], [0, 3, -1])


def test_incomplete_rows_keep_their_places():
    with pytest.warns(js.DataWarning, match="No prediction for 1 of 3 rows"):
        new = prepared("age").coding.code(pd.DataFrame({"age": [50, None, 70]}, index=[9, 9, 1]))
    assert (new.table.rows.tolist(), new.total) == ([0, 2], 3)


def test_without_data_the_row_has_the_means_and_commonest_labels():
    new = prepared("age + sex", T.assign(sex=["f"] + 23 * ["m"])).coding.code(None)
    np.testing.assert_allclose(new.x, [[T.age.mean(), 1]])
    new = prepared("age + I(age > 70) + as.numeric(factor(dose))").coding.code(None)
    np.testing.assert_allclose(new.x, [[T.age.mean(), 0, T.dose.mode()[0]]])
    assert prepared("1").coding.code(None).x.shape == (1, 0)


@pytest.mark.parametrize(
    ("terms", "new", "message"),
    [
        ("arm", {"arm": ["Lyon", "Oslo"]}, "'Oslo' in row 1 .* knows only 'Lyon'"),
        ("age", {"age": ["old"]}, "'age' must be numeric"),
        ("age", {"years": [50]}, "no column 'age'"),
        ("age", {"age": []}, "no rows"),
        ("log(age)", {"age": [50, 0]}, "undefined in row 1"),
        ("cut(dose, [0, 3, 9])", {"dose": [12]}, "row 0"),
        ("strata(sex)", {"sex": ["x"]}, "has no baseline"),
    ],
)
def test_what_cannot_be_coded_is_refused(terms, new, message):
    with pytest.raises(js.DataError, match=message):
        prepared(terms).coding.code(new)


@pytest.mark.parametrize("term", ["bs(age, df = 5)", "ns(log(age), 2)", "sex:poly(age, 2)"])
def test_a_curve_is_extrapolated_with_a_warning(term):
    coding = prepared(term).coding
    coding.code({"age": [T.age.min(), T.age.max()], "sex": "f"})
    with pytest.warns(js.DataWarning, match="fitted on values from .* extrapolated at"):
        coding.code({"age": [60, T.age.min() - 1], "sex": "f"})


def test_strata_and_offsets_keep_what_they_learned():
    fitted = prepared("offset(scale(age)) + strata(cut(dose, 2), id > median(id))")
    new = fitted.coding.code(T.iloc[[7, 20]])
    np.testing.assert_allclose(new.offset, ((T.age - T.age.mean()) / T.age.std())[[7, 20]])
    assert new.strata.tolist() == (2 * (T.dose > 4.5) + (T.id > 6.5))[[7, 20]].tolist()


def test_a_value_that_no_term_needs_may_be_missing():
    coding = prepared("ifelse(sex == 'm', age, 0)").coding
    with pytest.warns(js.DataWarning, match="No prediction for 1 of 3 rows"):
        new = coding.code({"sex": ["f", "m", "m"], "age": [None, None, 50]})
    assert (new.table.rows.tolist(), new.x.tolist()) == ([0, 2], [[0], [50]])
