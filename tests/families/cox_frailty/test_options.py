"""What is refused, and which solver is chosen. Nothing here is compiled."""

import numpy as np
import pytest

import jaxsurv as js
from tests.families.cox_frailty.conftest import COMPETING, FORMULA

NESTED = "Surv(time, status) ~ x + (1 | centre/doctor)"
SLOPES = "Surv(time, cause) ~ x + (1 + x | centre)"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"method": "HL(2,1)"}, "Did you mean"),
        (FORMULA, {"covariance": "unstructured"}, "several causes"),
        (FORMULA, {"variances": -1}, "not negative"),
        (FORMULA, {"variances": "big"}, "not negative"),
        (FORMULA, {"variances": {"docter": 1}}, "Did you mean 'doctor'"),
        (FORMULA, {"start": 0}, "start must be"),
        (FORMULA, {"left_limit": False}, "subdistribution"),
        (NESTED, {"variances": 0.5}, "must be a dict"),
        (NESTED, {"method": "HL(0,2)"}, "single term"),
        (COMPETING, {"hazard": "subdistribution"}, "Give cause= as one of 1, 2"),
        (COMPETING, {"cause": 3}, "No row has cause 3"),
        (COMPETING, {"equal_variances": True}, "equal_variances needs"),
        (COMPETING, {"distribution": "gamma", "covariance": "unstructured"}, "Gamma frailties"),
        (SLOPES, {"distribution": "gamma"}, "no slopes"),
        (SLOPES, {"covariance": "exchangeable"}, "several effects per cause"),
        (SLOPES, {"variances": [[1, 2], [2, 1]]}, "2 by 2 covariance"),
        ("Surv(0 * time, time, cause) ~ (1 | centre)", {"hazard": "subdistribution"}, "start-stop"),
        ("Surv(time, 0 * status) ~ x + (1 | centre)", {}, "no events"),
    ],
)
def test_refusals_name_the_cause(data, formula, options, message):
    with pytest.raises(js.DataError, match=message):
        js.cox_frailty(formula, data, **options)


def test_many_clusters_take_the_sparse_solver_or_are_refused_before_fitting():
    rows = np.arange(40_000)
    data = {
        "time": rows + 1.0,
        "status": rows % 2,
        "a": rows // 2,
        "b": rows % 9001,
        "c": rows % 900,
        "d": rows % 3000,
        "e": rows % 1999,
        "f": rows % 2000,
    }

    def plan(terms, **options):
        return js.cox_frailty.plan(f"Surv(time, status) ~ {terms}", data, **options).estimator

    assert plan("(1 | c)").spans is None
    assert (plan("(1 | d)").spans, plan("(1 | d)").search_spans) == (None, 64)
    crossed = plan("(1 | e) + (1 | f)")
    assert (crossed.spans, crossed.search_spans) == (None, 64)
    assert plan("(1 | a) + (1 | c)").spans is not None
    with pytest.raises(js.DataError, match="dense matrix"):
        plan("(1 | a)", solver="dense")
    with pytest.raises(js.DataError, match="too large"):
        plan("(1 | a) + (1 | b)")
