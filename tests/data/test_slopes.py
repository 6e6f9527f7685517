"""Random slopes whose covariance the clusters cannot determine draw a warning, and no others."""

from functools import partial

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.data.slopes import slope_warnings
from tests.data.tables import prepared, trial
from tests.families.custom.models import Weibull

T = trial(48).assign(
    treated=lambda d: d.id % 2,
    control=lambda d: 1 - d.treated,
    sign=lambda d: 2 * d.treated - 1,
    level=lambda d: d.id % 3,
    switched=lambda d: d.treated.mask(d.index == 0, d.control),
    row=np.arange(48),
)
UNDETERMINED = "Surv(time, status) ~ age + (1 + treated | id)"


def warns(data):
    return bool(slope_warnings(data))


def has_full_rank(design):
    """The map from each term's covariance to that of all the rows, written out."""
    columns = []
    for term in design.groups:
        slopes = [] if term.slopes is None else list(term.slopes[design.mask].T)
        z, code = [np.ones(len(T))] * term.intercept + slopes, term.code[design.mask]
        for k, first in enumerate(z):
            for second in z[k:]:
                outer = np.outer(first, second) * (code[:, None] == code)
                columns.append((outer + outer.T).ravel())
    return np.linalg.matrix_rank(columns) == len(columns)


@pytest.mark.parametrize(
    ("terms", "determined"),
    [
        ("(1 + age | id)", True),
        ("(1 + age + dose | id)", True),
        ("(1 + level | id)", True),
        ("(1 + switched | id)", True),
        ("(1 + age | row)", True),
        ("(1 | id) + (0 + treated | id)", True),
        ("(0 + treated | id) + (0 + control | id)", True),
        ("(1 + treated | arm) + (1 | id)", True),
        ("(1 + treated | id)", False),
        ("(1 + C(level) | id)", False),
        ("(0 + C(treated) | id)", False),
        ("(1 + age + treated | id)", False),
        ("(1 + sex | row)", False),
        ("(1 | id) + (0 + sign | id)", False),
        ("(1 | arm) + (1 + treated | id)", False),
    ],
)
def test_the_warning_follows_the_rank_of_the_full_covariance(terms, determined):
    data = prepared(terms, T)
    assert has_full_rank(data.design) == determined
    assert warns(data) != determined


@pytest.mark.parametrize("column", ["1e-9 * {}", "1e9 * {}", "2000 + {}"])
def test_units_and_origin_do_not_matter(column):
    assert warns(prepared(f"(1 + I({column.format('treated')}) | id)", T))
    assert not warns(prepared(f"(1 + I({column.format('level')}) | id)", T))


@pytest.mark.parametrize("model", [js.frailty, js.cox_frailty, partial(js.fit, Weibull(-7.0))])
def test_every_model_with_slopes_warns(model):
    with pytest.raises(js.DataWarning, match="in 'treated' within the clusters of 'id'"):
        model(UNDETERMINED, T)


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_the_warning_is_given_once_and_stays_with_the_fit(tmp_path):
    with pytest.warns(js.DataWarning) as caught:
        fit = js.frailty(UNDETERMINED, T, baseline="weibull", nodes=5)
    assert sorted(str(warning.message) for warning in caught) == sorted(fit.notes)
    assert "too little variation in 'treated'" in fit.notes[0]
    assert "too little variation" in str(fit)
    assert not any("remain valid" in note for note in fit.notes)
    fit.save(tmp_path / "slopes.fit")
    assert js.load(tmp_path / "slopes.fit").notes == fit.notes


def test_a_given_covariance_needs_no_warning_and_shows_the_ridge():
    # Both give the controls a variance of 0.5, and the treated 0.8.
    first, second = [[0.5, 0.0], [0.0, 0.3]], [[0.5, -0.2], [-0.2, 0.7]]
    fits = [js.cox_frailty(UNDETERMINED, T, variances={"id": given}) for given in (first, second)]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-8)
    assert fits[0].coef["age"] == pytest.approx(fits[1].coef["age"], rel=1e-6)
