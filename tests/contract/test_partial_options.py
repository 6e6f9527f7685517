"""Identities that hold for every pair of options of cox, fine_gray and cox_frailty."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.contract.cases import clustered_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(boundary|first-order method):jaxsurv.FitWarning")

_FORMULA = {"strata": ("", " + strata(ward)"), "offset": ("", " + offset(o)")}
_OUTCOME = {"outcome": ("time, status", "time, cause", "entry, time, status")}
_WEIGHTS = {"weights": (None, "count", "share"), "cluster": (None, "doctor")}

CHOICES = {
    "cox": _OUTCOME | _FORMULA | _WEIGHTS | {"ties": ("efron", "breslow"), "firth": (False, True)},
    "fine_gray": {"outcome": ("time, cause",), "cause": (1, 2), "censoring_by": (None, "z")}
    | {"censoring_variance": ("full", "crr", "none"), "events_first": (False, True)}
    | _FORMULA
    | _WEIGHTS,
    "cox_frailty": {"method": ("PPL", "exact", "ML"), "distribution": ("lognormal", "gamma")}
    | {"ties": ("breslow", "efron"), "solver": ("dense", "sparse")}
    | _OUTCOME
    | _FORMULA,
}


def covering(choices):
    """A few sets of options among which every possible pair of values occurs, chosen greedily."""
    rng = np.random.default_rng(0)
    drawn = [{k: v[rng.integers(len(v))] for k, v in choices.items()} for _ in range(2000)]
    drawn = [d for d in drawn if (d.get("method"), d.get("distribution")) != ("ML", "lognormal")]
    pairs = [set(combinations(options.items(), 2)) for options in drawn]
    left = set().union(*pairs)
    while left:
        best = max(range(len(drawn)), key=lambda k: len(pairs[k] & left))
        left -= pairs[best]
        yield drawn[best]


def all_cases():
    for name, choices in CHOICES.items():
        for k, options in enumerate(covering(choices)):
            marks = pytest.mark.slow if k else ()
            yield pytest.param(name, options, id=f"{name}-{k}", marks=marks)


@pytest.fixture(scope="module")
def table():
    data, rng = clustered_table(), np.random.default_rng(1)
    time = np.ceil(4 * data.time) / 4
    return data.assign(
        time=time,
        entry=time * rng.random(240) * (rng.random(240) < 0.3),
        ward=rng.integers(2, size=240),
        o=rng.normal(size=240) / 3,
        count=rng.integers(1, 4, size=240),
        share=rng.uniform(0.5, 2, 240),
        w=rng.normal(size=240),
    )


@pytest.mark.parametrize(("name", "options"), list(all_cases()))
def test_units_change_a_fit_as_theory_says_and_it_beats_those_nested_in_it(table, name, options):
    options = dict(options)
    outcome, terms = options.pop("outcome"), options.pop("strata") + options.pop("offset")
    random = " + (1 | doctor)" * (name == "cox_frailty")

    def fitted(data):
        return getattr(js, name)(f"Surv({outcome}) ~ x + w{terms}{random}", data, **options)

    fit = fitted(table)
    assert fit.converged
    is_x = fit.coef.index.get_level_values("term") == "x"

    # Only the order of the times matters, and a constant in a covariate or offset cancels.
    clock = {column: 7 + 365.25 * table[column] ** 2 for column in ("time", "entry")}
    moved = fitted(table.assign(x=-250 * (table.x + 40), o=table.o + 900, **clock))
    unit = np.where(is_x, -250, 1)
    assert_allclose(unit * moved.coef, fit.coef, atol=1e-6)
    assert_allclose(np.abs(unit) * moved.se, fit.se, atol=1e-6)
    assert_allclose(moved.variances, fit.variances, atol=1e-6)
    # Firth's penalty adds half the log determinant of the information, and REML takes it off.
    sign = options.get("firth", 0) - (options.get("method") == "exact")
    assert moved.loglik == pytest.approx(fit.loglik + sign * is_x.sum() * np.log(250), abs=1e-6)

    # A shear of the covariates has determinant one, and moves one coefficient by the other.
    sheared = fitted(table.assign(w=table.w + 3 * table.x))
    assert_allclose(sheared.coef[is_x] + 3 * sheared.coef[~is_x].to_numpy(), fit.coef[is_x], 1e-5)
    assert sheared.loglik == pytest.approx(fit.loglik, abs=1e-6)

    if random:
        assert fit.frailty_test().statistic >= 0
    else:
        assert fit.loglik >= fit.null_loglik
    if not sign and options.get("method") != "PPL":
        smaller = getattr(js, name)(f"Surv({outcome}) ~ x{terms}{random}", table, **options)
        assert smaller.loglik <= fit.loglik + 1e-8
