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
