"""Generated formulas give what R's `model.matrix` gave. See tests/reference/formulas.R."""

import json
from pathlib import Path

import numpy as np
import pytest

from jaxsurv.data.formula.parser import parse
from tests.data.tables import prepared, sixty

pytestmark = pytest.mark.filterwarnings("ignore:.*(Dropped|extrapolated):jaxsurv.DataWarning")

D = sixty()
NEW = D[:4].assign(age=[31, 44.5, 79, 90], z=[-2, 0.1, 0.5, 1.5])
PROBES = np.column_stack([np.cos(3 * np.arange(1, 61)), np.sin(np.sqrt(np.arange(1, 61)) * 7)])
CASES = json.loads((Path(__file__).parents[1] / "reference/formulas.json").read_text())["cases"]


def cases(*kinds):
    chosen = [case for case in CASES if case["kind"] in kinds]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case["formula"])


def coded(case):
    result = prepared(f"Surv(t, d) ~ {case['formula']}", D)
    return result, result.design.x[result.design.mask]


@cases("operators", "logic", "transforms", "listed")
def test_columns_are_those_of_r(case):
    result, x = coded(case)
    assert len(x) == case["rows"]
    # ns has another basis for the same splines, so a regression on it is compared.
    basis = np.linalg.lstsq(x, PROBES)[0] if "ns(" in case["formula"] else np.eye(x.shape[1])
    products = PROBES[result.table.rows].T @ x @ basis
    np.testing.assert_allclose(products, case["products"], rtol=1e-9, atol=1e-9)
    if "new" in case:
        new = PROBES[:4].T @ result.coding.code(NEW).x @ basis
        np.testing.assert_allclose(new, case["new"], rtol=1e-9, atol=1e-9)
    # A few rows, in which factors arrive as bare labels, are coded as they were among all.
    few = D.iloc[result.table.rows[:3]].astype({"k": int, "grade": int})
    np.testing.assert_allclose(result.coding.code(few).x, x[:3], rtol=1e-12, atol=1e-13)


@cases("algebra")
def test_terms_are_those_of_r(case):
    terms = parse(case["formula"], outcome=False).terms
    assert (() in terms) == case["intercept"]
    assert {frozenset(t) for t in terms if t} == {frozenset(t.split(":")) for t in case["terms"]}


@cases("algebra", "strata")
def test_terms_span_what_they_do_in_r(case):
    result, x = coded(case)
    baselines = np.eye(2)[1 * (D.s == "v")] if result.coding.strata else np.ones((60, 1))
    both = np.hstack([baselines, x])
    left = PROBES - both @ np.linalg.lstsq(both, PROBES)[0]
    assert x.shape[1] == case["rank"]
    np.testing.assert_allclose((left**2).sum(axis=0), case["left"], rtol=1e-8)
