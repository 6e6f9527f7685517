"""A small trial, and ways to compare what the data layer makes of it."""

import jax
import numpy as np
import pandas as pd

from jaxsurv.data.prepare import prepare
from jaxsurv.data.supports import Supports

EVERYTHING = Supports(
    "test",
    **dict.fromkeys(("causes", "unknown", "entry", "interval", "strata"), True),
    **dict.fromkeys(("offset", "cluster", "slopes"), True),
    random=3,
)


def trial(rows=24):
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "time": rng.permutation(rows) * 97 + 3,
            "status": np.resize([1, 0, 1, 1, 0], rows),
            "age": rng.normal(60, 10, rows).round(2),
            "dose": rng.integers(1, 9, rows),
            "arm": np.resize(["Zürich", "Lyon", "São Paulo"], rows),
            "sex": rng.permutation(np.resize(["f", "m"], rows)),
            "id": np.arange(rows) // 2 + 1,
        }
    )


def sixty():
    """The table of tests/reference/formulas.R."""
    i = np.arange(1, 61)
    d = 1 * (i % 5 != 0)
    return pd.DataFrame(
        {
            "t": 1 + 23 * i % 37,
            "d": d,
            "c": np.where(i % 7 < 3, 2 * d, d),
            "age": 40 + 17 * i % 41,
            "x": 7 * i % 11 / 5 - 1,
            "g": np.array(["a", "b", "c"])[i % 3],
            "s": np.array(["u", "v"])[i // 2 % 2],
            "stage": 10 + 10 * (i % 4),
            "z": np.sin(i**2),
            "flag": i % 7 < 3,
            "k": pd.Categorical(np.array([1, 2, 5, 20])[i % 4], [1, 2, 3, 5, 20]),
            "grade": pd.Categorical(np.array([3, 1, 2])[i // 5 % 3], [3, 2, 1], ordered=True),
            "packs": np.where(i % 6 == 1, np.nan, i % 13),
            "dose": np.where(i % 4 == 3, np.nan, np.cos(i)),
        }
    )


def prepared(formula, data=None, **options):
    """A formula with no tilde is the right-hand side of Surv(time, status)."""
    formula = formula if "~" in formula else f"Surv(time, status) ~ {formula}"
    return prepare(formula, trial() if data is None else data, EVERYTHING, **options)


def matrix(formula, data=None):
    """The covariates without their padding, under their names."""
    result = prepared(formula, data)
    return pd.DataFrame(result.design.x[result.design.mask], columns=list(result.coding.x.names))


def assert_same_design(actual, expected, names=True):
    assert jax.tree.structure(actual.design) == jax.tree.structure(expected.design)
    jax.tree.map(np.testing.assert_array_equal, actual.design, expected.design)
    assert not names or actual.coding.names == expected.coding.names
