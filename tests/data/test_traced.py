"""A simulation study codes its traced tables as a single fit codes its one."""

import jax
import numpy as np
import pytest

from jaxsurv.data.traced import Recipe
from tests.data.tables import prepared, sixty

PILOT = sixty()[["t", "c", "age", "x", "z", "stage"]]
OTHER = PILOT.assign(age=PILOT.age[::-1].to_numpy() ** 1.1, stage=np.roll(PILOT.stage, 1))


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(t, c) ~ scale(t, 60, sd(z)) + I(x * stage %% 20) + round(z, 1) + x:(z > 0 | !x)"
        "+ bs(age, 4, Boundary.knots = c(65, 110)) + poly(z, 2) + offset(center(x))",
        "Surv(t, factor(c, 0:2, c('no', 'one', 'two'))) ~ as.numeric(factor(stage))"
        "+ cut(age, quantile(age, 0:3 / 3), include.lowest = TRUE) + ifelse(z > 0, x, 0)"
        "+ strata(factor(stage > 20, levels = c(TRUE, FALSE))) + (1 | factor(age))",
        "Surv(t, c %in% 1:2) ~ x * strata(z > 0, age > median(age))"
        "+ factor(stage, labels = c('d', 'c', 'b', 'd'))",
    ],
    ids=["numbers", "factors", "strata"],
)
def test_traced_columns_give_the_same_design(formula, x64):
    pilot, expected = prepared(formula, PILOT), prepared(formula, OTHER).design
    known = (None,) * len(expected.groups)
    build = jax.jit(lambda columns: Recipe(pilot).design(columns, None, known))
    design, usable = build({name: column.to_numpy() for name, column in OTHER.items()})
    assert usable
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), design, expected)
