"""Every fit, and every likelihood, as a JAX function."""

import jax
import numpy as np
import pytest

import jaxsurv as js
from tests.functions.checks import check_derivatives, check_likelihood, check_refit, quickly

pytestmark = pytest.mark.usefixtures("x64")


def test_the_likelihood_is_the_fits(case, fit):
    if np.isfinite(fit.loglik):
        check_likelihood(fit, len(case.table()))
    else:
        with pytest.raises(js.DataError, match="has no likelihood"):
            fit.likelihood()


def test_a_refit_to_other_columns_is_a_fresh_fit(case, fit):
    if not len(fit.coef):
        with pytest.raises(js.DataError, match="no regression"):
            fit.refit()
        return
    table = case.table()
    moved = table.x + np.cos(np.arange(len(table))) / 3
    both = quickly(jax.vmap(lambda x: fit.refit({"x": x})))(np.stack([table.x, moved]))
    for k, expected in enumerate([fit, case.fit(table.assign(x=moved))]):
        check_refit(jax.tree.map(lambda a, k=k: a[k], both), expected, case.tolerance)


@pytest.mark.slow
def test_a_refit_has_the_derivatives_of_its_differences(case, fit):
    if len(fit.coef):
        check_derivatives(fit, case.table(), case.exempt.get("derivatives"))
