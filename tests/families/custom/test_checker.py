"""`js.check_likelihood` finds each usual mistake, and says where it is."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.families.custom.models import PLAIN, Weibull

DATA = pd.DataFrame({"t": [2.0, 0.0, 1.5, 0.0], "d": [1, 0, 1, 0], "arm": list("abab")})
START = {"rate": 0.5, "shape": 1.2}


def check(loglik):
    return js.check_likelihood(loglik, START, DATA)


def test_a_sound_likelihood_passes():
    report = check(lambda p, d: d.d * jnp.log(p["rate"] * p["shape"]) - p["rate"] * d.t)
    assert report.ok
    assert "no problems" in repr(report)
    for column in ("autodiff", "finite_difference"):
        np.testing.assert_allclose(report.gradient[column], [0.5, 2 / 1.2], rtol=1e-6)


def test_rows_with_an_infinite_value_are_named():
    report = check(lambda p, d: p["shape"] * jnp.log(d.t) - p["rate"])
    assert (report.ok, report.bad_values, report.bad_gradients) == (False, (1, 3), ())


def unguarded(p, d):
    return jnp.where(d.d == 1, p["shape"] * jnp.log(d.t), 0.0) - p["rate"]


def test_rows_whose_unused_branch_spoils_the_gradient_are_named():
    report = check(unguarded)
    assert (report.bad_values, report.bad_gradients) == ((), (1, 3))
    with pytest.raises(js.DataError, match=r"gradient in 'shape' is not finite in rows 1, 3"):
        js.maximize(unguarded, START, DATA)


def test_a_wrong_derivative_and_an_unused_parameter_are_found():
    report = check(lambda p, d: -jax.lax.stop_gradient(p["rate"]) * d.t)
    assert list(report.gradient.agree) == [False, True]
    assert "disagree for 'rate'" in report.problems[0]
    assert "changes with 'shape'" in report.problems[1]


def assigning(p, d):
    values = p["rate"] * d.t
    values[0] = 0.0
    return values


@pytest.mark.parametrize(
    ("loglik", "words"),
    [
        (lambda p, d: d.t if p["rate"] > 0 else -d.t, "jnp.where(condition"),
        (lambda p, d: np.log(p["rate"]) * d.t, "jnp.exp for np.exp"),
        (lambda p, d: math.log(p["rate"]) * d.t, "math module"),
        (lambda p, d: p["rate"] * d.t[d.d == 1], "picks rows by a mask"),
        (lambda p, d: p["rate"] * d.t.values, "pandas object"),
        (lambda p, d: p["rate"] * d["arm"], "labels and dates are left out"),
        (lambda p, d: jax.scipy.special.gammaincc(p["shape"], d.t + 1), "differentiate twice"),
        (assigning, ".at[i].set"),
    ],
)
def test_tracing_mistakes_are_explained(loglik, words):
    (problem,) = check(loglik).problems
    assert words in problem
    assert "test_checker.py" in problem or "twice" in words
    with pytest.raises(js.DataError) as raised:
        js.maximize(loglik, START, DATA)
    assert words in str(raised.value)


def test_a_sum_or_a_matrix_in_place_of_rows_is_explained():
    assert "Leave out the sum" in check(lambda p, d: (p["rate"] * d.t).sum()).problems[0]
    assert "broadcast" in check(lambda p, d: p["rate"] * d.t[:, None] * d.t).problems[0]


def test_a_model_is_checked_on_the_users_row_numbers(table):
    assert js.check_likelihood(Weibull(), PLAIN, table).ok
    spoilt = table.assign(
        x=table.x.mask(table.index == 0), time=table.time.mask(table.index == 7, 0)
    )
    with pytest.warns(js.DataWarning):
        report = js.check_likelihood(Weibull(), PLAIN, spoilt.assign(status=1))
    assert report.bad_values == (7,)
