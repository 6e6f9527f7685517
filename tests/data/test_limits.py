"""Each stated limit refuses before the work or the memory that it guards against."""

import tracemalloc

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.data.formula.parser import parse
from tests.data.tables import prepared

ROWS = 150_000
LONG = {"time": np.arange(1.0, ROWS + 1), "status": np.arange(ROWS) % 2}
LONG |= {"id": np.arange(ROWS), "a": np.arange(ROWS) % 1500, "b": np.arange(ROWS) % 7}
NAMES = [f"x{k}" for k in range(40)]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + " * 6000 + "a", "limit is 20,000"),
        ("*".join(NAMES), "too many terms"),
        (f"({'+'.join(NAMES)})^30", "too many terms"),
        ("(a + b)^9^9^9", "too many terms"),
        ("I(" * 100 + "a" + ")" * 100, "nest too deeply"),
        ("I(" + "a+" * 5000 + "a)", "too long"),
        ("I(" + "-" * 9000 + "a)", "too long"),
        ("I(a + 9^9^9^9)", "infinite"),
        ("C(id)", "150,000 levels"),
        ("C(a):C(b)", "past 2,000 columns"),
        ("C(a)", "200,000,000 cells"),
        ("bs(id, df=10000)", "df must be"),
        ("poly(id, 1000)", "degree must be"),
        ("I(ns(id) * id)", "whole term"),
        ("Surv(status, time) ~ 1", r"The order is Surv\(time, status\)"),
    ],
    ids=lambda value: value[:20],
)
def test_limit(formula, message):
    prepared("age * sex")  # Imports are not what is measured.
    tracemalloc.start()
    try:
        with pytest.raises(js.DataError, match=message):
            prepared(formula, LONG)
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()


def test_a_formula_at_the_limit_is_read():
    columns = tuple(f"x{k}" for k in range(2000))
    assert len(parse("Surv(t) ~ .", columns).terms) == 2001
    assert len(parse(f"Surv(t) ~ {'+'.join(columns)}").terms) == 2001


def test_sizes_from_200_to_300_share_two_shapes():
    heads = ({name: values[:rows] for name, values in LONG.items()} for rows in range(200, 301))
    assert {prepared("b", head).design.x.shape for head in heads} == {(256, 1), (512, 1)}
