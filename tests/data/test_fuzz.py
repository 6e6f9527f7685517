"""Any text as a formula gives a finite design or a `DataError`."""

import contextlib
import random
import re

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.data.formula.names import known_name
from jaxsurv.data.formula.parser import parse
from jaxsurv.data.formula.syntax import read_expression
from jaxsurv.data.formula.transforms import FUNCTIONS
from tests.data.extremes import long_formulas
from tests.data.tables import prepared, sixty
from tests.data.test_as_in_r import CASES

pytestmark = pytest.mark.filterwarnings("error", "ignore::jaxsurv.DataWarning")

D = sixty().assign(day=np.datetime64("2020-01-01") + np.arange(60))
VALUES = ["age", "g", "k", "grade", "flag", "dose", "day", "0", "1", "2", "-2.5", "1e999", "'a'"]
VALUES += ["NA", "T", "NULL", "c()", "1:3", "c('a', 'b')", "c(NA, 50)", "Sum", "factor(g)"]
KEYS = ["x", "df", "knots", "B", "lab", "lev", "ref", "base", "na.rm", "center", "state", "by"]
SIGNS = [*"+-*/^:<&|", "==", "%%", "%/%", "%in%", "in", "**"]
TOKENS = [*VALUES, *SIGNS, *"()()[]{},=~.!'\"`%$#\\\0 é²", "::", "strata(", "offset(", "I(", "not"]
PLACES = ["{}"] * 5 + ["x * {}", "({} | s)", "(1 | {})", "x:strata({})", "offset({})"]
PLACES = [f"Surv(t, d) ~ {place}" for place in PLACES]
PLACES += ["Surv({}, d) ~ 1", "Surv(t, {}) ~ 1", "Surv(t, d, censored={}) ~ 1", "{}"]


def nested(rng, depth=2):
    """Calls and operators that are well formed, with arguments of any kind."""
    if depth == 0 or (depth < 2 and rng.random() < 0.6):
        return rng.choice(VALUES)
    if rng.random() < 0.25:
        return f"I({nested(rng, depth - 1)} {rng.choice(SIGNS)} {nested(rng, depth - 1)})"
    keys = [
        f"{rng.choice(KEYS)}=" * (k > 0 and rng.random() < 0.3) for k in range(rng.randint(1, 3))
    ]
    return f"{rng.choice([*FUNCTIONS])}({', '.join(key + nested(rng, depth - 1) for key in keys)})"


def damaged(rng):
    """A sound formula with a few tokens changed."""
    tokens = re.findall(r"[\w.]+|%\w*%|.", rng.choice(CASES)["formula"])
    for _ in range(rng.randint(1, 2)):
        place = rng.randrange(len(tokens) + 1)
        tokens[place : place + rng.randint(0, 1)] = rng.choices(TOKENS, k=rng.randint(0, 1))
    return "".join(tokens)


def soup(rng):
    return "".join(rng.choices(TOKENS, k=rng.randint(0, 7)))


@pytest.mark.parametrize("source", [nested, damaged, soup])
@pytest.mark.parametrize("count", [700, pytest.param(8_000, marks=pytest.mark.slow)])
def test_any_formula_gives_a_finite_design_or_a_data_error(source, count):
    rng, fitted = random.Random(count), 0
    for _ in range(count):
        text = source(rng)
        formula = rng.choice(PLACES).format(text)
        print(formula)
        known_name(text, ["ns(age, 3)"])
        with contextlib.suppress(js.DataError):
            result = prepared(formula, D)
            design, fitted = result.design, fitted + 1
            assert np.isfinite(design.x).all()
            assert design.time.shape == design.cause.shape == design.x.shape[:1]
            new = result.coding.code(D.iloc[result.table.rows[:2]])
            np.testing.assert_allclose(new.x, design.x[:2], rtol=1e-9, atol=1e-12)
    assert fitted > count / 500


def test_the_standard_spelling_of_an_expression_means_the_same():
    for case in CASES:
        for text in parse(case["formula"], outcome=False).expressions:
            assert read_expression(text).text == read_expression(text, True).text == text


LONG = long_formulas(19_900)


@pytest.mark.parametrize("formula", LONG.values(), ids=LONG)
def test_a_long_formula_is_refused_unless_it_only_repeats_a_term(formula):
    table = D.rename(columns={"age": "a"})
    if formula.startswith("Surv(t, d) ~ a:a:"):
        np.testing.assert_array_equal(
            prepared(formula, table).design.x, prepared("Surv(t, d) ~ a", table).design.x
        )
    else:
        with pytest.raises(js.DataError):
            prepared(formula, table)
